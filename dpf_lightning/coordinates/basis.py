"""What a shape layer needs of its coordinates: a base density, functions and a quadrature."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor


class Derivatives(NamedTuple):
    """Functions of one coordinate, with their first and second derivatives."""

    values: Tensor
    slopes: Tensor
    bends: Tensor


class Rule(NamedTuple):
    """A quadrature for each coordinate. `coarse` are the weights of every second node alone."""

    nodes: Tensor
    weights: Tensor
    coarse: Tensor


class Features(Protocol):
    """Basis functions at some points, of shape (coordinates, count, n)."""

    @property
    def values(self) -> Tensor: ...

    @property
    def slopes(self) -> Tensor: ...

    def curvature_of(self, coefficients: Tensor) -> Tensor:
        """The second derivative of Σ coefficient · function, of shape (coordinates, n)."""


class Basis(ABC):
    """The k coordinates that share one kind of basis, in *standard* units y.

    Bounded ones reach those by the fixed factors `units`, and the others by an affine layer.
    Points have shape (rows, n), for the `rows` of the k coordinates.

    Attributes:
        axes: The positions of the coordinates among all.
        least_cells: Cells of a quadrature that resolve the base density.
    """

    bounded: ClassVar[bool]
    least_cells: int
    axes: list[int]
    units: Tensor

    def __len__(self) -> int:
        return len(self.axes)

    def standard_wrap(self, y: Tensor) -> Tensor:
        """For y of shape (n, k)."""
        return y

    @abstractmethod
    def log_base(self, y: Tensor, rows: slice) -> Derivatives:
        """ln of the base density, up to a constant."""

    @abstractmethod
    def features(self, y: Tensor, rows: slice, count: int, saturation: float) -> Features:
        """`saturation` is how far into an unbounded range the basis resolves."""

    @abstractmethod
    def degree(self, function: int) -> float:
        """How much of a product's allowed degree a basis function takes."""

    def roughness(self, row: int, function: int) -> float:
        """How much harm a function can do where no sample sees it."""
        return 0 if self.bounded else function + 1

    @abstractmethod
    def rule(self, cells: int, like: Tensor) -> Rule: ...


class Harmonics:
    """cos(k τ + δ), from τ and its derivatives (coordinates, 1, n), and k and δ (count, 1)."""

    def __init__(self, phase: Derivatives, frequency: Tensor, offset: Tensor) -> None:
        self._phase, self._frequency = phase, frequency
        self._argument = torch.addcmul(offset, frequency, phase.values)
        self.values = self._argument.cos()

    @cached_property
    def _turning(self) -> Tensor:
        return -self._frequency * self._argument.sin()

    @cached_property
    def slopes(self) -> Tensor:
        return self._turning * self._phase.slopes

    def curvature_of(self, coefficients: Tensor) -> Tensor:
        _, slope, bend = self._phase
        bending = (coefficients * self._frequency**2 * self.values).sum(1)
        return (coefficients * self._turning).sum(1) * bend[:, 0] - bending * slope[:, 0] ** 2


class Stacked:
    """The features of several kinds of coordinate, one after the other."""

    def __init__(self, parts: list[Features]) -> None:
        self._parts = parts
        self.values = torch.cat([part.values for part in parts])

    @cached_property
    def slopes(self) -> Tensor:
        return torch.cat([part.slopes for part in self._parts])

    def curvature_of(self, coefficients: Tensor) -> Tensor:
        shares = coefficients.split([len(part.values) for part in self._parts])
        pairs = zip(self._parts, shares, strict=True)
        return torch.cat([part.curvature_of(share) for part, share in pairs])
