import math

import torch
from torch import Tensor

from dpf_lightning import Generator, Observable, System, Uniform, register


@register("active_discs")
def active_discs(n: int = 16, side: float = 6.0, speed: float = 2.0) -> System:
    """Work of collisions along the headings of n swimmers (x, y, θ) in a periodic square."""

    def headings_and_forces(x: Tensor) -> tuple[Tensor, Tensor]:
        r, angles = x.unflatten(-1, (n, 3)).mT.contiguous().split([2, 1], -2)
        gaps = r[..., :, None] - r[..., None, :]
        gaps = gaps - side * (gaps / side).round()
        pushes = 12 * (-2 * gaps.square().sum(-3, keepdim=True)).exp()
        return torch.cat([angles.cos(), angles.sin()], -2), (pushes * gaps).sum(-1)

    def drift(x: Tensor, t: Tensor) -> Tensor:
        headings, forces = headings_and_forces(x)
        return torch.nn.functional.pad((speed * headings + forces).mT, (0, 1)).flatten(-2)

    return System(
        generator=Generator(3 * n, drift, [0.25, 0.25, 1.0] * n, [side, side, 2 * math.pi] * n),
        observable=Observable(
            density=lambda x, t: torch.mul(*headings_and_forces(x)).sum((-1, -2))
        ),
        initial=Uniform(),
    )
