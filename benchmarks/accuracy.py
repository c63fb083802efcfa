"""Every known answer on default settings: accuracy, honesty of the error bars, time and memory."""

from functools import cache

from .known_answers import known_answers, rotating_trap_answer
from .suite import Suite, cause, compared, grouped, largest, listed, seconds, seeds, small, table

SEEDS = 5
_LINEAR = ("ou_jarzynski", "harmonic_trap", "rotating_trap", "heat_chain")


@cache
def _answers():
    return {answer.label: answer for answer in (*known_answers(), rotating_trap_answer())}


def cases():
    return [(label, "seed", seed) for seed in seeds(SEEDS) for label in _answers()]


def measure(label, _, seed):
    answer = _answers()[label]
    result = answer.solve(seed=seed)
    row = compared(result, answer.value, answer.error)
    return row | {
        "met": answer.is_met_by(result),
        "covered": abs(row["miss"]) <= 3 * row["error"] + 2 * answer.error,
        "tight": row["error"] <= answer.allowance(answer.value),
    }


def report(rows):
    def kind(row):
        answer = _answers()[row["case"][0]]
        return answer.system, "ψ" if answer.t_end is None else "ln Z", answer.tolerance

    met, covered, tight = (sum(row[name] for row in rows) for name in ("met", "covered", "tight"))
    text = (
        f"Of {len(rows)} runs, {met} are `ok` and meet their answer, {covered} miss it "
        "by less than "
        f"three errors plus twice the answer's own, and {tight} report an error within the "
        f"tolerance. They take {sum(row['seconds'] for row in rows):.0f} s in all, and "
        f"{max(row['memory'] for row in rows) / 1000:.1f} GB at most."
    )
    for title, is_linear in (("Non-linear system", False), ("Linear system", True)):
        cells = [
            (
                f"`{system}`",
                quantity,
                len(own),
                small(tolerance),
                largest(own, "miss"),
                largest(own, "error"),
                seconds(own),
            )
            for (system, quantity, tolerance), own in grouped(rows, kind)
            if (system in _LINEAR) == is_linear
        ]
        header = "Quantity", "Runs", "Tolerance", "Largest miss", "Largest error", "Seconds"
        text += "\n\n" + table((title, *header), cells)
    faults = [
        f"{row['case'][0]}, seed {row['case'][2]}: miss {small(row['miss'])}, error "
        f"{small(row['error'])}. {cause(row)}".strip()
        for row in rows
        if not (row["met"] and row["covered"] and row["tight"])
    ]
    is_met = min(met, tight) == len(rows) and covered >= 0.95 * len(rows)
    return text + listed("The exceptions:", faults), is_met


SUITES = [Suite("accuracy", cases, measure, report)]
