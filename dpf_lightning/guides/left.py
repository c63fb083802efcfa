"""Steering by l = exp(u), an approximate solution of the adjoint equation.

With the drift f̃ + 2D∇u, a particle's weight grows at the rate E = (∂_t l + L†l) / l, and

    Z = < l(x, 0) exp ∫ E dt >        for any l that ends at one.

This is the Doob transform as importance sampling. For the exact l, E is constant and the drift is
the control force.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.diffusion import Diffusion
from ..model.tilt import Fields
from ..smc.population import effective_fraction
from .guide import Guide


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


@dataclass(frozen=True, kw_only=True)
class ForwardGuide(Guide):
    """The steered motion at one instant, for a system without walls or jumps."""

    left: LeftFunction

    @classmethod
    def beside(cls, guide: Guide, left: LeftFunction) -> "ForwardGuide":
        """It takes its samples from the same flow."""
        return cls(guide.flow, guide.operator, guide.t, guide.theta, left=left)

    def drift(self, x: Tensor) -> Tensor:
        return self.left.steered_drift(x, self.operator.fields(x, self.t, weighs=False))

    def drift_and_weight_rate(
        self, x: Tensor, stream: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """E = c + ∂_t u + D:∇∇u + (f̃ + D∇u)·∇u, less `rate`."""
        fields = self.operator.fields(x, self.t)
        slope, source = self.left.slope_and_source(x, fields.diffusion)
        drift, push = fields.tilted_drift(), fields.diffusion.times(slope)
        energy = self.operator.particle_rates(x, self.t, fields, stream) + source
        energy = energy + ((drift + push) * slope).sum(-1)
        return drift + 2 * push, energy.double() - self.rate

    def evenness(self) -> float:
        """The effective share of the flow's samples, once they are weighted by l."""
        return float(effective_fraction(self.left.log(self.cloud(1024, 4)[0]).nan_to_num(0.0)))
