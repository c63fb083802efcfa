"""Random systems on default settings, against independent answers.

Smooth ones are compared with a spectral grid. Hard ones have a far reward, a short pulse or a
heavy-tailed start, or are products of such coordinates on turned axes. Edged ones have walls,
kinks, periodic driving or inertia.
"""

import argparse
import math
import sys

from dpf_lightning import solve, solve_spectral
from dpf_lightning.training.result import headline

from .edged_systems import edged_case
from .hard_systems import Solved, hard_case
from .random_systems import random_case
from .running import each


def smooth_case(seed):
    case = random_case(seed)
    exact = solve_spectral(case.system, case.lam, case.t_end)
    label = case.domain + " (grid not converged)" * bool(exact.warnings)
    return Solved(label, case.system, case.lam, case.t_end, exact.value, exact.error)


FAMILIES = {"smooth": (smooth_case, 40), "hard": (hard_case, 100), "edged": (edged_case, 40)}


def measure(draw):
    family, seed = draw
    case = FAMILIES[family][0](seed)
    result = solve(case.system, case.lam, case.t_end, steady=case.t_end is None)
    value, error = headline(result)
    miss = abs(value - case.value)
    return {
        "label": f"{case.label:<30} {'ψ' if case.t_end is None else 'ln Z':<4} {case.value:>9.2e}",
        "miss": miss,
        "error": error,
        "errors": float(miss / math.hypot(error, case.error)),
        "ok": result.status == "ok",
        "cause": "ok" if result.status == "ok" else result.warnings[0][:60],
        "close": miss <= 1e-3 * max(1, abs(case.value)),
        "seconds": result.seconds,
    }


def report(family, rows):
    """Prints a family's summary. True if it passes."""
    sound = [row for row in rows if row["ok"]]
    close, misleading = sum(row["close"] for row in rows), sum(row["errors"] > 5 for row in sound)
    shares = [
        sum(row["errors"] <= limit for row in sound) / max(1, len(sound)) for limit in (1, 2, 3)
    ]
    print(f"\n{family}: {len(sound)} of {len(rows)} ok, {close} within 1e-3 · max(1, |answer|)")
    print("of those ok, within one, two and three errors: " + ", ".join(f"{s:.0%}" for s in shares))
    print(f"marked ok but off by more than five errors: {misleading}")
    right = sum(row["close"] for row in sound)
    print(f"ok and right: {right}\n")
    counted = {"smooth": close, "hard": len(rows), "edged": right}[family]
    return not misleading and counted >= 0.9 * len(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--family", choices=FAMILIES, help="default: all")
    parser.add_argument("--count", type=int, help="default: 40 smooth, 100 hard and 40 edged")
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--workers", type=int, default=1)
    options, passed = parser.parse_args(), []
    for family in [options.family] if options.family else FAMILIES:
        count, rows = options.count or FAMILIES[family][1], []
        draws = [(family, seed) for seed in range(options.first, options.first + count)]
        for (_, seed), row in zip(draws, each(measure, draws, options.workers), strict=True):
            rows.append(row)
            print(
                f"{seed:>4} {row['label']} miss {row['miss']:.1e} error {row['error']:.1e} "
                f"{row['seconds']:>6.1f}s {row['cause']}"
                + " MISLEADING"
                * (row["ok"] and row["errors"] > 5),
                flush=True,
            )
        passed.append(report(family, rows))
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
