"""The flow with which a run begins."""

import math
from dataclasses import replace

import torch

from ..accuracy.goals import Goals
from ..errors import NumericalError
from ..flows.building import new_flow
from ..flows.density import Density
from ..problem import Problem
from ..reduction import Reduction
from ..systems.calling import full_precision
from ..systems.protocol import just_after
from .projector import Projector


@torch.no_grad()
@full_precision()
def starting_flow(problem: Problem, dense_size: int | None = None) -> Density:
    """A flow at the initial density, alike on every rank. See `FlowContext` for `dense_size`."""

    def residual(flow: Density) -> float:
        projector = Projector(flow, problem.operator, problem.settings, Reduction())
        try:
            found = projector(flow.vector(), just_after(0.0), 0).residual or 0.0
        except NumericalError:
            return math.inf
        return found / Goals(problem.settings.tolerance, flow.dim).residual

    context = problem.flow_context
    context = replace(context, dense_size=dense_size or context.dense_size)
    flow = new_flow(context, residual).to(problem.device, problem.dtype)
    for tensor in flow.state_dict().values():
        tensor.copy_(problem.reduction.from_first(tensor))
    return flow
