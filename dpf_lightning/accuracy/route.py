"""The steps in which guided particles run back along part of a flow's path."""

from collections.abc import Callable, Container, Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
from torch import Tensor

from ..population import Cloning, Population
from ..systems.protocol import inside, just_after
from .effort import STEP
from .guide import Guide, Trajectory
from .path import Segment

# For each segment and each of its intervals, an even number of coarse steps.
Schedule = list[list[int]]


def _weigh(particles: Population, dt: float, index: int, last: int) -> float:
    """One node's part of Simpson's rule. Returns its part of the gap to the trapezoid rule."""
    trapezoid = 0.5 if index in (0, last) else 1.0
    simpson = trapezoid * (4 if index % 2 else 2) / 3
    gap = dt * (simpson - trapezoid) * particles.mean(particles.weight_rate)
    particles.weigh(dt * simpson)
    return gap


class Route:
    """`residual_integral` is ∫ rms(r) dt over the segments."""

    def __init__(self, trajectory: Trajectory, segments: list[Segment]) -> None:
        self.trajectory, self.problem, self.segments = trajectory, trajectory.problem, segments
        self._paces = [
            np.maximum(self._survey(part, Guide.fastest_rate), self._protocol_pace(part))
            for part in segments
        ]
        self.residual_integral = self._integral(Guide.residual_spread)

    @cached_property
    def leaked(self) -> float:
        """The allowance for what flows through natural ends along the segments."""
        has_ends = bool(self.trajectory.flow.faces.having("natural"))
        return self._integral(Guide.leak) if has_ends else 0.0

    def _integral(self, measure: Callable[[Guide], float]) -> float:
        return sum(float(np.diff(one.times) @ self._survey(one, measure)) for one in self.segments)

    @classmethod
    def of_last_cycle(cls, trajectory: Trajectory) -> "Route":
        first = trajectory.end - (trajectory.cycle or trajectory.end) * (1 + 1e-9)
        return cls(trajectory, [part for part in trajectory.segments if part.start >= first])

    def seam(self, last: Guide, x: Tensor) -> Tensor:
        """ln of the last density over the first, which particles take on to go round again."""
        flow, first = last.flow, self.segments[0]
        before = self.trajectory.guide(first.start, first).theta
        ratio = flow.log_prob(last.theta, x) - flow.log_prob(before, x)
        return ratio.double().nan_to_num(0.0, 0.0, 0.0)

    def schedule(self, halvings: int) -> Schedule:
        schedule = []
        for segment, paces in zip(self.segments, self._paces, strict=True):
            pairs = np.ceil((paces * np.diff(segment.times) / STEP / 4).clip(1, 1e9)).astype(int)
            schedule.append((2 * pairs << halvings).tolist())
        return schedule

    def intervals(self, schedule: Schedule, stride: int) -> Iterator[tuple[Segment, np.ndarray]]:
        """Each interval of the path, with the times of the steps across it."""
        for segment, counts in zip(self.segments, schedule, strict=True):
            for (a, b), count in zip(pairwise(segment.times), counts, strict=True):
                yield segment, np.linspace(a, b, 2 * count // stride + 1)

    def times(self, schedule: Schedule, stride: int) -> np.ndarray:
        parts = [times[1:] for _, times in self.intervals(schedule, stride)]
        return np.concatenate([[self.segments[0].start], *parts])

    def run_forwards(
        self,
        schedule: Schedule,
        x: Tensor,
        log_weights: Tensor,
        seed: int,
        stride: int,
        traced: Container[int] = (),
    ) -> Population:
        """Plain clones from weighted points at t = 0, through the whole path."""
        operator, first = self.problem.operator, self.trajectory.guide(0.0)
        clones = Population(Cloning(operator, first.t), x, seed + 1, log_weights, stride)
        clones.trace(traced)
        for segment, times in self.intervals(schedule, stride):
            if times[0] == segment.start > 0:
                clones.evaluate(Cloning(operator, just_after(segment.start)))
            for before, t in pairwise(times.tolist()):
                motion = Cloning(operator, inside(t, segment.start, segment.end))
                clones.step_from_afar(motion, t - before, *first.bulk)
        return clones

    def run_back(
        self, particles: Population, schedule: Schedule, fresh_seed: int | None = None
    ) -> tuple[Population, float]:
        """Particles at the start, weighed by Simpson's rule, and its gap to the trapezoid rule.

        With a `fresh_seed` the particles do not move, but are drawn afresh at every time.
        """
        trajectory, gap = self.trajectory, 0.0
        stride = particles.stride if fresh_seed is None else 2
        for segment, times in reversed(list(self.intervals(schedule, stride))):
            dt, last = float(times[1] - times[0]), len(times) - 1
            if times[-1] == segment.end < trajectory.end:
                particles.evaluate(trajectory.guide(segment.end, segment))
            for index, t in enumerate(times[::-1].tolist()):
                if index and fresh_seed is None:
                    particles.move(trajectory.guide(t, segment), dt)
                elif index and fresh_seed is not None:
                    fresh_seed, totals = fresh_seed + 1, particles.log_totals()
                    shape = particles.shape[0], particles.shape[1]
                    lost, lost_at = particles.lost, particles.lost_at
                    particles = trajectory.guide(t, segment).population(
                        shape, fresh_seed, 1, totals
                    )
                    # Fresh points meet such a place again at every time.
                    particles.lost += lost
                    particles.lost_at = lost_at or particles.lost_at
                gap += _weigh(particles, dt, index, last)
        return particles, gap

    def run_ahead(self, particles: Population, schedule: Schedule) -> float:
        """The same from the start to the end, for guides that steer forwards."""
        gap = 0.0
        for segment, times in self.intervals(schedule, particles.stride):
            dt = float(times[1] - times[0])
            if times[0] == segment.start > 0:
                particles.evaluate(self.trajectory.guide(segment.start, segment))
            for index, t in enumerate(times.tolist()):
                if index:
                    particles.move(self.trajectory.guide(t, segment), dt)
                gap += _weigh(particles, dt, index, len(times) - 1)
        return gap

    def _survey(self, segment: Segment, measure: Callable[[Guide], float]) -> np.ndarray:
        """A measure's larger end value in each of the segment's intervals, from a few nodes."""
        last, reduction = len(segment.times) - 1, self.problem.reduction
        nodes = sorted({round(last * i / 8) for i in range(9)})
        guides = (self.trajectory.guide(segment.times[i], segment) for i in nodes)
        values = np.nan_to_num(
            [reduction.mean(measure(guide), self.problem.device) for guide in guides]
        )
        # A narrow start's pace falls by decades from node to node.
        at_nodes = np.exp(np.interp(range(last + 1), nodes, np.log(values + 1e-300)))
        return reduction.first(np.maximum(at_nodes[1:], at_nodes[:-1]))

    def _protocol_pace(self, segment: Segment) -> np.ndarray:
        """The pace that the protocol sets in each interval, even where the flow stepped over it."""
        times, pace = np.array(segment.times), np.zeros(len(segment.times) - 1)
        for piece in self.problem.pieces(segment.end):
            start, end = piece.start * (1 + 1e-9), piece.end * (1 - 1e-9)
            overlaps = (times[:-1] < end) & (times[1:] > start)
            pace[overlaps] = np.maximum(pace[overlaps], 2 * STEP / piece.longest_step)
        return pace
