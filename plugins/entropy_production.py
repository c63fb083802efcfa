import math

import torch
from dpf_lightning.plugins._rotation import random_rotation
from torch import Tensor

from dpf_lightning import Gaussian, Generator, Observable, System, register


@register("entropy_production")
def entropy_production(
    dim: int = 16, noise: float = 0.1, variance: float = 0.0075, rotation_seed: int = 0
) -> System:
    """Entropy produced by a rotational force in an anisotropic quartic well."""
    if dim % 2:
        raise ValueError("dim must be even")
    stiffness = 5.0 + torch.arange(dim)
    rotation = random_rotation(dim, rotation_seed)
    blocks = torch.block_diag(*[torch.tensor([[0.0, 1.0], [-1.0, 0.0]])] * (dim // 2))
    curl = rotation.T @ blocks.to(rotation) @ rotation

    def rotational_force(x: Tensor) -> Tensor:
        radius = x.square().sum(-1, keepdim=True).clamp(1, 4).sqrt()
        return (0.5 + 0.5 * torch.cos(math.pi * (radius - 1))) * (x @ curl.T)

    def drift(x: Tensor, t: Tensor) -> Tensor:
        return rotational_force(x) - (stiffness + 16 * x.square().sum(-1, keepdim=True)) * x

    return System(
        generator=Generator(dim=dim, drift=drift, diffusion=noise),
        observable=Observable(current=lambda x, t: rotational_force(x) / noise),
        initial=Gaussian(mean=[0.0] * dim, cov=variance),
    )
