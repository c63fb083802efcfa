"""What diffusing particles need to know at one instant."""

from typing import Protocol

import torch
from torch import Tensor

from ..coordinates.domain import Domain
from ..model.derivatives import stiffness
from ..model.diffusion import Diffusion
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
