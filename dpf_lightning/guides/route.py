"""The steps in which particles run along part of a flow's path."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
from torch import Tensor

from ..particles.plain import FarClones, ticks
from .guide import Guide
from .path import Segment
from .trajectory import Trajectory

# A particle's step, in units of the shortest time scale. A coarse twin takes steps twice as long.
STEP = 0.4
# For each segment and each of its intervals, an even number of coarse steps.
Schedule = list[list[int]]


class Route:
    """Across these `segments` of a trajectory."""

    def __init__(self, trajectory: Trajectory, segments: list[Segment]) -> None:
        self.trajectory, self.problem, self.segments = trajectory, trajectory.problem, segments
        self._paces = [
            np.maximum(self._survey(part, Guide.fastest_rate), self._protocol_pace(part))
            for part in segments
        ]

    @cached_property
    def residual_integral(self) -> float:
        """∫ rms(r) dt over the segments."""
        return self._integral(Guide.residual_spread)

    @cached_property
    def leaked(self) -> float:
        """What flows through natural ends along the segments."""
        has_ends = bool(self.trajectory.flow.boundaries.having("natural"))
        return self._integral(Guide.leak) if has_ends else 0.0

    def _integral(self, measure: Callable[[Guide], float]) -> float:
        return sum(float(np.diff(one.times) @ self._survey(one, measure)) for one in self.segments)

    @classmethod
    def of(cls, trajectory: Trajectory) -> "Route":
        """From the start to the end. Its survey is dear, and so is made once."""
        if "route" not in trajectory.made:
            trajectory.made["route"] = cls(trajectory, trajectory.segments)
        route: Route = trajectory.made["route"]
        return route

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

    def clones(self, schedule: Schedule, stride: int) -> FarClones:
        """Plain ones, forwards through the same steps."""
        steps = (
            tick
            for segment, times in self.intervals(schedule, stride)
            for tick in ticks(times, segment.start, segment.end)
        )
        return FarClones(self.problem.operator, steps, bulk=self.trajectory.guide(0.0).bulk)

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
        for piece in self.problem.horizon.pieces(segment.end):
            start, end = piece.start * (1 + 1e-9), piece.end * (1 - 1e-9)
            overlaps = (times[:-1] < end) & (times[1:] > start)
            pace[overlaps] = np.maximum(pace[overlaps], 2 * STEP / piece.longest_step)
        return pace
