"""Terms for identical particles that push or pull each other: Σ_{i<j} exp(-b q_ij).

q is the squared distance, between the chords' ends on a circle, over its mean in the start.
"""

import math
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from ...coordinates.domain import Domain
from ...structure.interactions import Interactions
from .terms import Points, Terms

# A narrower term, with fewer pairs in its range at a point, would be fitted to those few alone.
_FEWEST_PAIRS = 0.2


class RadialTerms(Terms):
    """A key is log₂ b. Later levels reach shorter distances, and fill in between."""

    levels, count, ridge = 3, 1, 1e-7

    @staticmethod
    def keys(found: Interactions, domain: Domain, level: int) -> list[Hashable]:
        first, last, per_octave = [(0, 6, 1), (-2, 12, 2), (-2, 18, 2)][level - 1]
        pairs, axes = math.comb(len(found.particles), 2), len(found.positions)
        return [
            key
            for key in (power / per_octave for power in range(first, last))
            if axes and pairs * (1 + 2 * 2**key / axes) ** (-axes / 2) >= _FEWEST_PAIRS
        ]

    def __init__(self, found: Interactions, domain: Domain, keys: list[Any], like: Tensor) -> None:
        particles = torch.tensor(found.particles, device=like.device)
        self._axes = [particles[:, component] for component in found.positions]
        self._kinds = [domain.kind_of(found.particles[0][one]) for one in found.positions]
        self._first, self._second = torch.triu_indices(
            len(particles), len(particles), 1, device=like.device
        )
        self._exponents = 2 ** like.new_tensor(keys) / (2 * len(self._axes))
        self.floats = len(self._first) * (3 * len(keys) + 12 * len(self._axes))

    def _separations(self, points: Points, order: int) -> list[list[Tensor]]:
        return [
            kind.separation(points.y[axes][self._first] - points.y[axes][self._second], order)
            for kind, axes in zip(self._kinds, self._axes, strict=True)
        ]

    def _gaussians(self, separations: list[list[Tensor]]) -> Tensor:
        square = torch.stack([one[0] for one in separations]).sum(0)
        return (-self._exponents[:, None, None] * square).exp_()

    def values(self, points: Points) -> Tensor:
        return self._gaussians(self._separations(points, 0)).sum(1)

    def weighted(self, weights: Tensor, points: Points) -> list[Tensor]:
        separations = self._separations(points, points.order)
        factors = torch.stack([weights * (-self._exponents) ** k for k in range(points.order + 1)])
        # The pair function and its derivatives in the squared distance.
        pair = torch.tensordot(factors, self._gaussians(separations), 1)
        sums = [pair[0].sum(0), *(torch.zeros_like(points.y) for _ in range(points.order))]
        for axes, (_, *slopes) in zip(self._axes, separations, strict=True):
            for k in range(1, points.order + 1):
                change = pair[1] * slopes[k - 1]
                change = change + pair[2] * slopes[0] ** 2 if k == 2 else change
                sums[k] = sums[k].index_add(0, axes[self._first], change)
                sums[k] = sums[k].index_add(0, axes[self._second], change, alpha=(-1) ** k)
        return sums
