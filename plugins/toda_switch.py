import torch
from torch import Tensor
from torch.nn.functional import pad

from dpf_lightning import Gaussian, Generator, Observable, System, register


@register("toda_switch")
def toda_switch(n: int = 32) -> System:
    """Work on a tethered chain whose n bonds turn from r²/2 into exp(-r) + r - 1 in unit time."""

    def lengths(x: Tensor) -> Tensor:
        return pad(x, (1, 0)).diff(dim=-1)

    def drift(x: Tensor, t: Tensor) -> Tensor:
        r = lengths(x)
        return pad((1 - t) * r + t * (1 - (-r).exp()), (0, 1)).diff(dim=-1)

    def power(x: Tensor, t: Tensor) -> Tensor:
        r = lengths(x)
        return ((-r).exp() + r - 1 - r * r / 2).sum(-1)

    beads = torch.arange(1.0, n + 1)
    return System(
        generator=Generator(dim=n, drift=drift, diffusion=1.0),
        observable=Observable(density=power),
        initial=Gaussian([0.0] * n, beads.minimum(beads[:, None])),
    )
