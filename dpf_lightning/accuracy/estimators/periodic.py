"""The correction to the SCGF under periodic driving: particles run round the flow's last cycle.

The flow need not close on itself. At the seam each particle takes the ratio of the two densities.
"""

from dataclasses import replace
from functools import cached_property

from ...population import Population
from .. import calibration
from ..guide import Guide
from ..route import Route
from .base import Measurement
from .stationary import Stationary


class Periodic(Stationary):
    """What counts as one step for `Stationary` is here one whole cycle."""

    least_steps = 1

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

    def _advance(self, twin: Population, steps: int) -> None:
        for _ in range(steps):
            twin.evaluate(self.guide)
            _, gap = self._route.run_back(twin, self._route.schedule(self.progress.halvings))
            twin.log_weights += self._route.seam(self.guide, twin.x).view(twin.shape)
            if twin.stride == 1:
                self.progress.quadrature_gap = abs(self.agreed(gap))

    def measurement(self) -> Measurement | None:
        if (found := super().measurement()) is None:
            return None
        gap = calibration.QUADRATURE_GAP * self.progress.quadrature_gap / self._dt
        return replace(found, biases=found.biases | {"quadrature in time": gap})
