"""The reaction coordinates of routes: the few directions in which they move, or are pulled."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..model.derivatives import gradient
from ..runtime.sampling import randn_like, random_stream
from .weight import PathWeight

_MOST_LINES, _MOST_ANGLES = 5, 3
# Up to so many coordinates all are taken. Beyond that many, no matrix of pairs is formed.
_FEW, _DENSE_DIM = 3, 128
# A direction counts if the routes cover so many of their clones' widths in it.
_EXTENT = 2.0
_POINTS = 24


class Coordinates(NamedTuple):
    """y = axes x. An angle has its period."""

    axes: Tensor
    periods: list[float | None]


def reaction_coordinates(
    weight: PathWeight, ways: Tensor, pulls: Tensor, x: Tensor, t: float
) -> Coordinates | None:
    """For the routes' knots and pulls, and points x around them. None if they turn many angles."""
    domain, ways, are_turned = weight.domain, torch.cat([ways, weight.centre[None]]), []
    if domain.bounded:
        waves = domain.waves(ways).unflatten(1, (2, -1))
        are_turned = ((waves - waves[:1]).norm(dim=1).amax(0) > 0.7).tolist()
    angles = [axis for axis, is_turned in zip(domain.bounded, are_turned, strict=True) if is_turned]
    angles = domain.bounded if domain.dim <= _FEW else angles
    if len(angles) > _MOST_ANGLES:
        return None
    axes = x.new_zeros(len(angles), domain.dim)
    axes[range(len(angles)), angles] = 1
    lines = _lines(weight, ways, pulls, x, t, not angles) if domain.unbounded else axes[:0]
    periods = [domain.periods[axis] for axis in angles] + [None] * len(lines)
    return Coordinates(torch.cat([axes, lines]), periods) if periods else None


def _lines(
    weight: PathWeight, ways: Tensor, pulls: Tensor, x: Tensor, t: float, is_needed: bool
) -> Tensor:
    """Where the noise is white, independent modes are orthogonal. Each switch is then one axis."""
    lines, dim = weight.domain.unbounded, weight.domain.dim
    root = weight.noise_root(lines)
    rate = float(weight.spread(ways[None], [t], random_stream("axes"))[1].quantile(0.25))
    ways = root.solve((ways - ways.mean(0))[:, lines]) * rate**0.5
    ways = torch.cat([ways, root.times(pulls[:, lines]) / rate**0.5])

    def extents(axes: Tensor) -> Tensor:
        along = ways @ axes.T
        return along.amax(0) - along.amin(0)

    found = ways[:0]
    if len(lines) <= _DENSE_DIM:
        found = _nonlinear_axes(weight, x, root.matrix, t)
        found = found if dim <= _FEW else found[extents(found) > _EXTENT]
        found = found[:0] if len(found) > _MOST_LINES else found
    sizes, others = torch.linalg.svd(ways - ways @ found.T @ found, full_matrices=False)[1:]
    is_wanted = (extents(others) > _EXTENT) & (sizes > 1e-6 * ways.norm())
    is_wanted[0] |= is_needed and not len(found)
    found = torch.cat([found, others[is_wanted]])[: min(_MOST_LINES, len(lines))]
    axes = x.new_zeros(len(found), dim)
    axes[:, lines] = root.solve(found)
    return axes / axes.norm(dim=1, keepdim=True)


def _nonlinear_axes(weight: PathWeight, points: Tensor, root: Tensor, t: float) -> Tensor:
    """As rows: the directions in which the Hessians of the drift and of the density change."""
    dynamics, lines, stream = weight.dynamics, weight.domain.unbounded, random_stream("axes")
    points = points[torch.randint(len(points), (_POINTS,), generator=stream, device=points.device)]
    steps = points.new_zeros(len(lines), weight.domain.dim)
    steps[:, lines] = root * (size := 0.1 / (root / weight.widths[lines]).abs().max())
    mix = randn_like(weight.widths, stream) / weight.widths
    with torch.enable_grad():
        x = (points[:, None] + torch.cat([steps, -steps])).requires_grad_()
        total = weight.at(dynamics.drift, x, [t]) @ mix
        if dynamics.density is not None:
            total = total + weight.lam * weight.at(dynamics.density, x, [t])
        slopes = gradient(total, x)[..., lines].nan_to_num(0.0, 0.0, 0.0) @ root
    hessians = torch.sub(*slopes.chunk(2, 1)) / size
    changes = (hessians - hessians.mean(0)).flatten(0, 1)
    sizes, axes = torch.linalg.eigh(changes.T @ changes)
    is_wanted = (sizes > 1e-12 * hessians.square().sum()) | (weight.domain.dim <= _FEW)
    return axes.T[is_wanted].flip(0)
