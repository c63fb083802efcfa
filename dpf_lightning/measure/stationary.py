"""The correction to the SCGF from a flow that has stopped moving, or repeats with a cycle.

Guided particles first forget their start. The growth rate of their weights is then ψ - ψ_flow.
"""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import torch

from .. import road
from ..accuracy import calibration
from ..accuracy.effort import GROUPS
from ..accuracy.goals import scale_of
from ..flows.surfaces import SurfaceTerms
from ..particles.grid import TimeGrid
from ..particles.population import gathered, load_shares
from .estimator import (
    ESCAPES,
    NOT_FINITE,
    POPULATION_BIAS,
    RESIDUAL_TAIL,
    SLOW_MIXING,
    STEP_BIAS,
    TWINS_COST,
    Estimator,
    Measurement,
    Round,
)
from .proposal import STEP, Proposal, steady_proposal
from .trajectory import Trajectory

_SIZE = 64
# The fewest fine steps of a round, and the most laps in which particles settle.
_LEAST_STEPS, _MAX_SETTLING_LAPS = 8, 1000
# A step may be this many times too long for the settled particles. And the most that is made up.
_TOLERATED_EXCESS, _MOST_EXCESS = 2.0, 8.0


@dataclass
class _Progress:
    """How far the twins are. `correlation` is that with their start."""

    halvings: int = 0
    settling_laps: int = 0
    correlation: float = 1.0
    is_settled: bool = False
    is_resettling: bool = False
    measured_laps: int = 0
    escapes: float = 0.0
    lost: float = 0.0
    quadrature_gap: float = 0.0
    outside: float = 0.0


class Stationary(Estimator):
    """The correction to a flow's ψ, by a fine and a coarse twin that run lap after lap."""

    of_scgf = True

    def __init__(self, trajectory: Trajectory) -> None:
        super().__init__(trajectory)
        self.progress = _Progress()
        size = _SIZE if self.effort.seconds(1, _SIZE) < 0.05 else _SIZE // 4
        shape, seed = (self.effort.groups, size), self.problem.seed("stationary")
        self.twins = [self.proposal.start(shape, seed, stride, settled=True) for stride in (1, 2)]
        # The mean of r under p, which is zero, and where guided points lie.
        self._baselines = [0.0]
        if not trajectory.flow.normalized and trajectory.cycle is None:
            self._baselines.append(self.agreed(self.twins[0].mean(self.twins[0].weight_rate)))

    @cached_property
    def proposal(self) -> Proposal:
        return steady_proposal(self.trajectory)

    @property
    def _lap(self) -> TimeGrid:
        return self.proposal.lap.refined(self.progress.halvings)

    @property
    def _spread(self) -> float:
        """rms(r)."""
        return self.proposal.residual_integral / self._lap.duration

    @cached_property
    def _sources(self) -> float:
        guide = self.proposal.guide
        if not guide.flow.boundaries or self.trajectory.cycle:
            return 0.0
        return SurfaceTerms(guide.flow, guide.theta, guide.operator, guide.t).net_sources()

    @property
    def _may_leak(self) -> bool:
        """In one or two dimensions a shape follows the density over any barrier that matters."""
        flow = self.trajectory.flow
        return self.trajectory.may_leak and (flow.dim > 2 or flow.has_exact_fisher)

    def _seconds(self, laps: float, size: int) -> float:
        return self.effort.seconds(TWINS_COST * laps * self._lap.steps, size)

    def run(self, request: Round) -> float:
        progress, proposal = self.progress, self.proposal
        self._enlarge_if_needed(request)
        least = math.ceil(_LEAST_STEPS / self._lap.steps)
        if progress.is_resettling:
            wanted = progress.settling_laps
        elif progress.is_settled:
            wanted = max(4 * least, progress.settling_laps // 2, progress.measured_laps // 2)
        else:
            wanted = progress.settling_laps // 2
        laps = max(least, min(wanted, int(request.seconds / self._seconds(1, self._size))))
        for twin in self.twins[::-1]:
            twin.reseed(request.seed)
            twin.escapes = twin.lost = 0.0
            twin.evaluate(proposal.guide)
            proposal.run(twin, self._lap.refined(0, twin.stride).repeated(laps))
        progress.quadrature_gap = abs(self.agreed(proposal.quadrature_gap)) / laps
        if progress.is_settled and not progress.is_resettling:
            progress.escapes *= progress.measured_laps > 0
            progress.escapes += self.agreed(self.twins[0].escapes)
            progress.lost *= progress.measured_laps > 0
            progress.lost += sum(self.count_lost(twin.lost, twin.lost_at) for twin in self.twins)
            progress.measured_laps += laps
            fine = self.twins[0]
            is_outside = fine.weight_rate.abs() > calibration.OUTSIDE * self._spread
            progress.outside = self.agreed(fine.mean(is_outside))
        else:
            self._settle(laps, is_late=request.remaining < self.effort.budget * 2 / 3)
        return self._seconds(laps, self._size)

    def _enlarge_if_needed(self, request: Round) -> None:
        """Groups that drift apart are too small, which no longer run would mend."""
        found, effort = self.problem.reduction.first(self.measurement()), self.effort
        if found is None or request.shortfall <= 0:
            return
        # What was measured so far is lost.
        is_early = request.remaining > effort.budget * 2 / 3
        settling = self._seconds(self.progress.settling_laps, 3 * self._size)
        is_small = found.biases[POPULATION_BIAS] >= found.noise / 2
        if is_small and is_early and settling < effort.budget / 4:
            for twin in self.twins:
                twin.multiply(3)
            self.progress.measured_laps, self.progress.is_resettling = 0, True

    @property
    def _size(self) -> int:
        return self.twins[0].shape[1]

    def _settle(self, laps: int, is_late: bool) -> None:
        progress = self.progress
        progress.is_resettling = False
        if not progress.is_settled:
            progress.settling_laps += laps
            progress.correlation = self.proposal.memory_of(self.twins[0])
            # With a tiny residual it does not matter where the particles are.
            is_exact = self._spread < 0.1 * self.effort.goals.aim * scale_of(
                self.proposal.guide.rate
            )
            is_slow = is_late or progress.settling_laps > _MAX_SETTLING_LAPS
            is_slow |= road.rules_out_the_flow(
                self.effort, self.unseen_share * self._spread / 2, self.proposal.guide.rate
            )
            has_forgotten = progress.correlation < calibration.FORGOTTEN
            progress.is_settled = self.problem.reduction.first(has_forgotten or is_slow or is_exact)
            if progress.is_settled and not is_exact and self.trajectory.cycle is None:
                self._fit_steps_to_particles()
        for twin in self.twins:
            twin.log_weights = twin.log_weights.log_softmax(-1)

    def _fit_steps_to_particles(self) -> None:
        """Steps were sized for p. Particles settle in p l, where the drift may be stiffer."""
        x = self.twins[0].x
        rate = self.agreed(self.proposal.guide.stiffest_rate(x[:: math.ceil(len(x) / 256)]))
        excess = rate * self._lap.duration / self._lap.steps / STEP
        if excess > _TOLERATED_EXCESS:
            for _ in range(round(math.log2(min(excess, _MOST_EXCESS)))):
                self.halve_steps()

    def measurement(self) -> Measurement | None:
        progress = self.progress
        if not progress.measured_laps:
            return None
        lap, gather = self._lap, self.problem.reduction.gather
        duration = progress.measured_laps * lap.duration
        totals = torch.stack([gather(twin.log_totals()) for twin in self.twins])
        # What is known without moving is no correction of the particles'.
        offset = min(self._baselines, key=lambda rate: abs(float(totals.mean()) - rate * duration))
        growth = self.extrapolated(totals - offset * duration)
        motion = calibration.STATIONARY_CORRECTION * abs(growth.value)
        biases = growth.biases | {"particles' motion": motion, "flow's range": progress.escapes}
        biases[NOT_FINITE] = progress.lost
        biases = {name: bias / duration for name, bias in biases.items()}
        biases["natural ends"] = calibration.NATURAL_FLUX * self.proposal.leaked / lap.duration
        biases["quadrature in time"] = (
            calibration.QUADRATURE_GAP * progress.quadrature_gap / lap.duration
        )
        sources = calibration.BOUNDARY_SOURCES * self._sources / 2 ** (progress.halvings / 2)
        rough = calibration.rough_quadrature(self.problem.roughness, lap.steps)
        biases[STEP_BIAS] = math.hypot(biases[STEP_BIAS] + sources, rough)
        # Particles that never mixed have not found where the residual's average settles.
        if progress.correlation < calibration.FORGOTTEN:
            biases[RESIDUAL_TAIL] = self.unseen_share * self._spread
        else:
            biases[SLOW_MIXING] = progress.correlation * self._spread
        if self._may_leak:
            biases[ESCAPES] = calibration.unmet_escapes(
                GROUPS * self._size, duration, progress.outside
            )
        visits = GROUPS * self._size * progress.measured_laps / progress.settling_laps
        return Measurement(
            offset + growth.value / duration, growth.noise / duration, biases, visits
        )

    def halve_steps(self) -> bool:
        """The particles' density depends on the step, and must settle again."""
        self.progress.halvings += 1
        self.progress.measured_laps, self.progress.is_resettling = 0, True
        return True

    def state_dict(self) -> dict[str, Any]:
        return {**asdict(self.progress), "twins": gathered(self.twins, self.problem.reduction)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.progress = _Progress(**{name: state[name] for name in asdict(self.progress)})
        load_shares(self.twins, state["twins"], self.problem.reduction)
