import torch
from dpf_lightning.plugins._trap import trapped_particles
from torch import Tensor

from dpf_lightning import System, register


@register("rotating_trap")
def rotating_trap(
    n: int = 5,
    alpha: float = 0.5,
    radius: float = 2.0,
    omega: float = 1.0,
    noise: float = 0.25,
    variance: float = 0.25,
) -> System:
    """Squared distance of n coupled planar particles in a moving trap with a curl."""
    curl = (1 - alpha + alpha / n) * torch.tensor([[1.0, -1.0], [1.0, 1.0]])

    def force(positions: Tensor) -> Tensor:
        others = positions.sum(-2, keepdim=True) - positions
        return -positions @ curl.T - alpha / n * others

    return trapped_particles(force, n, radius, omega, noise, variance)
