from torch import Tensor

from dpf_lightning import Gaussian, Generator, Observable, System, register


@register("allen_cahn")
def allen_cahn(n: int = 64) -> System:
    """Order, Σ x², of a ring of n coupled double wells."""

    def drift(x: Tensor, t: Tensor) -> Tensor:
        return x.roll(1, -1) + x.roll(-1, -1) - x - x**3

    return System(
        generator=Generator(dim=n, drift=drift, diffusion=0.5),
        observable=Observable(density=lambda x, t: x.square().sum(-1)),
        initial=Gaussian([0.0] * n, 0.5),
    )
