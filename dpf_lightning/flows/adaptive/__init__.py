"""The default family: an affine layer, over a shape layer that can grow."""

import copy
from typing import Any

from ...coordinates.intervals import Span
from ...model.scans.protocol import just_after
from ...model.starts.initial import Start
from ...model.tilt import TiltedOperator
from ..affine import AffineLayer, stored_affine
from ..context import FlowContext, Residual
from .axes import collective_modes, independent_components, mean_and_axes, normal_modes
from .fitting import fit_shape
from .flow import AdaptiveFlow
from .interval_start import interval_flow

# With a shape, F is sampled and factorised whole, which costs the cube of this many weights.
_SHAPED_SIZE = 2000


def start(context: FlowContext, residual: Residual) -> AdaptiveFlow:
    """A flow at the initial density. Its axes and covariance follow from measured residuals."""
    settings, operator = context.settings.flow, context.operator
    assert operator is not None
    initial = context.origin or operator.dynamics.start
    if context.settings.follows_boundaries and (found := interval_flow(context, initial)):
        return found
    if operator.modes is not None and context.origin is None:
        mean = mean_and_axes(initial, context.domain.unbounded, is_full=False)[0]
        return AdaptiveFlow(
            AffineLayer(context.domain, mean, operator.modes, mean.new_zeros(len(mean), 0))
        )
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


def _initial_affine(operator: TiltedOperator, initial: Start, rank: int | None) -> AffineLayer:
    """A layer with the start's mean and covariance; low-rank if given a `rank`."""
    domain = operator.dynamics.domain
    mean, axes = mean_and_axes(initial, domain.unbounded, is_full=rank is None)
    if rank is None:
        return AffineLayer(domain, mean, axes)
    diagonal = AffineLayer(domain, mean, axes, mean.new_zeros(len(mean), 0))
    return collective_modes(operator, diagonal, just_after(0.0), rank)
