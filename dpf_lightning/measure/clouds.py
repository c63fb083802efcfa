"""The tilted density as clones find it, in the form that the rest of a run expects of a flow."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..accuracy.effort import CloneEffort, Effort
from ..control.candidate import GROUPS, SIZE, Candidate
from ..control.laps import Laps
from ..control.networks.inputs import Embedding
from ..control.steering import Steering
from ..errors import NumericalError
from ..flows.clouds.flow import Clouds
from ..flows.guide import Guide
from ..flows.path import Path
from ..model.scans.protocol import just_after, just_before
from ..particles.ancestry import Ancestry
from ..particles.engine import advance
from ..particles.grid import TimeGrid
from ..particles.motion import Cloning
from ..particles.population import Particles
from ..runtime.resampling import effective_fraction, systematic_resample
from ..runtime.sampling import randn_like, random_stream
from .proposal import Proposal
from .trajectory import Trajectory

# The clouds' nominal seconds, their points, and the numbers that they may hold together.
_SECONDS, _MOST_POINTS, _MOST_NUMBERS = 1.5, 8192, 2**20
# Before the end, a cloud is kept only if this many clones still count once l is divided out.
_LEAST_EFFECTIVE, _MOST_CLOUDS = 200, 24
# In the time in which u relaxes: how long it takes to fade. And the most laps that this may be.
_FADE, _MOST_FADING_LAPS = 3.0, 10
_KICKS = 4096


@dataclass(frozen=True, kw_only=True)
class CloudGuide(Guide):
    """Plain clones, from which rare rewards are judged. `steering` is that of the run's own."""

    steering: Steering

    def log_favour(self, x: Tensor) -> Tensor:
        """Now, or at the beginning, when a path has the most time to gain from a reward."""
        now = self._log_favour(x, self.cloud(256, 1)[0], self.t)
        if self.steering.course.repeats:
            return now
        start = self.steering.course.problem.own_dynamics.start
        return now.maximum(self._log_favour(x, start.draw(256, 1), just_after(0.0)))

    def _log_favour(self, x: Tensor, cloud: Tensor, t: float) -> Tensor:
        there, usual = (self.steering.log_left(one.to(self.steering.like), t) for one in (x, cloud))
        return (there - usual.logsumexp(0) + math.log(len(usual))).nan_to_num(0.0, 0.0, 0.0)

    def drift(self, x: Tensor) -> Tensor:
        return Cloning(self.operator, self.t).drift(x)

    def drift_and_weight_rate(self, x: Tensor, stream: torch.Generator) -> tuple[Tensor, Tensor]:
        drift, rates = Cloning(self.operator, self.t).drift_and_weight_rate(x, stream)
        return drift, rates - self.rate


def rate_jumps(guide: Guide) -> bool:
    """Whether the weight rate jumps within the cloud.

    Its squared change then grows as the length of a small kick, and not as that length's square.
    """
    x, stream, changes = (
        guide.cloud(_KICKS, 1)[0],
        random_stream("jumps", device=guide.theta.device),
        [],
    )
    plain, kicks = Cloning(guide.operator, guide.t), guide.domain.scale(x) * randn_like(x, stream)
    here = _growth(plain, x)
    for length in (4e-3, 4e-2):
        changes.append((_growth(plain, x + length * kicks) - here).square().mean())
    return bool(changes[1] < 30 * changes[0] and changes[1] > 1e-10 * here.square().mean())


@dataclass(frozen=True, kw_only=True)
class CloneTrajectory(Trajectory):
    """The tilted ensemble as clones have left it.

    Its flow is `Clouds`. `rates` holds the growth rate of ln Z at each of them.
    """

    best: Candidate
    rates: list[float]

    @cached_property
    def steady_guide(self) -> Guide:
        return self.guide(self.end)

    def guide(self, t: float, piece: tuple[float, float] | None = None) -> Guide:
        index = int(np.abs(np.array(self.path.times) - t).argmin())
        theta = self.problem.like(self.path.thetas[index])
        return CloudGuide(
            self.flow,
            self.problem.operator,
            just_before(t),
            theta,
            self.rates[index],
            steering=self.best.steering,
        )

    @classmethod
    def of(cls, best: Candidate) -> "CloneTrajectory":
        """From one more passage of fresh clones."""
        return cls.through(best, (_steady_clouds if best.course.repeats else _finite_clouds)(best))

    @classmethod
    def through(cls, best: Candidate, later: list["_Cloud"]) -> "CloneTrajectory":
        problem = best.course.problem
        count = max(256, _MOST_NUMBERS // (problem.domain.dim * (1 + len(later))))
        count = min(count, max([1024, *(len(cloud.x) for cloud in later)]))
        stream = random_stream(problem.settings.seed, "clouds")
        x = problem.own_dynamics.start.draw(count, problem.settings.seed).to(problem.device)
        rate = _growth(Cloning(problem.operator, just_after(0.0)), x).mean()
        clouds = [_Cloud(0.0, 0.0, float(rate), x, 0 * x[:, 0]), *later]
        rows = [systematic_resample(cloud.log_weights, stream, count) for cloud in clouds]
        points = torch.stack([one.x[own].to(x) for one, own in zip(clouds, rows, strict=True)])
        times, log_z, rates, *_ = map(list, zip(*clouds, strict=True))
        path = Path.through(times, torch.arange(len(clouds)).double()[:, None], log_z)
        flow = Clouds(problem.domain, problem.domain.wrap(points))
        return cls(problem, flow, path, rates[-1], problem.horizon.cycle, best=best, rates=rates)


class SteeredClones(Proposal):
    """The clones that gave a run's answer."""

    is_backward, margin = False, 1.0

    def __init__(self, trajectory: CloneTrajectory) -> None:
        super().__init__(trajectory, trajectory.steady_guide)
        self._best, self._steering = trajectory.best, trajectory.best.steering
        self.is_steady, self._grid = self._best.course.repeats, self._steering.fine_grid()
        self.lead_in = self._grid.part(range(sum(one.start < 0 for one in self._grid.intervals)))

    @property
    def lap(self) -> TimeGrid:
        return self._grid.part(range(len(self.lead_in.counts), len(self._grid.counts)))

    @cached_property
    def effort(self) -> Effort:
        return CloneEffort.of_clones(self.problem, self._steering.seconds)

    def start(
        self, shape: tuple[int, int], seed: int, stride: int = 1, settled: bool = False
    ) -> Particles:
        if not self.is_steady:
            return self._steering.fresh(shape, seed, stride)
        total, own = shape[0] * shape[1], self._best.clones(seed)
        rows = torch.arange(total, device=own.x.device) % len(own.x)
        log_weights = own.log_weights.flatten()[rows].view(shape).log_softmax(-1)
        return self._steering.holding(own.x[rows].unflatten(0, shape), seed, stride, log_weights)

    def run(
        self, particles: Particles, grid: TimeGrid, ancestry: Ancestry | None = None
    ) -> Particles:
        return advance(particles, Laps(self._steering), grid, ancestry)

    @property
    def _slow_functions(self) -> Callable[[Tensor], Tensor]:
        """All but the flat directions."""
        domain = self.problem.domain
        embedding = Embedding(domain, self.problem.structure.flat)
        return lambda x: domain.embedded(embedding.projected(x))[0].values

    def at_the_end(self, shape: tuple[int, int], seed: int, stride: int, laps: int) -> Particles:
        """Weighted points of the final tilted ensemble, after so many laps."""
        clones = self.run(
            self.start(shape, seed, stride), self._grid.repeated(laps).refined(0, stride)
        )
        if not self.is_steady:
            return clones
        model, grid = _fading(self._best)
        return advance(clones, model, grid.refined(0, stride))


class _Cloud(NamedTuple):
    t: float
    log_z: float
    rate: float
    x: Tensor
    log_weights: Tensor


def _growth(plain: Cloning, x: Tensor) -> Tensor:
    return plain.drift_and_weight_rate(x, random_stream("growth"))[1].mean(0).nan_to_num(0.0, 0, 0)


def _size_for(model: Laps, grid: TimeGrid, least: int = 2 * SIZE) -> int:
    # No kernel serves a u that fades.
    steering = replace(model.steering, kernel_seconds=None) if model.fading else model.steering
    size = _SECONDS / steering.seconds(grid.steps + 1, GROUPS * SIZE) * SIZE
    return int(max(least, min(size, _MOST_POINTS / GROUPS)))


def _finite_clouds(best: Candidate) -> list[_Cloud]:
    steering, course, problem = best.steering, best.course, best.course.problem
    model, grid, clouds = Laps(steering), steering.fine_grid(), list[_Cloud]()
    size = _size_for(model, grid)
    clones, gather = best.clones(problem.seed("clouds"), 1, size), problem.reduction.gather
    every = math.ceil(len(course.relaxation_rates) / _MOST_CLOUDS)
    for place, number in enumerate(steering.numbers):
        advance(clones, model, grid.part([place]))
        interval, is_last = course.intervals[number], number == steering.numbers[-1]
        is_wanted = number % every == 0 or interval.end in problem.settings.save_times
        if not (is_last or (is_wanted and interval.start >= 0)):
            continue
        t = course.time(interval.end, interval)
        log_weights = gather(
            clones.log_weights.flatten() - steering.log_left_after(clones.x, interval)
        )
        log_weights = log_weights.nan_to_num(-1e30, -1e30, -1e30)
        effective = problem.reduction.first(float(effective_fraction(log_weights)))
        if is_last and problem.reduction.first(bool(log_weights.max() < -1e29)):
            raise NumericalError("the observable drops every clone: what it keeps is too rare")
        if is_last or effective * len(log_weights) >= _LEAST_EFFECTIVE:
            log_z = float(log_weights.logsumexp(0)) - math.log(len(log_weights) / size)
            growth = gather(_growth(Cloning(course.operator(t), t), clones.x))
            rate = float(log_weights.softmax(0) @ growth)
            if clones.motion.obstacles:
                # Much of the growth is then at the boundaries.
                before = clouds[-1][:2] if clouds else (0.0, 0.0)
                rate = (log_z - before[1]) / (interval.end - before[0])
            clouds.append(_Cloud(interval.end, log_z, rate, gather(clones.x), log_weights))
    return clouds


def _steady_clouds(best: Candidate) -> list[_Cloud]:
    problem, course = best.course.problem, best.course
    model, grid = _fading(best)
    # Few clones are too noisy to show the error of a longer step.
    grid = grid.refined(0, stride := 1 + (_size_for(model, grid, 0) < SIZE))
    clones = advance(
        best.clones(problem.seed("clouds"), stride, _size_for(model, grid)), model, grid
    )
    t = grid.duration + (0.0 if course.edges else problem.horizon.constant_from)
    x, log_weights = map(problem.reduction.gather, (clones.x, clones.log_weights.flatten()))
    return [_Cloud(t, best.trial.value * t, best.trial.value, x, log_weights)]


def _fading(best: Candidate) -> tuple[Laps, TimeGrid]:
    """From the steered ensemble of a steady state to the tilted one at the final time.

    u fades at the rate <∇u·D∇u> / Var u, at which it would relax back from that time.
    """
    steering, problem, time = best.steering, best.course.problem, 0.0
    if (left := steering.left(steering.first_time)) is not None and best.x is not None:
        x = best.x.flatten(0, 1)
        slope = left.slope(x)
        squares = (slope * steering.motion(steering.first_time).diffusion(x).times(slope)).sum(1)
        time = float((left.log(x).var() / squares.mean()).nan_to_num(0.0, 0.0, 0.0))
    lap = best.course.duration
    time = min(problem.reduction.mean(time, problem.device), _MOST_FADING_LAPS * lap / _FADE)
    grid = steering.fine_grid().repeated(1 + math.ceil(_FADE * time / lap))
    return Laps(steering, fading=(time, grid.duration) if time else None), grid
