"""The matrix F + shift + damping·K of a TDVP step, in each form that a solver needs."""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ...runtime.reduction import Average
from .tangent import Rows

_GRAM_BLOCK = 192


def gram(rows: Tensor) -> Tensor:
    """rows @ rows.T in float64, skipping the blocks that symmetry gives."""
    size = len(rows)
    if size < 2 * _GRAM_BLOCK:
        return (rows @ rows.T).double()
    lower = rows.new_zeros(size, size)
    for start in range(0, size, _GRAM_BLOCK):
        end = start + _GRAM_BLOCK
        lower[start:end, :end] = rows[start:end] @ rows[:end].T
    return (lower.tril() + lower.tril(-1).T).double()


class Metric:
    """F = Cov(J, J) + gaugeᵀ gauge and K = E[∇J · D ∇Jᵀ], over all ranks. Vectors are float64.

    `slopes` makes the rows whose squares sum to K, and is called only if K is needed and no dense
    `stiffness` stands in for it.
    """

    def __init__(
        self,
        tangent: Rows,
        slopes: Callable[[], Sequence[Rows]],
        average: Average,
        shift: Tensor,
        gauge: Tensor,
        stiffness: Tensor | None = None,
    ) -> None:
        self.tangent, self._make_slopes, self.average = tangent, slopes, average
        self.shift = shift.double()
        self.gauge, self.stiffness = gauge.double(), stiffness
        self.reduction = average.reduction

    @cached_property
    def slopes(self) -> Sequence[Rows]:
        return self._make_slopes()

    def covariance(self, values: Tensor) -> Tensor:
        """Cov(J, values)."""
        return self._mean_against(self.tangent, values - self.average(values))

    def along(self, direction: Tensor) -> Tensor:
        return self.tangent.along(direction.to(self.average.weights.dtype))

    def times(self, vector: Tensor, damping: float) -> Tensor:
        product = self.covariance(self.along(vector)) + self.shift * vector
        product = product + self.gauge @ vector @ self.gauge
        return product + damping * self.stiffness_times(vector) if damping else product

    def stiffness_times(self, vector: Tensor) -> Tensor:
        if self.stiffness is not None:
            return self.stiffness @ vector
        direction = vector.to(self.average.weights.dtype)
        products = [self._mean_against(rows, rows.along(direction)) for rows in self.slopes]
        return torch.stack(products).sum(0)

    def dense(self, damping: float) -> Tensor:
        if not damping:
            return self._dense_fisher
        if self.stiffness is None:
            moments = torch.stack([self._second_moment(rows) for rows in self.slopes])
            self.stiffness = self.reduction.sum(moments.sum(0))
        return self._dense_fisher + damping * self.stiffness

    @cached_property
    def has_transport(self) -> bool:
        """Whether K has been given its part that is not symmetric."""
        matrix = self.stiffness
        return matrix is not None and self.reduction.first(not torch.allclose(matrix, matrix.T))

    def add_transport(self, carried: Rows) -> None:
        """Add Cov(J, v·∇J) to a dense K, given the rows v·∇J."""
        self.dense(1.0)
        assert self.stiffness is not None
        total, weights = torch.zeros_like(self.stiffness), self.average.weights
        for (part, rows), (_, slopes) in zip(self.tangent.blocks(), carried.blocks(), strict=True):
            total += (rows - self.mean_row.to(rows)[:, None]) * weights[part] @ slopes.T
        self.stiffness, self.has_transport = self.stiffness + self.reduction.sum(total), True

    def factor(self, damping: float) -> Tensor:
        """A with AᵀA + shift equal to the matrix: every rank's weighted rows."""
        parts = [self._weighted(self.tangent, centred=True)]
        if damping:
            parts += [damping**0.5 * self._weighted(rows, centred=False) for rows in self.slopes]
        return torch.cat([self.reduction.gather(torch.cat(parts)), self.gauge])

    def _mean_against(self, rows: Rows, values: Tensor) -> Tensor:
        return self.reduction.sum(rows.against(self.average.weights * values).double())

    @cached_property
    def mean_row(self) -> Tensor:
        return self._mean_against(self.tangent, torch.ones_like(self.average.weights))

    def _weighted(self, rows: Rows, centred: bool) -> Tensor:
        matrix = torch.cat([block.T for _, block in rows.blocks()]).double()
        matrix = matrix - self.mean_row if centred else matrix
        return matrix * self.average.weights.sqrt()[:, None]

    def _second_moment(self, rows: Rows) -> Tensor:
        roots = self.average.weights.sqrt()
        total = self.shift.new_zeros(len(self.shift), len(self.shift))
        for part, block in rows.blocks():
            total += gram(block * roots[part])
        return total

    @cached_property
    def _dense_fisher(self) -> Tensor:
        fisher = self.reduction.sum(self._second_moment(self.tangent))
        fisher = fisher - self.mean_row.outer(self.mean_row)
        return fisher + self.gauge.T @ self.gauge + self.shift.diag()
