"""The untilted density, which the total entropy production needs."""

from dataclasses import replace

from torch import Tensor

from ..flows.density import Local
from ..measure.trajectory import Trajectory
from ..model.declarations import Observable
from ..model.potential import Potential
from ..problem import Problem
from .flow_only import evolved


class UntiltedDensity:
    """ln p(x, t) of a flow at λ = 0. What the flow lacks of the start fades out by the horizon.

    It includes the flow's own ln Z, whose noise cancels that of a normalisation by walkers.
    """

    def __init__(self, trajectory: Trajectory) -> None:
        self.trajectory, self._problem = trajectory, trajectory.problem
        start = self._problem.own_dynamics.start
        self._start = Potential(lambda x: start.log_prob(x))  # type: ignore[misc]
        x = self._problem.like(start.draw(64, 0))
        self._fits_start = bool(self._misfit(x).abs().max() < 1e-9)

    def _local(self, x: Tensor, t: float) -> tuple[Local, Tensor, float]:
        """The flow at the points, θ̇, and the rate of its ln Z."""
        guide = self.trajectory.flow_at(min(max(t, 0.0), self.trajectory.end))
        assert guide.velocity is not None
        points = x.reshape(-1, x.shape[-1]).to(guide.theta)
        return guide.flow.at(guide.theta, points), guide.velocity, guide.rate

    def _misfit(self, x: Tensor) -> Tensor:
        own = self._local(x, 0.0)[0].log_prob.to(x).view(x.shape[:-1])
        return (self._start(x) - self._problem.start_normalizer[0] - own).nan_to_num(0.0, 0.0, 0.0)

    def slope(self, x: Tensor, t: Tensor) -> Tensor:
        slope = self._local(x, float(t))[0].score.to(x).view_as(x)
        if self._fits_start:
            return slope
        excess = self._start.force(x) + self._local(x, 0.0)[0].score.to(x).view_as(x)
        return slope - (1 - float(t) / self.trajectory.end) * excess

    def rate(self, x: Tensor, t: Tensor) -> Tensor:
        local, velocity, growth = self._local(x, float(t))
        rate = local.along(velocity).to(x).view(x.shape[:-1]) + growth
        return rate if self._fits_start else rate - self._misfit(x) / self.trajectory.end


def supply_untilted_density(problem: Problem) -> None:
    """If its observable asks for one. The flow follows from the settings, and so is not stored."""
    if not problem.own_dynamics.instants.are_open or problem.horizon.is_steady:
        return
    system = replace(problem.system, observable=Observable(density=0.0))
    settings = problem.settings.with_default_flow(method="tdvp", lam=0.0, cumulants=False)
    side = Problem(system, settings)
    side.place(problem.device, problem.reduction)
    problem.take_untilted(UntiltedDensity(evolved(side, "the untilted density")[0]))
