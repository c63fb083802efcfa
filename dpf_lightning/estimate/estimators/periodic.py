"""The correction to the SCGF under periodic driving: particles run round the flow's last cycle."""

import math
from dataclasses import replace
from functools import cached_property

from ...guides.guide import Guide
from ...guides.models import BackwardCycles
from ...guides.route import Route
from ...guides.trajectory import Trajectory
from ...particles.diffusing import Particles
from ...smc.runner import run_particles
from .. import calibration
from .base import STEP_BIAS, Measurement
from .stationary import Stationary


class Periodic(Stationary):
    """What counts as one step for `Stationary` is here one whole cycle."""

    least_steps = 1

    @classmethod
    def suits(cls, trajectory: Trajectory) -> bool:
        return bool(trajectory.cycle) and super().suits(trajectory)

    @cached_property
    def _route(self) -> Route:
        return Route.of_last_cycle(self.trajectory)

    @cached_property
    def guide(self) -> Guide:
        return self.trajectory.guide(self.trajectory.end)

    @property
    def _dt(self) -> float:
        return self.trajectory.cycle or self.trajectory.end

    @cached_property
    def _spread(self) -> float:
        x = self.guide.cloud(256, 1)[0]
        seam = self.agreed(float(self._route.seam(self.guide, x).std()))
        return (self._route.residual_integral + seam) / self._dt

    @cached_property
    def _leak(self) -> float:
        return self._route.leaked / self._dt

    def _seconds(self, steps: float, size: int) -> float:
        each = sum(map(sum, self._route.schedule(self.progress.halvings)))
        return self.effort.seconds(3 * each * steps, size)

    def _advance(self, twin: Particles, steps: int) -> None:
        schedule = self._route.schedule(self.progress.halvings)
        model = BackwardCycles(self._route, schedule, twin.stride, laps=steps)
        run_particles(model, twin)
        if twin.stride == 1:
            self.progress.quadrature_gap = abs(self.agreed(model.gap))

    def measurement(self) -> Measurement | None:
        if (found := super().measurement()) is None:
            return None
        gap = calibration.QUADRATURE_GAP * self.progress.quadrature_gap / self._dt
        steps = 2 * sum(map(sum, self._route.schedule(self.progress.halvings)))
        rough = calibration.rough_quadrature(self.problem.roughness, steps)
        biases = {STEP_BIAS: math.hypot(found.biases[STEP_BIAS], rough), "quadrature in time": gap}
        return replace(found, biases=found.biases | biases)
