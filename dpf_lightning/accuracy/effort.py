"""What guided particles cost, and how much of that a tolerance is worth."""

import math
from dataclasses import dataclass

from ..flows.density import Density
from ..problem import Problem
from ..systems.tilt import TiltedOperator
from .goals import Goals

GROUPS = 32
# A particle's step, in units of the shortest time scale. A coarse twin takes steps twice as long.
STEP = 0.4
# Nominal seconds: one interruptible round; the most spent on digits beyond the tolerance; and the
# most spent at the default tolerance on reaching it.
ROUND_SECONDS, _SPARE_SECONDS, _FULL_SECONDS = 3.0, 1.5, 75.0
_STEP_OVERHEAD, _FACES_OVERHEAD = 2e-3, 6e-3


def seconds_per_particle_step(flow: Density, operator: TiltedOperator) -> float:
    return flow.costs.laplacian_seconds + operator.divergence_seconds + 4e-7


@dataclass(frozen=True)
class Effort:
    """`groups` is this rank's number of independent groups of particles.

    `extra` is the nominal seconds that digits beyond the tolerance are worth.
    """

    goals: Goals
    particle_seconds: float
    groups: int
    overhead: float
    extra: float

    @classmethod
    def of(cls, problem: Problem, flow: Density) -> "Effort":
        goals, ranks = Goals.of(problem, flow), problem.reduction.size
        return cls(
            goals,
            seconds_per_particle_step(flow, problem.operator) / ranks,
            math.ceil(GROUPS / ranks),
            _FACES_OVERHEAD if flow.faces else _STEP_OVERHEAD,
            _SPARE_SECONDS / (20 if problem.is_side_run else 1),
        )

    def seconds(self, steps: float, size: int) -> float:
        return steps * (self.overhead + GROUPS * size * self.particle_seconds)

    def size_within(self, seconds: float, steps: float) -> float:
        """The size of group at which the particles themselves take this long."""
        return seconds / (steps * GROUPS * self.particle_seconds)

    @property
    def spare(self) -> float:
        """The most spent beyond a safe error. Walkers have cost more, and so repay more."""
        return self.extra / self.goals.margin**3

    @property
    def budget(self) -> float:
        return _FULL_SECONDS * min(10.0, max(0.3, 1e-3 / self.goals.tolerance))
