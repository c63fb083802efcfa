import torch
from torch import Tensor
from torch.nn.functional import pad

from dpf_lightning import Gaussian, Generator, Observable, System, register


@register("heat_chain")
def heat_chain(n: int = 4, hot: float = 2.0, cold: float = 1.0, friction: float = 1.0) -> System:
    """Work of the first spring on the second mass, in an underdamped chain between two baths."""
    if n < 2:
        raise ValueError("n must be at least 2")
    damping = friction * torch.tensor([1.0, *[0.0] * (n - 2), 1.0])
    noise = [*[0.0] * n, hot, *[0.0] * (n - 2), cold]

    def drift(x: Tensor, t: Tensor) -> Tensor:
        positions, momenta = x[..., :n], x[..., n:]
        springs = pad(positions, (1, 1)).diff(n=2)
        return torch.cat([momenta, springs - damping * momenta], -1)

    def first_spring(x: Tensor, t: Tensor) -> Tensor:
        return pad(x[..., :1] - x[..., 1:2], (1, 2 * n - 2))

    return System(
        generator=Generator(dim=2 * n, drift=drift, diffusion=noise),
        observable=Observable(current=first_spring),
        initial=Gaussian(mean=[0.0] * (2 * n), cov=1.0),
    )
