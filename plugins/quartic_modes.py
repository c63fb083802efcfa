import torch
from dpf_lightning.plugins._rotation import random_rotation
from torch import Tensor

from dpf_lightning import Gaussian, Generator, Observable, System, register


@register("quartic_modes")
def quartic_modes(
    dim: int = 32,
    noise: float = 1.0,
    softest: float = 1.0,
    stiffest: float = 2.0,
    variance: float = 0.5,
    rotation_seed: int = 0,
) -> System:
    """Squared distance in independent quartic wells, seen along rotated axes."""
    rotation = random_rotation(dim, rotation_seed)
    stiffness = torch.linspace(softest, stiffest, dim)

    def drift(x: Tensor, t: Tensor) -> Tensor:
        modes = x @ rotation.T
        return -((stiffness + modes * modes) * modes) @ rotation

    return System(
        generator=Generator(dim=dim, drift=drift, diffusion=noise),
        observable=Observable(density=lambda x, t: x.square().sum(-1)),
        initial=Gaussian(mean=[0.0] * dim, cov=variance),
    )
