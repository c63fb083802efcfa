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
_ROUNDS, _STEPS, _DENSE_DIM = 2, 60, 128
# The segments on which a route may wait.
_WAITS = 8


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
    best = np.argsort(-rest)[: 2 * _WAITS]
    haste = np.maximum(rest - (back + forth) / 2, 1e-9)
    rest[best] -= _escape_rates(weight, top, best)
    loss = rest.max() - rest

    def durations(log_excess: float) -> np.ndarray:
        return np.sqrt(haste / (loss + math.exp(log_excess)))

    found = durations(brentq(lambda excess: durations(excess).sum() - end, -150, 150, disp=False))
    passed = np.cumsum([0, *(found + 1e-9 * end)])
    return replace(top, times=[*(passed[:-1] / passed[-1] * end).tolist(), end])


def _escape_rates(weight: PathWeight, top: Top, segments: np.ndarray) -> np.ndarray:
    """At their middles. Clones fall off a saddle, which the action does not know."""
    if (dim := weight.domain.dim) > _DENSE_DIM:
        return np.zeros(len(segments))
    places, steps = (top.x[segments] + top.x[segments + 1]) / 2, 1e-4 * weight.widths.diag()
    times = (np.diff(top.times) / 2 + top.times[:-1])[segments].tolist()
    # A wait has many segments in one place.
    cells = (2 * places / weight.widths).round().numpy()
    _, kept, cell_of = np.unique(cells, True, True, axis=0)
    places, times = places[kept], [times[row] for row in kept]
    drifts = weight.at(weight.dynamics.drift, places + torch.cat([steps, -steps])[:, None], times)
    jacobians = (drifts[:dim] - drifts[dim:]).detach().movedim(1, 0) / steps.diagonal() / 2
    growths = torch.linalg.eigvals(jacobians.nan_to_num(0.0, 0.0, 0.0)).real
    return growths.relu().sum(1).numpy()[cell_of.ravel()]


def scored(weight: PathWeight, top: Top, steps: int = 0) -> Top:
    """After so many steps of climbing, at its own timing or at a better one."""

    def climbed(one: Top, steps: int = 0) -> Top:
        found = Paths(weight, one.times, weight.standardised(one.x)[None]).climbed(steps).tops
        if not found:
            return replace(one, score=-math.inf, pull=0 * one.x[1:])
        longest = np.argsort(-(durations := np.diff(one.times)))[:_WAITS]
        escape = float(_escape_rates(weight, found[0], longest) @ durations[longest])
        return replace(found[0], score=found[0].score - escape)

    fine = climbed(top, steps) if steps else climbed(_subdivided(weight, top))
    retimed = climbed(_subdivided(weight, _retimed(weight, fine)))
    return retimed if retimed.score > fine.score else fine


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
    top = scored(weight, top)
    for _ in range(_ROUNDS):
        top = max(top, scored(weight, top, _STEPS), key=lambda one: one.score)
    return top
