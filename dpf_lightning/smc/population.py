"""Weighted points in independent groups, and their resampling."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..runtime.reduction import Reduction
from ..runtime.sampling import random_stream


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


def rows_of(values: Tensor, rows: Tensor) -> Tensor:
    """values[rows] in the same layout, which plain indexing does several times more slowly."""
    if values.ndim == 2 and not values.is_contiguous():
        return values.T.index_select(1, rows).T
    return values.index_select(0, rows)


class Population:
    """`x` holds a row for each particle, and `log_weights` has the `shape` (groups, size).

    `founders` is where each particle's first ancestor stood, and `parents` the row from which it
    came at the last resampling.

    Args:
        x: Of shape (groups, size, dim).
        stream: For all random choices.
        log_weights: By default each group's weights sum to one.
    """

    def __init__(
        self, x: Tensor, stream: torch.Generator, log_weights: Tensor | None = None
    ) -> None:
        if log_weights is None:
            log_weights = x.new_full(x.shape[:2], -math.log(x.shape[1]), dtype=torch.float64)
        self.stream, rows = stream, x.flatten(0, 1)
        self._hold(rows, rows, log_weights.double())

    def _hold(self, x: Tensor, founders: Tensor, log_weights: Tensor) -> None:
        self.x, self.founders, self.log_weights = x, founders, log_weights
        self.shape = log_weights.shape[0], log_weights.shape[1]
        self.parents = self._rows = torch.arange(len(x), device=x.device)

    def log_totals(self) -> Tensor:
        """ln of each group's total weight: its estimate of the Feynman-Kac average."""
        return self.log_weights.logsumexp(-1)

    def mean(self, values: Tensor) -> float:
        """The weighted mean of values (groups, size), averaged over the groups."""
        return float((self.log_weights.softmax(-1) * values).sum(-1).mean())

    def evened_rows(self) -> Tensor:
        """Rows as a resampling would pick them. It leaves out those that have lost their weight."""
        stream = random_stream("evened", device=self.x.device)
        chosen = systematic_resample(self.log_weights.nan_to_num(-1e30, -1e30, -1e30), stream)
        return (chosen + self._rows.view(self.shape)[:, :1]).flatten()

    def resample(self, below: float) -> None:
        """Systematically, in the groups whose effective fraction is below this."""
        self.parents = self._rows
        if not below or not (uneven := effective_fraction(self.log_weights) < below).any():
            return
        own, uneven = self._rows.view(self.shape), uneven[:, None]
        chosen = systematic_resample(self.log_weights, self.stream) + own[:, :1]
        even = self.log_totals()[:, None] - math.log(self.shape[1])
        self.log_weights = even.where(uneven, self.log_weights)
        self.parents = chosen.where(uneven, own).flatten()
        self._inherit(self.parents)

    def _inherit(self, parents: Tensor) -> None:
        self.x, self.founders = rows_of(self.x, parents), rows_of(self.founders, parents)

    def multiply(self, factor: int) -> None:
        """Split every particle into `factor` that share its weight."""
        copies = {
            name: part.repeat_interleave(factor, int(name == "log_weights"))
            for name, part in self.state_dict().items()
        }
        self.load_state_dict(copies | {"log_weights": copies["log_weights"] - math.log(factor)})

    def state_dict(self) -> dict[str, Tensor]:
        return {"x": self.x, "founders": self.founders, "log_weights": self.log_weights}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self._hold(state["x"], state["founders"], state["log_weights"])


def gathered(populations: Sequence[Population], reduction: Reduction) -> list[dict[str, Tensor]]:
    """Every rank's particles, so that one checkpoint serves them all."""
    states = (population.state_dict() for population in populations)
    return [{name: reduction.gather(part) for name, part in one.items()} for one in states]


def load_shares(
    populations: Sequence[Population], stored: list[dict[str, Tensor]], reduction: Reduction
) -> None:
    for population, state in zip(populations, stored, strict=True):
        own = {name: part[reduction.share(len(part))] for name, part in state.items()}
        population.load_state_dict(
            {name: part.to(population.x.device) for name, part in own.items()}
        )
