import numpy as np
import torch

from dpf_lightning import Gaussian, Generator, Observable, System, register


@register("rate_network")
def rate_network(n: int = 32, gain: float = 1.5, seed: int = 0) -> System:
    """Activity of n neurons with dense, random, non-reciprocal couplings."""
    couplings = torch.tensor(np.random.RandomState(seed).standard_normal((n, n)) * gain / n**0.5)
    return System(
        generator=Generator(n, lambda x, t: -x + x.tanh() @ couplings.T.to(x), diffusion=0.3),
        observable=Observable(density=lambda x, t: x.tanh().square().sum(-1)),
        initial=Gaussian([0.0] * n, 0.5),
    )
