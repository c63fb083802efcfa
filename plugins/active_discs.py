import math

import torch
from torch import Tensor

from dpf_lightning import Generator, Observable, System, Uniform, register


@register("active_discs")
def active_discs(n: int = 16, side: float = 6.0, speed: float = 2.0) -> System:
    """Work of collisions along the headings of n swimmers (x, y, θ) in a periodic square."""

    def headings_and_forces(x: Tensor) -> tuple[Tensor, Tensor]:
        r, angles = x.unflatten(-1, (n, 3)).split([2, 1], -1)
        gaps = (r[..., :, None, :] - r[..., None, :, :] + side / 2) % side - side / 2
        forces = (12 * (-2 * gaps.square().sum(-1, keepdim=True)).exp() * gaps).sum(-2)
        return torch.cat([angles.cos(), angles.sin()], -1), forces

    def drift(x: Tensor, t: Tensor) -> Tensor:
        headings, forces = headings_and_forces(x)
        return torch.nn.functional.pad(speed * headings + forces, (0, 1)).flatten(-2)

    return System(
        generator=Generator(3 * n, drift, [0.25, 0.25, 1.0] * n, [side, side, 2 * math.pi] * n),
        observable=Observable(
            density=lambda x, t: torch.mul(*headings_and_forces(x)).sum((-1, -2))
        ),
        initial=Uniform(),
    )
