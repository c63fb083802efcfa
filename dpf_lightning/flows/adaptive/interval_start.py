"""The flow at the initial density, where some coordinates are intervals."""

import numpy as np
from torch import Tensor

from ...systems.initial import Start
from ..affine import AffineLayer
from ..context import FlowContext
from .axes import mean_and_axes
from .fitting import fit_shape, match_factors, match_logarithm
from .flow import AdaptiveFlow
from .spans import chosen_spans

# For each piece of an interval.
_FIRST_FUNCTIONS = 12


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
    flow = AdaptiveFlow(AffineLayer(axes, *mean_and_axes(initial, axes.unbounded, is_full=True)))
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
