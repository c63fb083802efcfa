import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from dpf_lightning import Generator, Observable, System, Uniform, register


@register("xy_lattice")
def xy_lattice(rows: int = 1, columns: int = 64, coupling: float = 1.5) -> System:
    """Work as the coupling of a lattice of angles, with open edges, rises from zero."""

    def twists(x: Tensor) -> tuple[Tensor, Tensor]:
        grid = x.unflatten(-1, (rows, columns))
        return grid.diff(dim=-1), grid.diff(dim=-2)

    def drift(x: Tensor, t: Tensor) -> Tensor:
        across, down = (twist.sin() for twist in twists(x))
        torque = pad(across, (1, 1)).diff(dim=-1) + pad(down, (0, 0, 1, 1)).diff(dim=-2)
        return t * coupling * torque.flatten(-2)

    def power(x: Tensor, t: Tensor) -> Tensor:
        return -coupling * torch.cat([twist.flatten(-2) for twist in twists(x)], -1).cos().sum(-1)

    return System(
        generator=Generator(dim=rows * columns, drift=drift, diffusion=1.0, periods=2 * math.pi),
        observable=Observable(density=power),
        initial=Uniform(),
    )
