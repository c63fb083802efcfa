"""Every known answer on default settings: accuracy, honesty of the error bars, time and memory."""

import argparse
import sys
import time
from itertools import product

from .known_answers import known_answers, rotating_trap_answer
from .running import each


def measure(case):
    answer, seed = case
    start = time.perf_counter()
    result = answer.solve(seed=seed)
    value, error = answer.measured(result)
    return {
        "miss": value - answer.value,
        "error": error,
        "met": answer.is_met_by(result),
        "covered": abs(value - answer.value) <= 3 * error + 2 * answer.error,
        "tight": error <= answer.allowance(answer.value),
        "seconds": time.perf_counter() - start,
        "memory": result.to_dict()["peak_memory_mb"],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", help="default: all")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=1, help="above 1, a run has one core")
    options = parser.parse_args()
    answers = [*known_answers(), rotating_trap_answer()]
    answers = [a for a in answers if a.system in (options.systems or [a.system])]
    cases = list(product(answers, range(options.first_seed, options.first_seed + options.seeds)))
    print(f"{'row':<40} seed {'miss':>9} {'error':>8} {'allowed':>8} {'time':>7}")
    rows = []
    for (answer, seed), row in zip(cases, each(measure, cases, options.workers), strict=True):
        rows.append(row)
        faults = [f"NOT {name}" for name in ("met", "covered", "tight") if not row[name]]
        print(
            f"{answer.label:<40} {seed:>4} {row['miss']:>9.1e} {row['error']:>8.1e} "
            f"{answer.allowance(answer.value):>8.1e} {row['seconds']:>6.1f}s {' '.join(faults)}",
            flush=True,
        )
    met, covered, tight = (sum(row[name] for row in rows) for name in ("met", "covered", "tight"))
    print(f"\nmet, with status ok and moments: {met} of {len(rows)}")
    print(f"within three errors, plus twice the reference's: {covered} of {len(rows)}")
    print(f"error within the row's tolerance: {tight} of {len(rows)}")
    print(f"peak memory: {max(row['memory'] for row in rows):.0f} MB")
    return int(min(met, tight) < len(rows) or covered < 0.95 * len(rows))


if __name__ == "__main__":
    sys.exit(main())
