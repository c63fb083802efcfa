"""Weighted paths of the tilted ensemble, whoever made them."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class Batch:
    """Paths x (groups, size, times, dim), in the order of time, with log-weights (groups, size).

    `founders` is the row of the point from which each path was grown, among those that were given,
    or -1 for paths that began in a start's tails. `doubt` is a share of the weight that may be
    misplaced.
    """

    times: np.ndarray
    x: Tensor
    log_weights: Tensor
    founders: Tensor
    doubt: float


def evenly(times: np.ndarray, most: int) -> list[int]:
    """The indices of all times, or of at most `most` that are spread evenly and hold both ends."""
    if len(times) <= most:
        return list(range(len(times)))
    places = np.interp(np.linspace(times[0], times[-1], most), times, np.arange(len(times)))
    return sorted(set(places.round().astype(int).tolist()))
