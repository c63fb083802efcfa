"""Choosing the coordinates that a flow treats as intervals, and their ranges."""

from dataclasses import replace

import torch
from torch import Tensor

from ...coordinates.boundaries import Boundaries, Boundary
from ...coordinates.intervals import Span
from ...model.dynamics import Dynamics
from ...model.scans.protocol import just_after
from ...model.tilt import TiltedOperator
from ...particles.engine import advance
from ...particles.grid import Interval, TimeGrid
from ...particles.motion import Cloning, fastest_rate
from ...particles.plain import PlainClones
from ...particles.population import Particles, Scheme
from ...runtime.sampling import CPU
from ..context import FlowContext

_CLONES, _ROUNDS, _STEPS = 512, 50, 4
# A range is this many times what the farthest clone reached: about eight widths of a Gaussian.
_ROOM = 2.2
# A boundary this many half ranges from the middle is still taken in.
_STRETCH = 1.6
# A circle's waves cannot form a start that is narrower than this share of its period.
_NARROW = 0.02
_FEW_DIMENSIONS = 7
# A cloud that has grown by this factor is not waited for: it may never come to rest.
_MOST_SPREADING = 30.0


def chosen_spans(context: FlowContext, x: Tensor, insist: bool = False) -> list[Span]:
    """Those with a wall, a bend within reach, or on a circle a narrow start, of samples x.

    To `insist` takes every line.
    """
    operator, settings, spans = context.operator, context.settings, []
    assert operator is not None
    dynamics, t_end = operator.dynamics, None if settings.steady else settings.t_end
    domain, boundaries = dynamics.domain, dynamics.boundaries
    needed = {boundary.axis for boundary in boundaries if _needs_interval(boundary, dynamics, x)}
    needed |= set(domain.unbounded * insist)
    ranged = (needed | set(boundaries.having("bend").axes)) & set(domain.unbounded)
    # An interval cannot share in the affine layer's correlations, which many lines need more.
    if not needed and domain.dim > _FEW_DIMENSIONS and 2 * len(ranged) < domain.dim:
        ranged = set()
    if ranged:
        lows, highs = _visited(operator, t_end, context.widening, x)
    for axis, (period, centre) in enumerate(
        zip(domain.periods, domain.centre(x).tolist(), strict=True)
    ):
        own, offsets = (
            Boundaries(boundary for boundary in boundaries if boundary.axis == axis),
            x[:, axis] - centre,
        )
        width = float(((offsets + period / 2) % period if period else offsets).std())
        if period and (own or width < _NARROW * period):
            seams = own or Boundaries([Boundary(axis, centre + period / 2, "bend")])
            spans.append(_turn(seams, centre, width, period))
        elif axis in ranged:
            kept = _between_ends(axis, own, float(lows[axis]), float(highs[axis]))
            if axis in needed or len(kept) > 2:
                spans.append(Span(kept, centre, width))
    return spans


def _needs_interval(boundary: Boundary, dynamics: Dynamics, x: Tensor) -> bool:
    """An undeclared end at which the drift dies out too is never approached, and a line serves."""
    if boundary.role != "natural" or boundary.axis in dynamics.domain.walls.axes:
        return boundary.role != "bend"
    on_end = x[:8].index_fill(1, torch.tensor(boundary.axis, device=CPU), boundary.position)
    there, usual = (
        dynamics.drift(at, just_after(0.0))[:, boundary.axis].abs().max() for at in (on_end, x)
    )
    return bool(there > 1e-6 * usual)


def _turn(boundaries: Boundaries, centre: float, width: float, period: float) -> Span:
    ordered = sorted(boundaries, key=lambda boundary: boundary.position)
    first = ordered[0].position
    sized = tuple(replace(boundary, length=period) for boundary in ordered)
    return Span(sized, first + (centre - first) % period, width, period)


def _between_ends(
    axis: int, boundaries: Boundaries, low: float, high: float
) -> tuple[Boundary, ...]:
    """The boundaries near a range, in order, with an open end wherever no wall is."""
    middle, half = (low + high) / 2, (high - low) / 2
    bends = [boundary.position for boundary in boundaries if not boundary.inward]
    bends = [x for x in bends if abs(x - middle) < _STRETCH * half]
    ends = []
    for inward, reached in ((1, low), (-1, high)):
        # Beyond a bend the density needs room to fall off.
        depth = min([inward * reached, *(inward * x - half / 2 for x in bends)])
        near = [wall for wall in boundaries if wall.inward == inward]
        near = [wall for wall in near if inward * wall.position > depth - (_STRETCH - 1) * half]
        ends.append(near[0] if near else Boundary(axis, inward * depth, "open", inward))
    low, high = ends[0].position + half / 1e4, ends[1].position - half / 1e4
    inner = sorted(
        (
            boundary
            for boundary in boundaries
            if not boundary.inward and low < boundary.position < high
        ),
        key=lambda boundary: boundary.position,
    )
    return tuple(replace(boundary, length=half) for boundary in (ends[0], *inner, ends[1]))


def _visited(
    operator: TiltedOperator, t_end: float | None, widening: float, x: Tensor
) -> tuple[Tensor, Tensor]:
    """The box that holds a small population of clones at all times, with room to spare."""
    # A stiff wall that few clones touch does not set the step, and must not throw them far.
    motion, t = Cloning(operator, just_after(0.0)), 0.0
    clones = Particles(motion, x[None, :_CLONES], 0, scheme=Scheme(widths=1.0))
    lows, highs, domain = [], [], operator.dynamics.domain
    natural = operator.dynamics.natural_variance(domain.centre(x)).sqrt()
    widest = _MOST_SPREADING * natural.maximum(x.std(0))
    for _ in range(_ROUNDS):
        rate = max(fastest_rate(clones.motion, clones.x[::4]), float(clones.weight_rate.std()))
        dt = min(0.4 / max(rate, 1e-30), (t_end or torch.inf) / 64)
        for _ in range(_STEPS):
            middle = clones.x.median(0).values
            lows.append(middle.lerp(clones.x.amin(0), _ROOM * widening))
            highs.append(middle.lerp(clones.x.amax(0), _ROOM * widening))
            t += dt
            model = PlainClones(operator, held=min(t, t_end or t))
            advance(clones, model, TimeGrid.even(Interval(0.0, dt), 1))
        has_spread = t_end is None and (domain.scale(clones.x) > widest).any()
        if t >= (t_end or torch.inf) or has_spread or not clones.x.isfinite().all():
            break
    # The very farthest of many steps would be a fluke.
    low, high = torch.stack(lows).nan_to_num(0.0), torch.stack(highs).nan_to_num(0.0)
    return low.quantile(0.05, 0).minimum(low[0]), high.quantile(0.95, 0).maximum(high[0])
