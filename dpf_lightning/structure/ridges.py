"""The combinations of coordinates, such as a bond's length, on which a force depends."""

from collections import defaultdict

import torch
from torch import Tensor

from ..model.derivatives import VectorField, gradient
from ..model.dynamics import Dynamics

Pair = tuple[int, int]
# (i, j, class, a, b, c) for s = a y_i + b y_j + c, where y is the offset from the start's middle.
# In the start, s has mean zero and variance one. It is the stiffer where it is negative.
Ridge = tuple[int, int, int, float, float, float]
# With more classes than this, units for each would be too many weights.
_MOST_CLASSES = 32


def find_ridges(
    dynamics: Dynamics, fields: VectorField, sites: list[int], bonds: dict[Pair, int]
) -> list[Ridge]:
    """None if all bonds are linear. `sites` and `bonds` hold the classes."""
    lines, x = set(dynamics.domain.unbounded), dynamics.start.draw(256, 6)
    alike_bonds, alike_sites = (
        defaultdict[int, list[Pair]](list),
        defaultdict[int, list[Pair]](list),
    )
    for (i, j), kind in bonds.items():
        alike_bonds[kind] += [(i, j)] * (kind <= bonds[j, i] and {i, j} <= lines)
    for axis in sorted(lines):
        alike_sites[sites[axis]].append((axis, axis))
    if len(alike_bonds) + len(alike_sites) > 2 * _MOST_CLASSES:
        return []
    families = []
    for pairs in filter(None, alike_bonds.values()):
        changes = _stiffness_changes(fields, x, *pairs[0])[:, pairs[0]]
        _, sizes, directions = torch.linalg.svd(changes, full_matrices=False)
        for direction in directions[sizes > 1e-6 * sizes[0] + 1e-12]:
            families.append((pairs, _softening(direction, changes)))
    for pairs in alike_sites.values() if families else ():
        # A site has a force of its own if its stiffness changes when all move together.
        changes = _stiffness_changes(fields, x, *pairs[0])
        if changes.sum(1).abs().max() > 1e-6 * changes.abs().max():
            families.append(
                (pairs, _softening(x.new_tensor([1.0, 0.0]), changes.sum(1, True).expand(-1, 2)))
            )
    ridges: list[Ridge] = []
    for kind, (pairs, direction) in enumerate(families):
        values, middles = x[:, pairs] @ direction, dynamics.start.middle[None][:, pairs] @ direction
        a, b = (direction / values.std()).tolist()
        offsets = ((middles[0] - values.mean()) / values.std()).tolist()
        ridges += [(i, j, kind, a, b, c) for (i, j), c in zip(pairs, offsets, strict=True)]
    return ridges


def _softening(direction: Tensor, changes: Tensor) -> Tensor:
    return -direction if (changes @ direction).sum() > 0 else direction


def _stiffness_changes(fields: VectorField, x: Tensor, i: int, j: int) -> Tensor:
    """The gradient of the square of ∂field_i/∂x_j, at a few points."""
    with torch.enable_grad():
        points = x[:16].clone().requires_grad_()
        stiffness = gradient(fields(points)[:, i], points, graph=True)[:, j]
        return gradient(stiffness**2, points).nan_to_num(0.0, 0.0, 0.0)
