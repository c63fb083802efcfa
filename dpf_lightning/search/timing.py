"""Routes on knots that follow them closely, and at the pace that suits their curve.

Even knots misjudge a quick passage: they may step over its barrier, or take far too long for it.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from .paths import Paths, with_cuts
from .weight import PathWeight, Top

# A route is cut into so many pieces by its length, and into that many by its time.
_BY_LENGTH, _BY_TIME = 24, 8
_ROUNDS, _DENSE_DIM = 2, 128


def place_at(top: Top, times: np.ndarray) -> Tensor:
    """Of shape (times, dim)."""
    return torch.from_numpy(
        np.stack([np.interp(times, top.times, one) for one in top.x.T.numpy()], 1)
    )


def _subdivided(weight: PathWeight, top: Top) -> Top:
    lengths, times = weight.lengths(top.x.diff(dim=0)).numpy() + 1e-300, np.array(top.times)
    shares = _BY_LENGTH * lengths / lengths.sum() + _BY_TIME * np.diff(times) / times[-1]
    pieces = zip(times, times[1:], shares, strict=False)
    # A knot that follows another at once, and from the same place, only makes climbing stiff.
    new = [np.linspace(a, b, round(n + 0.48), endpoint=False) for a, b, n in pieces]
    knots = with_cuts(weight, [0.0, *np.concatenate(new)[1:].tolist(), top.times[-1]])
    return replace(top, x=place_at(top, np.array(knots)), times=knots)


def _retimed(weight: PathWeight, top: Top) -> Top:
    """Under a constant protocol this is the best timing: it waits where that pays most."""
    middles, steps = (top.x[1:] + top.x[:-1]) / 2, top.x.diff(dim=0)
    times, end = (np.diff(top.times) / 2 + top.times[:-1]).tolist(), top.times[-1]
    gain, cost, _ = weight.rates(
        middles.expand(3, -1, -1), torch.stack([-steps, 0 * steps, steps]), times
    )
    back, rest, forth = (gain - cost).detach().nan_to_num(-1e30, -1e30, -1e30).numpy()
    haste, loss = np.maximum(rest - (back + forth) / 2, 1e-9), rest.max() - rest

    def durations(log_excess: float) -> np.ndarray:
        return np.sqrt(haste / (loss + math.exp(log_excess)))

    found = durations(brentq(lambda excess: durations(excess).sum() - end, -150, 150, disp=False))
    passed = np.cumsum([0, *(found + 1e-9 * end)])
    return replace(top, times=[*(passed[:-1] / passed[-1] * end).tolist(), end])


def _escape(weight: PathWeight, top: Top) -> float:
    """What noise takes from a route that waits on a saddle, from which clones fall off."""
    if (dim := weight.domain.dim) > _DENSE_DIM:
        return 0.0
    durations = np.diff(top.times)
    total, steps = 0.0, 1e-4 * weight.widths.diag()
    longest = np.argsort(-durations)[: _BY_TIME + 2]
    places = (top.x[longest] + top.x[longest + 1]) / 2
    times = (np.array(top.times)[longest] + durations[longest] / 2).tolist()
    drifts = weight.at(weight.dynamics.drift, places + torch.cat([steps, -steps])[:, None], times)
    jacobians = ((drifts[:dim] - drifts[dim:]).movedim(1, 0) / steps.diagonal() / 2).nan_to_num(
        0.0, 0.0, 0.0
    )
    total = torch.linalg.eigvals(jacobians.detach()).real.relu().sum(1).numpy() @ durations[longest]
    return float(total)


def scored(weight: PathWeight, top: Top, steps: int = 0) -> Top:
    """At its own timing or at a better one, after so many steps of climbing."""

    def climbed(one: Top, steps: int) -> Top:
        found = Paths(weight, one.times, weight.standardised(one.x)[None]).climbed(steps).tops
        return found[0] if found else replace(one, score=-math.inf, pull=0 * one.x[1:])

    fine = _subdivided(weight, top)
    best = max(
        (climbed(one, 0) for one in (fine, _subdivided(weight, _retimed(weight, fine)))),
        key=lambda one: one.score,
    )
    best = climbed(best, steps) if steps else best
    return replace(best, score=best.score - _escape(weight, best))


def dip(weight: PathWeight, first: Top, second: Top) -> float:
    """By how much the score falls below that of both routes, on the straight way between them."""
    times = np.unique([*first.times, *second.times])
    ends = [weight.standardised(place_at(top, times)) for top in (first, second)]
    between = torch.stack([torch.lerp(ends[0], ends[1], share) for share in (0.25, 0.5, 0.75)])
    scores = [top.score for top in Paths(weight, times.tolist(), between).climbed(0).tops]
    return min(first.score, second.score) - (
        min(scores) if len(scores) == len(between) else -math.inf
    )


def refined(weight: PathWeight, top: Top) -> Top:
    for _ in range(_ROUNDS):
        top = scored(weight, top, 60)
    return top
