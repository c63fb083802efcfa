"""Samples of a density known only through its logarithm, by sequential Monte Carlo.

The population follows prior^(1 - β) · density^β as β rises from 0 to 1.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...coordinates.domain import Domain
from ...errors import PluginError
from ...runtime.resampling import effective_fraction, systematic_resample
from ...runtime.sampling import CPU, normal_points, randn_like, random_stream
from ...runtime.threads import share_cores

# The search starts from a mixture of these widths around the origin.
_WIDTHS = (1e-4, 1e-2, 0.1, 1.0, 10.0, 100.0, 1e4)
_MAX_STAGES = 300
MIN_POPULATION = 4096


def sample_density(
    log_prob: Callable[[Tensor], Tensor], domain: Domain, count: int, seed: int
) -> Tensor:
    size, stream, beta = max(count, MIN_POPULATION), random_stream(seed, "tempering"), 0.0
    x = domain.from_normal(normal_points(size, domain.dim, seed, quasi=False))
    kinds = torch.arange(size, device=CPU) % len(_WIDTHS)
    x[:, domain.unbounded] *= x.new_tensor(_WIDTHS)[kinds, None]

    def log_tempered(x: Tensor) -> Tensor:
        return beta * log_prob(x) + (1 - beta) * _log_prior(x, domain)

    for _ in range(_MAX_STAGES):
        ratio = log_prob(x) - _log_prior(x, domain)
        if not ratio.isfinite().any() or ratio.isposinf().any():
            break
        rise, enough = 1 - beta, 0.7 * ratio.isfinite().double().mean()
        while rise > 1e-100 and effective_fraction(rise * ratio) < enough:
            rise /= 2
        beta, x = min(1.0, beta + rise), x[systematic_resample(rise * ratio, stream)]
        x = _metropolis(log_tempered, x, domain, stream, 40 if beta == 1 else 8)
        share_cores()
        if beta == 1 and x.abs().max() < 1e3 * _WIDTHS[-1]:
            return x[torch.randperm(size, generator=stream, device=CPU)[:count]]
    raise PluginError(
        "initial: found no region where this log-density is finite and can be normalised. "
        "Expected the logarithm of a density; otherwise give samples"
    )


def _log_prior(x: Tensor, domain: Domain) -> Tensor:
    axes, widths = domain.unbounded, x.new_tensor(_WIDTHS)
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
