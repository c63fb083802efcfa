"""How long the guided particles run, and how their populations give an error bar."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..flows.density import Density
from ..problem import Problem
from .goals import Goals
from .particles import seconds_per_particle_step

POPULATIONS = 32
# A particle's step, in units of the shortest time scale.
STEP = 0.4
# The allowance for discrete motion at that step, as a fraction of ∫ rms(r) dt.
STEP_BIAS = 1e-3
# Nominal seconds: one interruptible round; the most spent on digits beyond the tolerance; and the
# most spent at the default tolerance on reaching it.
ROUND_SECONDS = 3.0
_SPARE_SECONDS = 1.5
_FULL_SECONDS = 60.0
STEP_OVERHEAD = 2e-3


@dataclass(frozen=True)
class Effort:
    goals: Goals
    particle_seconds: float
    populations: int

    @classmethod
    def of(cls, problem: Problem, flow: Density) -> "Effort":
        goals, ranks = Goals(problem.settings.tolerance, flow.dim), problem.reduction.size
        return cls(goals, seconds_per_particle_step(flow) / ranks, math.ceil(POPULATIONS / ranks))

    def seconds(self, steps: int, size: int) -> float:
        return steps * (STEP_OVERHEAD + POPULATIONS * size * self.particle_seconds)

    @property
    def budget(self) -> float:
        return _FULL_SECONDS * min(10.0, max(0.3, 1e-3 / self.goals.tolerance))

    def is_enough(self, noise: float, bias: float, scale: float, spent: float) -> bool:
        error = math.hypot(noise, bias)
        if error <= self.goals.aim * scale or noise <= bias / 2 or spent >= self.budget:
            return True
        return spent >= _SPARE_SECONDS and error <= self.goals.tolerance * scale / 2


def pooled(log_means: Tensor) -> tuple[float, float]:
    """ln of the mean over populations, and its standard error."""
    total = log_means.logsumexp(0) - math.log(len(log_means))
    ratios = (log_means - total).exp()
    # When one population dominates, the ratios understate the spread and the logarithms do not.
    spread = torch.maximum(ratios.std(), log_means.clamp_min(total - 1e6).std())
    return float(total), float(spread) / math.sqrt(len(log_means))


def degeneracy_bias(correction: float, noise: float) -> float:
    """Populations that disagree by a factor e have probably all missed the paths that matter."""
    spread = noise * math.sqrt(POPULATIONS)
    return min(1.0, spread**2) * (abs(correction) / 2 + spread**2 / 2)
