"""The paper's neural flows at their default size, stepped and trained, on the paper's systems."""

from .known_answers import answer_for
from .suite import Suite, compared, grouped, is_right, largest, seconds, seeds, table

SEEDS = 3
MOMENTS = 0.01
# The system, λ, t_end and flow, and the seconds that each method may take.
_RUNS = [
    ("ou_jarzynski", 1, 0.03, "realnvp", {"tdvp": 30, "global": 120}),
    ("ring_current", -2, 0.5, "wrapped_spline", {"tdvp": 120, "global": 300}),
    ("maier_stein", 0.5, 1.5, "realnvp", {"tdvp": 180, "global": 300}),
    ("entropy_production", 0.5, None, "realnvp", {"tdvp": 300}),
    ("harmonic_trap", 0, 0.6, "realnvp", {"tdvp": 600}),
]
ROWS = {answer_for(*run[:3]).label: (answer_for(*run[:3]), *run[3:]) for run in _RUNS}
_COLUMNS = {
    "miss": "Miss",
    "error": "Error",
    "own_miss": "The flow's own miss",
    "moments": "Its moments' relative miss",
}


def cases():
    return [
        (label, method, seed)
        for seed in seeds(SEEDS)
        for label, (_, _, limits) in ROWS.items()
        for method in limits
    ]


def measure(label, method, seed):
    answer, kind, limits = ROWS[label]
    result = answer.solve(method=method, seed=seed, flow={"kind": kind})
    row = compared(result, answer.value, answer.error)
    if answer.t_end is not None:
        row["own_miss"] = result.details["flow_log_z"] - answer.value
    if answer.cov_trace is not None:
        found = *result.mean[:2], result.cov_trace
        known = answer.mean_0, answer.mean_1, answer.cov_trace
        row["moments"] = max(abs(a / b - 1) for a, b in zip(found, known, strict=True))
    # Without a tilt ln Z is zero, and only the moments can be wrong.
    has_moments = answer.lam != 0 or row["moments"] <= MOMENTS
    return row | {"met": is_right(row) and has_moments and row["seconds"] <= limits[method]}


def report(rows):
    cells = [
        (
            label,
            f"`{ROWS[label][1]}`, `{method}`",
            f"{sum(row['met'] for row in own)} of {len(own)}",
            *(largest(own, key) if key in own[0] else "" for key in _COLUMNS),
            seconds(own),
        )
        for (label, method), own in grouped(rows, lambda row: tuple(row["case"][:2]))
    ]
    header = "Answer", "Flow and method", "Met", *_COLUMNS.values(), "Seconds"
    return table(header, cells), all(row["met"] for row in rows)


SUITES = [Suite("neural", cases, measure, report)]
