"""Small problems as the field states them, on default settings."""

from dpf_lightning import solve

from .ordinary_systems import CASES
from .suite import FIRST_SEED, Suite, cause, compared, is_right, largest, listed, seconds, table

# Seconds. One case may take the longer time.
_USUAL, _LONG, _LONG_CASE = 60, 300, "total entropy in 16 dimensions"


def measure(label):
    case = CASES[label]()
    limit = _LONG if label == _LONG_CASE else _USUAL
    result = solve(
        case.system,
        case.lam,
        case.t_end,
        steady=not case.t_end,
        seed=FIRST_SEED,
        time_limit=3 * limit,
    )
    found = compared(result, case.answer, case.error)
    return found | {"met": is_right(found) and found["seconds"] <= limit}


def report(rows):
    cells = [
        (
            row["case"][0],
            row["road"],
            "yes" if row["met"] else "no",
            largest([row], "miss"),
            largest([row], "error"),
            seconds([row]),
        )
        for row in rows
    ]
    others = [f"{row['case'][0]}: {cause(row)}" for row in rows if not row["ok"]]
    text = table(("Problem", "By", "Met", "Miss", "Error", "Seconds"), cells)
    return text + listed("Not `ok`:", others), all(row["met"] for row in rows)


SUITES = [Suite("ordinary", lambda: [(label,) for label in CASES], measure, report)]
