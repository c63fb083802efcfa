"""Which coordinates are periodic."""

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

    def wrap(self, x: Tensor) -> Tensor:
        if not self.circles:
            return x
        wrapped = x.clone()
        wrapped[..., self.circles] = x[..., self.circles] % self.lengths.to(x)
        return wrapped
