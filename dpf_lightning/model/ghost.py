"""A second coordinate, for flows that cannot work in one."""

import math

import torch
from torch import Tensor, nn

from ..coordinates.domain import Domain
from ..runtime.sampling import derive_seed, normal_points
from .declarations import Generator, Observable, System
from .dynamics import Dynamics
from .starts.initial import Gaussian, Start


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
        assert dynamics.density is not None
        return dynamics.density(x[..., :1], float(t))

    def current(x: Tensor, t: Tensor) -> Tensor:
        assert dynamics.current is not None
        return nn.functional.pad(dynamics.current(x[..., :1], float(t)), (0, 1))

    start = dynamics.start
    noise: object = diffusion
    if dynamics.diffusion_field is None:
        noise = [float(dynamics.diffusion(start.draw(1, 0), 0.0).diagonal), 1.0]
    generator = Generator(
        2, drift, noise, [*dynamics.domain.periods, None], dynamics.breaks, cycle=dynamics.cycle
    )
    observable = Observable(dynamics.density and density, dynamics.current and current)
    initial = _beside_a_normal(start)
    return System(generator, observable, initial, name=system.name, params=system.params)


def _beside_a_normal(start: Start) -> Gaussian | Start | Tensor:
    if start.normal is not None:
        mean, cov = (nn.functional.pad(part.flatten(), (0, 1)) for part in start.normal)
        cov[-1] = 1.0
        return Gaussian(mean, cov)
    if start.factors is not None:
        return Gaussian([float(start.factors[0]), 0.0], [float(start.factors[1]), 1.0])
    if start.samples is not None:
        return torch.cat([start.samples, normal_points(len(start.samples), 1, 0)], -1)

    def draw(count: int, seed: int) -> Tensor:
        ghosts = normal_points(count, 1, derive_seed(seed, "ghost"), quasi=False)
        return torch.cat([start.draw(count, seed), ghosts], -1)

    def log_prob(x: Tensor) -> Tensor:
        assert start.log_prob is not None
        return start.log_prob(x[:, :1]) - (x[:, 1].square() + math.log(2 * math.pi)) / 2

    return Start(Domain((*start.domain.periods, None)), draw, log_prob, start.normalized)
