from torch import Tensor

from dpf_lightning import Gaussian, Generator, Observable, System, register


@register("lorenz96")
def lorenz96(n: int = 16, forcing: float = 4.0) -> System:
    """Energy of Lorenz's 1996 model of the atmosphere, with noise."""

    def drift(x: Tensor, t: Tensor) -> Tensor:
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + forcing

    return System(
        generator=Generator(dim=n, drift=drift, diffusion=0.5),
        observable=Observable(density=lambda x, t: x.square().sum(-1) / 2),
        initial=Gaussian([1.5] * n, 1.0),
    )
