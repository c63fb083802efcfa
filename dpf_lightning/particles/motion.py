"""The motions that particles follow at one instant: plain cloning, or its Doob transform.

Let l = exp(u) be an approximate solution of the adjoint equation. With the drift f̃ + 2D∇u, a
clone's weight grows at the rate E = (∂_t l + L†l) / l, and

    Z = < l(x, 0) exp ∫ E dt >        for any l that ends at one.

For the exact l, E is constant and the drift is the control force. For u = 0 it is plain cloning.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ..coordinates.domain import Domain
from ..model.derivatives import stiffness
from ..model.diffusion import Diffusion
from ..model.tilt import Fields, TiltedOperator
from .crossings import Obstacles


class Motion(Protocol):
    """The drift b, the weight rate r and the diffusion D at one instant, for x (n, dim)."""

    @property
    def domain(self) -> Domain: ...

    def drift(self, x: Tensor) -> Tensor: ...

    def drift_and_weight_rate(self, x: Tensor, stream: torch.Generator) -> tuple[Tensor, Tensor]:
        """The rate has shape (2, n): two estimates, which differ only if it is noisy."""

    def diffusion(self, x: Tensor) -> Diffusion: ...

    @property
    def obstacles(self) -> Obstacles | None: ...


class LeftFunction(ABC):
    """u = ln l at one instant, for points x (n, dim).

    One that a kernel can evaluate has `weights`, and gives the same function `having` others.
    """

    weights: Sequence[Tensor] | None = None

    @abstractmethod
    def log(self, x: Tensor) -> Tensor:
        """u up to a constant, in float64."""

    @abstractmethod
    def slope(self, x: Tensor) -> Tensor:
        """∇u."""

    @abstractmethod
    def slope_and_source(self, x: Tensor, diffusion: Diffusion) -> tuple[Tensor, Tensor]:
        """∇u, and ∂_t u + D:∇∇u."""

    def having(self, weights: Sequence[Tensor]) -> "LeftFunction":
        raise NotImplementedError

    def steered_drift(self, x: Tensor, fields: Fields) -> Tensor:
        return fields.tilted_drift() + 2 * fields.diffusion.times(self.slope(x))


@dataclass(frozen=True)
class Cloning:
    """Clones at time t: the tilted drift f̃ and the growth rate c, as `left` steers them."""

    operator: TiltedOperator
    t: float
    left: LeftFunction | None = None

    @property
    def domain(self) -> Domain:
        return self.operator.dynamics.domain

    def drift(self, x: Tensor) -> Tensor:
        fields = self.operator.clone_fields(x, self.t, weighs=False)
        return self.left.steered_drift(x, fields) if self.left else fields.tilted_drift()

    def drift_and_weight_rate(
        self, x: Tensor, stream: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """E = c + ∂_t u + D:∇∇u + (f̃ + D∇u)·∇u."""
        fields = self.operator.clone_fields(x, self.t)
        drift, rate = fields.tilted_drift(), self.operator.particle_rates(x, self.t, fields, stream)
        if self.left is None:
            return drift, rate.double()
        slope, source = self.left.slope_and_source(x, fields.diffusion)
        push = fields.diffusion.times(slope)
        return drift + 2 * push, (rate + source + ((drift + push) * slope).sum(-1)).double()

    def diffusion(self, x: Tensor) -> Diffusion:
        return self.operator.dynamics.diffusion(x, self.t)

    @property
    def obstacles(self) -> Obstacles | None:
        """E has a delta function wherever Dg jumps or ends, and wherever D∇u ends."""
        dynamics = self.operator.dynamics
        has_current = dynamics.current is not None
        boundaries = dynamics.boundaries.having(
            "reflecting", "absorbing", "natural", "repelling", *["jump"] * has_current
        )
        flux = self._flux if has_current or self.left else None
        return Obstacles(boundaries, self.domain.periods, flux, kills=True) if boundaries else None

    def _flux(self, x: Tensor) -> Tensor:
        flux = self.operator.clone_fields(x, self.t, weighs=False).guided_tilt()
        return flux - self.diffusion(x).times(self.left.slope(x)) if self.left else flux


class Unweighted:
    """A motion without its weights, which are often most of its cost."""

    def __init__(self, motion: Motion) -> None:
        self.domain, self.drift, self.diffusion = motion.domain, motion.drift, motion.diffusion
        self.obstacles = motion.obstacles

    def drift_and_weight_rate(self, x: Tensor, stream: torch.Generator) -> tuple[Tensor, Tensor]:
        return self.drift(x), x.new_zeros(2, len(x), dtype=torch.float64)


def fastest_rate(motion: Motion, x: Tensor) -> float:
    """How quickly the drift's stiffness or the noise changes a cloud x."""
    scale = motion.domain.scale(x)
    spreading = (motion.diffusion(x).diagonal / scale**2).reshape(-1, x.shape[1]).mean(0).max()
    return max(stiffness(motion.drift, x, scale), float(spreading))
