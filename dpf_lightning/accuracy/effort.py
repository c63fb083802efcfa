"""What guided particles cost, and how much of that a tolerance is worth."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ..flows.density import TrialDensity
from ..model.tilt import TiltedOperator
from ..problem import Problem
from .goals import Goals

GROUPS = 32
# Nominal seconds: one interruptible round; the most spent on digits beyond the tolerance; and the
# most spent at the default tolerance on reaching it.
ROUND_SECONDS, _SPARE_SECONDS, _FULL_SECONDS = 3.0, 1.5, 75.0
_STEP_OVERHEAD, _BOUNDARIES_OVERHEAD = 2e-3, 6e-3
# Clones stop at a third of the tolerance, since their error is nearly all noise.
_CLONES_MARGIN, _CLONES_BUDGETS = 2 / 3, 8
# The smallest useful pass of guided particles: its steps, and the size of a group.
_LEAST_STEPS, _LEAST_SIZE = 100, 16


def seconds_per_particle_step(flow: TrialDensity, operator: TiltedOperator) -> float:
    return flow.costs.laplacian_seconds + operator.divergence_seconds + 4e-7


@dataclass(frozen=True)
class Effort:
    """What particles cost, and the budget that a tolerance gives them.

    `groups` is this rank's number of independent groups of particles. `extra` is the nominal
    seconds that digits beyond the tolerance are worth. One that `may_yield` leaves to steered
    clones what its budget would not reach.
    """

    goals: Goals
    particle_seconds: float
    groups: int
    overhead: float
    extra: float
    may_yield: bool = False

    @classmethod
    def of(cls, problem: Problem, flow: TrialDensity) -> "Effort":
        goals, ranks = Goals.of(problem, flow), problem.reduction.size
        return cls(
            goals,
            seconds_per_particle_step(flow, problem.operator) / ranks,
            math.ceil(GROUPS / ranks),
            _BOUNDARIES_OVERHEAD if flow.boundaries else _STEP_OVERHEAD,
            _SPARE_SECONDS / (20 if problem.is_side_run else 1),
            problem.suits_clones,
        )

    def seconds(self, steps: float, size: float) -> float:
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

    def patience(self, noise: float, bias: float) -> float:
        """The seconds to spend, if the whole budget promises these errors, in tolerances."""
        return self.budget


class CloneEffort(Effort):
    """The same for steered clones.

    Clones are the last resort. Their budget is long, but only while it promises to suffice.
    """

    @classmethod
    def of_clones(cls, problem: Problem, seconds: Callable[[float, float], float]) -> "CloneEffort":
        """`seconds` takes the steps and the clones."""
        ranks, overhead = problem.reduction.size, seconds(1, 0)
        goals = Goals(problem.settings.tolerance, problem.domain.dim, _CLONES_MARGIN, is_cheap=True)
        extra = _SPARE_SECONDS / (20 if problem.is_side_run else 1)
        return cls(
            goals, (seconds(1, 1) - overhead) / ranks, math.ceil(GROUPS / ranks), overhead, extra
        )

    @property
    def budget(self) -> float:
        return _CLONES_BUDGETS * max(_FULL_SECONDS, super().budget)

    def patience(self, noise: float, bias: float) -> float:
        promise = math.hypot(noise, bias)
        return (
            self.budget
            if promise <= 1
            else min(self.budget / 4, _FULL_SECONDS) / max(1, promise / 30)
        )


def can_guide(problem: Problem, flow: TrialDensity) -> bool:
    """Whether guided particles fit the budget. One pass for a Laplacian always does."""
    effort = Effort.of(problem, flow)
    is_affordable = effort.seconds(_LEAST_STEPS, _LEAST_SIZE) <= effort.budget
    return is_affordable or flow.costs.laplacian_passes <= 1
