"""A second coordinate, for flows that cannot work in one."""

import torch
from torch import Tensor, nn

from ..runtime.sampling import normal_points
from .declarations import Generator, Observable, System
from .dynamics import Dynamics
from .starts.initial import Gaussian


def with_ghost(system: System, dynamics: Dynamics) -> System:
    """A one-dimensional system beside an unobserved, stationary second coordinate.

    Couplings need two coordinates. The ghost is independent of the system and leaves Z unchanged.
    """

    def drift(x: Tensor, t: Tensor) -> Tensor:
        return torch.cat([dynamics.drift(x[..., :1], float(t)), -x[..., 1:]], -1)

    def diffusion(x: Tensor, t: Tensor) -> Tensor:
        own = dynamics.diffusion(x[..., :1], float(t)).diagonal.expand_as(x[..., :1])
        return torch.cat([own, torch.ones_like(own)], -1).diag_embed()

    def density(x: Tensor, t: Tensor) -> Tensor:
        if dynamics.density is None:
            return torch.zeros_like(x[..., 0])
        return dynamics.density(x[..., :1], float(t))

    def current(x: Tensor, t: Tensor) -> Tensor:
        if dynamics.current is None:
            return torch.zeros_like(x)
        return nn.functional.pad(dynamics.current(x[..., :1], float(t)), (0, 1))

    start = dynamics.start
    initial: object
    if start.normal is not None:
        mean, cov = (nn.functional.pad(part.flatten(), (0, 1)) for part in start.normal)
        cov[-1] = 1.0
        initial = Gaussian(mean, cov)
    else:
        samples = start.draw(2**16, 0) if start.samples is None else start.samples
        initial = torch.cat([samples, normal_points(len(samples), 1, 0)], -1)
    noise: object = diffusion
    if dynamics.diffusion_field is None:
        noise = [float(dynamics.diffusion(start.draw(1, 0), 0.0).diagonal), 1.0]
    generator = Generator(
        2, drift, noise, [*dynamics.domain.periods, None], dynamics.breaks, cycle=dynamics.cycle
    )
    observable = Observable(density, current)
    return System(generator, observable, initial, name=system.name, params=system.params)
