"""A left function from a second flow, which carries σ = πl for a fixed Gaussian π."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..flows.backward import BackwardGuide
from ..model.diffusion import Diffusion
from ..particles.motion import LeftFunction


@dataclass(frozen=True)
class Envelope:
    """π: a Gaussian on these `axes`, and flat on the others. `cov` is a diagonal or a matrix."""

    axes: list[int]
    mean: Tensor
    cov: Tensor

    def score(self, x: Tensor) -> Tensor:
        axes = torch.tensor(self.axes, dtype=torch.long, device=x.device)
        pull = Diffusion(self.cov.to(x)).solve(self.mean.to(x) - x[..., axes])
        return torch.zeros_like(x).index_add(-1, axes, pull)

    def log(self, x: Tensor) -> Tensor:
        """Up to a constant."""
        return (self.score(x)[:, self.axes] * (x[:, self.axes] - self.mean.to(x))).sum(-1) / 2

    def laplacian(self, x: Tensor, diffusion: Diffusion) -> Tensor:
        block = diffusion.matrix[..., self.axes, :][..., self.axes]
        return -(block * Diffusion(self.cov.to(x)).matrix.inverse()).sum((-2, -1))


@dataclass(frozen=True)
class AdjointLeft(LeftFunction):
    """The left function σ / π of a second flow.

    `adjoint` is σ's flow at one instant of its own time, which runs backwards.
    """

    adjoint: BackwardGuide
    envelope: Envelope

    def log(self, x: Tensor) -> Tensor:
        return (self.adjoint.flow.log_prob(self.adjoint.theta, x) - self.envelope.log(x)).double()

    def slope(self, x: Tensor) -> Tensor:
        return self.adjoint.flow.at(self.adjoint.theta, x).score - self.envelope.score(x)

    def slope_and_source(self, x: Tensor, diffusion: Diffusion) -> tuple[Tensor, Tensor]:
        local = self.adjoint.flow.at(self.adjoint.theta, x)
        source = local.laplacian(diffusion) - self.envelope.laplacian(x, diffusion)
        if self.adjoint.velocity is not None:
            source = source - local.along(self.adjoint.velocity)
        return local.score - self.envelope.score(x), source
