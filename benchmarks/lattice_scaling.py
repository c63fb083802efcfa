"""The time of a TDVP step on xy_lattice, against the number of sites."""

import math
import statistics
import sys

from dpf_lightning import TDVP, get_system

from .paper_recipe import timed_step


def step_seconds(rows, columns):
    system = get_system("xy_lattice", rows=rows, columns=columns, coupling=0.7)
    optimizer = TDVP(system, lam=1, t_end=1)
    return statistics.median(timed_step(optimizer)[0] for _ in range(9))


def main():
    exponents = []
    for shapes in ([(1, 64), (1, 256), (1, 1024)], [(8, 8), (16, 16), (32, 32)]):
        times = [step_seconds(*shape) for shape in shapes]
        exponents.append(math.log(times[-1] / times[0], 16))
        steps = ", ".join(f"{r}×{c}: {t:.3f}s" for (r, c), t in zip(shapes, times, strict=True))
        print(f"{steps}; exponent {exponents[-1]:.2f}")
    return int(max(exponents) > 1.15)


if __name__ == "__main__":
    sys.exit(main())
