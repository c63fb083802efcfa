"""Sums Φ over a system's sites, bonds or particles, each of which has one weight.

Here y has shape (dim, n): standard coordinates in the system's own order, with the points last.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...coordinates.domain import Domain
from ...structure.interactions import Interactions


class Points:
    """y, and `basis`: the first `count` powers of each coordinate, and `order` derivatives.

    Each entry of `basis` has shape (dim, count, n).
    """

    def __init__(self, domain: Domain, y: Tensor, units: Tensor, count: int, order: int) -> None:
        self.y, self.units, self.order = y, units, order
        if len(domain.kinds) == 1:
            self.basis = domain.kinds[0].powers(y, count, order)
            return
        parts = [kind.powers(y[kind.axes], count, order) for kind in domain.kinds]
        self.basis = [torch.cat(field)[domain.positions] for field in zip(*parts, strict=True)]


def contracted(coefficients: Tensor, field: Tensor) -> Tensor:
    """Σ_k coefficients[..., k, :] field[:, k], without their large product in memory."""
    rows = zip(coefficients.unbind(-2), field.unbind(1), strict=False)
    total = torch.mul(*next(rows))
    for pair in rows:
        total = total.addcmul(*pair)
    return total


class Terms(ABC):
    """The terms of one sort that are named by `keys`. `count` is how many powers they use."""

    levels: ClassVar[int]
    # Added to the Fisher matrix, to keep still the weights that the walkers hardly feel.
    ridge: ClassVar[float] = 0.0
    count: int
    floats: int

    @abstractmethod
    def __init__(
        self, found: Interactions, domain: Domain, keys: list[Any], like: Tensor
    ) -> None: ...

    @staticmethod
    @abstractmethod
    def keys(found: Interactions, domain: Domain, level: int) -> list[Hashable]:
        """The terms at a level from 1 to `levels`; empty if the system has no use for them."""

    @abstractmethod
    def values(self, points: Points) -> Tensor:
        """Φ, of shape (terms, n)."""

    @abstractmethod
    def weighted(self, weights: Tensor, points: Points) -> list[Tensor]:
        """weights·Φ (n,), then up to the points' order its ∂/∂y_i and ∂²/∂y_i², as (dim, n)."""
