"""Samples of a density known only through its logarithm, by sequential Monte Carlo.

The population follows prior^(1 - β) · density^β as β rises from 0 to 1.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..coordinates.domain import Domain
from ..errors import PluginError
from ..sampling import CPU, normal_points, randn_like, random_stream

# The search starts from a mixture of these widths around the origin.
_WIDTHS = (1e-4, 1e-2, 0.1, 1.0, 10.0, 100.0, 1e4)
_MAX_STAGES = 300
MIN_POPULATION = 4096


def systematic_resample(
    log_weights: Tensor, stream: torch.Generator, count: int | None = None
) -> Tensor:
    """`count` indices along the last axis, each drawn in proportion to its weight."""
    last, count = log_weights.shape[-1] - 1, count or log_weights.shape[-1]
    cumulative = log_weights.softmax(-1).cumsum(-1)
    offset = torch.rand(*log_weights.shape[:-1], 1, generator=stream, device=stream.device)
    teeth = (torch.arange(count, device=cumulative.device) + offset.to(cumulative)) / count
    return torch.searchsorted(cumulative, teeth * cumulative[..., -1:]).clamp_max(last)


def effective_fraction(log_weights: Tensor) -> Tensor:
    """Effective sample size over the last axis, as a fraction of its length."""
    return 1 / (log_weights.softmax(-1).square().sum(-1) * log_weights.shape[-1])


def sample_density(
    log_prob: Callable[[Tensor], Tensor], domain: Domain, count: int, seed: int
) -> Tensor:
    stream = random_stream(seed, "tempering")
    size = max(count, MIN_POPULATION)
    widths = torch.tensor(_WIDTHS, dtype=torch.float64, device=CPU)
    x = domain.from_normal(normal_points(size, domain.dim, seed, quasi=False))
    x[:, domain.unbounded] *= widths[torch.arange(size, device=CPU) % len(widths), None]

    def log_prior(points: Tensor) -> Tensor:
        radius = points[:, domain.unbounded].square().sum(-1, keepdim=True)
        return (-0.5 * radius / widths**2 - len(domain.unbounded) * widths.log()).logsumexp(-1)

    def log_tempered(points: Tensor) -> Tensor:
        return beta * log_prob(points) + (1 - beta) * log_prior(points)

    beta = 0.0
    for _ in range(_MAX_STAGES):
        ratio = log_prob(x) - log_prior(x)
        if not ratio.isfinite().any() or ratio.isposinf().any():
            break
        step = 1 - beta
        enough = 0.7 * ratio.isfinite().double().mean()
        while step > 1e-100 and effective_fraction(step * ratio) < enough:
            step /= 2
        beta = min(1.0, beta + step)
        x = x[systematic_resample(step * ratio, stream)]
        x = _metropolis(log_tempered, x, domain, stream, 40 if beta == 1 else 8)
        if beta == 1 and x.abs().max() < 1e3 * _WIDTHS[-1]:
            return x[torch.randperm(size, generator=stream, device=CPU)[:count]]
    raise PluginError(
        "initial: found no region where this log-density is finite and can be normalised. "
        "Expected the logarithm of a density; otherwise give samples"
    )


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
