"""Random systems on default settings, against a spectral grid."""

import argparse
import math
import sys

from dpf_lightning import solve, solve_spectral
from dpf_lightning.training.result import headline

from .random_systems import random_case
from .running import each


def measure(seed):
    case = random_case(seed)
    exact = solve_spectral(case.system, case.lam, case.t_end)
    result = solve(case.system, case.lam, case.t_end, steady=case.t_end is None)
    value, error = headline(result)
    miss = abs(value - exact.value)
    return {
        "label": f"{case.domain:<2} {'ψ' if case.t_end is None else 'ln Z':<4} {exact.value:>8.4f}",
        "miss": miss,
        "error": error,
        "status": result.status + (" (grid not converged)" if exact.warnings else ""),
        "close": miss <= 1e-3 * max(1, abs(exact.value)),
        "misleading": result.status == "ok" and miss > 5 * math.hypot(error, exact.error),
        "seconds": result.seconds,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args()
    seeds, rows = range(options.first, options.first + options.count), []
    for seed, row in zip(seeds, each(measure, seeds, options.workers), strict=True):
        rows.append(row)
        print(
            f"{seed:>4} {row['label']} miss {row['miss']:.1e} error {row['error']:.1e} "
            f"{row['seconds']:>6.1f}s {row['status']}{' MISLEADING' * row['misleading']}",
            flush=True,
        )
    close, misleading = (sum(row[name] for row in rows) for name in ("close", "misleading"))
    print(f"\nwithin 1e-3 · max(1, |answer|): {close} of {len(rows)}")
    print(f"marked ok but off by more than five errors: {misleading}")
    return int(close < 0.9 * len(rows) or misleading > 0)


if __name__ == "__main__":
    sys.exit(main())
