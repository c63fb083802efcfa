"""Interacting systems on default settings, against known answers.

These come from transfer matrices (xy_lattice, phi4_ring), a matrix product state (driven_chain),
bosons in momentum modes (rotors), thermodynamic integration (soft_discs) and a closed form
(random_chain, which has no symmetry).
"""

import json
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import torch

from dpf_lightning import Gaussian, Generator, Observable, System, get_system, solve

from .hard_systems import random_chain
from .race import race_after
from .suite import (
    Suite,
    cause,
    compared,
    grouped,
    is_right,
    largest,
    listed,
    seconds,
    seeds,
    small,
    table,
)

SEEDS = 3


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


@cache
def _rows():
    return {row.label: row for row in known_rows()}


def cases(labels=None):
    return [(label, seed) for label in labels or _rows() for seed in seeds(SEEDS)]


def measure(label, seed, shuffle=False, method="tdvp"):
    row = _rows()[label]
    system = shuffled(row.build(), seed) if shuffle else row.build()
    result = solve(system, row.lam, row.t_end, steady=row.t_end is None, seed=seed, method=method)
    return compared(result, row.value, row.error) | {"weights": result.details["parameters"]}


def report(rows):
    cells = [
        (
            label,
            f"{own[0]['answer']:.4f}",
            largest(own, "miss"),
            largest(own, "error"),
            seconds(own),
        )
        for label, own in grouped(rows)
    ]
    header = "Case", "Answer", "Largest miss", "Largest error", "Seconds"
    text, is_met = summary(rows)
    return f"{table(header, cells)}\n\n{text}", is_met


def summary(rows):
    right = sum(map(is_right, rows))
    text = (
        f"Of {len(rows)} runs, {right} are `ok`, within 1e-3 · max(1, |answer|) and within three "
        f"errors. They take {seconds(rows)} s, and "
        f"{max(row['memory'] for row in rows) / 1000:.1f} GB at most."
    )
    faults = [
        f"{row['case'][0]}, seed {row['case'][1]}: miss {small(row['miss'])}, error "
        f"{small(row['error'])}" + f", `unreliable` ({cause(row)})" * (not row["ok"])
        for row in rows
        if not is_right(row)
    ]
    return text + listed("The exceptions:", faults), right == len(rows)


def global_report(rows):
    is_met = all(abs(row["miss"]) <= 2e-3 * max(1, abs(row["answer"])) for row in rows)
    return report(rows)[0], is_met


_GLOBAL_ROWS = "phi4_ring 16 λ=1 ln Z(1)", "xy_lattice 1×64 λ=1 ln Z(1)"
SUITES = [
    Suite("many_body", cases, measure, report),
    race_after("many_body", _rows),
    Suite("shuffled", cases, partial(measure, shuffle=True), summary),
    Suite(
        "many_body_global",
        partial(cases, _GLOBAL_ROWS),
        partial(measure, method="global"),
        global_report,
    ),
]
