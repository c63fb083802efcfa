import math

import torch
from torch import Tensor

from dpf_lightning import Generator, Observable, System, Uniform, register


@register("ring_current")
def ring_current(gamma: float = 1.0, noise: float = 1.0, amplitude: float = 1.0) -> System:
    """Distance travelled by a driven particle on a ring with a cosine potential."""

    def drift(x: Tensor, t: Tensor) -> Tensor:
        return 2 * math.pi * amplitude * torch.sin(2 * math.pi * x) + gamma

    return System(
        generator=Generator(dim=1, drift=drift, diffusion=noise, periods=1.0),
        observable=Observable(current=lambda x, t: torch.ones_like(x)),
        initial=Uniform(),
    )
