"""The reaction coordinates of routes: the few directions in which they move, or are pulled."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..model.derivatives import gradient
from ..runtime.sampling import randn_like, random_stream
from .weight import PathWeight, Top

_MOST_LINES, _MOST_ANGLES = 5, 3
# Up to so many coordinates all are taken. Beyond that many, no matrix of pairs is formed.
_FEW, _DENSE_DIM = 3, 128
# A direction counts if the routes cover so many of their clones' widths in it.
_EXTENT = 2.0
_POINTS = 48
# The chord by which a route must turn an angle.
_TURNED = 0.7
# Of how the Hessians change: the most that may tie two independent switches together.
_TIED = 1e-3


class Coordinates(NamedTuple):
    """y = axes x. An angle has its period.

    The rows of `switches` move x along one y each, for those on which the others do not act.
    """

    axes: Tensor
    periods: list[float | None]
    switches: Tensor


def reaction_coordinates(weight: PathWeight, tops: list[Top], t: float) -> Coordinates | None:
    """With the protocol as it stands at time t. None if the tops turn many angles."""
    domain, angles = weight.domain, weight.domain.bounded
    ways = torch.cat([*(top.x for top in tops), weight.centre[None]])
    if angles and domain.dim > _FEW:
        waves = domain.waves(ways).unflatten(1, (2, -1))
        are_turned = (waves - waves[:1]).norm(dim=1).amax(0) > _TURNED
        angles = [axis for axis, is_turned in zip(angles, are_turned, strict=True) if is_turned]
    if len(angles) > _MOST_ANGLES:
        return None
    axes = ways.new_zeros(len(angles), domain.dim)
    axes[range(len(angles)), angles] = 1
    lines = switches = axes[:0]
    if domain.unbounded:
        pulls = torch.cat([top.pull for top in tops])
        lines, switches = _lines(weight, ways, pulls, t, is_needed=not angles)
    periods = [None] * len(lines) + [domain.periods[axis] for axis in angles]
    return Coordinates(torch.cat([lines, axes]), periods, switches) if periods else None


def _lines(
    weight: PathWeight, ways: Tensor, pulls: Tensor, t: float, is_needed: bool
) -> tuple[Tensor, Tensor]:
    """Where the noise is white, independent modes are orthogonal. Each switch is then one axis."""
    lines, dim = weight.domain.unbounded, weight.domain.dim
    root, stream = weight.noise_root(lines), random_stream("axes")
    offsets, rates = weight.spread(ways.expand(2, -1, -1), [t], stream)
    x, unit = (ways + offsets).flatten(0, 1), float(rates.quantile(0.25)) ** 0.5
    ways = root.solve((ways - ways.mean(0))[:, lines]) * unit
    ways = torch.cat([ways, root.times(pulls[:, lines]) / unit])

    def are_long(axes: Tensor) -> Tensor:
        along = ways @ axes.T
        return along.amax(0) - along.amin(0) > _EXTENT

    found, count = ways[:0], 0
    if len(lines) <= _DENSE_DIM:
        changes, least = _changes_of_curvature(weight, x, root.matrix, t)
        sizes, found = torch.linalg.eigh(changes.flatten(0, 1).T @ changes.flatten(0, 1))
        is_bent = sizes > least
        found = found.T[(is_bent & are_long(found.T)) | (dim <= _FEW)].flip(0)
        found = found[:0] if len(found) > _MOST_LINES else found
        own = (found @ changes @ found.T).square().sum(0)
        is_free = bool((own.triu(1) <= _TIED * own.diagonal().outer(own.diagonal()).sqrt()).all())
        count = len(found) * (is_free and bool(is_bent.any()))
    sizes, others = torch.linalg.svd(ways - ways @ found.T @ found, full_matrices=False)[1:]
    is_wanted = are_long(others) & (sizes > 1e-6 * ways.norm())
    is_wanted[0] |= is_needed and not len(found)
    found = torch.cat([found, others[is_wanted]])[: min(_MOST_LINES, len(lines))]
    axes, steps = x.new_zeros(2, len(found), dim)
    axes[:, lines], steps[:, lines] = root.solve(found), root.times(found)
    norms = axes.norm(dim=1, keepdim=True)
    return axes / norms, (steps * norms)[:count]


def _changes_of_curvature(
    weight: PathWeight, points: Tensor, root: Tensor, t: float
) -> tuple[Tensor, Tensor]:
    """Hessians of the drift and the density at some points, less their mean; and their rounding."""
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
    return hessians - hessians.mean(0), 1e-12 * hessians.square().sum()
