"""Steering by l = exp(u), an approximate solution of the adjoint equation.

With the drift f̃ + 2D∇u, a clone's weight grows at the rate E = (∂_t l + L†l) / l, and

    Z = < l(x, 0) exp ∫ E dt >        for any l that ends at one.

This is the Doob transform as importance sampling. For the exact l, E is constant and the drift is
the control force. For u = 0 it is plain cloning.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.diffusion import Diffusion
from ..model.tilt import Fields
from .crossings import Obstacles
from .plain import Cloning


class LeftFunction(ABC):
    """u = ln l at one instant, for points x (n, dim)."""

    @abstractmethod
    def log(self, x: Tensor) -> Tensor:
        """u up to a constant, in float64."""

    @abstractmethod
    def slope(self, x: Tensor) -> Tensor:
        """∇u."""

    @abstractmethod
    def slope_and_source(self, x: Tensor, diffusion: Diffusion) -> tuple[Tensor, Tensor]:
        """∇u, and ∂_t u + D:∇∇u."""

    def steered_drift(self, x: Tensor, fields: Fields) -> Tensor:
        return fields.tilted_drift() + 2 * fields.diffusion.times(self.slope(x))


@dataclass(frozen=True)
class Steered(Cloning):
    """The motion of clones that `left` steers."""

    left: LeftFunction

    def drift(self, x: Tensor) -> Tensor:
        return self.left.steered_drift(x, self.operator.clone_fields(x, self.t, weighs=False))

    def drift_and_weight_rate(
        self, x: Tensor, stream: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """E = c + ∂_t u + D:∇∇u + (f̃ + D∇u)·∇u."""
        fields = self.operator.clone_fields(x, self.t)
        slope, source = self.left.slope_and_source(x, fields.diffusion)
        drift, push = fields.tilted_drift(), fields.diffusion.times(slope)
        energy = self.operator.particle_rates(x, self.t, fields, stream) + source
        energy = energy + ((drift + push) * slope).sum(-1)
        return drift + 2 * push, energy.double()

    @property
    def obstacles(self) -> Obstacles | None:
        """D:∇∇u has a delta function at a wall too."""
        plain = super().obstacles
        return plain and Obstacles(plain.boundaries, self.domain.periods, self._flux, kills=True)

    def _flux(self, x: Tensor) -> Tensor:
        return super()._flux(x) - self.diffusion(x).times(self.left.slope(x))
