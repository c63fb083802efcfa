"""The untilted density, which the total entropy production needs."""

from dataclasses import replace

import torch
from torch import Tensor

from ..guides.trajectory import Trajectory
from ..model.declarations import Observable
from ..problem import Problem
from .flow_only import evolved


def supply_untilted_density(problem: Problem) -> None:
    """If its observable asks for one. The flow follows from the settings, and so is not stored."""
    if not problem.own_dynamics.instants.are_open or problem.horizon.is_steady:
        return
    system = replace(problem.system, observable=Observable(density=0.0))
    settings = problem.settings.with_default_flow(method="tdvp", lam=0.0, cumulants=False)
    side = Problem(system, settings)
    side.place(problem.device, problem.reduction)
    trajectory: Trajectory = evolved(side, "the untilted density")[0]
    last = trajectory.last_flow

    @torch.no_grad()
    def log_prob(x: Tensor) -> Tensor:
        return torch.cat(
            [last.flow.log_prob(last.theta, side.like(part)) for part in x.split(4096)]
        )

    problem.take_untilted(trajectory, log_prob)
