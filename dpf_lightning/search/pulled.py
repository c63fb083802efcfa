"""Clones that a top's pull holds near it. Their weights are exact, however poor that pull is."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from ..model.derivatives import stiffness
from ..model.diffusion import Diffusion
from ..model.instants import instant_at
from ..model.scans.protocol import inside, just_after, same_time
from ..model.tilt import TiltedOperator
from ..particles.engine import FeynmanKac, advance
from ..particles.grid import Interval, Node, TimeGrid
from ..particles.motion import Cloning, LeftFunction
from ..particles.population import Particles
from ..runtime.resampling import systematic_resample
from ..runtime.sampling import randn_like, random_stream
from .weight import PathWeight, Top, affordable

# A step, in units of the shortest time scale; and the most steps that a horizon or a cycle gets.
STEP, _MOST_STEPS = 0.4, 2000
# Weights are noisy if clones fall into a stiff well while a pull shifts them by this share of
# a width. Resampling would turn that into a gain, so the steps are then shorter by that factor.
_HARD_PULL, _PULLED_RATE = 0.1, 3.0
# A current's divergence is sketched beyond this many coordinates.
_EXACT_PASSES = 4
GROUPS, _SIZES = 8, (8, 64)
# A tube lies along so many of a route's directions. Its radius counts in the clones' own widths.
_TUBE_AXES, _TUBE_RADIUS = 4, 2.0


@dataclass(frozen=True)
class Pull(LeftFunction):
    """u = p·x."""

    p: Tensor

    def log(self, x: Tensor) -> Tensor:
        return (x @ self.p.to(x)).double()

    def slope(self, x: Tensor) -> Tensor:
        return self.p.to(x).expand_as(x)

    def slope_and_source(self, x: Tensor, diffusion: Diffusion) -> tuple[Tensor, Tensor]:
        return self.slope(x), x.new_zeros(())


class Tube:
    """ln of the favour that clones get for staying near a route, and give back at its end.

    Without it resampling would keep those that fall back, wherever home holds more weight.
    """

    def __init__(self, weight: PathWeight, top: Top) -> None:
        root = weight.whole_root
        rates = weight.spread(top.x[None], top.times, random_stream("tube"))[1]
        y = root.solve(top.x) * (unit := float(rates.quantile(0.25)) ** 0.5)
        _, sizes, axes = torch.linalg.svd(y - y[0], full_matrices=False)
        axes = axes[:_TUBE_AXES][sizes[:_TUBE_AXES] > _TUBE_RADIUS]
        self.relaxation_rate = float(rates.max())
        self._axes, self._centres, self._times = unit * root.solve(axes).T, y @ axes.T, top.times

    def __call__(self, x: Tensor, t: float) -> Tensor:
        knot = min(bisect_right(self._times, max(t, 0.0)), len(self._times) - 1)
        start, end = self._times[knot - 1 : knot + 1]
        centre = self._centres[knot - 1].lerp(self._centres[knot], (t - start) / (end - start))
        distances = (x @ self._axes - centre).norm(dim=1).nan_to_num(1e4, 1e4)
        return -(distances - _TUBE_RADIUS).relu().square()


def trial_shape(weight: PathWeight) -> tuple[int, int]:
    return GROUPS, affordable(weight.points / GROUPS, _SIZES)


def pull_at(top: Top, t: float, cycle: float | None) -> Pull:
    segment = bisect_right(top.times, t % cycle if cycle else t) - 1
    return Pull(top.pull[min(max(segment, 0), len(top.pull) - 1)])


class PulledClones(FeynmanKac):
    """Clones that a top's pull holds near it.

    On the CPU, from the points x (groups, size, dim), or without them from the system's start.
    `relaxation_rate` is the inverse of the shortest time scale that they last met, and `fastest`
    its greatest.
    """

    def __init__(
        self,
        weight: PathWeight,
        top: Top,
        shape: tuple[int, int],
        seed: int,
        x: Tensor | None = None,
        lam: float | None = None,
    ) -> None:
        self._weight, self._top, self._horizon = weight, top, weight.problem.horizon
        own, self.t, self.relaxation_rate, self.fastest = weight.problem.operator, 0.0, 0.0, 0.0
        lam = own.lam if lam is None else lam
        self._operator = TiltedOperator(weight.dynamics, lam, own.colours, own.modes, _EXACT_PASSES)
        self._instants = weight.dynamics.instants.of_run(self._horizon.end)
        self._pull, log_weights = pull_at(top, 0.0, None), None
        if x is None:
            x, log_weights = self._from_the_start(shape, seed)
        self.particles = Particles(self._motion(just_after(0.0)), x, seed, log_weights)
        self._tube = None if self._horizon.is_steady else Tube(weight, top)
        if self._tube is not None:
            first, x = instant_at(self._instants, 0.0), self.particles.x
            self.particles.reweigh(
                self._tube(x, 0.0) + (self._operator.log_gain(first, x) if first else 0)
            )

    def _from_the_start(self, shape: tuple[int, int], seed: int) -> tuple[Tensor, Tensor]:
        """Its samples, moved to where the top begins if its density can weigh them."""
        start, domain = self._weight.dynamics.start, self._weight.domain
        x = start.draw(shape[0] * shape[1], seed)
        x = x[torch.randperm(len(x), generator=random_stream(seed), device=x.device)]
        log_weights = -math.log(shape[1]) + 0 * x[:, 0]
        if start.log_prob is not None and not start.points:
            x, log_weights = x + self._top.x[0] - domain.centre(x), log_weights - start.log_prob(x)
            log_weights += start.log_prob(domain.wrap(x))
        log_weights = (log_weights + self._pull.log(x)).nan_to_num(-1e30, -1e30, -1e30)
        return x.unflatten(0, shape), log_weights.view(shape)

    @property
    def clouds(self) -> Tensor:
        """Evenly weighted, since clones that have lost their weight are no part of them."""
        x = self.particles.x.unflatten(0, self.particles.shape)
        rows = systematic_resample(self.particles.log_weights, random_stream("clouds"))
        return x.gather(1, rows[..., None].expand_as(x))

    def log_totals(self) -> Tensor:
        """Each group's. In a steady state u is taken out in the mean, which gives a lower bound."""
        particles = self.particles
        u = self._pull.log(particles.x).view(particles.shape)
        if self._tube is not None:
            return (
                particles.log_weights - u - self._tube(particles.x, self.t).view_as(u)
            ).logsumexp(1)
        return particles.log_totals() - (particles.log_weights.softmax(1) * u).sum(1)

    def log_z(self) -> tuple[float, float, float]:
        """Once they have reached the horizon: their part of it, its error, and a usual group's."""
        totals = self.log_totals().nan_to_num(-1e30, -1e30, -1e30)
        error = float(totals.softmax(0).std()) * len(totals) ** 0.5
        return float(totals.logsumexp(0)) - math.log(len(totals)), error, float(totals.median())

    def _motion(self, t: float) -> Cloning:
        t = t if self._top.times else just_after(self._horizon.constant_from)
        return Cloning(self._operator, t, self._pull if self._pull.p.any() else None)

    def motion(self, node: Node) -> Cloning:
        return self._motion(node.protocol_time)

    def breaks_at(self, node: Node) -> bool:
        """`run_to` sees to that, since it measures the new motion before it sizes the steps."""
        return False

    def move(self, particles: Particles, nodes: Sequence[Node]) -> None:
        before, (node,) = particles.x, nodes
        super().move(particles, nodes)
        if self._tube is not None:
            particles.reweigh(
                self._tube(particles.x, node.t) - self._tube(before, node.t - node.dt)
            )

    def log_gain(self, node: Node, x: Tensor) -> Tensor | None:
        cycle = self._horizon.cycle
        instant = instant_at(self._instants, (node.t % cycle or cycle) if cycle else node.t)
        return None if instant is None else self._operator.log_gain(instant, x)

    def measured_rate(self) -> float:
        """Where the clones and the top stand, and where the next step may take them."""
        motion, weight, stream = self.particles.motion, self._weight, random_stream("pace")
        x = self.particles.x[:: max(1, len(self.particles.x) // 32)]
        x = x if self._top.times else torch.cat([x, self._top.x[:1].expand(8, -1)])
        noise = motion.diffusion(x).diagonal.reshape(-1, x.shape[1]).nanmean(0)
        drift, rates = (
            part.nan_to_num(0.0, 0.0, 0.0) for part in motion.drift_and_weight_rate(x, stream)
        )
        turning = (drift / weight.widths)[:, weight.domain.bounded].abs().mean(0) / 2
        relaxation_rate = max(
            float((noise / weight.widths**2).max()) / 2,
            self.relaxation_rate / 4,
            *turning.tolist(),
            1e-30,
        )
        relaxation_rate = max(relaxation_rate, stiffness(motion.drift, x, weight.widths, 0.9))
        kicks = (2 * noise * STEP / relaxation_rate).sqrt() * randn_like(x, stream)
        x = weight.dynamics.boundaries.fold(x + kicks)
        change = (motion.drift_and_weight_rate(x, stream)[1] - rates).nan_to_num(0.0, 0.0, 0.0)
        # The change within a step falls with the root of its length, if the rate is smooth.
        weighing = (float(change.prod(0).mean().abs()) * relaxation_rate) ** (1 / 3)
        self.relaxation_rate = max(
            relaxation_rate, stiffness(motion.drift, x, weight.widths, 0.9), weighing
        )
        # Clones may fall into a stiff well long before their route does.
        self.relaxation_rate = max(
            self.relaxation_rate, self._tube.relaxation_rate if self._tube else 0.0
        )
        self.fastest = max(self.fastest, self.relaxation_rate)
        return self.relaxation_rate

    def run_to(self, t: float, relaxation_rate: float | None = None) -> None:
        """Without a `relaxation_rate`, that is measured for each segment."""
        particles, cycle, times = self.particles, self._horizon.cycle, self._top.times
        fastest = _MOST_STEPS * STEP / times[-1] if times else math.inf
        for a, b in pairwise([self.t, *self._stops(t), t] if t > self.t else []):
            before, self._pull = self._pull, pull_at(self._top, (a + b) / 2, cycle)
            if times:
                particles.reweigh(self._pull.log(particles.x) - before.log(particles.x))
                particles.evaluate(self._motion(inside(a, a, b)))
            own = min(relaxation_rate or self.measured_rate(), fastest)
            if self._tube and self._weight.strength(self._pull.p) > _HARD_PULL * own**0.5:
                own = min(_PULLED_RATE * self.relaxation_rate, _PULLED_RATE**2 * fastest)
            count = math.ceil((b - a) * own / STEP - 1e-9) or 1
            advance(particles, self, TimeGrid.even(Interval(a, b, (a, b)), count))
        self.t = max(self.t, t)

    def _stops(self, t: float) -> list[float]:
        """The top's knots and the protocol's cuts, on the way to time t."""
        if not self._top.times:
            return []
        span = self._top.times[-1]
        own = sorted({*self._top.times[1:], *self._horizon.cuts(span)})
        laps = range(int(self.t / span), int(t / span) + 1)
        stops = (lap * span + one for lap in laps for one in own)
        return [
            s for s in stops if self.t < s < t and not (same_time(s, t) or same_time(s, self.t))
        ]
