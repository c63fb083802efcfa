"""The flow at the initial density, where some coordinates are intervals."""

import numpy as np
from torch import Tensor

from ...coordinates.intervals import Span
from ...systems.initial import Start
from ...systems.protocol import just_after
from ...systems.tilt import TiltedOperator
from ..affine import AffineLayer
from ..context import FlowContext
from .axes import mean_and_axes
from .fitting import fit_shape, match_factors, match_logarithm
from .flow import AdaptiveFlow
from .layout import Layout
from .spans import chosen_spans

# A start is broad if its width is at least this share of the range.
_BROAD = 1 / 30


def interval_flow(context: FlowContext, initial: Start) -> AdaptiveFlow | None:
    """A flow with intervals, if the system has faces, or if only they can hold its start."""
    domain, settings = context.domain, context.settings
    assert context.operator is not None
    is_fitted = initial.normal is None
    may_be_steep = is_fitted and domain.periods == (None,) and initial.log_prob is not None
    if not (context.operator.dynamics.faces or may_be_steep or (domain.bounded and is_fitted)):
        return None
    x = initial.draw(4096, 0)
    if spans := chosen_spans(context, x):
        flow = _unfitted(context, initial, spans)
        if not (match_factors(flow, initial) or match_logarithm(flow, initial)):
            fit_shape(flow, initial.core, settings.flow.max_parameters, settings.seed)
        return flow
    # A deep well's flanks are polynomials, which a saturating basis is not.
    if may_be_steep and _has_steep_flanks(initial, context.operator, x):
        flow = _unfitted(context, initial, chosen_spans(context, x, insist=True))
        return flow if match_logarithm(flow, initial) else None
    return None


def _unfitted(context: FlowContext, initial: Start, spans: list[Span]) -> AdaptiveFlow:
    axes = context.domain.with_spans(spans)
    affine = AffineLayer(axes, *mean_and_axes(initial, axes.unbounded, is_full=True))
    # A wall's layer varies along the wall, and in the plane couplings are cheap.
    is_coupled = axes.dim == 2 and all(span.width > _BROAD * np.ptp(span.edges) for span in spans)
    # On one coordinate, terms cost next to nothing.
    moves = ["own"] * (3 if axes.dim == 1 and len(spans[0].edges) <= 4 else 1)
    # Between the walls of a box, a quadrature keeps higher couplings stable.
    moves += ["pair"] * is_coupled * (5 if context.domain.walls.axes == [0, 0, 1, 1] else 3)
    return AdaptiveFlow(affine, Layout(axes, tuple(moves)))


def _has_steep_flanks(initial: Start, operator: TiltedOperator, x: Tensor) -> bool:
    """Whether ln ρ has fallen far below a parabola six widths out, and the drift keeps it so.

    Flanks that nothing holds would give way to a sharp front, which polynomials follow badly.
    """
    assert initial.log_prob is not None
    far, step = x.mean() + 6 * x.std() * x.new_tensor([[-1], [1]]), 1e-3 * x.std()
    flanks = initial.log_prob(far)
    if not (flanks.isfinite().all() and (initial.log_prob(x).max() - flanks).max() > 100):
        return False
    fields = operator.fields(far, just_after(0.0))
    spreading = fields.diffusion.times((initial.log_prob(far + step) - flanks)[:, None] / step)
    return bool((fields.transport / spreading > 0.5).all())
