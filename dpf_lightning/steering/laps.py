"""The Feynman-Kac model of clones on a course."""

import math
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..model.instants import instant_at
from ..particles.diffusing import Particles
from ..smc.runner import FeynmanKac
from .clones import Steering
from .course import Interval
from .stepping import STRIDES, Clones

_FEW_CLONES = 256


class Leg(NamedTuple):
    """Steps with nothing between them, to the protocol's `times`.

    The weight rate at each counts for its share of dt, and that at the start for the `opening`.
    """

    times: list[float]
    fades: list[tuple[float, float] | None]
    dt: float
    opening: float
    shares: list[float]
    resamples: bool
    log_gain: Callable[[Tensor], Tensor] | None


@dataclass
class Laps(FeynmanKac[Particles, Leg]):
    """Through the intervals with these `numbers`, each in its count of steps from the `schedule`.

    With a `fading` time, u dies away by their end. The clones' weights are then free of l.
    `Instant.log_gain` explains `spares`. They may be resampled after every `spacing` steps of the
    longest stride. A collector sees them then, and after the counts of steps that are `stops`.
    """

    steering: Steering
    schedule: Sequence[int]
    numbers: Sequence[int]
    stride: int = 1
    fading: float | None = None
    spares: bool = False
    spacing: int = 1
    stops: Container[int] = ()

    def start(self, shape: tuple[int, int], seed: int) -> Particles:
        return self.steering.fresh(shape, seed, self.stride, self.spares)

    def times(self) -> np.ndarray:
        """The time that has passed at the beginning, and after each step."""
        intervals, lengths = self.steering.course.intervals, [0.0]
        for number in self.numbers:
            count = self.schedule[number] // self.stride
            lengths += [(intervals[number].end - intervals[number].start) / count] * count
        return np.cumsum(lengths)

    def steps(self, particles: Particles) -> Iterator[Leg]:
        course, passed = self.steering.course, self.times()
        intervals, whole, taken = course.intervals, float(passed[-1]), 0
        remaining = (whole - passed).tolist()
        # So few clones read the weights too seldom for the cache to matter.
        longest = self.steering.longest_leap * (4 if len(particles.x) <= _FEW_CLONES else 1)
        # All strides resample at the same times, and so stay together for longer.
        every = self.spacing * STRIDES[-1] // self.stride
        for number in self.numbers:
            interval, count = intervals[number], self.schedule[number] // self.stride
            dt = (interval.end - interval.start) / count
            times = np.linspace(interval.start, interval.end, count + 1).tolist()
            times = [course.time(t, interval) for t in times]
            fades = [self._fade(rest, whole) for rest in remaining[taken : taken + count + 1]]
            if (course.edges and interval.start == interval.piece[0]) or fades[0]:
                particles.evaluate(self.steering.motion(times[0], fades[0]))
            # Simpson's rule follows ∂_t u, which is a polynomial in an interval.
            shares = [(2 / 3, 4 / 3)[k % 2] if course.edges else 1.0 for k in range(count + 1)]
            shares[0], shares[-1] = shares[0] / 2, shares[-1] / 2
            cuts = [k for k in range(count) if k % every % longest == 0 or taken + k in self.stops]
            taken += count
            for first, last in pairwise([*cuts, count]):
                own, opening = slice(first + 1, last + 1), 0.0 if first else shares[0]
                jump = self._jump(interval, remaining[taken], whole) if last == count else None
                resamples = first % every == 0
                yield Leg(times[own], fades[own], dt, opening, shares[own], resamples, jump)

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

    def length(self, step: Leg) -> int:
        return len(step.times)

    def weigh(self, particles: Particles, step: Leg) -> None:
        if step.opening:
            particles.weigh(step.dt * step.opening)

    def may_resample(self, step: Leg) -> bool:
        return step.resamples

    def move(self, particles: Particles, step: Leg) -> None:
        if not self._leaps(particles, step):
            for t, fade, share in zip(step.times, step.fades, step.shares, strict=True):
                particles.move(self.steering.motion(t, fade), step.dt)
                particles.weigh(step.dt * share)
        if step.log_gain is not None:
            particles.reweigh(step.log_gain(particles.x))

    def _leaps(self, clones: Particles, leg: Leg) -> bool:
        if self.fading or not self.steering.kernel_seconds or not isinstance(clones, Clones):
            return False
        left = self.steering.left(*leg.times) if len(leg.times) > 1 else None
        last = self.steering.motion(leg.times[-1])
        return clones.leap(last, leg.times, left, leg.dt, leg.shares)
