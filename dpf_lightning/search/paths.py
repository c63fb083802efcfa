"""The score of paths in time, with all of the observable's terms, and their climb."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from .climbing import climb, has_run_off
from .gates import Gates
from .steady import Found, escape_among
from .weight import GAUSS_SHARES, PathWeight, Top, gauss_points

_MOST_CUTS, _STEPS, _PRECISION = 10, 100, 1e-4
# What it costs a path to miss a set by one width is this. It aims so far inside.
_MISSING, _INSIDE = 50.0, 0.2
# Knots misjudge when a Gaussian's width blows up, so a path must outweigh its cost by this factor.
_MARGIN = 1.3


class _Held:
    """A function of points (n, dim) whose comparisons keep the truths of the `first` points.

    A point pays for leaving a set that the start is not in, which gives it a slope to climb.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], first: Tensor, near: Tensor) -> None:
        self._function = function
        own, usual = (self._gates(x.clone())[1] for x in (first, near))
        self._truths = own.truths
        self._units = [1 / (one.detach().abs().std(0) + 1e-30) for one in usual.margins]
        pairs = zip(own.truths, usual.truths, strict=False)
        self._are_rare = [(a != b.mode(0).values).view(len(first), -1) for a, b in pairs]

    def _gates(self, x: Tensor, hold: Sequence[Tensor] = ()) -> tuple[Tensor, Gates]:
        with torch.enable_grad(), Gates(len(x), hold) as gates:
            return self._function(x if x.requires_grad else x.requires_grad_()), gates

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Its values, and what each point pays."""
        if not self._truths:
            return self._function(x), x.new_zeros(len(x))
        values, gates = self._gates(x, self._truths)
        parts = zip(gates.margins, self._units, self._are_rare, strict=False)
        misses = ((_INSIDE - margin * unit).relu() * is_rare for margin, unit, is_rare in parts)
        return values, _MISSING * torch.cat([x[:, :0], *misses], 1).square().sum(1)


class Paths:
    """The score of paths with knots at these `times`, near the `first` ones (n, knots, dim)."""

    def __init__(self, weight: PathWeight, times: list[float], first: Tensor) -> None:
        self.weight, self.times, horizon = weight, times, weight.problem.horizon
        self._nodes = [a + share * (b - a) for a, b in pairwise(times) for share in GAUSS_SHARES]
        self._durations = first.new_tensor(times).diff().repeat_interleave(2) / 2
        self._closes, self._first, start = horizon.is_steady, first, weight.dynamics.start
        self._log_prob = None if self._closes or start.points else start.log_prob
        near = weight.domain.wrap(weight.placed(weight.near(32, 4)))
        x = weight.domain.wrap(weight.placed(first))
        self._instants = [
            (knot, _Held(partial(one.log_gain, lam=weight.lam), x[:, knot], near))
            for one in weight.dynamics.instants.of_run(horizon.end)
            for knot in [int(np.abs(np.array(times) - one.t).argmin())]
        ]
        density, self._density = weight.dynamics.density, None
        if density is not None and density not in weight.dynamics.protocol.functions:
            nodes = weight.domain.wrap(gauss_points(weight.placed(first))).flatten(0, 1)
            self._density = _Held(partial(density, t=self._nodes[0]), nodes, near)

    def _knots(self, flat: Tensor) -> Tensor:
        """A cycle ends where it began, but for its turns. A start without a density stays put."""
        y, first = flat.view_as(self._first), self._first
        if self._closes:
            y = torch.cat([y[:, :-1], y[:, :1] + first[:, -1:] - first[:, :1]], 1)
        elif self._log_prob is None:
            y = torch.cat([first[:, :1], y[:, 1:]], 1)
        return self.weight.placed(y)

    def _segments(self, x: Tensor) -> tuple[Tensor, Tensor, list[float]]:
        v = x.diff(dim=1).repeat_interleave(2, 1) / (2 * self._durations[:, None])
        return gauss_points(x), v, self._nodes

    def _parts(self, flat: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        weight, x = self.weight, self._knots(flat)
        segments, wrap = self._segments(x), weight.domain.wrap
        gain, cost, pull = weight.rates(*segments, has_density=self._density is None)
        if self._density is not None:
            values, paid = (
                one.view_as(gain) for one in self._density(wrap(segments[0]).flatten(0, 1))
            )
            gain, cost = gain - weight.lam * values, cost + paid / self.times[-1]
        gain, cost = gain @ self._durations, cost @ self._durations
        if self._log_prob is not None:
            cost = cost - self._log_prob(wrap(x[:, 0]))
        for knot, instant in self._instants:
            values, paid = instant(wrap(x[:, knot]))
            gain, cost = gain + values, cost + paid
        return gain, cost, pull

    def _score(self, flat: Tensor) -> Tensor:
        gain, cost, _ = self._parts(flat)
        return gain - cost

    def climbed(self, steps: int = _STEPS) -> Found:
        """Every row's top, the best first."""
        flat, scores = climb(self._score, self._first.flatten(1), steps, _PRECISION)
        # One that is this far and this high may be on its way out.
        while (
            steps
            and ((scores > 1e4) & (flat.abs().amax(1) > 1e3) & ~has_run_off(flat, scores)).any()
        ):
            best, (flat, scores) = scores.max(), climb(self._score, flat, steps, _PRECISION)
            if not scores.max() > 2 * best:
                break
        (gain, cost, pull), x = (part.detach() for part in self._parts(flat)), self._knots(flat)
        is_off, unit = has_run_off(flat, scores), self.times[-1] if self._closes else 1.0
        escape = escape_among(self.weight, *self._segments(x), gain * is_off / _MARGIN, cost)
        pull = pull.unflatten(1, (-1, 2)).mean(2)
        tops = [
            Top(x[row], self.times, pull[row], float(scores[row]) / unit, float(gain[row]) / unit)
            for row in scores.argsort(descending=True, stable=True).tolist()
            if scores[row].isfinite() and not is_off[row]
        ]
        return Found(tops, escape)


def with_cuts(weight: PathWeight, times: list[float]) -> list[float]:
    """Some of the protocol's cuts become knots too."""
    cuts = weight.problem.horizon.cuts(end := times[-1])
    cuts = cuts[:: 1 + len(cuts) // _MOST_CUTS]
    apart = [t for t in times[1:-1] if all(abs(t - cut) > 1e-3 * end for cut in cuts)]
    return sorted({0.0, *apart, *cuts, end})
