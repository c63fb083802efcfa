"""The flow with which a run begins."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...accuracy.goals import Goals
from ...errors import NumericalError
from ...flows.building import flow_state, new_flow, restored_flow
from ...flows.density import Density
from ...model.calling import full_precision
from ...model.scans.protocol import just_after
from ...model.starts.initial import Gaussian, Start, resolve_start
from ...problem import Problem
from ...runtime.reduction import Reduction
from .projector import Projector

_NARROWING = 0.8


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
    # Shared weights begin only from the system's own start.
    is_unshared = shares is False or (origin is not None and problem.settings.flow.kind == "auto")
    context = replace(context, interactions=None) if is_unshared else context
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


def origin_of(problem: Problem, cloud: Tensor) -> list[list[float]]:
    """The arguments of `origin_near`, a little narrower than a cloud (n, dim)."""
    domain = problem.domain
    centre, widths = domain.centre(cloud), domain.scale(cloud) * _NARROWING
    if domain.bounded or domain.walls or len(cloud) < 2 * domain.dim:
        return [centre.tolist(), widths.tolist()]
    cov = cloud.T.cov().view(domain.dim, -1) * _NARROWING**2
    return [centre.tolist(), *torch.linalg.cholesky(cov + 1e-3 * cov.diagonal().diag()).tolist()]


def origin_near(problem: Problem, centre: Tensor, *root: Tensor) -> Start:
    """A Gaussian, from one row of widths or from all rows of its covariance's root."""
    domain, rows = problem.domain, torch.stack(root).cpu()
    cov = rows[0] ** 2 if len(rows) == 1 else rows @ rows.T
    return resolve_start(Gaussian(domain.wrap(centre.cpu().double()), cov), domain)
