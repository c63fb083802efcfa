import torch
from torch import Tensor

from dpf_lightning import Gaussian, Generator, Observable, System, register


@register("kpz_ring")
def kpz_ring(n: int = 16, noise: float = 0.5) -> System:
    """Growth of the mean height of a KPZ interface on a ring of n sites."""

    def drift(h: Tensor, t: Tensor) -> Tensor:
        return (h.roll(1, -1) - h).exp() + (h.roll(-1, -1) - h).exp() - 2 - noise

    return System(
        generator=Generator(dim=n, drift=drift, diffusion=noise),
        observable=Observable(current=lambda h, t: torch.ones_like(h) / n),
        initial=Gaussian([0.0] * n, 0.1),
    )
