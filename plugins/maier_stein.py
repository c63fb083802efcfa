import torch
from torch import Tensor

from dpf_lightning import Gaussian, Generator, Observable, System, register


@register("maier_stein")
def maier_stein(
    noise: float = 0.3,
    beta: float = 2.0,
    shear: float = 1.0,
    mean: float = 0.3,
    variance: float = 0.2,
) -> System:
    """Area swept (twice over) in a sheared Maier-Stein double well."""

    def drift(point: Tensor, t: Tensor) -> Tensor:
        x, y = point.unbind(-1)
        return torch.stack([x - x**3 - beta * x * y**2 + shear * y, -(1 + x**2) * y], -1)

    def area(point: Tensor, t: Tensor) -> Tensor:
        return torch.stack([-point[..., 1], point[..., 0]], -1)

    return System(
        generator=Generator(dim=2, drift=drift, diffusion=noise),
        observable=Observable(current=area),
        initial=Gaussian(mean=[mean, 0.0], cov=variance),
    )
