"""active_discs has no known answer: the default run against a larger run of cloning."""

import argparse
import math
import sys
import time

from dpf_lightning import get_system, solve, solve_cloning

from .running import each


def measure(lam):
    ours, start = solve("active_discs", lam, steady=True), time.perf_counter()
    other = solve_cloning(get_system("active_discs"), lam, clones=512, duration=14.0, seed=1)
    seconds = time.perf_counter() - start
    errors = abs(ours.scgf - other.value) / math.hypot(ours.scgf_error, other.error)
    ratio = seconds * (other.error / ours.scgf_error) ** 2 / ours.seconds
    return errors < 3, (
        f"λ = {lam:g}: {ours.scgf:.4f} ± {ours.scgf_error:.1e} in {ours.seconds:.0f}s "
        f"({ours.status}); cloning {other.value:.4f} ± {other.error:.1e} in {seconds:.0f}s "
        f"{other.warnings or ''}: {errors:.1f} errors apart, ratio at equal error {ratio:.2g}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=1, help="above 1, a run has one core")
    results = list(each(measure, [0.5, -0.5], parser.parse_args().workers))
    print("\n".join(line for _, line in results))
    return int(not all(agrees for agrees, _ in results))


if __name__ == "__main__":
    sys.exit(main())
