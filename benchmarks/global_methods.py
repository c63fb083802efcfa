"""The three methods side by side on the finite-time rows."""

import argparse
import sys
from itertools import product

from dpf_lightning import solve

from .known_answers import Answer, known_answers
from .running import each

METHODS = ("tdvp", "global", "bound")


def rows():
    small = ("ou_jarzynski", "double_well", "maier_stein")
    return [
        answer
        for answer in known_answers()
        if answer.t_end is not None
        and (
            answer.system in small
            or (answer.system == "ring_current" and abs(answer.lam) <= 2)
            or (answer.system == "harmonic_trap" and answer.lam == 1)
        )
    ]


def measure(case):
    answer, method = case
    result = solve(answer.system, answer.lam, answer.t_end, method=method)
    return result.log_z, result.log_z_error, result.seconds, result.status


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args()
    # This one has no known answer, so the other methods are measured against TDVP.
    entropy = Answer("entropy_production", 0.5, 1.0, value=0.0, error=0.0, tolerance=1e-2)
    cases, failures, known = list(product([entropy, *rows()], METHODS)), 0, 0.0
    for (answer, method), found in zip(cases, each(measure, cases, options.workers), strict=True):
        value, error, seconds, status = found
        if answer is not entropy or method == "tdvp":
            known = value if answer is entropy else answer.value
        allowed = 1e-2 if answer is entropy else 2e-3 * max(1, abs(known))
        exceeds = method == "bound" and value > known + 3 * error + answer.error
        failed = abs(value - known) > allowed or exceeds or status != "ok"
        failures += failed
        print(
            f"{answer.label:<36} {method:<7} {value:>12.6f} miss {value - known:>8.1e} "
            f"error {error:.1e} {seconds:>6.1f}s {status}{' FAILED' * failed}",
            flush=True,
        )
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
