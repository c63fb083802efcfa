"""The Feynman-Kac model of clones on a course."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..model.instants import instant_at
from ..particles.diffusing import Particles
from ..particles.plain import Cloning
from ..smc.runner import FeynmanKac
from .clones import Steering
from .course import Interval
from .stepping import STRIDES


class Node(NamedTuple):
    """A step's end. Its weight rate counts for the `share` of dt, and the start's for `opening`."""

    motion: Cloning
    dt: float
    opening: float
    share: float
    resamples: bool
    log_gain: Callable[[Tensor], Tensor] | None


@dataclass
class Laps(FeynmanKac[Particles, Node]):
    """Through the intervals with these `numbers`, each in its count of steps from the `schedule`.

    With a `fading` time, u dies away by their end. The clones' weights are then free of l.
    `Instant.log_gain` explains `spares`.
    """

    steering: Steering
    schedule: Sequence[int]
    numbers: Sequence[int]
    stride: int = 1
    fading: float | None = None
    spares: bool = False

    def start(self, shape: tuple[int, int], seed: int) -> Particles:
        return self.steering.fresh(shape, seed, self.stride, self.spares)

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
        # All strides resample at the same times, and so stay together for longer.
        every = STRIDES[-1] // self.stride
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
                opening, resamples = 0.0 if step else inner[1] / 2, step % every == 0
                jump = self._jump(interval, remaining, whole) if step == count - 1 else None
                yield Node(motion, times[1] - times[0], opening, share, resamples, jump)

    def _jump(
        self, interval: Interval, remaining: float, whole: float
    ) -> Callable[[Tensor], Tensor] | None:
        """What clones gain if an interval ends at an instant: its own weight, and the jump of u."""
        steering, course = self.steering, self.steering.course
        if (instant := instant_at(course.instants, interval.end)) is None:
            return None
        strength, _ = self._fade(remaining, whole) or (1.0, 0.0)

        def log_gain(x: Tensor) -> Tensor:
            before = steering.log_left(x, course.time(interval.end, interval))
            change = steering.log_left_after(x, interval) - before
            return course.log_gain(instant, x, self.spares) + strength * change

        return log_gain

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

    def may_resample(self, step: Node) -> bool:
        return step.resamples

    def move(self, particles: Particles, step: Node) -> None:
        particles.move(step.motion, step.dt)
        particles.weigh(step.dt * step.share)
        if step.log_gain is not None:
            particles.reweigh(step.log_gain(particles.x))
