"""Moments of the tilted ensemble."""

import torch
from torch import Tensor
from torchmetrics import Metric

from ..runtime.reduction import Reduction


class WeightedMoments(Metric):
    """Each coordinate's mean and variance, in float64, with nothing of size dim²."""

    full_state_update = False
    total: Tensor
    first: Tensor
    second: Tensor

    def __init__(self, dim: int, reduction: Reduction, device: torch.device) -> None:
        # The run's own reduction replaces the metric's, so that ranks meet in one place.
        super().__init__(sync_on_compute=False)
        self.reduction = reduction
        self.centre = torch.zeros(dim, dtype=torch.float64, device=device)
        for name, shape in (("total", ()), ("first", (dim,)), ("second", (dim,))):
            self.add_state(name, self.centre.new_zeros(shape), dist_reduce_fx="sum")

    def update(self, x: Tensor, log_weights: Tensor) -> None:
        if not self.total:
            # Sums about a typical point keep the digits of a narrow density far from zero.
            self.centre = self.reduction.from_first(x[0].double())
        weights, offsets = log_weights.double().exp(), x.double() - self.centre
        self.total = self.total + weights.sum()
        self.first = self.first + weights @ offsets
        self.second = self.second + weights @ offsets**2

    def compute(self) -> Tensor:
        """The means and the variances, as two rows."""
        sums = self.reduction.sum(torch.cat([self.total[None], self.first, self.second]))
        offset, square = (sums[1:] / sums[0]).nan_to_num(0.0).chunk(2)
        variance = (square - offset**2).nan_to_num(0.0).clamp(0, 1e300)
        return torch.stack([(self.centre + offset).nan_to_num(0.0), variance])
