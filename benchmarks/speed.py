"""Time to a given error: the defaults on the first systems, and the paper's recipe."""

from statistics import mean

from .known_answers import Answer, answer_for
from .paper_recipe import paper_seconds
from .suite import (
    FIRST_SEED,
    Suite,
    compared,
    findings_report,
    grouped,
    is_right,
    largest,
    seconds,
    seeds,
    table,
)

SEEDS = 3
# No independent answer is this precise, so its value is the mean of the runs.
_UNKNOWN = Answer("entropy_production", 0.5, 1.0, value=0.0, error=0.0, tolerance=1e-3)
_NON_LINEAR = [
    (answer_for("entropy_production", -0.5, None), "tdvp"),
    (_UNKNOWN, "tdvp"),
    (_UNKNOWN, "global"),
    (answer_for("quartic_modes", -2, 2), "tdvp"),
    (answer_for("quartic_modes", -2, None), "tdvp"),
    (answer_for("rotors", -0.3, None), "tdvp"),
    (answer_for("ring_current", -2, 0.5), "tdvp"),
]
_LINEAR = answer_for("harmonic_trap", 1, 2), "tdvp"
ROWS = {
    answer.label + " by global" * (method == "global"): (answer, method)
    for answer, method in (*_NON_LINEAR, _LINEAR)
}
PAPER_ROWS = [
    ("ou_jarzynski", 1, 0.03),
    ("entropy_production", 0.5, None),
    ("harmonic_trap", 0, 0.6),
]


def measure(label, seed):
    answer, method = ROWS[label]
    return compared(answer.solve(seed=seed, method=method), answer.value, answer.error)


def _centred(rows):
    """The unknown answer becomes the mean of all runs on it."""
    unknown = [row for row in rows if ROWS[row["case"][0]][0] is _UNKNOWN]
    centre = mean(row["miss"] for row in unknown) if unknown else 0.0
    for row in rows:
        miss = row["miss"] - centre
        own = {
            "answer": centre,
            "miss": miss,
            "errors": abs(miss) / row["error"],
            "close": abs(miss) < 1e-3,
        }
        yield row | own if row in unknown else row


def report(rows):
    rows = list(_centred(rows))
    cells = [
        (
            label,
            f"{own[0]['answer']:.5f}",
            largest(own, "miss"),
            largest(own, "error"),
            f"{sum(row['ok'] for row in own)} of {len(own)}",
            seconds(own),
        )
        for label, own in grouped(rows)
    ]
    header = "Case", "Answer", "Largest miss", "Largest error", "`ok`", "Seconds"
    return table(header, cells), all(map(is_right, rows))


def against_the_paper(*row):
    answer = answer_for(*row)
    result, (step, whole) = answer.solve(seed=FIRST_SEED), paper_seconds(answer.system)
    text = (
        f"{result.seconds:.1f} s by default; the recipe takes {step:.1f} s a step, and "
        f"so {whole / 3600:.1f} h"
    )
    return {"findings": [(answer.label, text, answer.is_met_by(result))]}


SUITES = [
    Suite(
        "speed", lambda: [(label, seed) for label in ROWS for seed in seeds(SEEDS)], measure, report
    ),
    Suite("paper", lambda: PAPER_ROWS, against_the_paper, findings_report),
]
