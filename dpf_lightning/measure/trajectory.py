"""A flow along its path in time."""

import copy
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np
import torch

from ..flows.backward import BackwardGuide
from ..flows.density import Density
from ..flows.guide import Guide
from ..flows.path import Path, Segment
from ..model.scans.protocol import inside, just_before
from ..problem import Problem

# Every so-many-th node is kept, but no fewer than so many.
_THINNING, _ROUGH_THINNING = (3, 16), (5, 3)
_end_of = attrgetter("end")


@dataclass(frozen=True)
class Trajectory:
    """A flow along its path: what is to be corrected. `rate` is its last growth rate.

    If the path ends with a `cycle` that would repeat, `rate` is the mean over it. A `rough` one
    keeps few of the path's nodes, and so costs particles few steps. One that `may_leak` has ended
    in one of several phases.
    """

    problem: Problem
    flow: Density
    path: Path
    rate: float
    cycle: float | None = None
    rough: bool = False
    may_leak: bool = False

    @property
    def end(self) -> float:
        return self.path.times[-1]

    @property
    def is_steady(self) -> bool:
        """Whether its end stands for all late times."""
        problem = self.problem
        return problem.settings.steady and (
            bool(self.cycle) or problem.horizon.is_constant_after(self.end)
        )

    @cached_property
    def segments(self) -> list[Segment]:
        thinning = _ROUGH_THINNING if self.rough else _THINNING
        return self.path.segments(self.problem.horizon.cuts(self.end), *thinning)

    @property
    def steady_guide(self) -> Guide:
        return self.last_flow

    @cached_property
    def last_flow(self) -> BackwardGuide:
        """The last density, held still."""
        theta = self.problem.like(self.flow.padded(self.path.thetas[-1]))
        return BackwardGuide(
            self.flow, self.problem.operator, just_before(self.end), theta, self.rate
        )

    def in_single_precision(self) -> "Trajectory":
        problem = copy.copy(self.problem)
        problem.dtype = torch.float32
        return replace(self, problem=problem, flow=copy.deepcopy(self.flow).float())

    def guide(self, t: float, piece: tuple[float, float] | None = None) -> Guide:
        """What particles follow at time t. The `piece` says on which side of a break t lies."""
        return self.flow_at(t, piece)

    def flow_at(self, t: float, piece: tuple[float, float] | None = None) -> BackwardGuide:
        segment = self.segment_at(t, piece)
        theta, velocity = (self.problem.like(segment.theta(t, order)) for order in (0, 1))
        time = inside(t, *segment.piece)
        return BackwardGuide(
            self.flow, self.problem.operator, time, theta, segment.rate(t), velocity
        )

    def segment_at(self, t: float, piece: tuple[float, float] | None) -> Segment:
        return self.segments[bisect_left(self.segments, piece[1] if piece else t, key=_end_of)]

    def surveyed(self, segment: Segment, measure: Callable[[Guide], float]) -> np.ndarray:
        """A measure's larger end value in each of a segment's intervals, from a few nodes."""
        if (key := (segment.piece, measure)) not in self._surveys:
            last, problem = len(segment.times) - 1, self.problem
            nodes = sorted({round(last * i / 8) for i in range(9)})
            guides = (self.guide(segment.times[i], segment.piece) for i in nodes)
            values = [problem.reduction.mean(measure(guide), problem.device) for guide in guides]
            # A narrow start's rate falls by decades from node to node.
            logs = np.interp(range(last + 1), nodes, np.log(np.nan_to_num(values) + 1e-300))
            self._surveys[key] = problem.reduction.first(np.exp(np.maximum(logs[1:], logs[:-1])))
        return self._surveys[key]

    @cached_property
    def _surveys(self) -> dict[Any, np.ndarray]:
        return {}
