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
# A particle's step, in units of the shortest time scale. A coarse twin takes steps twice as long.
STEP = 0.4
# Heavy tails of the residual can hide this fraction of ∫ rms(r) dt from any practical swarm.
HIDDEN = 2e-3
# Nominal seconds: one interruptible round; the most spent on digits beyond the tolerance; and the
# most spent at the default tolerance on reaching it.
ROUND_SECONDS = 3.0
_SPARE_SECONDS = 1.5
_FULL_SECONDS = 75.0
_STEP_OVERHEAD = 2e-3


@dataclass(frozen=True)
class Effort:
    goals: Goals
    particle_seconds: float
    populations: int

    @classmethod
    def of(cls, problem: Problem, flow: Density) -> "Effort":
        goals, ranks = Goals(problem.settings.tolerance, flow.dim), problem.reduction.size
        return cls(goals, seconds_per_particle_step(flow) / ranks, math.ceil(POPULATIONS / ranks))

    def seconds(self, steps: float, size: int) -> float:
        return steps * (_STEP_OVERHEAD + POPULATIONS * size * self.particle_seconds)

    @property
    def budget(self) -> float:
        return _FULL_SECONDS * min(10.0, max(0.3, 1e-3 / self.goals.tolerance))

    def is_within_tolerance(self, error: float, scale: float) -> bool:
        return error <= self.goals.tolerance * scale / 2

    def is_enough(self, noise: float, bias: float, scale: float, spent: float) -> bool:
        error = math.hypot(noise, bias)
        if error <= self.goals.aim * scale or noise <= bias / 2 or spent >= self.budget:
            return True
        return spent >= _SPARE_SECONDS and self.is_within_tolerance(error, scale)

    def needs_shorter_steps(
        self, step_bias: float, noise: float, scale: float, spent: float
    ) -> bool:
        """Whether the steps, not the noise, limit the result, and are worth halving."""
        if step_bias <= max(self.goals.aim * scale, noise) / 1.5 or spent > self.budget / 4:
            return False
        return spent < _SPARE_SECONDS or not self.is_within_tolerance(2 * step_bias, scale)


@dataclass(frozen=True)
class Pooled:
    """ln of the mean weight at zero step, its standard error, and allowances for two biases."""

    value: float
    noise: float
    step_bias: float
    population_bias: float


def pooled(log_means: Tensor, constant_diffusion: bool) -> Pooled:
    """From each population's ln(mean weight), with fine steps and coarse ones: (2, populations).

    The error of the steps is of second order for a constant D, and is extrapolated away.
    """
    count = log_means.shape[1]
    totals = log_means.logsumexp(1, keepdim=True) - math.log(count)
    offsets, mix = (log_means - totals).clamp_min(-1e6), log_means.new_tensor([4 / 3, -1 / 3])
    # When one population dominates, the ratios understate the spread and the logarithms do not.
    spread = float(torch.maximum((mix @ offsets.exp()).std(), (mix @ offsets).std()))
    value, change = float(mix @ totals), abs(float(totals[0] - totals[1]))
    # Populations that disagree by a factor e have probably all missed the paths that matter.
    missed = min(1.0, spread**2) * (abs(value) + spread**2) / 2
    return Pooled(
        value, spread / math.sqrt(count), change * (0.15 if constant_diffusion else 0.7), missed
    )
