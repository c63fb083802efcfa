"""The correction to the SCGF from a flow that has stopped moving.

Guided particles first forget their start. The growth rate of their weights is then ψ - ψ_flow.
"""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...flows.surfaces import SurfaceTerms
from ...guides.guide import Guide
from ...guides.models import Steady
from ...guides.route import STEP
from ...guides.trajectory import Trajectory
from ...particles.diffusing import Particles
from ...smc.population import gathered, load_shares
from ...smc.runner import run_particles
from .. import calibration
from ..effort import GROUPS
from ..goals import scale_of
from .base import (
    NOT_FINITE,
    POPULATION_BIAS,
    RESIDUAL_TAIL,
    SLOW_MIXING,
    STEP_BIAS,
    Estimator,
    Measurement,
    Round,
)

_SIZE = 64
_MAX_SETTLING_STEPS = 2000
# A step may be this many times too long for the settled particles. And the most that is made up.
_TOLERATED_EXCESS, _MOST_EXCESS = 2.0, 8.0


@dataclass
class _Progress:
    """Steps are counted as the coarse twin takes them. `correlation` is that with the start."""

    halvings: int = 0
    settling_steps: int = 0
    correlation: float = 1.0
    is_settled: bool = False
    is_resettling: bool = False
    measured_steps: int = 0
    escapes: float = 0.0
    lost: float = 0.0
    quadrature_gap: float = 0.0
    # A checkpoint without this entry gathered its weights with the longer step, and must keep it.
    resolves_stiffest: bool = False


class Stationary(Estimator):
    of_scgf, least_steps = True, 4

    def __init__(self, trajectory: Trajectory) -> None:
        super().__init__(trajectory)
        self.progress = _Progress(resolves_stiffest=True)
        size = _SIZE if self.effort.seconds(1, _SIZE) < 0.05 else _SIZE // 4
        shape, seed = (self.effort.groups, size), self.problem.seed("stationary")
        self.twins = [self.guide.particles(shape, seed, stride, settled=True) for stride in (1, 2)]
        # The mean of r under p, which is zero, and where guided points lie.
        self._baselines = [0.0]
        if not self.guide.flow.normalized and trajectory.cycle is None:
            self._baselines.append(self.agreed(self.twins[0].mean(self.twins[0].weight_rate)))

    @cached_property
    def guide(self) -> Guide:
        return self.trajectory.steady_guide

    @cached_property
    def _spread(self) -> float:
        return self.agreed(self.guide.residual_spread())

    @cached_property
    def _sources(self) -> float:
        guide = self.guide
        if not guide.flow.boundaries or self.trajectory.cycle:
            return 0.0
        return SurfaceTerms(guide.flow, guide.theta, guide.operator, guide.t).net_sources()

    @cached_property
    def _leak(self) -> float:
        return self.guide.leak()

    @cached_property
    def _first_dt(self) -> float:
        guide = self.guide
        rate = guide.fastest_rate() if self.progress.resolves_stiffest else guide.usual_rate()
        return 2 * STEP / max(self.agreed(rate), 1e-30)

    def _seconds(self, steps: float, size: int) -> float:
        return self.effort.seconds(3 * steps, size)

    def _advance(self, twin: Particles, steps: int) -> None:
        twin.evaluate(self.guide)
        lengths = [self._dt * twin.stride / 2] * (2 * steps // twin.stride)
        run_particles(Steady(self.guide, lengths), twin)

    @property
    def _dt(self) -> float:
        return self._first_dt / 2**self.progress.halvings

    @property
    def _slow_functions(self) -> Callable[[Tensor], Tensor] | None:
        """A flow with shared weights has the system's symmetries, whose motion never matters."""
        flow, theta = self.guide.flow, self.guide.theta
        return None if flow.normalized else lambda x: flow.at(theta, x).jacobian.T

    def run(self, request: Round) -> float:
        progress = self.progress
        self._enlarge_if_needed(request)
        if progress.is_resettling:
            wanted = progress.settling_steps
        elif progress.is_settled:
            wanted = max(
                4 * self.least_steps, progress.settling_steps // 2, progress.measured_steps // 2
            )
        else:
            wanted = progress.settling_steps // 2
        steps = max(
            self.least_steps, min(wanted, int(request.seconds / self._seconds(1, self._size)))
        )
        for twin in self.twins:
            twin.reseed(request.seed)
            twin.escapes = twin.lost = 0.0
            self._advance(twin, steps)
        if progress.is_settled and not progress.is_resettling:
            progress.escapes *= progress.measured_steps > 0
            progress.escapes += self.agreed(self.twins[0].escapes)
            progress.lost *= progress.measured_steps > 0
            progress.lost += sum(self.count_lost(twin.lost, twin.lost_at) for twin in self.twins)
            progress.measured_steps += steps
        else:
            self._settle(steps, is_late=request.remaining < self.effort.budget * 2 / 3)
        return self._seconds(steps, self._size)

    def _enlarge_if_needed(self, request: Round) -> None:
        """Groups that drift apart are too small, which no longer run would mend."""
        found, effort = self.problem.reduction.first(self.measurement()), self.effort
        if found is None or request.shortfall <= 0:
            return
        # What was measured so far is lost.
        is_early = request.remaining > effort.budget * 2 / 3
        settling = self._seconds(self.progress.settling_steps, 3 * self._size)
        is_small = found.biases[POPULATION_BIAS] >= found.noise / 2
        if is_small and is_early and settling < effort.budget / 4:
            for twin in self.twins:
                twin.multiply(3)
            self.progress.measured_steps, self.progress.is_resettling = 0, True

    @property
    def _size(self) -> int:
        return self.twins[0].shape[1]

    def _settle(self, steps: int, is_late: bool) -> None:
        progress = self.progress
        progress.is_resettling = False
        if not progress.is_settled:
            progress.settling_steps += steps
            progress.correlation = self.agreed(self.twins[0].correlation(self._slow_functions))
            # With a tiny residual it does not matter where the particles are.
            is_exact = self._spread < 0.1 * self.effort.goals.aim * scale_of(self.guide.rate)
            is_slow = is_late or progress.settling_steps > _MAX_SETTLING_STEPS
            is_slow |= self.effort.yields_to(self.unseen_share * self._spread / 2, self.guide.rate)
            has_forgotten = progress.correlation < calibration.FORGOTTEN
            progress.is_settled = self.problem.reduction.first(has_forgotten or is_slow or is_exact)
            if progress.is_settled and not is_exact and self.trajectory.cycle is None:
                self._fit_steps_to_particles()
        for twin in self.twins:
            twin.log_weights = twin.log_weights.log_softmax(-1)

    def _fit_steps_to_particles(self) -> None:
        """Steps were sized for p. Particles settle in p l, where the drift may be stiffer."""
        x = self.twins[0].x
        rate = self.agreed(self.guide.stiffest_rate(x[:: math.ceil(len(x) / 256)]))
        excess = rate * self._dt / (2 * STEP)
        if excess > _TOLERATED_EXCESS:
            for _ in range(round(math.log2(min(excess, _MOST_EXCESS)))):
                self.halve_steps()

    def measurement(self) -> Measurement | None:
        progress = self.progress
        if not progress.measured_steps:
            return None
        duration, gather = progress.measured_steps * self._dt, self.problem.reduction.gather
        totals = torch.stack([gather(twin.log_totals()) for twin in self.twins])
        # What is known without moving is no correction of the particles'.
        offset = min(self._baselines, key=lambda rate: abs(float(totals.mean()) - rate * duration))
        growth = self.extrapolated(totals - offset * duration)
        motion = calibration.STATIONARY_CORRECTION * abs(growth.value)
        biases = growth.biases | {"particles' motion": motion, "flow's range": progress.escapes}
        biases[NOT_FINITE] = progress.lost
        biases = {name: bias / duration for name, bias in biases.items()}
        biases["natural ends"] = calibration.NATURAL_FLUX * self._leak
        biases[STEP_BIAS] += (
            calibration.BOUNDARY_SOURCES * self._sources / 2 ** (progress.halvings / 2)
        )
        # Particles that never mixed have not found where the residual's average settles.
        if progress.correlation < calibration.FORGOTTEN:
            biases[RESIDUAL_TAIL] = self.unseen_share * self._spread
        else:
            biases[SLOW_MIXING] = progress.correlation * self._spread
        visits = GROUPS * self._size * progress.measured_steps / progress.settling_steps
        return Measurement(
            offset + growth.value / duration, growth.noise / duration, biases, visits
        )

    def halve_steps(self) -> bool:
        """The particles' density depends on the step, and must settle again."""
        self.progress.halvings += 1
        self.progress.measured_steps, self.progress.is_resettling = 0, True
        return True

    def state_dict(self) -> dict[str, Any]:
        return {**asdict(self.progress), "twins": gathered(self.twins, self.problem.reduction)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.progress = _Progress(
            **{name: state[name] for name in asdict(self.progress) if name in state}
        )
        load_shares(self.twins, state["twins"], self.problem.reduction)
