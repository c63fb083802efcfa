"""A few numbers that tell whether two runs solved the same system."""

import math

import numpy as np
import torch
from torch import Tensor

from ..runtime.sampling import CPU
from .dynamics import Dynamics

_TIMES = (1e-3, 0.0137, 0.37, 1.9, 11.3)
# A short run reaches few of those times, so these tell its protocol apart.
_LADDER = tuple(1e-9 * 1.7**k for k in range(48))
_TIMED = ("diffusion", "drift", "density", "current", "impulses", "protocol", "limit")


def fingerprint(dynamics: Dynamics) -> dict[str, list[float]]:
    """Each declared part, summed with fixed weights over fixed points and times.

    Stored runs hold these values, so the recipe must never change or use a random generator.
    Times beyond the horizon are left out, since a plugin need not be defined there.
    """
    limit, dynamics = dynamics.limit, dynamics.as_written
    horizon = dynamics.horizon or math.inf
    times, ladder = ([t for t in chosen if t <= horizon] for chosen in (_TIMES, _LADDER))
    start = dynamics.start
    x = dynamics.domain.wrap(1.5 * _pattern(6 * dynamics.dim).view(6, -1))
    initial: tuple[Tensor, ...]
    if start.points:
        # A point's stand-in depends on the horizon, which a resumed run may change.
        initial = start.points
    elif start.normal is not None:
        initial = start.normal
    elif start.log_prob is not None:
        initial = (start.log_prob(x),)
    else:
        assert start.samples is not None
        initial = (start.samples,)
    parts = {
        "initial": [digest(values) for values in initial],
        "periods": [
            dynamics.dim,
            digest(x.new_tensor([p or 0.0 for p in dynamics.domain.periods])),
        ],
        "breaks": [digest(x.new_tensor(dynamics.breaks))],
        "diffusion": [digest(dynamics.diffusion(x, t).values) for t in times],
    }
    walls = [(w.axis, w.position, w.inward, w.role == "absorbing") for w in dynamics.domain.walls]
    if walls:
        parts["walls"] = [digest(x.new_tensor(walls))]
    if dynamics.cycle:
        parts["cycle"] = [dynamics.cycle]
    if instants := dynamics.instants:
        ends = [*instants.initial, *instants.final]
        parts["ends"] = [digest(function(x, 0.0).clamp_max(1e6)) for function in ends]
        impulses = (term for term in instants.impulses if term.t < horizon)
        parts["impulses"] = [t + digest(one(x, t).clamp_max(1e6)) for t, one, _ in impulses]
    for name in ("drift", "density", "current"):
        function = getattr(dynamics, name)
        parts[name] = [digest(function(x, t)) for t in times] if function else []
    # Weights keep a function from cancelling another, and sizes keep a sum away from rounding.
    parts["protocol"] = [
        sum(k * digest(one(x, t).abs()) for k, one in enumerate(dynamics.functions, 1))
        for t in ladder
    ]
    if limit:
        parts["limit"] = [digest(one(x, limit)) for one in dynamics.functions]
    return parts


def differences(first: dict[str, list[float]], second: dict[str, list[float]]) -> list[str]:
    """The names of the parts that differ, over the times that both runs reached."""

    def differs(name: str) -> bool:
        ours, theirs = first.get(name, []), second.get(name, [])
        # Every function that is there has a value, unless the run is too short for any.
        is_cut = name in ("protocol", "limit") or not (first["drift"] and second["drift"])
        if name in _TIMED and (is_cut or (ours and theirs)):
            ours, theirs = ours[: len(theirs)], theirs[: len(ours)]
        return len(ours) != len(theirs) or not np.allclose(ours, theirs, rtol=1e-9, atol=0)

    names = [name for name in first | second if differs(name)]
    return [name for name in names if name != "protocol"] or names


def _pattern(count: int) -> Tensor:
    return (torch.arange(1, count + 1, dtype=torch.float64, device=CPU) ** 1.5).sin()


def digest(values: Tensor) -> float:
    flat = values.detach().flatten().nan_to_num(0.0, 0.0, 0.0)
    return float((flat * (2 + _pattern(len(flat)))).sum().nan_to_num(0.0))
