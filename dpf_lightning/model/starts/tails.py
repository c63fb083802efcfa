"""Parting a heavy-tailed start into a core, which a flow can follow, and the rest."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...coordinates.domain import Domain

# In widths beyond the typical radius √dim: where an outlier begins, and where a core fades out.
_OUTLIER, _CORE = 8.0, 3.5
_RAREST = 2e-4
_MAX_TAIL_SHARE = 0.05


def core_taper(samples: Tensor, domain: Domain) -> Callable[[Tensor], Tensor] | None:
    """ln χ(x), where χ is one in the bulk and falls like a Gaussian; None if the tails are light.

    The bulk is found by iterated trimming, as the covariance of heavy tails means nothing.
    """
    lines = samples[:, domain.unbounded]
    if not domain.unbounded:
        return None
    typical = math.sqrt(len(domain.unbounded))
    # The most extreme samples would inflate the covariance, and hide behind it.
    scaled = (lines - lines.median(0).values) / lines.std(0)
    extreme = scaled.norm(dim=1).topk(1 + int(_RAREST * len(lines))).indices
    weights = torch.ones_like(lines[:, 0]).index_fill(0, extreme, 0.0)
    for iteration in range(12):
        mean = weights @ lines / weights.sum()
        covariance = (lines - mean).T * weights @ (lines - mean) / weights.sum()
        root, failed = torch.linalg.cholesky_ex(covariance)
        if failed:
            return None
        axes = torch.linalg.inv(root)
        radii = ((lines - mean) @ axes.T).norm(dim=1)
        if iteration == 0 and radii[extreme].min() < typical + _OUTLIER:
            return None
        edge = float(radii.topk(1 + int(_MAX_TAIL_SHARE * len(radii))).values[-1])
        edge = max(edge, typical + _CORE)
        weights = _fading(radii - edge).exp()
    return lambda x: _fading(((x[:, domain.unbounded] - mean) @ axes.T).norm(dim=1) - edge)


def _fading(excess: Tensor) -> Tensor:
    return -0.5 * torch.nn.functional.softplus(excess, beta=2) ** 2
