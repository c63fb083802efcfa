"""The basis functions φ_k(y) = cos(k τ(y) + δ) of each standard coordinate, whatever its kind."""

from functools import cached_property

import torch
from torch import Tensor

from ...coordinates.kind import Derivatives


class Features:
    """From τ and its derivatives (coordinates, 1, n), and k and δ (coordinates, count, 1)."""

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
        """The second derivative of Σ coefficient · function, of shape (coordinates, n)."""
        _, slope, bend = self._phase
        bending = (coefficients * self._frequency**2 * self.values).sum(1)
        return (coefficients * self._turning).sum(1) * bend[:, 0] - bending * slope[:, 0] ** 2
