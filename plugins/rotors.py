import math

import torch
from torch import Tensor

from dpf_lightning import Generator, Observable, System, Uniform, register


@register("rotors")
def rotors(n: int = 10, noise: float = 0.5) -> System:
    """Polar order of n freely diffusing angles."""

    def order(angles: Tensor, t: Tensor) -> Tensor:
        return (angles.cos().sum(-1) ** 2 + angles.sin().sum(-1) ** 2) / n

    return System(
        generator=Generator(
            dim=n, drift=lambda x, t: torch.zeros_like(x), diffusion=noise, periods=2 * math.pi
        ),
        observable=Observable(density=order),
        initial=Uniform(),
    )
