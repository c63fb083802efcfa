"""Interacting systems on default settings, against known answers.

These come from transfer matrices (xy_lattice, phi4_ring), a matrix product state (driven_chain),
bosons in momentum modes (rotors) and thermodynamic integration (soft_discs).
"""

import argparse
import json
import math
import sys
from itertools import product
from pathlib import Path

import torch

from dpf_lightning import Gaussian, Generator, Observable, System, get_system, solve
from dpf_lightning.training.result import headline

from .running import each


def known_rows():
    """One for each quantity. A row without `t_end` gives the SCGF."""
    rows = []
    for row in json.loads(Path(__file__).with_suffix(".json").read_text()):
        for key in ("log_z", "scgf"):
            if key in row:
                rows.append(
                    row | {"value": row[key], "t_end": row["t_end"] if key == "log_z" else None}
                )
    return rows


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


def label(row):
    quantity = "ψ" if row["t_end"] is None else f"ln Z({row['t_end']:g})"
    sizes = "×".join(str(value) for value in row["params"].values() if isinstance(value, int))
    return f"{row['system']} {sizes} λ={row['lam']:g} {quantity}"


def measure(case):
    row, seed, shuffles = case
    system = get_system(row["system"], **row["params"])
    system = shuffled(system, seed) if shuffles else system
    result = solve(system, row["lam"], row["t_end"], steady=row["t_end"] is None, seed=seed)
    value, error = headline(result)
    miss = value - row["value"]
    met = abs(miss) <= min(1e-3 * max(1, abs(value)), 3 * math.hypot(error, row["error"]))
    line = (
        f"{label(row):<36} {seed:>4} {row['value']:>10.4f} {miss:>9.1e} {error:>8.1e} "
        f"{result.details['parameters']:>7} {result.seconds:>6.0f}s "
        f"{result.to_dict()['peak_memory_mb']:>6.0f} {result.status}"
    )
    return met and result.status == "ok", line + " NOT MET" * (not met)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", help="default: all")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--shuffled", action="store_true", help="reorder the coordinates")
    parser.add_argument("--workers", type=int, default=1, help="above 1, a run has one core")
    options = parser.parse_args()
    rows = [row for row in known_rows() if row["system"] in (options.systems or [row["system"]])]
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    print(f"{'row':<36} seed {'answer':>10} {'miss':>9} {'error':>8} weights    time     MB")
    passed = []
    for met, line in each(measure, list(product(rows, seeds, [options.shuffled])), options.workers):
        passed.append(met)
        print(line, flush=True)
    print(f"\nok, within 1e-3 and within three errors: {sum(passed)} of {len(passed)}")
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
