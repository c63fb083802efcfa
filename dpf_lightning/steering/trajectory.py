"""The tilted density as clones find it, in the form that the rest of a run expects of a flow."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import NumericalError
from ..flows.clouds import Clouds
from ..guides.guide import Guide
from ..guides.path import Path, Segment
from ..guides.trajectory import Trajectory
from ..model.scans.protocol import just_after, just_before
from ..particles.plain import Cloning
from ..runtime.sampling import randn_like, random_stream
from ..smc.population import effective_fraction, systematic_resample
from ..smc.runner import run_particles
from .candidate import GROUPS, SIZE, Candidate
from .clones import Steering
from .laps import Laps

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
    """Its flow is `Clouds`. `rates` holds the growth rate of ln Z at each of them."""

    best: Candidate
    rates: list[float]

    @cached_property
    def steady_guide(self) -> Guide:
        return self.guide(self.end)

    def guide(self, t: float, segment: Segment | None = None) -> Guide:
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


class _Cloud(NamedTuple):
    t: float
    log_z: float
    rate: float
    x: Tensor
    log_weights: Tensor


def _growth(plain: Cloning, x: Tensor) -> Tensor:
    return plain.drift_and_weight_rate(x, random_stream("growth"))[1].mean(0).nan_to_num(0.0, 0, 0)


def _size_for(model: Laps, least: int = 2 * SIZE) -> int:
    # No kernel serves a u that fades.
    steering = replace(model.steering, kernel_seconds=None) if model.fading else model.steering
    size = _SECONDS / steering.seconds(len(model.times()), GROUPS * SIZE) * SIZE
    return int(max(least, min(size, _MOST_POINTS / GROUPS)))


def _finite_clouds(best: Candidate) -> list[_Cloud]:
    steering, course, problem = best.steering, best.course, best.course.problem
    schedule, clouds = steering.fine_schedule(), list[_Cloud]()
    size = _size_for(Laps(steering, schedule, steering.numbers))
    clones, gather = best.clones(problem.seed("clouds"), 1, size), problem.reduction.gather
    every = math.ceil(len(schedule) / _MOST_CLOUDS)
    for number in steering.numbers:
        run_particles(Laps(steering, schedule, [number]), clones)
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
    model = fading(best, best.steering.fine_schedule())
    if _size_for(model, 0) < SIZE:
        # So few clones are too noisy to show the error of a longer step.
        model = replace(model, stride=2)
    seed = problem.seed("clouds")
    clones = run_particles(model, best.clones(seed, model.stride, _size_for(model)))
    t = float(model.times()[-1]) + (0.0 if course.edges else problem.horizon.constant_from)
    x, log_weights = map(problem.reduction.gather, (clones.x, clones.log_weights.flatten()))
    return [_Cloud(t, best.trial.value * t, best.trial.value, x, log_weights)]


def fading(best: Candidate, schedule: list[int], stride: int = 1) -> Laps:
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
    laps = 1 + math.ceil(_FADE * time / lap)
    return Laps(steering, schedule, steering.numbers * laps, stride, time or None)
