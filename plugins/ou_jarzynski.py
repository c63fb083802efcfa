import torch
from torch import Tensor

from dpf_lightning import Gaussian, Generator, Observable, System, register


@register("ou_jarzynski")
def ou_jarzynski(speed: float = 20.0, force: float = 0.5, noise: float = 1.0) -> System:
    """Work done by a ramped force on a rotating two-dimensional Ornstein-Uhlenbeck process."""
    friction = torch.tensor([[1.0, -1.0], [1.0, 1.0]])
    axis = torch.tensor([1.0, 0.0])
    response = torch.linalg.solve(friction, axis)
    ramp_end = force / speed

    def drift(x: Tensor, t: Tensor) -> Tensor:
        return speed * t.clamp(max=ramp_end) * axis - x @ friction.T

    def power(x: Tensor, t: Tensor) -> Tensor:
        return -(speed if t < ramp_end else 0.0) * (x @ response)

    return System(
        generator=Generator(dim=2, drift=drift, diffusion=noise, breaks=[ramp_end]),
        observable=Observable(density=power),
        initial=Gaussian(mean=[0.0, 0.0], cov=1.0),
    )
