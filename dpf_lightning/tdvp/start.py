"""The flow with which a run begins."""

import logging
import math
from dataclasses import replace

import torch
from torch import Tensor

from ..accuracy.goals import Goals
from ..errors import NumericalError
from ..flows.building import flow_state, new_flow, restored_flow
from ..flows.context import FlowContext
from ..flows.density import Density
from ..problem import Problem
from ..reduction import Reduction
from ..systems.calling import full_precision
from ..systems.initial import Gaussian, Start, resolve_start
from ..systems.protocol import just_after
from .projector import Projector
from .steady import Settling
from .stepper import SETTLING_STEPS, Policy, Stepper, StepState, is_hopeless

logger = logging.getLogger(__name__)


@torch.no_grad()
@full_precision()
def starting_flow(
    problem: Problem,
    dense_size: int | None = None,
    widening: float = 1.0,
    origin: Start | None = None,
) -> Density:
    """A flow at the initial density, alike on every rank. `FlowContext` explains the options."""

    def residual(flow: Density) -> float:
        projector = Projector(flow, problem.operator, problem.settings, Reduction())
        try:
            found = projector(flow.vector(), just_after(0.0), 0).residual or 0.0
        except NumericalError:
            return math.inf
        return found / Goals.of(problem, flow).residual

    def made(context: FlowContext) -> Density:
        flow, reduction = new_flow(context, residual), problem.reduction
        if reduction.size > 1:
            stored = reduction.first(flow_state(flow.cpu()))
            flow = restored_flow(stored, context) if reduction.rank else flow
        return flow.to(problem.device, problem.dtype)

    context = problem.flow_context
    context = replace(
        context, dense_size=dense_size or context.dense_size, widening=widening, origin=origin
    )
    dim, flow_settings = context.domain.dim, problem.settings.flow
    # Where all pairs could be coupled instead, shared weights must first prove themselves.
    has_choice = (
        flow_settings.kind == "auto" and 2 * dim * (dim + 1) <= flow_settings.max_parameters
    )
    if context.interactions and has_choice and not _follows(problem, made(context)):
        context = replace(context, interactions=None)
    if context.interactions and problem.reduction.rank == 0:
        logger.info("structure found: %s", context.interactions)
    return made(context)


def broad_origin(problem: Problem) -> Start | None:
    """A steady run need not follow a point's spreading, which is slow without an affine layer."""
    start, settings = problem.dynamics.start, problem.settings
    has_intervals = problem.domain.walls or problem.dynamics.faces.having("jump", "bend")
    if not (settings.steady and start.points and has_intervals and settings.follows_faces):
        return None
    centre = problem.domain.centre(start.draw(1024, 0))
    return origin_near(problem, centre, problem.dynamics.natural_variance(centre).sqrt() / 4)


def origin_near(problem: Problem, centre: Tensor, widths: Tensor) -> Start:
    domain = problem.domain
    return resolve_start(Gaussian(domain.wrap(centre.cpu().double()), widths.cpu() ** 2), domain)


def _follows(problem: Problem, flow: Density) -> bool:
    """Whether a trial run keeps its residual within reach of the guided particles."""
    settings, stepper, state = problem.settings, Stepper(problem, flow), StepState()
    settling, goals = Settling(), Goals.of(problem, flow)
    while state.steps < SETTLING_STEPS and state.t < (settings.t_end or math.inf):
        try:
            state, step = stepper.step(state, Policy())
        except NumericalError:
            return False
        if is_hopeless(step, state.steps, problem):
            return False
        if settings.steady and settling.is_stationary(step, goals, flow):
            break
    return True
