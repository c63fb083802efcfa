"""Clones on a course, steered by a network or plain."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..model.derivatives import stiffness
from ..model.diffusion import Diffusion
from ..particles.diffusing import Particles
from ..particles.plain import Cloning
from ..particles.steered import LeftFunction, Steered
from ..runtime.sampling import random_stream
from ..smc.runner import FeynmanKac
from .course import Course, Interval
from .network import Faded, LeftNetwork

# A step of the finest population, in units of the shortest time scale; and those of all, in its.
_FINE_STEP, STRIDES = 0.15, (1, 2, 4)
# The drift moves a clone no further in a step than so many usual kicks and usual strides.
_MOST_KICKS, _MOST_STRIDES = 4.0, 8.0
# Nominal seconds: of any step, and of each term; and for each coordinate and number of a clone.
_STEP_OVERHEAD, _TERM_OVERHEAD, _COORDINATE_SECONDS, _FLOAT_SECONDS = 6e-4, 5e-4, 1.5e-8, 1.2e-9


class Clones(Particles):
    """A stray one would overshoot where the drift is stiff, and is held back."""

    def _stride_limit(self, diffusion: Diffusion, dt: float | Tensor) -> Tensor:
        usual = self.drift[:: max(1, len(self.x) // 64)].square().mean(0).sqrt()
        return _MOST_KICKS * (2 * dt * diffusion.diagonal).sqrt() + _MOST_STRIDES * dt * usual


@dataclass(frozen=True)
class Steering:
    """Without a `network` the clones are plain. They have the precision and device of `like`."""

    course: Course
    network: LeftNetwork | None
    like: Tensor

    @cached_property
    def _still(self) -> LeftFunction | None:
        return self.network.at(self.course.clock([], self.like)) if self.network else None

    def left(self, t: float) -> LeftFunction | None:
        if self.network is None or not self.course.edges:
            return self._still
        return self.network.at(self.course.clock([t], self.like))

    def log_left(self, x: Tensor, t: float) -> Tensor:
        left = self.left(t)
        return x.new_zeros(len(x), dtype=torch.float64) if left is None else left.log(x)

    def motion(self, t: float, fade: tuple[float, float] | None = None) -> Cloning:
        """At a time of the protocol. `fade` is the strength of u, and its rate."""
        operator, left = self.course.operator(t), self.left(t)
        if left is None:
            return Cloning(operator, t)
        return Steered(operator, t, Faded(left, *fade) if fade else left)

    @property
    def numbers(self) -> list[int]:
        """Those of the intervals that the clones run through. Plain ones need no lead-in."""
        intervals = enumerate(self.course.intervals)
        return [number for number, one in intervals if one.start >= 0 or self.network]

    @property
    def first_time(self) -> float:
        interval = self.course.intervals[self.numbers[0]]
        return self.course.time(interval.start, interval)

    def holding(
        self, x: Tensor, seed: int, stride: int = 1, log_weights: Tensor | None = None
    ) -> Clones:
        """Clones (groups, size, dim) that stand at the beginning of a lap."""
        return Clones(self.motion(self.first_time), x.to(self.like), seed, log_weights, stride)

    def fresh(self, shape: tuple[int, int], seed: int, stride: int = 1) -> Clones:
        """From the start, each with the weight l."""
        x = self.course.problem.own_dynamics.start.draw(shape[0] * shape[1], seed).to(self.like)
        log_weights = self.log_left(x, self.first_time).view(shape) - math.log(shape[1])
        return self.holding(x.unflatten(0, shape), seed, stride, log_weights)

    def schedule(self, step: float, multiple: int) -> list[int]:
        """Steps for each interval, of at most this share of its shortest time scale."""
        spans = zip(self.course.intervals, self.course.paces, strict=True)
        needed = (pace * (one.end - one.start) / step / multiple for one, pace in spans)
        return [multiple * math.ceil(min(count, 1e9) - 1e-6) for count in needed]

    def fine_schedule(self) -> list[int]:
        """For measuring. Simpson's rule needs an even count at every stride."""
        return self.schedule(_FINE_STEP, 2 * STRIDES[-1])

    def pace(self, x: Tensor, interval: Interval) -> float:
        """The inverse of the shortest time in which the surroundings of clones x change."""
        course, domain = self.course, self.course.problem.domain
        motion = self.motion(course.time(interval.end, interval))
        noise = motion.diffusion(x).diagonal.reshape(-1, x.shape[1]).mean(0)
        drift, energy = motion.drift_and_weight_rate(x, random_stream("pace"))
        speed, length = (
            drift.nan_to_num(0.0, 0.0, 0.0).square().mean(0).sqrt(),
            interval.end - interval.start,
        )
        widths, walled = domain.scale(x), course.operator(0.0).dynamics.boundaries.walls.axes
        reach = self._radii.clone()
        reach[walled] = widths[walled]
        # A cloud that is still narrow spreads quickly, but harmlessly.
        scale = widths.maximum(
            (2 * noise * length).sqrt().maximum(speed * length / 8).minimum(reach)
        )
        weighing = energy[0].nan_to_num(0.0, 0.0, 0.0).std() / x.shape[1] ** 0.5
        rates = noise / scale**2, speed / reach / 2, weighing
        found = max(stiffness(motion.drift, x, scale), *(float(part.max()) for part in rates))
        return max(found, course.protocol_pace(interval), 1e-30)

    @cached_property
    def _radii(self) -> Tensor:
        periods = self.course.problem.domain.periods
        return self.like.new_tensor([(period or math.inf) / (2 * math.pi) for period in periods])

    def seconds(self, steps: float, clones: float) -> float:
        """Nominal, on one rank."""
        operator, network = self.course.operator(0.0), self.network
        each = operator.pass_seconds + _COORDINATE_SECONDS * (operator.dynamics.dim + 6)
        each += operator.divergence_seconds / 4 if operator.dynamics.current else 0.0
        overhead = _STEP_OVERHEAD * (1 + 2 * bool(operator.dynamics.boundaries))
        if network is not None:
            each += 2 * _FLOAT_SECONDS * network.floats
            overhead += _TERM_OVERHEAD * len(network.terms) * (1 + bool(self.course.edges))
        return steps * (overhead + clones * each * self.like.element_size() / 4)


class Node(NamedTuple):
    """A step's end. Its weight rate counts for the `share` of dt, and the start's for `opening`."""

    motion: Cloning
    dt: float
    opening: float
    share: float


@dataclass
class Laps(FeynmanKac[Particles, Node]):
    """Through the intervals with these `numbers`, each in its count of steps from the `schedule`.

    With a `fading` time, u dies away by their end. The clones' weights are then free of l.
    """

    steering: Steering
    schedule: Sequence[int]
    numbers: Sequence[int]
    stride: int = 1
    fading: float | None = None

    def start(self, shape: tuple[int, int], seed: int) -> Particles:
        return self.steering.fresh(shape, seed, self.stride)

    def times(self) -> np.ndarray:
        """The time that has passed at the beginning, and after each step."""
        intervals, lengths = self.steering.course.intervals, [0.0]
        for number in self.numbers:
            count = self.schedule[number] // self.stride
            lengths += [(intervals[number].end - intervals[number].start) / count] * count
        return np.cumsum(lengths)

    def steps(self, particles: Particles) -> Iterator[Node]:
        course, passed = self.steering.course, self.times()
        intervals, left = course.intervals, iter((passed[-1] - passed[1:]).tolist())
        remaining = whole = float(passed[-1])
        for number in self.numbers:
            interval, count = intervals[number], self.schedule[number] // self.stride
            times = np.linspace(interval.start, interval.end, count + 1).tolist()
            if (course.edges and interval.start == interval.piece[0]) or self._fade(
                remaining, whole
            ):
                particles.evaluate(self._motion(times[0], interval, remaining, whole))
            # Simpson's rule follows ∂_t u, which is a polynomial in an interval.
            inner = (4 / 3, 2 / 3) if course.edges else (1.0, 1.0)
            for step, t in enumerate(times[1:]):
                share = inner[step % 2] / (2 if step == count - 1 else 1)
                motion = self._motion(t, interval, remaining := next(left), whole)
                yield Node(motion, times[1] - times[0], 0.0 if step else inner[1] / 2, share)

    def _fade(self, remaining: float, whole: float) -> tuple[float, float] | None:
        if self.fading is None:
            return None
        total, gone = -math.expm1(-whole / self.fading), math.exp(-remaining / self.fading)
        return (1 - gone) / total, -gone / self.fading / total

    def _motion(self, t: float, interval: Interval, remaining: float, whole: float) -> Cloning:
        time = self.steering.course.time(t, interval)
        return self.steering.motion(time, self._fade(remaining, whole))

    def weigh(self, particles: Particles, step: Node) -> None:
        if step.opening:
            particles.weigh(step.dt * step.opening)

    def move(self, particles: Particles, step: Node) -> None:
        particles.move(step.motion, step.dt)
        particles.weigh(step.dt * step.share)
