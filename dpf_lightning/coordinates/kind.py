"""What differs between kinds of coordinate. Nothing else in the package needs to know."""

import math
from abc import abstractmethod
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from .basis import Basis, Derivatives, Features, Harmonics, Rule


class Bumps(NamedTuple):
    """Positive functions that sum to one, with their integrals from zero and their slopes."""

    integrals: Tensor
    values: Tensor
    slopes: Tensor


class Kind(Basis):
    """The k coordinates of a system that are of one kind.

    x has shape (..., k), in the system's units. The base density of the standard coordinate y is
    exp(log_base_height - base_precision y² / 2), on the kind's range.

    Attributes:
        middle: The middle of each range, of shape (k,).
        widest: The most that counts as a cloud's width.
    """

    base_precision: ClassVar[float]
    log_base_height: ClassVar[float]
    middle: Tensor
    widest: Tensor

    def wrap(self, x: Tensor) -> Tensor:
        """The same points, within the range."""
        return x

    @abstractmethod
    def centre(self, x: Tensor) -> Tensor:
        """The centre of a cloud (n, k)."""

    @abstractmethod
    def from_normal(self, z: Tensor, centre: Tensor) -> tuple[Tensor, Tensor]:
        """A map of the whole line onto the range, with 0 at `centre`, and ln of its slope.

        It takes a standard normal z to the base density, in the system's units.
        """

    @abstractmethod
    def to_normal(self, x: Tensor, centre: Tensor) -> Tensor:
        """The inverse of `from_normal`."""

    @abstractmethod
    def embedded(self, x: Tensor) -> Derivatives:
        """The fewest smooth functions that tell points apart, of shape (n, copies · k)."""

    def log_base(self, y: Tensor, rows: slice) -> Derivatives:
        slopes = -self.base_precision * y
        return Derivatives(slopes * y / 2, slopes, torch.full_like(y, -self.base_precision))

    def features(self, y: Tensor, rows: slice, count: int, saturation: float) -> Features:
        index = torch.arange(count, dtype=y.dtype, device=y.device)[:, None]
        return Harmonics(self.phase(y[:, None], saturation), *self.harmonics(index))

    def rule(self, cells: int, like: Tensor) -> Rule:
        """The trapezoid rule, which converges faster than any power for these integrands."""
        grid = torch.linspace(0, 1, cells + 1, dtype=like.dtype, device=like.device)
        nodes, weights = self.quadrature(grid)
        weights[[0, -1]] /= 2
        coarse = 2 * weights * (torch.arange(cells + 1, device=like.device) % 2 == 0)
        return Rule(
            *(row.expand(len(self), -1) for row in (nodes, weights / cells, coarse / cells))
        )

    @abstractmethod
    def harmonics(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """k and δ of the basis functions cos(k τ(y) + δ) with these numbers."""

    @abstractmethod
    def phase(self, y: Tensor, saturation: float) -> Derivatives:
        """τ(y)."""

    @abstractmethod
    def powers(self, y: Tensor, count: int, order: int) -> list[Tensor]:
        """The lowest functions of y (k, n), which need not be bounded, and `order` derivatives.

        Each has shape (k, count, n).
        """

    @abstractmethod
    def separation(self, gap: Tensor, order: int) -> list[Tensor]:
        """A smooth squared distance of points whose y differ by `gap`, and `order` derivatives."""

    @abstractmethod
    def quadrature(self, grid: Tensor) -> tuple[Tensor, Tensor]:
        """Nodes y over the range for an even `grid` on [0, 1], and dy/d(grid)."""

    @abstractmethod
    def bumps(self, y: Tensor, count: int) -> Bumps:
        """For y (..., k, 1), of shape (..., k, count): the parts of a monotone map."""

    @abstractmethod
    def contexts(self, y: Tensor, count: int) -> list[tuple[Tensor, Tensor]]:
        """At least `count` bounded functions by which y steers another map, and their slopes."""


def normal_log_prob(z: Tensor) -> Tensor:
    """Of each entry."""
    return -0.5 * (z * z + math.log(2 * math.pi))


def normal_quantile(level: Tensor) -> Tensor:
    return torch.special.ndtri(level.clamp(1e-9, 1 - 1e-9))
