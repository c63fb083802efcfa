"""The correction to the SCGF under periodic driving: particles run round the flow's last cycle.

The flow need not close on itself. At the seam each particle takes the ratio of the two densities.
"""

from dataclasses import replace
from functools import cached_property

from torch import Tensor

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
        trajectory = self.trajectory
        first = trajectory.end - self._dt * (1 + 1e-9)
        return Route(trajectory, [part for part in trajectory.segments if part.start >= first])

    @cached_property
    def guide(self) -> Guide:
        return self.trajectory.guide(self.trajectory.end)

    @property
    def _dt(self) -> float:
        return self.trajectory.cycle or self.trajectory.end

    @cached_property
    def _spread(self) -> float:
        x = self.guide.cloud(256, 1)[0]
        seam = self.agreed(float(self._log_ratio(x).nan_to_num(0.0, 0.0, 0.0).std()))
        return (self._route.residual_integral + seam) / self._dt

    def _log_ratio(self, x: Tensor) -> Tensor:
        flow, first = self.guide.flow, self._route.segments[0]
        before = self.trajectory.guide(first.start, first).theta
        return (flow.log_prob(self.guide.theta, x) - flow.log_prob(before, x)).double()

    def _seconds(self, steps: float, size: int) -> float:
        each = sum(map(sum, self._route.schedule(self.progress.halvings)))
        return self.effort.seconds(3 * each * steps, size)

    def _advance(self, twin: Population, steps: int) -> None:
        for _ in range(steps):
            twin.evaluate(self.guide)
            _, gap = self._route.run_back(twin, self._route.schedule(self.progress.halvings))
            twin.log_weights += self._log_ratio(twin.x).nan_to_num(0.0, 0.0, 0.0).view(twin.shape)
            if twin.stride == 1:
                self.progress.quadrature_gap = abs(self.agreed(gap))

    def measurement(self) -> Measurement | None:
        if (found := super().measurement()) is None:
            return None
        gap = calibration.QUADRATURE_GAP * self.progress.quadrature_gap / self._dt
        return replace(found, biases=found.biases | {"quadrature in time": gap})
