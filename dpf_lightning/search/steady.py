"""The tops of a steady state: points, and loops that may wind round the angles."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime.sampling import randn_like, random_stream
from .climbing import climb, has_run_off
from .gates import opened
from .weight import PathWeight, Top, affordable, gauss_points

# Guesses lie up to so many widths away.
_REACH = 1e3
_GUESSES, _LOOPS, _KNOTS = (12, 192), (4, 24), 8
_STEPS, _LATER_STEPS, _COMBINATIONS, _KEPT, _OVERSHOOTS = 100, 50, 12, 32, 8
_LAST_CLIMBS = 4
# For each coordinate and time scale: far more than noise adds to a score.
_HOPELESS = 1e3


class Found(NamedTuple):
    """Distinct tops, the best first. If the weight has no bound, `escape` is a point on the way."""

    tops: list[Top]
    escape: Tensor | None = None


def far_guesses(weight: PathWeight, count: int, stream: torch.Generator) -> Tensor:
    """Points y that lie far out in one, several or all coordinates, or equally far in each."""
    dim = weight.domain.dim
    shares = torch.rand(count, dim + 3, generator=stream, dtype=torch.float64, device=stream.device)
    is_moved = shares[:, 3:] <= (dim ** -shares[:, :1]).maximum(shares[:, 3:].amin(1, True))
    ways = randn_like(shares[:, 3:], stream)
    ways = ways.where(shares[:, 1:2] > 0.15, ways[:, :1] + 0.1 * ways)
    return ways * is_moved * _REACH ** shares[:, 2:3].square()


class Points:
    """States that stay where they are, under the protocol as it stands at time t."""

    def __init__(self, weight: PathWeight, t: float) -> None:
        self.weight, self._times = weight, [t]
        self._stream = random_stream(weight.problem.settings.seed, "search", repr(t))
        self._count = affordable(weight.points / 4, _GUESSES)

    def _rates(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x = self.weight.placed(y)[:, None]
        return self.weight.rates(x, x.new_zeros(()), self._times)

    def _score(self, y: Tensor) -> Tensor:
        gain, cost, _ = self._rates(y)
        return (gain - cost)[:, 0]

    def _gate_guesses(self) -> Tensor:
        functions, (t,) = self.weight.dynamics.functions, self._times
        y = self.weight.near(self._count, 1) / 2
        return opened(self.weight, lambda x: [f(x, t) for f in functions], y, self._stream)

    def _overshot_guesses(self) -> Tensor:
        """A tilt that is strong enough turns every switch its own way."""
        y = self.weight.near(_OVERSHOOTS, 7)
        factors = torch.logspace(0.5, 4, len(y), dtype=y.dtype, device=y.device)

        def score(y: Tensor) -> Tensor:
            gain, cost, _ = self._rates(y)
            return factors * gain[:, 0] - cost[:, 0]

        y = climb(score, y, _LATER_STEPS // 2, 1e-3)[0]
        return y[y.abs().amax(1) < _REACH]

    def climbed(self, y: Tensor, steps: int = _STEPS) -> tuple[Tensor, Tensor]:
        return climb(self._score, y, steps)

    def tops_at(self, y: Tensor, scores: Tensor) -> list[Top]:
        x, pulls = self.weight.placed(y), self._rates(y)[2]
        rows = zip(x[:, None], pulls.detach(), scores.tolist(), strict=True)
        return [Top(place, [], pull, score) for place, pull, score in rows]

    def are_twins(self, first: Top, second: Top) -> bool:
        """Whether a symmetry seems to map one onto the other, which then has the same rate."""
        slack = 1e-6 * max(1.0, abs(first.score))
        if abs(first.score - second.score) > slack or len(first.x) != len(second.x):
            return False
        return len(first.x) > 1 or self._bends(first).allclose(self._bends(second), 2e-3, slack)

    def _bends(self, top: Top) -> Tensor:
        """The Laplacians of the gain and of the cost, as far as an evaluation can afford."""
        steps = (self.weight.widths.median() / self.weight.widths / 10).diag()[:2048]
        y = self.weight.standardised(top.x) + torch.cat([steps[:1] * 0, steps, -steps])
        return torch.stack([(part[1:] - part[0]).sum() for part in self._rates(y)[:2]]).detach()

    def found(self, combinations: int = _COMBINATIONS) -> Found:
        """From the start, far from it, beyond its gates, and where a stronger tilt leads."""
        weight = self.weight
        guesses = weight.near(4, 2), far_guesses(weight, self._count, self._stream)
        y, scores = self.climbed(
            torch.cat([*guesses, self._gate_guesses(), self._overshot_guesses()])
        )
        escape, (y, scores) = self._escape(y, scores), distinct(weight, y, scores)
        for _ in range(combinations):
            if escape is not None or len(y) < 2:
                break
            new, new_scores = self.climbed(self._combined(y), _LATER_STEPS)
            best, escape = float(scores[0]), self._escape(new, new_scores)
            y, scores = distinct(weight, torch.cat([y, new]), torch.cat([scores, new_scores]))
            if not scores[0] > best + weight.problem.settings.tolerance * max(1.0, abs(best)) / 100:
                break
        if escape is None and len(y) > 1:
            y, scores = self._arrived(y, scores)
        return Found(self.tops_at(y, scores) if len(y) else [], escape)

    def _arrived(self, y: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
        """A point that is still on its way, as down an exponential wall, is no top."""
        for _ in range(_LAST_CLIMBS):
            before, (y, scores) = y, self.climbed(y, _LATER_STEPS)
            places = (self.weight.features(self.weight.placed(one)) for one in (before, y))
            if not (is_moving := torch.sub(*places).norm(dim=1) > 1).any():
                break
        is_kept = ~is_moving | (scores == scores.max())
        return distinct(self.weight, y[is_kept], scores[is_kept])

    def _combined(self, y: Tensor) -> Tensor:
        """The best top, with what sets one or two others apart. That turns several switches."""
        count = min(self._count, 2 * len(y) ** 2)
        pairs = torch.randint(len(y), (4, count), generator=self._stream, device=y.device)
        pairs[1, ::2], pairs[3, ::2] = y.norm(dim=1).argmin(), y.norm(dim=1).argmin()
        pairs[2:, : count // 2] = 0
        return torch.cat([y[:8], y[0] + (y[pairs[::2]] - y[pairs[1::2]]).sum(0)])

    def _escape(self, y: Tensor, scores: Tensor) -> Tensor | None:
        if not len(y := y[has_run_off(y, scores)]):
            return None
        (gain, cost, _), x = self._rates(y), self.weight.placed(y)[:, None]
        return escape_among(self.weight, x, 0 * x, self._times, gain[:, 0] / (1 + 1e-6), cost[:, 0])


def escape_among(
    weight: PathWeight, x: Tensor, v: Tensor, times: list[float], gain: Tensor, cost: Tensor
) -> Tensor | None:
    """The knots of a path that has run off with an ever greater weight, if there is one."""
    is_far = weight.standardised(x).flatten(1).abs().amax(1) > 10
    is_real = is_far & (gain - cost > 1e9) & weight.is_noise_enough(x, v, times)
    return x[is_real][0].detach() if is_real.any() else None


def distinct(weight: PathWeight, y: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
    """The best rows that lie more than a width from each other."""
    is_sound = scores.isfinite() & ~has_run_off(y, scores)
    order = scores.where(is_sound, -math.inf).argsort(descending=True, stable=True)
    order = order[: int(is_sound.sum())]
    features = weight.features(weight.placed(y[order]))
    is_apart, kept = torch.cdist(features, features) > 1, list[int]()
    is_open = torch.ones_like(order, dtype=torch.bool)
    while is_open.any() and len(kept) < _KEPT:
        kept.append(int(is_open.int().argmax()))
        is_open &= is_apart[kept[-1]]
        is_open[kept[-1]] = False
    return y[order[kept]], scores[order[kept]]


def loops(weight: PathWeight, t: float) -> Found:
    """States that keep moving. Those that shrink to a point are left out."""
    domain, stream = weight.domain, random_stream(weight.problem.settings.seed, "loops")
    if domain.dim == 1 and not domain.bounded:
        return Found([])
    count = affordable(weight.points / _KNOTS / 4, _LOOPS)
    centres, cosines, sines = (far_guesses(weight, count, stream)[:, None] for _ in range(3))
    rows = torch.arange(count, device=centres.device)[:, None]
    # All angles wind, or some, either way.
    is_winding = (rows % 4 < 2) | (randn_like(centres[:, 0], stream) > 0.5)
    periods = centres.new_tensor([period or 0.0 for period in domain.periods])
    turns = (periods * is_winding * (1 - 2 * (rows % 2)) / weight.widths)[:, None]
    phase = centres.new_tensor(range(_KNOTS))[:, None] / _KNOTS
    swing = cosines * (2 * math.pi * phase).cos() + sines * (2 * math.pi * phase).sin()
    y = turns * phase + (centres * (rows[:, None] % 2) + swing).where(
        periods == 0, 0.1 * swing.tanh()
    )
    unit = _time_scale(weight, t)

    def paths(flat: Tensor) -> tuple[Tensor, Tensor]:
        y, period = (
            flat[:, 1:].unflatten(1, (_KNOTS, -1)),
            unit * flat[:, :1, None].clamp(-9, 9).exp(),
        )
        y = torch.cat([y, y[:, :1] + turns], 1)
        v = weight.widths * y.diff(dim=1) * _KNOTS / period
        return weight.placed(gauss_points(y)), v.repeat_interleave(2, 1)

    def score(flat: Tensor) -> Tensor:
        gain, cost, _ = weight.rates(*paths(flat), [t])
        return (gain - cost).mean(1)

    flat, scores = climb(
        score, torch.cat([torch.zeros_like(y[:, 0, :1]), y.flatten(1)], 1), _STEPS, 1e-4
    )
    x, v = paths(flat)
    gain, cost, pull = (part.detach().mean(1) for part in weight.rates(x, v, [t]))
    # Knots misjudge a loop's frequency, and with it where a resonance sets in.
    is_off = has_run_off(flat, scores)
    escape = escape_among(weight, x, v, [t], gain * is_off / 1.3, cost)
    extent = weight.features(x.flatten(0, 1)).unflatten(0, x.shape[:2]).std(1).norm(dim=1)
    is_loop = scores.isfinite() & ~is_off & (extent > 1) & weight.is_noise_enough(x, v, [t])
    is_loop &= flat[:, 0] < 8
    tops = [
        Top(
            x[row],
            [],
            pull[row, None] * (turns[row] != 0),
            float(scores[row]),
            velocity=v[row].mean(0),
        )
        for row in scores.argsort(descending=True).tolist()
        if is_loop[row]
    ]
    return Found(tops[:2], escape)


def within_reach(weight: PathWeight, t: float, tops: list[Top]) -> list[Top]:
    """Of tops with the best first. A climb may stall on an exponential wall, far below the rest."""
    slack = _HOPELESS * weight.domain.dim / _time_scale(weight, t)
    return [top for top in tops if top.score > min(0.0, tops[0].score) - slack]


def _time_scale(weight: PathWeight, t: float) -> float:
    """About the time that a turn takes, if the drift near the start drives it."""
    x = weight.placed(weight.near(16, 3))
    noise = weight.dynamics.diffusion(weight.domain.wrap(x), t).diagonal / weight.widths**2
    speed = weight.at(weight.dynamics.drift, x[:, None], [t]) / weight.widths
    return 2 * math.pi / float(speed.square().nanmean().sqrt() + noise.nanmean() + 1e-30)
