import torch
from torch import Tensor

from dpf_lightning import Gaussian, Generator, Observable, System, register


@register("phi4_ring")
def phi4_ring(n: int = 16) -> System:
    """Work as a harmonic ring of n sites is turned into a ring of double wells."""

    def springs(x: Tensor) -> Tensor:
        return x.roll(1, -1) + x.roll(-1, -1) - 3 * x

    return System(
        generator=Generator(dim=n, drift=lambda x, t: springs(x) - t * (x**3 - 2 * x), diffusion=1),
        observable=Observable(density=lambda x, t: (x**4 / 4 - x**2).sum(-1)),
        initial=Gaussian(mean=[0.0] * n, cov=torch.linalg.inv(-springs(torch.eye(n)))),
    )
