"""Resampling of weighted points."""

import torch
from torch import Tensor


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
