"""Textbook problems on default settings, against closed forms and grids.

A row passes if it is `ok`, within 1e-3 · max(1, |answer|), and within three errors.
"""

import json
from pathlib import Path

from dpf_lightning import get_system, solve, solve_linear

from . import textbook_systems
from .hard_systems import Solved
from .suite import FIRST_SEED, Suite, cause, compared, is_right, seconds, small, table

ROWS = json.loads(Path(__file__).with_suffix(".json").read_text())
CHAINS = (6, 20)


def label_of(row):
    values = [f"{name}={value:g}" for name, value in row["params"].items()]
    return " ".join([row["system"], *values, f"t={row['t_end']}" if "t_end" in row else "steady"])


LABELS = [*map(label_of, ROWS), *(f"heat_chain n={n} steady" for n in CHAINS)]


def case_of(index):
    if index >= len(ROWS):
        system = get_system("heat_chain", n=CHAINS[index - len(ROWS)])
        exact = solve_linear(system, 0.2)
        return Solved(LABELS[index], system, 0.2, None, exact.value, exact.error)
    row = ROWS[index]
    system = getattr(textbook_systems, row["system"])(**row["params"])
    value = row.get("scgf", row.get("log_z"))
    return Solved(LABELS[index], system, row["lam"], row.get("t_end"), value, row["error"])


def measure(label):
    case = case_of(LABELS.index(label))
    result = solve(case.system, case.lam, case.t_end, steady=case.t_end is None, seed=FIRST_SEED)
    return compared(result, case.value, case.error)


def report(rows):
    cells = [
        (
            row["case"][0] + f" (**missed**: {cause(row)})" * (not is_right(row)),
            f"{row['answer']:.6f}",
            small(row["miss"]),
            small(row["error"]),
            seconds([row]),
        )
        for row in rows
    ]
    right = sum(map(is_right, rows))
    text = (
        f"Of {len(rows)} rows, {right} are `ok`, within 1e-3 · max(1, |answer|) and "
        "within three errors."
    )
    header = "Case", "Answer", "Miss", "Error", "Seconds"
    return f"{table(header, cells)}\n\n{text}", right == len(rows)


SUITES = [Suite("textbook", lambda: [(label,) for label in LABELS], measure, report)]
