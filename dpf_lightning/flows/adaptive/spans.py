"""Choosing the coordinates that a flow treats as intervals, and their ranges."""

from dataclasses import replace

import torch
from torch import Tensor

from ...coordinates.faces import Face, Faces
from ...coordinates.intervals import Span
from ...population import Cloning, Population, fastest_rate
from ...systems.protocol import just_after
from ...systems.tilt import TiltedOperator
from ..context import FlowContext

_CLONES, _ROUNDS, _STEPS = 512, 50, 4
# A range is this many times what the farthest clone reached: about eight widths of a Gaussian.
_ROOM = 2.2
# A face this many ranges out is still taken in.
_STRETCH = 1.6
# A circle's waves cannot form a start that is narrower than this share of its period.
_NARROW = 0.02


def chosen_spans(context: FlowContext, x: Tensor, insist: bool = False) -> list[Span]:
    """Those with a wall, a bend within reach, or on a circle a narrow start, of samples x.

    To `insist` takes every line.
    """
    operator, settings, spans = context.operator, context.settings, []
    assert operator is not None
    dynamics, t_end = operator.dynamics, None if settings.steady else settings.t_end
    domain, faces = dynamics.domain, dynamics.faces
    centres = domain.centre(x)
    halves = x.new_tensor([(period or 0.0) / 2 for period in domain.periods])
    widths = (x - centres).where(halves == 0, (x - centres + halves) % (2 * halves) - halves)
    widths = widths.std(0)
    needs_range = [
        *domain.walls.axes,
        *faces.having("jump", "bend").axes,
        *domain.unbounded * insist,
    ]
    if any(domain.periods[axis] is None for axis in needs_range):
        lows, highs = _visited(operator, t_end, context.widening, x)
    for axis, period in enumerate(domain.periods):
        own = Faces(face for face in faces if face.axis == axis)
        centre, width = float(centres[axis]), float(widths[axis])
        if period and (own or width < _NARROW * period):
            spans.append(
                _turn(own or [Face(axis, centre + period / 2, "bend")], centre, width, period)
            )
        elif axis in needs_range:
            kept = _between_ends(axis, own, float(lows[axis]), float(highs[axis]))
            if axis in domain.walls.axes or own.having("jump") or len(kept) > 2 or insist:
                spans.append(Span(kept, centre, width))
    return spans


def _turn(faces: list[Face] | Faces, centre: float, width: float, period: float) -> Span:
    ordered = sorted(faces, key=lambda face: face.position)
    first = ordered[0].position
    sized = tuple(replace(face, length=period) for face in ordered)
    return Span(sized, first + (centre - first) % period, width, period)


def _between_ends(axis: int, faces: Faces, low: float, high: float) -> tuple[Face, ...]:
    """The faces near a range, in order, with an open end wherever no wall is."""
    middle, half = (low + high) / 2, (high - low) / 2
    near = [face for face in faces if abs(face.position - middle) < _STRETCH * half]
    bends = [face.position for face in near if not face.inward]
    # Beyond a bend the density needs room to fall off.
    ends = {
        1: min([low, *(x - half / 2 for x in bends)]),
        -1: max([high, *(x + half / 2 for x in bends)]),
    }
    for inward, end in ends.items():
        walls = [wall for wall in faces if wall.inward == inward]
        if walls and walls[0] not in near and inward * (walls[0].position - end) > -half / 4:
            near += walls
        elif not any(face.inward == inward for face in near):
            near.append(Face(axis, end, "open", inward))
    low, high = (next(face.position for face in near if face.inward == side) for side in (1, -1))
    kept = [
        face for face in near if face.inward or low + half / 1e4 < face.position < high - half / 1e4
    ]
    return tuple(
        replace(face, length=half) for face in sorted(kept, key=lambda face: face.position)
    )


def _visited(
    operator: TiltedOperator, t_end: float | None, widening: float, x: Tensor
) -> tuple[Tensor, Tensor]:
    """The box that holds a small population of clones at all times, with room to spare."""
    clones, t = Population(Cloning(operator, just_after(0.0)), x[None, :_CLONES], 0), 0.0
    lows, highs = [], []
    for _ in range(_ROUNDS):
        rate = max(fastest_rate(clones.motion, clones.x[::4]), float(clones.weight_rate.std()))
        dt = min(0.4 / max(rate, 1e-30), (t_end or torch.inf) / 64)
        for _ in range(_STEPS):
            middle = clones.x.median(0).values
            lows.append(middle.lerp(clones.x.amin(0), _ROOM * widening))
            highs.append(middle.lerp(clones.x.amax(0), _ROOM * widening))
            t += dt
            clones.step(Cloning(operator, min(t, t_end or t)), dt)
        if t >= (t_end or torch.inf) or not clones.x.isfinite().all():
            break
    # The very farthest of many steps would be a fluke.
    low, high = torch.stack(lows).nan_to_num(0.0), torch.stack(highs).nan_to_num(0.0)
    return low.quantile(0.05, 0).minimum(low[0]), high.quantile(0.95, 0).maximum(high[0])
