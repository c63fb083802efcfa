"""The three methods side by side on the finite-time rows."""

from .known_answers import known_answers
from .suite import FIRST_SEED, Suite, compared, grouped, largest, seconds, table

METHODS = ("tdvp", "global", "bound")
ROWS = {
    answer.label: answer
    for answer in known_answers()
    if answer.t_end is not None
    and (
        answer.system in ("ou_jarzynski", "double_well", "maier_stein")
        or (answer.system == "ring_current" and abs(answer.lam) <= 2)
        or (answer.system == "harmonic_trap" and answer.lam == 1)
    )
}


def measure(label, method):
    answer = ROWS[label]
    row = compared(answer.solve(method=method, seed=FIRST_SEED), answer.value, answer.error)
    exceeds = method == "bound" and row["miss"] > 3 * row["error"] + answer.error
    is_close = abs(row["miss"]) <= 2e-3 * max(1, abs(answer.value))
    return row | {"met": row["ok"] and is_close and not exceeds}


def report(rows):
    def cell(own):
        unreliable = sum(not row["ok"] for row in own)
        return f"{largest(own, 'miss')}, {seconds(own)} s" + f", {unreliable} `unreliable`" * bool(
            unreliable
        )

    cells = [
        (
            f"`{system}`",
            len(own) // len(METHODS),
            *(cell(part) for _, part in grouped(own, lambda row: row["case"][1])),
        )
        for system, own in grouped(rows, lambda row: ROWS[row["case"][0]].system)
    ]
    header = "System", "Answers", *(f"`{method}`" for method in METHODS)
    return table(header, cells), all(row["met"] for row in rows)


SUITES = [
    Suite(
        "methods",
        lambda: [(label, method) for label in ROWS for method in METHODS],
        measure,
        report,
    )
]
