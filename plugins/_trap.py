"""What the built-in systems of particles in a moving trap have in common."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from dpf_lightning import Gaussian, Generator, Observable, System


def trapped_particles(
    force: Callable[[Tensor], Tensor],
    n: int,
    radius: float,
    omega: float,
    noise: float,
    variance: float,
) -> System:
    """Planar particles, ordered x₁, y₁, x₂, …, pulled round a circle. `force` gets (..., n, 2)."""

    def drift(x: Tensor, t: Tensor) -> Tensor:
        angle = math.pi * omega * t
        centre = radius * torch.stack([angle.cos(), angle.sin()]).to(x)
        return (centre + force(x.unflatten(-1, (n, 2)))).flatten(-2)

    return System(
        generator=Generator(dim=2 * n, drift=drift, diffusion=noise),
        observable=Observable(density=lambda x, t: x.square().sum(-1)),
        initial=Gaussian(mean=[radius, 0.0] * n, cov=variance),
    )
