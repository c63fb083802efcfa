"""The flow at the initial density, where some coordinates are intervals."""

import numpy as np
import torch
from torch import Tensor

from ...coordinates.intervals import Span
from ...model.scans.protocol import just_after
from ...model.starts.initial import Start
from ...model.tilt import TiltedOperator
from ..affine import AffineLayer
from ..context import FlowContext
from .axes import mean_and_axes
from .fitting import fit_shape, match_factors, match_logarithm
from .flow import AdaptiveFlow
from .layout import Layout
from .spans import chosen_spans

# A start is broad if its width is at least this share of the range.
_BROAD = 1 / 30
# A start ends where its logarithm has fallen by `_FAINT`: for a Gaussian, 6.3 widths out.
_FAINT, _FAR, _FARTHEST = 20.0, 8.5, 40.0


def interval_flow(context: FlowContext, initial: Start) -> AdaptiveFlow | None:
    """A flow with intervals, if the system has boundaries, or if only they can hold its start."""
    domain, settings = context.domain, context.settings
    assert context.operator is not None
    is_fitted = initial.normal is None
    may_be_steep = is_fitted and domain.periods == (None,) and initial.log_prob is not None
    if not (context.operator.dynamics.boundaries or may_be_steep or (domain.bounded and is_fitted)):
        return None
    x = initial.draw(4096, 0)
    if spans := chosen_spans(context, x):
        flow = _unfitted(context, initial, spans)
        if not (match_factors(flow, initial) or match_logarithm(flow, initial)):
            fit_shape(flow, initial.core, settings.flow.max_parameters, settings.seed)
        return flow
    if not may_be_steep:
        return None
    # A deep well's flanks are polynomials, which a saturating basis is not.
    far = _far_ends(initial, x)
    width = (far - x.mean()).abs().max() / 2 if len(far) else x.std()
    if not _has_steep_flanks(initial, context.operator, x, width):
        return None
    # The range leaves room beyond its points, so these lie short of the ends.
    x = torch.cat([far.lerp(x.mean(), 1 / 3), x])
    flow = _unfitted(context, initial, chosen_spans(context, x, insist=True))
    return flow if match_logarithm(flow, initial) else None


def _far_ends(initial: Start, x: Tensor) -> Tensor:
    """Where (n, 1) a rare well or a shoulder ends, far from the samples x.

    A protocol may move all the weight there.
    """
    assert initial.log_prob is not None
    widths = torch.linspace(-_FARTHEST, _FARTHEST, 601, dtype=x.dtype, device=x.device)
    values = initial.log_prob((x.mean() + x.std() * widths)[:, None]).nan_to_num(-torch.inf)
    ends = widths[values >= values.max() - _FAINT][[0, -1]]
    return (x.mean() + x.std() * ends[(ends.abs() > _FAR) & (ends.abs() < _FARTHEST)])[:, None]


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


def _has_steep_flanks(initial: Start, operator: TiltedOperator, x: Tensor, width: Tensor) -> bool:
    """Whether ln ρ has fallen far below a parabola six widths out, and the drift keeps it so.

    Flanks that nothing holds would give way to a sharp front, which polynomials follow badly.
    """
    assert initial.log_prob is not None
    far, step = x.mean() + 6 * width * x.new_tensor([[-1], [1]]), 1e-3 * width
    flanks = initial.log_prob(far)
    if not (flanks.isfinite().all() and (initial.log_prob(x).max() - flanks).max() > 100):
        return False
    fields = operator.fields(far, just_after(0.0))
    spreading = fields.diffusion.times((initial.log_prob(far + step) - flanks)[:, None] / step)
    return bool((fields.transport / spreading > 0.5).all())
