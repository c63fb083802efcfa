"""The Feynman-Kac models of guided particles."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..particles.diffusing import Particles, Step, Trapezoid
from ..smc.runner import FeynmanKac
from .guide import Guide
from .path import Segment
from .route import Route, Schedule


@dataclass
class Steady(Trapezoid):
    """Steps of these lengths under a guide of either kind that is held still."""

    guide: Guide
    lengths: Sequence[float]
    stride: int = 1

    def start(self, shape: tuple[int, int], seed: int) -> Particles:
        return self.guide.particles(shape, seed, self.stride, settled=True)

    def steps(self, particles: Particles) -> Iterator[Step]:
        return (Step(self.guide, dt) for dt in self.lengths)


class _Node(NamedTuple):
    """The end of one of `total` even steps across an interval."""

    guide: Guide
    dt: float
    number: int
    total: int


@dataclass
class _AlongRoute(FeynmanKac[Particles, _Node]):
    """Weighed by Simpson's rule. `gap` is what the trapezoid rule would have missed of that."""

    route: Route
    schedule: Schedule
    stride: int = 1
    gap: float = field(default=0.0, init=False)

    def _across(self, segment: Segment, times: np.ndarray, dt: float) -> Iterator[_Node]:
        for number, t in enumerate(times[1:].tolist(), start=1):
            yield _Node(self.route.trajectory.guide(t, segment), dt, number, len(times) - 1)

    def weigh(self, particles: Particles, step: _Node) -> None:
        if step.number == 1:
            self._add_weight(particles, _Node(step.guide, step.dt, 0, step.total))

    def move(self, particles: Particles, step: _Node) -> None:
        particles.move(step.guide, step.dt)
        self._add_weight(particles, step)

    def _add_weight(self, particles: Particles, node: _Node) -> None:
        trapezoid = 0.5 if node.number in (0, node.total) else 1.0
        simpson = trapezoid * (4 if node.number % 2 else 2) / 3
        self.gap += node.dt * (simpson - trapezoid) * particles.mean(particles.weight_rate)
        particles.weigh(node.dt * simpson)


class ForwardSteered(_AlongRoute):
    """From the system's own start to the end of a trajectory whose guides steer forwards."""

    def start(self, shape: tuple[int, int], seed: int) -> Particles:
        first = self.route.trajectory.guide(0.0)
        x = first.operator.dynamics.start.draw(shape[0] * shape[1], seed).to(first.theta)
        return first.starting_at(x.unflatten(0, shape), seed, self.stride)

    def steps(self, particles: Particles) -> Iterator[_Node]:
        for segment, times in self.route.intervals(self.schedule, self.stride):
            if times[0] == segment.start > 0:
                particles.evaluate(self.route.trajectory.guide(segment.start, segment))
            yield from self._across(segment, times, float(times[1] - times[0]))


class BackwardGuided(_AlongRoute):
    """From the flow's last density back to the route's start."""

    def start(self, shape: tuple[int, int], seed: int) -> Particles:
        trajectory = self.route.trajectory
        return trajectory.guide(trajectory.end).particles(shape, seed, self.stride)

    def steps(self, particles: Particles) -> Iterator[_Node]:
        trajectory = self.route.trajectory
        for segment, times in reversed(list(self.route.intervals(self.schedule, self.stride))):
            if times[-1] == segment.end < trajectory.end:
                particles.evaluate(trajectory.guide(segment.end, segment))
            yield from self._across(segment, times[::-1], float(times[1] - times[0]))


@dataclass(kw_only=True)
class BackwardCycles(BackwardGuided):
    """Round the flow's last cycle, which need not close. `gap` is that of the last lap.

    At the seam each particle takes the ratio of the two densities.
    """

    laps: int

    def steps(self, particles: Particles) -> Iterator[_Node]:
        last = self.route.trajectory.guide(self.route.trajectory.end)
        for _ in range(self.laps):
            self.gap = 0.0
            particles.evaluate(last)
            yield from super().steps(particles)
            particles.log_weights += self.route.seam(last, particles.x).view(particles.shape)


@dataclass(kw_only=True)
class Redrawn(BackwardGuided):
    """For a system too stiff to follow: particles are drawn afresh from the flow at every time."""

    resample_below = 0.0
    seed: int

    def move(self, particles: Particles, step: _Node) -> None:
        self.seed += 1
        x, log_weights = step.guide.founders(particles.shape, self.seed)
        particles.replace(step.guide, x, log_weights + particles.log_totals()[:, None], self.seed)
        self._add_weight(particles, step)
