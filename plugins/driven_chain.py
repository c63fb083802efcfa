import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from dpf_lightning import Generator, Observable, System, Uniform, register


@register("driven_chain")
def driven_chain(n: int = 64, force: float = 0.5, coupling: float = 0.6) -> System:
    """Total distance travelled by an open chain of n coupled, driven pendulums."""

    def drift(x: Tensor, t: Tensor) -> Tensor:
        return force - x.sin() + coupling * pad(x.diff().sin(), (1, 1)).diff()

    return System(
        generator=Generator(dim=n, drift=drift, diffusion=1.0, periods=2 * math.pi),
        observable=Observable(current=lambda x, t: torch.ones_like(x)),
        initial=Uniform(),
    )
