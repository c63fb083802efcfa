"""Choosing the flow with which a run begins. Every choice follows from measured residuals."""

import copy
import math

import torch

from ..accuracy.goals import Goals
from ..errors import NumericalError
from ..flows.adaptive import AdaptiveFlow
from ..flows.affine import AffineLayer
from ..flows.axes import independent_components, normal_modes
from ..flows.building import initial_affine, neural_flow
from ..flows.density import Density
from ..flows.fitting import fit_shape, pretrain
from ..problem import Problem
from ..reduction import Reduction
from ..systems.calling import full_precision
from ..systems.protocol import just_after
from .projector import Projector

# A full covariance costs O(dim³) a step if the density stays Gaussian, and O(dim⁶) if not.
FULL_GAUSSIAN_LINES = 160
FULL_SHAPED_LINES = 56


@torch.no_grad()
@full_precision()
def starting_flow(problem: Problem, full_lines: int = FULL_GAUSSIAN_LINES) -> Density:
    """A flow at the initial density. It is chosen in float64 on the CPU, alike on every rank."""
    settings, start = problem.settings, problem.dynamics.start
    flow: Density
    if settings.flow.kind in ("auto", "affine", "low_rank"):
        flow = _adaptive_flow(problem, full_lines).to(problem.device, problem.dtype)
    else:
        flow = neural_flow(settings.flow, problem.dynamics.domain, settings.seed, problem.model)
        flow.to(problem.device, problem.dtype)
        pretrain(flow, start, settings.flow.pretrain_steps, settings.seed)
    for tensor in flow.state_dict().values():
        tensor.copy_(problem.reduction.from_first(tensor))
    return flow


def _adaptive_flow(problem: Problem, full_lines: int) -> AdaptiveFlow:
    settings, start, operator = problem.settings, problem.dynamics.start, problem.operator
    kind, lines = settings.flow.kind, len(problem.dynamics.domain.lines)
    samples = None if start.normal is not None else start.core.samples
    full = kind == "affine" or (kind == "auto" and lines <= full_lines)
    affine = initial_affine(operator, samples, None if full else settings.flow.rank)
    if kind == "auto" and full and lines > 2:
        goal = Goals(settings.tolerance, affine.domain.dim).residual
        if _residual(problem, affine, shaped=False) > goal * 1e-3:
            if lines > FULL_SHAPED_LINES:
                affine = initial_affine(operator, samples, settings.flow.rank)
            else:
                rotated = normal_modes(operator, affine, just_after(0.0))
                if _residual(problem, rotated, True) < 0.8 * _residual(problem, affine, True):
                    affine = rotated
    if samples is None or kind != "auto":
        return AdaptiveFlow(affine)
    flow = AdaptiveFlow(independent_components(affine, samples) if affine.modes is None else affine)
    fit_shape(flow, start.core, samples, settings.flow.max_parameters, settings.seed)
    return flow


def _residual(problem: Problem, affine: AffineLayer, shaped: bool) -> float:
    flow = AdaptiveFlow(copy.deepcopy(affine))
    if shaped:
        flow.shape.adopt(flow.layout.grown("own") or flow.layout)
    try:
        projector = Projector(flow, problem.operator, problem.settings, Reduction())
        return projector(flow.vector(), just_after(0.0), 0).residual or 0.0
    except NumericalError:
        return math.inf
