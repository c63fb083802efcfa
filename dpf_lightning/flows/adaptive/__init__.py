"""The default family: an affine layer, over a shape layer that can grow."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...coordinates.basis import Basis
from ...coordinates.domain import Axes
from ...coordinates.intervals import Span
from ...errors import InputError
from ...sampling import CPU
from ...systems.initial import Start
from ...systems.protocol import just_after
from ...systems.tilt import TiltedOperator
from ..affine import AffineLayer, stored_affine
from ..context import FlowContext, Residual
from .axes import collective_modes, independent_components, normal_modes
from .fitting import fit_shape, match_factors, match_logarithm
from .flow import AdaptiveFlow
from .spans import chosen_spans

# With a shape, F is sampled and factorised whole, which costs the cube of this many weights.
_SHAPED_SIZE = 2000
# For each piece of an interval.
_FIRST_FUNCTIONS = 12


def start(context: FlowContext, residual: Residual) -> AdaptiveFlow:
    """A flow at the initial density. Its axes and covariance follow from measured residuals."""
    settings, operator = context.settings.flow, context.operator
    assert operator is not None
    initial = context.origin or operator.dynamics.start
    if context.settings.follows_faces and (found := interval_flow(context, initial)):
        return found
    lines = len(context.domain.unbounded)
    size = lines * (lines + 3) // 2
    samples = None if initial.normal is not None else initial.core.samples
    grows = settings.kind == "auto"
    is_full = settings.kind == "affine" or (grows and size <= context.dense_size)
    affine = _initial_affine(operator, initial, None if is_full else settings.rank)

    def shaped_residual(layer: AffineLayer) -> float:
        flow = AdaptiveFlow(copy.deepcopy(layer))
        flow.shape.adopt(flow.layout.grown("own") or flow.layout)
        return residual(flow)

    # Couplings can imitate a turn of the plane, but not of more coordinates.
    if grows and is_full and lines > 2 and residual(AdaptiveFlow(copy.deepcopy(affine))) > 1e-3:
        if size + 4 * lines > _SHAPED_SIZE:
            affine = _initial_affine(operator, initial, settings.rank)
        else:
            turned = normal_modes(operator, affine, just_after(0.0))
            affine = turned if shaped_residual(turned) < 0.8 * shaped_residual(affine) else affine
    if samples is None or not grows:
        return AdaptiveFlow(affine, grows=grows)
    flow = AdaptiveFlow(independent_components(affine, samples) if affine.modes is None else affine)
    fit_shape(flow, initial.core, settings.max_parameters, context.settings.seed)
    return flow


def restore(stored: dict[str, Any], context: FlowContext) -> AdaptiveFlow:
    spans = [Span.restored(span) for span in stored["structure"].get("spans", ())]
    affine = stored_affine(stored["tensors"], context.domain.with_spans(spans))
    flow = AdaptiveFlow(affine, grows=context.settings.flow.kind == "auto")
    flow.restructure(stored["structure"])
    return flow


def interval_flow(context: FlowContext, initial: Start) -> AdaptiveFlow | None:
    """A flow with intervals, if the system has faces, or if only they can hold its start."""
    domain, settings = context.domain, context.settings
    assert context.operator is not None
    is_exotic = domain.dim == 1 and initial.normal is None and initial.log_prob is not None
    if not (
        context.operator.dynamics.faces or is_exotic or (domain.bounded and initial.normal is None)
    ):
        return None
    x = initial.draw(4096, 0)
    spans = chosen_spans(context, x)
    # A deep well's flanks are polynomials, which a saturating basis is not.
    is_optional = not spans and is_exotic and not domain.bounded and _has_steep_flanks(initial, x)
    if not (spans := chosen_spans(context, x, insist=True) if is_optional else spans):
        return None
    axes = domain.with_spans(spans)
    flow = AdaptiveFlow(AffineLayer(axes, *_mean_and_axes(initial, axes.unbounded, is_full=True)))
    # A start seldom meets a wall's condition, and the layer that forms there needs terms at once.
    count = _FIRST_FUNCTIONS * max(len(span.edges) - 1 for span in spans)
    while flow.layout.count < count and (larger := flow.layout.grown("own")):
        flow.shape.adopt(larger)
    is_broad = all(30 * span.width > np.ptp(span.edges) for span in spans)
    for _ in range(3 * (axes.dim == 2 and is_broad)):
        flow.shape.adopt(flow.layout.grown("pair") or flow.layout)
    if match_factors(flow, initial) or match_logarithm(flow, initial):
        return flow
    if is_optional:
        return None
    fit_shape(flow, initial.core, settings.flow.max_parameters, settings.seed)
    return flow


def _has_steep_flanks(initial: Start, x: Tensor) -> bool:
    """Whether ln ρ, smooth and finite, falls much faster than a parabola six widths out."""
    assert initial.log_prob is not None
    peak, flanks = (
        initial.log_prob(x).max(),
        initial.log_prob(x.mean() + 6 * x.std() * x.new_tensor([[-1], [1]])),
    )
    return bool(flanks.isfinite().all() and (peak - flanks).max() > 100)


def _mean_and_axes(initial: Start, lines: list[int], is_full: bool) -> tuple[Tensor, Tensor]:
    """The start's mean on some coordinates, and the map that makes its covariance one."""
    if not lines:
        return torch.zeros(2, 0, dtype=torch.float64, device=CPU).unbind()  # type: ignore[return-value]
    if initial.normal is not None:
        rows = [initial.domain.unbounded.index(axis) for axis in lines]
        mean, cov = (part[rows] for part in initial.normal)
        cov = cov if cov.ndim == 1 else cov[:, rows]
    elif initial.factors is not None:
        mean, cov = (part[lines] for part in initial.factors)
    else:
        assert initial.core.samples is not None
        samples = initial.core.samples[:, lines]
        mean = samples.mean(0)
        centred = samples - mean
        cov = centred.T @ centred / len(samples) if is_full else centred.square().mean(0)
    if cov.ndim == 1:
        return mean, cov.rsqrt()
    root, failed = torch.linalg.cholesky_ex(cov)
    if failed:
        raise InputError("initial samples lie in a plane; a flow needs spread in every direction")
    return mean, torch.linalg.inv(root)


def _initial_affine(operator: TiltedOperator, initial: Start, rank: int | None) -> AffineLayer:
    """A layer with the start's mean and covariance; low-rank if given a `rank`."""
    domain = operator.dynamics.domain
    mean, axes = _mean_and_axes(initial, domain.unbounded, is_full=rank is None)
    if rank is None:
        return AffineLayer(domain, mean, axes)
    diagonal = AffineLayer(domain, mean, axes, mean.new_zeros(len(mean), 0))
    return collective_modes(operator, diagonal, just_after(0.0), rank)
