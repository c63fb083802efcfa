from dpf_lightning.plugins._trap import trapped_particles
from torch import Tensor

from dpf_lightning import System, register


@register("harmonic_trap")
def harmonic_trap(
    n: int = 50,
    alpha: float = 0.5,
    radius: float = 2.0,
    omega: float = 1.0,
    noise: float = 0.25,
    variance: float = 0.25,
) -> System:
    """Squared distance of n planar particles that repel each other in a moving trap."""

    def force(positions: Tensor) -> Tensor:
        return (alpha - 1) * positions - alpha * positions.mean(-2, keepdim=True)

    return trapped_particles(force, n, radius, omega, noise, variance)
