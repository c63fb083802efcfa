"""Terms for bonds and sites whose energy is no polynomial: one layer of units, as clones have.

Each is a function of one `Ridge` s, such as a bond's length: s, s², or a unit ln(1 + e^(k(s - c))).
"""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ...coordinates.domain import Domain
from ...structure.interactions import Interactions
from .terms import Points, Terms

# The units (k, c) at each level, in the start's widths. Those far out on the stiff side rise as
# exponentials over the density, as a steep wall does, but only linearly beyond it.
_WALLS = tuple((-k, -7.0) for k in (0.5, 1.0, 1.5))
_UNITS = (_WALLS, tuple((1.5, centre) for centre in (-3.0, -1.5, 0.0, 1.5, 3.0)))
_POWERS = ("s", "s²")


class RidgeTerms(Terms):
    """A key is a class of ridges, and a power or a unit."""

    levels, count, ridge = len(_UNITS), 1, 1e-7

    @staticmethod
    def keys(found: Interactions, domain: Domain, level: int) -> list[Hashable]:
        kinds = sorted({kind for _, _, kind, *_ in found.ridges})
        shapes = [*_POWERS, *(unit for own in _UNITS[:level] for unit in own)]
        return [(kind, shape) for kind in kinds for shape in shapes]

    def __init__(self, found: Interactions, domain: Domain, keys: list[Any], like: Tensor) -> None:
        table = like.new_tensor(found.ridges, dtype=torch.float64).T
        self._ends, self._kinds = table[:2].long(), table[2].long()
        self._factors, self._offsets = table[3:5, :, None].to(like), table[5, :, None].to(like)
        shapes = list(dict.fromkeys(shape for _, shape in keys))
        self._slopes, self._centres = like.new_tensor(shapes[len(_POWERS) :]).T[..., None]
        # Each unit is one in the middle of the start.
        self._heights = 1 / softplus(-self._slopes * self._centres)
        self._shape = 1 + int(self._kinds.max()), len(shapes)
        places = [kind * len(shapes) + shapes.index(shape) for kind, shape in keys]
        self._places = torch.tensor(places, device=like.device)
        self.floats = 6 * len(found.ridges) * len(shapes)

    def _arguments(self, points: Points) -> tuple[Tensor, Tensor, Tensor]:
        """∂s/∂y at both ends, s (ridges, n), and the units' arguments (ridges, units, n)."""
        factors = self._factors / points.units[self._ends, None]
        s = (factors * points.y[self._ends]).sum(0) + self._offsets
        return factors, s, self._slopes * (s[:, None] - self._centres)

    def values(self, points: Points) -> Tensor:
        _, s, a = self._arguments(points)
        values = torch.cat([torch.stack([s, s * s], 1), self._heights * softplus(a)], 1)
        sums = values.new_zeros(*self._shape, values.shape[-1]).index_add(0, self._kinds, values)
        return sums.flatten(0, 1)[self._places]

    def weighted(self, weights: Tensor, points: Points) -> list[Tensor]:
        table = weights.new_zeros(self._shape).flatten().index_copy(0, self._places, weights)
        own = table.view(self._shape)[self._kinds, :, None]
        linear, square, units = own[:, 0], own[:, 1], own[:, 2:] * self._heights
        factors, s, a = self._arguments(points)
        sums = [((linear + square * s) * s + (units * softplus(a)).sum(1)).sum(0)]
        shares, slopes = a.sigmoid(), list[Tensor]()
        if points.order > 0:
            slopes.append(linear + 2 * square * s + (units * self._slopes * shares).sum(1))
        if points.order > 1:
            slopes.append(2 * square + (units * self._slopes**2 * shares * (1 - shares)).sum(1))
        ends, zeros = self._ends.flatten(), torch.zeros_like(points.y)
        return sums + [
            zeros.index_add(0, ends, (factors**order * slope).flatten(0, 1))
            for order, slope in enumerate(slopes, start=1)
        ]
