"""Corrections from clones that an approximate left function steers. See `guides.left`."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ...guides.left import ForwardGuide
from ...guides.models import ForwardSteered
from ...guides.quadratic import SteeredTrajectory, can_be_fitted, can_start_steered, steady_steering
from ...guides.route import Route
from ...guides.trajectory import Trajectory
from ...runtime.sampling import derive_seed, normal_points
from ...smc.runner import run_particles
from .. import calibration
from ..effort import GROUPS, Effort
from .base import NOT_FINITE, RESIDUAL_TAIL, STEP_BIAS, Estimator, Measurement, Round
from .stationary import Stationary

_MAX_STEPS, _MAX_SETTLING_STEPS = 2000, 100
_SMALLEST, _LARGEST = 16, 256
_START_POINTS = 32


def _without_the_flow(trajectory: Trajectory) -> Effort:
    """A step takes no Laplacian, and a divergence only of the current."""
    effort = Effort.of(trajectory.problem, trajectory.flow)
    operator, ranks = trajectory.problem.operator, trajectory.problem.reduction.size
    seconds = 3 * operator.pass_seconds + 4e-7
    seconds += operator.divergence_seconds / 4 if operator.dynamics.current else 0.0
    return replace(
        effort, particle_seconds=seconds / ranks, goals=replace(effort.goals, is_cheap=True)
    )


class SteeredSCGF(Stationary):
    needs_trial, effort_for = True, staticmethod(_without_the_flow)

    @classmethod
    def suits(cls, trajectory: Trajectory) -> bool:
        return not trajectory.cycle and can_be_fitted(trajectory.steady_guide)

    @cached_property
    def guide(self) -> ForwardGuide:
        return steady_steering(self.trajectory.steady_guide)

    def is_promising(self, spread: float) -> bool:
        is_even = self.agreed(self.guide.evenness()) > calibration.STEERED_EFFECTIVE_FRACTION
        mixes = self.progress.settling_steps < _MAX_SETTLING_STEPS
        return is_even and mixes and self._spread < spread

    def measurement(self) -> Measurement | None:
        if (found := super().measurement()) is None:
            return None
        unseen = calibration.THIRD_ORDER * self._spread / 8**self.progress.halvings
        biases = found.biases | {STEP_BIAS: max(found.biases[STEP_BIAS], unseen)}
        return replace(found, value=found.value + self.guide.rate - self.flow_value, biases=biases)


class SteeredLogZ(Estimator):
    """The flow only says where to fit l. Each round holds what those of `Finite` do."""

    stored, needs_trial = ("halvings", "rounds"), True
    effort_for = staticmethod(_without_the_flow)

    @classmethod
    def suits(cls, trajectory: Trajectory) -> bool:
        problem = trajectory.problem
        return not problem.roughness and can_start_steered(problem, trajectory.steady_guide)

    def __init__(self, trajectory: Trajectory) -> None:
        super().__init__(trajectory)
        self.halvings, self.rounds = 0, list[dict[str, Any]]()
        left = SteeredTrajectory.of(trajectory)
        self._first, self._route = left.guide(0.0), Route(left, left.solved)
        self._offset = self.agreed(float(self._log_starts(1024, 0).mean()))

    def _steps(self, halvings: int) -> int:
        return 3 * sum(map(sum, self._route.schedule(halvings)))

    def is_promising(self, spread: float) -> bool:
        is_even = self.agreed(self._first.evenness()) > calibration.STEERED_EFFECTIVE_FRACTION
        is_closer = self._route.residual_integral < spread * self.trajectory.end
        return is_even and is_closer and self._steps(0) <= 3 * _MAX_STEPS

    def run(self, request: Round) -> float:
        effort, steps = self.effort, self._steps(self.halvings)
        size = effort.size_within(request.seconds / 4, steps)
        if self.rounds:
            wanted = request.shortfall * sum(entry["size"] for entry in self.rounds)
            size = min(wanted, effort.size_within(request.seconds, steps))
        size = int(max(_SMALLEST, min(size, _LARGEST)))
        starts = self._log_starts(_START_POINTS * size, request.seed) - self._offset
        (fine, gap, lost), (coarse, _, also_lost) = (
            self._gains(size, request.seed, stride) for stride in (1, 2)
        )
        gather = self.problem.reduction.gather
        totals = torch.stack([gather(starts.exp() + gains) for gains in (fine, coarse)]).cpu()
        gathered = self.agreed(float(fine.mean()))
        biases = {"gap": gap, "gathered": gathered, "lost": lost + also_lost / 3}
        self.rounds.append({"size": size, "totals": totals, **biases})
        return effort.seconds(steps, size)

    def _log_starts(self, count: int, seed: int) -> Tensor:
        """Each group's ln <l> at the start, from quasi-random points, which need not move."""
        first, count, means = self._first, 2 ** math.ceil(math.log2(count)), []
        place = self.problem.dynamics.start.place
        assert place is not None
        for group in range(self.effort.groups):
            x = place(normal_points(count, first.flow.dim, derive_seed(seed, group)))
            means.append(first.left.log(x.to(first.theta)).logsumexp(0))
        return torch.stack(means) - math.log(count)

    def _gains(self, size: int, seed: int, stride: int) -> tuple[Tensor, float, float]:
        """Each group's <l (exp ∫ E dt - 1)>, the gap between two rules for ∫, and lost weight."""
        model = ForwardSteered(self._route, self._route.schedule(self.halvings), stride)
        particles = model.start((self.effort.groups, size), seed)
        log_left = self._first.left.log(particles.x).view(particles.shape)
        particles.log_weights = particles.log_weights + log_left - self._offset
        before = particles.log_totals().exp()
        run_particles(model, particles)
        lost = self.count_lost(particles.lost, particles.lost_at)
        return particles.log_totals().exp() - before, self.agreed(model.gap), lost

    def measurement(self) -> Measurement | None:
        if not self.rounds:
            return None
        shares = np.array([entry["size"] for entry in self.rounds], dtype=float)
        totals, gap, gathered, lost = (
            sum(
                share * entry.get(name, 0.0)
                for share, entry in zip(shares / shares.sum(), self.rounds, strict=True)
            )
            for name in ("totals", "gap", "gathered", "lost")
        )
        pooled = self.extrapolated(cast(Tensor, totals).clamp_min(1e-300).log())
        biases = pooled.biases | {
            "quadrature in time": calibration.QUADRATURE_GAP * abs(gap),
            "particles' motion": calibration.FINITE_CORRECTION * abs(gathered),
            NOT_FINITE: lost,
            RESIDUAL_TAIL: self.unseen_share * self._route.residual_integral,
        }
        value = pooled.value + self._offset - self.flow_value
        return Measurement(value, pooled.noise, biases, GROUPS * float(shares.sum()))

    def halve_steps(self) -> bool:
        can_halve = self._steps(self.halvings + 1) <= 3 * _MAX_STEPS
        if can_halve:
            self.halvings, self.rounds = self.halvings + 1, []
        return can_halve
