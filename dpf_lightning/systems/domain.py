"""Which coordinates are periodic."""

import math

import torch
from torch import Tensor

from ..sampling import CPU


class Domain:
    """A product of lines and circles. A periodic coordinate lives on [0, period)."""

    def __init__(self, periods: tuple[float | None, ...]) -> None:
        self.periods = periods
        self.dim = len(periods)
        self.circles = [i for i, period in enumerate(periods) if period is not None]
        self.lines = [i for i, period in enumerate(periods) if period is None]
        self.lengths = torch.tensor(
            [periods[i] for i in self.circles], dtype=torch.float64, device=CPU
        )

    def scale(self, x: Tensor) -> Tensor:
        """The spread of a cloud of points in each coordinate; at most a radian on a circle."""
        spread = x.std(0)
        spread[self.circles] = spread[self.circles].minimum(self.lengths.to(x) / (2 * math.pi))
        return spread.clamp_min(torch.finfo(x.dtype).tiny ** 0.25)

    def embedded(self, x: Tensor) -> Tensor:
        """Points (n, dim) in a flat space: the lines, then each angle's cosine, then its sine."""
        phases = 2 * math.pi * x[:, self.circles] / self.lengths.to(x)
        return torch.cat([x[:, self.lines], phases.cos(), phases.sin()], 1)

    def wrap(self, x: Tensor) -> Tensor:
        if not self.circles:
            return x
        wrapped = x.clone()
        wrapped[..., self.circles] = x[..., self.circles] % self.lengths.to(x)
        return wrapped
