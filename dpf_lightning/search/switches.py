"""Routes that turn several independent switches. Their scores add, so each is climbed alone."""

import heapq
import itertools
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .coordinates import reaction_coordinates
from .timing import place_at, refined, scored
from .weight import PathWeight, Top

# The settings that are tried for each switch, and the combinations that are kept.
_SETTINGS, _COMBINATIONS = 3, 6
# Of a switch's range: settings that are nearer than this are one.
_ALIKE = 0.15


def combined_routes(weight: PathWeight, home: Top, stays: list[Top], t: float) -> list[Top]:
    """The best, from the places where it pays to stay at time t. Most systems have none."""
    found = reaction_coordinates(weight, stays, t) if len(stays) > 2 else None
    if found is None or len(found.switches) < 2:
        return []
    home, places = refined(weight, home), torch.cat([top.x for top in stays])
    options = [
        [
            home,
            *(refined(weight, _turned(home, axis, step, y)) for y in _settings(home, places, axis)),
        ]
        for axis, step in zip(found.axes, found.switches, strict=False)
    ]
    best = heapq.nlargest(
        _COMBINATIONS, itertools.product(*options), lambda own: sum(top.score for top in own)
    )
    routes = []
    for own in best:
        times = np.unique(np.round([t for top in own for t in top.times[:-1]], 9))
        x = base = place_at(home, times := np.append(times, home.times[-1]))
        for top, axis, step in zip(own, found.axes, found.switches, strict=False):
            x = x + ((place_at(top, times) - base) @ axis)[:, None] * step
        routes.append(scored(weight, replace(home, x=x, times=times.tolist())))
    return routes


def _settings(home: Top, places: Tensor, axis: Tensor) -> list[float]:
    """The values of one switch at those places, but for the one that it has at home."""
    values, kept = places @ axis, [float(home.x[len(home.x) // 2] @ axis)]
    slack = _ALIKE * float(values.clamp_min(kept[0]).max() - values.clamp_max(kept[0]).min())
    for value in values.tolist():
        kept += [value] * all(abs(value - other) > slack for other in kept)
    return kept[1 : 1 + _SETTINGS]


def _turned(home: Top, axis: Tensor, step: Tensor, value: float) -> Top:
    times = np.array([0.0, home.times[-1] / 2, home.times[-1]])
    x = place_at(home, times)
    x[1:] = x[1] + (value - x[1] @ axis) * step
    return replace(home, x=x, times=times.tolist())
