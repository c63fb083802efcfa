"""Textbook problems on default settings, against closed forms and grids.

A row passes if it is `ok`, within 1e-3 · max(1, |answer|), and within three errors.
"""

import argparse
import json
import math
import sys
from pathlib import Path

from dpf_lightning import get_system, solve, solve_linear
from dpf_lightning.training.result import headline

from . import textbook_systems
from .hard_systems import Solved
from .running import each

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


def measure(index):
    """A line of the table, and whether the row passes."""
    case = case_of(index)
    result = solve(case.system, case.lam, case.t_end, steady=case.t_end is None)
    value, error = headline(result)
    miss = abs(value - case.value)
    is_right = miss <= min(1e-3 * max(1, abs(case.value)), 3 * math.hypot(error, case.error))
    passes = is_right and result.status == "ok"
    cause = "" if passes else f" FAILS {' '.join(result.warnings)[:80]}"
    numbers = f"{case.value:>12.7f} miss {miss:.1e} error {error:.1e} {result.seconds:>5.0f}s"
    return f"{case.label:<62} {numbers}{cause}", passes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the rows whose label has one of these")
    parser.add_argument("--workers", type=int, default=1)
    options, passed = parser.parse_args(), []
    chosen = [i for i, label in enumerate(LABELS) if any(w in label for w in options.words or [""])]
    for line, passes in each(measure, chosen, options.workers):
        print(line, flush=True)
        passed.append(passes)
    print(f"\n{sum(passed)} of {len(passed)} pass")
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
