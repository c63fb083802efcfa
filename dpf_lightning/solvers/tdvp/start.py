"""The flow with which a run begins."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...errors import NumericalError
from ...estimate.goals import Goals
from ...flows.building import flow_state, new_flow, restored_flow
from ...flows.density import Density
from ...model.calling import full_precision
from ...model.scans.protocol import just_after
from ...model.starts.initial import Gaussian, Start, resolve_start
from ...problem import Problem
from ...runtime.reduction import Reduction
from .projector import Projector


@torch.no_grad()
@full_precision()
def starting_flow(
    problem: Problem,
    dense_size: int | None = None,
    widening: float = 1.0,
    origin: Start | None = None,
    shares: bool | None = None,
) -> Density:
    """A flow at the initial density, alike on every rank. `FlowContext` explains the options.

    It shares weights wherever structure was found, unless `shares` is False.
    """

    def residual(flow: Density) -> float:
        projector = Projector(flow, problem.operator, problem.settings, Reduction())
        try:
            found = projector(flow.vector(), just_after(0.0), 0).residual or 0.0
        except NumericalError:
            return math.inf
        return found / Goals.of(problem, flow).residual

    context = problem.flow_context
    context = replace(
        context, dense_size=dense_size or context.dense_size, widening=widening, origin=origin
    )
    context = replace(context, interactions=None) if shares is False else context
    flow, reduction = new_flow(context, residual), problem.reduction
    if reduction.size > 1:
        stored = reduction.first(flow_state(flow.cpu()))
        flow = restored_flow(stored, context) if reduction.rank else flow
    return flow.to(problem.device, problem.dtype)


def broad_origin(problem: Problem) -> Start | None:
    """A steady run need not follow a point's spreading, which is slow without an affine layer."""
    start, settings = problem.dynamics.start, problem.settings
    has_intervals = problem.domain.walls or problem.dynamics.boundaries.having("jump", "bend")
    if not (settings.steady and start.points and has_intervals and settings.follows_boundaries):
        return None
    centre = problem.domain.centre(start.draw(1024, 0))
    return origin_near(problem, centre, problem.dynamics.natural_variance(centre).sqrt() / 4)


def origin_near(problem: Problem, centre: Tensor, widths: Tensor) -> Start:
    domain = problem.domain
    return resolve_start(Gaussian(domain.wrap(centre.cpu().double()), widths.cpu() ** 2), domain)
