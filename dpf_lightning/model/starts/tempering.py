"""Samples of a density known only through its logarithm, by sequential Monte Carlo.

The population follows prior^(1 - β) · density^β as β rises from 0 to 1.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ...coordinates.domain import Domain
from ...errors import PluginError
from ...runtime.sampling import CPU, normal_points, randn_like, random_stream
from ...smc.population import Population, effective_fraction
from ...smc.runner import FeynmanKac, run_particles

# The search starts from a mixture of these widths around the origin.
_WIDTHS = (1e-4, 1e-2, 0.1, 1.0, 10.0, 100.0, 1e4)
_MAX_STAGES = 300
MIN_POPULATION = 4096


def sample_density(
    log_prob: Callable[[Tensor], Tensor], domain: Domain, count: int, seed: int
) -> Tensor:
    model = _Tempering(log_prob, domain)
    found = run_particles(model, model.start((1, max(count, MIN_POPULATION)), seed))
    return found.x[torch.randperm(len(found.x), generator=found.stream, device=CPU)[:count]]


@dataclass
class _Tempering(FeynmanKac[Population, Tensor]):
    """A step is the change in ln of the tempered density, at each particle."""

    resample_below = math.inf
    log_prob: Callable[[Tensor], Tensor]
    domain: Domain
    beta: float = 0.0

    def start(self, shape: tuple[int, int], seed: int) -> Population:
        domain, size = self.domain, shape[0] * shape[1]
        x = domain.from_normal(normal_points(size, domain.dim, seed, quasi=False))
        kinds = torch.arange(size, device=CPU) % len(_WIDTHS)
        x[:, domain.unbounded] *= x.new_tensor(_WIDTHS)[kinds, None]
        return Population(x.unflatten(0, shape), random_stream(seed, "tempering"))

    def steps(self, particles: Population) -> Iterator[Tensor]:
        for _ in range(_MAX_STAGES):
            ratio = self.log_prob(particles.x) - self._log_prior(particles.x)
            if not ratio.isfinite().any() or ratio.isposinf().any():
                break
            rise, enough = 1 - self.beta, 0.7 * ratio.isfinite().double().mean()
            while rise > 1e-100 and effective_fraction(rise * ratio) < enough:
                rise /= 2
            self.beta = min(1.0, self.beta + rise)
            yield rise * ratio
            if self.beta == 1 and particles.x.abs().max() < 1e3 * _WIDTHS[-1]:
                return
        raise PluginError(
            "initial: found no region where this log-density is finite and can be normalised. "
            "Expected the logarithm of a density; otherwise give samples"
        )

    def weigh(self, particles: Population, step: Tensor) -> None:
        particles.log_weights = step.view(particles.shape)

    def move(self, particles: Population, step: Tensor) -> None:
        def log_tempered(x: Tensor) -> Tensor:
            return self.beta * self.log_prob(x) + (1 - self.beta) * self._log_prior(x)

        moves = 40 if self.beta == 1 else 8
        particles.x = _metropolis(log_tempered, particles.x, self.domain, particles.stream, moves)

    def _log_prior(self, x: Tensor) -> Tensor:
        axes, widths = self.domain.unbounded, x.new_tensor(_WIDTHS)
        radius = x[:, axes].square().sum(-1, keepdim=True)
        return (-0.5 * radius / widths**2 - len(axes) * widths.log()).logsumexp(-1)


def _metropolis(
    log_prob: Callable[[Tensor], Tensor],
    x: Tensor,
    domain: Domain,
    stream: torch.Generator,
    moves: int,
) -> Tensor:
    """Differential-evolution moves, which take their scale and shape from the population."""
    current = log_prob(x)
    for move in range(moves + domain.dim):
        first, second = (torch.randperm(len(x), generator=stream, device=CPU) for _ in range(2))
        stride = 1.0 if move % 4 == 0 else (2 * randn_like(x[:, :1], stream) - 1).exp()
        proposal = domain.wrap(x + stride * (x[first] - x[second]))
        proposed = log_prob(proposal)
        threshold = torch.rand(len(x), generator=stream, device=CPU).log()
        accept = threshold < proposed - current
        x, current = torch.where(accept[:, None], proposal, x), proposed.where(accept, current)
    return x
