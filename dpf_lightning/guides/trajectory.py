"""A flow along its path in time."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch

from ..flows.density import Density
from ..model.scans.protocol import inside, just_before
from ..problem import Problem
from .backward import BackwardGuide
from .guide import Guide
from .path import Path, Segment

# Every so-many-th node is kept, but no fewer than so many.
_THINNING, _ROUGH_THINNING = (3, 16), (5, 3)


@dataclass(frozen=True)
class Trajectory:
    """A flow along its path: what is to be corrected. `rate` is its last growth rate.

    If the path ends with a `cycle` that would repeat, `rate` is the mean over it. A `rough` one
    keeps few of the path's nodes, and so costs particles few steps.
    """

    problem: Problem
    flow: Density
    path: Path
    rate: float
    cycle: float | None = None
    rough: bool = False

    @cached_property
    def made(self) -> dict[str, Any]:
        return {}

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

    def guide(self, t: float, segment: Segment | None = None) -> Guide:
        """What particles follow at time t. `segment` says on which side of a break t lies."""
        return self.flow_at(t, segment)

    def flow_at(self, t: float, segment: Segment | None = None) -> BackwardGuide:
        segment = segment or next(part for part in self.segments if t <= part.end)
        theta, velocity = (self.problem.like(segment.theta(t, order)) for order in (0, 1))
        time = inside(t, segment.start, segment.end)
        return BackwardGuide(
            self.flow, self.problem.operator, time, theta, segment.rate(t), velocity
        )
