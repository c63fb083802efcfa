"""What a plain clone's step costs, with its noise and resampling: ours against the peer's in C."""

import time

import torch

from dpf_lightning import get_system
from dpf_lightning.control.learning.learner import Learner
from dpf_lightning.measure.clones import measuring_laps
from dpf_lightning.particles.engine import advance
from dpf_lightning.problem import Problem

from .compiled_cloning import EVERY, Cloning
from .compiled_models import model_of
from .suite import Suite, table

_LAMS = {
    "allen_cahn": 0.5,
    "kpz_ring": -2,
    "fput_heat": 0.25,
    "lorenz96": 0.05,
    "rate_network": 0.3,
    "active_discs": 0.5,
}
_GROUPS, _SIZE, _REPEATS, _MOST = 32, 256, 7, 2.5
_PEER_STEPS, _PEER_DURATION = 10, 2.0


def _seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


@torch.no_grad()
def measure(name):
    lam = _LAMS[name]
    learner = Learner(Problem.from_keywords(get_system(name), None, {"lam": lam, "steady": True}))
    while not learner.tried:
        learner.advance()
    (model, grid), clones = measuring_laps(learner.best), learner.best.clones(0, 1, _SIZE)
    peer, count = Cloning(model_of(name, {}, lam), lam), _GROUPS * _SIZE
    steps = grid.steps, _PEER_STEPS * _PEER_DURATION / EVERY
    works = (
        lambda: advance(clones, model, grid),
        lambda: peer.value(_PEER_STEPS, count, _PEER_DURATION),
    )
    # In turns, since the machine's speed varies.
    times = zip(*([_seconds(work) for work in works] for _ in range(_REPEATS)), strict=True)
    ours, theirs = (1e9 * min(own) / k / count for own, k in zip(times, steps, strict=True))
    return {"ours": ours, "peer": theirs, "dim": peer.dim}


def report(rows):
    cells = [
        (
            f"`{row['case'][0]}`",
            row["dim"],
            f"{row['ours']:.0f}",
            f"{row['peer']:.0f}",
            f"{row['ours'] / row['peer']:.1f}",
        )
        for row in rows
    ]
    header = "System", "Coordinates", "Ours, in ns", "Cloning in C, in ns", "Ratio"
    return table(header, cells), all(row["ours"] <= _MOST * row["peer"] for row in rows)


SUITES = [Suite("particle_step", lambda: [(name,) for name in _LAMS], measure, report)]
