"""The one place where ranks exchange numbers."""

from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

Value = TypeVar("Value")


class Reduction:
    """Sums over ranks. With one rank, every method is the identity."""

    def __init__(self, distributed: bool = False) -> None:
        self.rank = dist.get_rank() if distributed else 0
        self.size = dist.get_world_size() if distributed else 1

    def sum(self, local: Tensor) -> Tensor:
        if self.size == 1:
            return local
        total = local.detach().clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total)
        return total

    def mean(self, local: float, device: torch.device) -> float:
        if self.size == 1:
            return float(local)
        return float(self.sum(torch.tensor(local, dtype=torch.float64, device=device))) / self.size

    def share(self, count: int) -> slice:
        """This rank's part of `count` items."""
        return slice(self.rank * count // self.size, (self.rank + 1) * count // self.size)

    def gather(self, local: Tensor) -> Tensor:
        """Every rank's rows, in rank order. Ranks may hold different numbers of rows."""
        if self.size == 1:
            return local
        counts = torch.zeros(self.size, dtype=torch.long, device=local.device)
        counts[self.rank] = len(local)
        counts = self.sum(counts)
        start = int(counts[: self.rank].sum())
        rows = local.new_zeros(int(counts.sum()), *local.shape[1:])
        rows[start : start + len(local)] = local
        return self.sum(rows)

    def first(self, local: Value) -> Value:
        """Rank 0's plain value. Whatever steers a loop or a branch must pass through here or `sum`.

        Ranks compute much alike, but a device need not repeat the last bit, nor two devices agree.
        """
        if self.size == 1:
            return local
        box = [local]
        dist.broadcast_object_list(box, 0)
        return box[0]

    def each(self, local: Value) -> list[Value]:
        """Every rank's plain value."""
        values = [local] * self.size
        if self.size > 1:
            dist.all_gather_object(values, local)
        return values

    def from_first(self, local: Tensor) -> Tensor:
        """Rank 0's value, so that rounding on unlike devices cannot split the ranks."""
        return self.sum(local if self.rank == 0 else torch.zeros_like(local))


class Average:
    """Weighted means over samples that are spread over ranks. Each column of weights is a set."""

    def __init__(self, log_weights: Tensor, reduction: Reduction) -> None:
        self.reduction = reduction
        weights = log_weights.detach().exp()
        self.weights = weights / reduction.sum(weights.sum(0))

    def __call__(self, values: Tensor) -> Tensor:
        """Mean over the first axis."""
        if self.weights.ndim > 1:
            return self.reduction.sum((self.weights * values).sum(0))
        return self.reduction.sum(torch.tensordot(self.weights, values, dims=1))

    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        """Mean of the outer products of the rows."""
        return self.reduction.sum((left * self.weights[:, None]).T @ right)

    def variance(self, values: Tensor) -> Tensor:
        return self((values - self(values)) ** 2)
