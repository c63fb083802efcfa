import torch
from torch import Tensor
from torch.nn.functional import pad

from dpf_lightning import Gaussian, Generator, Observable, System, register


@register("fput_heat")
def fput_heat(n: int = 8, hot: float = 2.0, cold: float = 1.0) -> System:
    """Heat through the mean bond of an anharmonic chain between two baths: x, then momenta."""
    friction = torch.tensor([1.0] + [0.0] * (n - 2) + [1.0])

    def tension(x: Tensor) -> Tensor:
        r = pad(x[..., :n], (1, 1)).diff(dim=-1)
        return r + r**3

    def drift(x: Tensor, t: Tensor) -> Tensor:
        return torch.cat([x[..., n:], tension(x).diff(dim=-1) - friction.to(x) * x[..., n:]], -1)

    def flux(x: Tensor, t: Tensor) -> Tensor:
        return -(tension(x)[..., 1:-1] * (x[..., n:-1] + x[..., n + 1 :])).mean(-1) / 2

    return System(
        generator=Generator(2 * n, drift, [0.0] * n + [hot] + [0.0] * (n - 2) + [cold]),
        observable=Observable(density=flux),
        initial=Gaussian([0.0] * 2 * n, [0.3] * n + [1.5] * n),
    )
