"""Interacting systems on default settings, against known answers.

These come from transfer matrices (xy_lattice, phi4_ring), a matrix product state (driven_chain),
bosons in momentum modes (rotors), thermodynamic integration (soft_discs) and a closed form
(random_chain, which has no symmetry).
"""

import argparse
import json
import math
import sys
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import torch

from dpf_lightning import Gaussian, Generator, Observable, System, get_system, solve
from dpf_lightning.training.result import headline

from .hard_systems import random_chain
from .running import each
from .tuned_cloning import against_cloning

# From this many coordinates on, a row is to be solved this many times sooner than by cloning.
LARGE, SOONER = 50, 10


@dataclass(frozen=True)
class Row:
    """One without `t_end` gives the SCGF."""

    system: str
    params: dict
    lam: float
    t_end: float | None
    value: float
    error: float

    @property
    def label(self):
        quantity = "ψ" if self.t_end is None else f"ln Z({self.t_end:g})"
        sizes = "×".join(str(value) for value in self.params.values() if isinstance(value, int))
        return f"{self.system} {sizes} λ={self.lam:g} {quantity}"

    def build(self):
        if self.system == "random_chain":
            return random_chain(**self.params).system
        return get_system(self.system, **self.params)


def known_rows():
    rows = [
        Row(row["system"], row["params"], row["lam"], t_end, row[key], row["error"])
        for row in json.loads(Path(__file__).with_suffix(".json").read_text())
        for key, t_end in (("log_z", row.get("t_end")), ("scgf", None))
        if key in row
    ]
    return [*rows, Row("random_chain", {"n": 64}, 1.0, 1.0, random_chain(64).value, 1e-9)]


def shuffled(system, seed=0):
    """The same system with its coordinates in a random order."""
    generator, start = system.generator, system.initial
    order = torch.randperm(generator.dim, generator=torch.Generator().manual_seed(seed))

    def reordered(function, is_vector):
        if function is None:
            return None
        back = order.argsort()
        return lambda x, t: (
            function(x[..., back], t)[..., order] if is_vector else function(x[..., back], t)
        )

    if isinstance(start, Gaussian):
        cov = torch.as_tensor(start.cov, dtype=torch.float64)
        start = Gaussian(torch.tensor(start.mean)[order], cov[order][:, order] if cov.ndim else cov)
    diffusion = torch.tensor(generator.diffusion, dtype=torch.float64).expand(generator.dim)[order]
    periods = [generator.periods[axis] for axis in order.tolist()]
    return System(
        Generator(generator.dim, reordered(generator.drift, True), diffusion, periods),
        Observable(
            reordered(system.observable.density, False), reordered(system.observable.current, True)
        ),
        start,
    )


def measure(case):
    """Whether the row is met, the miss, the error, the seconds, and a line of the table."""
    row, seed, options = case
    system = shuffled(row.build(), seed) if options.shuffled else row.build()
    result = solve(
        system, row.lam, row.t_end, steady=row.t_end is None, seed=seed, method=options.method
    )
    value, error = headline(result)
    miss = value - row.value
    allowed = min(1e-3 * max(1, abs(row.value)), 3 * math.hypot(error, row.error))
    met = abs(miss) <= allowed and result.status == "ok"
    line = (
        f"{row.label:<36} {seed:>4} {row.value:>10.4f} {miss:>9.1e} {error:>8.1e} "
        f"{result.details['parameters']:>7} {result.seconds:>6.0f}s "
        f"{result.to_dict()['peak_memory_mb']:>6.0f} {result.status}{' NOT MET' * (not met)}"
    )
    return met, miss, error, result.seconds, line


def compare_with_cloning(runs, workers):
    """Our error is the RMS miss over the seeds, or the reported error if that is larger."""
    cases = []
    for row, own in runs:
        _, misses, errors, seconds, _ = zip(*own, strict=True)
        if row.build().generator.dim >= LARGE:
            error = max(np.sqrt(np.mean(np.square(part))) for part in (misses, errors))
            cases.append((row, error, np.mean(seconds)))
    print("\nTuned cloning, extrapolated in its favour to our error:")
    ratios = []
    for (row, _, _), (ratio, line) in zip(
        cases, each(against_cloning, cases, workers), strict=True
    ):
        ratios.append(ratio)
        print(f"{row.label:<36} {line}", flush=True)
    return min(ratios, default=SOONER) >= SOONER


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help="how their labels begin; default: all")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--method", default="tdvp")
    parser.add_argument("--shuffled", action="store_true", help="reorder the coordinates")
    parser.add_argument("--cloning", action="store_true", help="also time tuned cloning")
    parser.add_argument("--workers", type=int, default=1, help="above 1, a run has one core")
    options = parser.parse_args()
    rows = [row for row in known_rows() if row.label.startswith(tuple(options.rows or [""]))]
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    print(f"{'row':<36} seed {'answer':>10} {'miss':>9} {'error':>8} weights    time     MB")
    runs = []
    for run in each(measure, list(product(rows, seeds, [options])), options.workers):
        runs.append(run)
        print(run[-1], flush=True)
    met = sum(run[0] for run in runs)
    print(f"\nok, within 1e-3 and within three errors: {met} of {len(runs)}")
    by_row = [(row, runs[i * len(seeds) :][: len(seeds)]) for i, row in enumerate(rows)]
    is_sooner = not options.cloning or compare_with_cloning(by_row, options.workers)
    return int(met < len(runs) or not is_sooner)


if __name__ == "__main__":
    sys.exit(main())
