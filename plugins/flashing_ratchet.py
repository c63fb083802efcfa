import torch
from torch import Tensor

from dpf_lightning import Generator, Observable, System, Uniform, register


@register("flashing_ratchet")
def flashing_ratchet(peak: float = 0.3, cycle: float = 1.0, noise: float = 0.3) -> System:
    """Distance travelled in a sawtooth of unit height that is on for half of each cycle."""
    if not 0 < peak < 1:
        raise ValueError("peak must lie between 0 and 1")

    def drift(x: Tensor, t: Tensor) -> Tensor:
        return torch.where(x % 1 < peak, -1 / peak, 1 / (1 - peak)) * (t % cycle < cycle / 2)

    return System(
        generator=Generator(1, drift, noise, periods=1.0, breaks=[cycle / 2], cycle=cycle),
        observable=Observable(current=lambda x, t: torch.ones_like(x)),
        initial=Uniform(),
    )
