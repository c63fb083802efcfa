"""Inverting distribution functions that are tabulated as log-densities."""

import torch
from torch import Tensor


class Quantiles:
    """Densities that are exponential within each cell, so that quantiles have a closed form.

    `nodes` has shape (coordinates, m) and `logits` (coordinates, n or 1, m); points and levels
    have shape (coordinates, n).
    """

    def __init__(self, nodes: Tensor, logits: Tensor) -> None:
        self.nodes, self.logits = nodes, logits
        heights = (logits - logits.amax(-1, keepdim=True)).exp()
        self.masses = (heights[..., 1:] + heights[..., :-1]) * nodes.diff()[:, None]
        self.cumulative = self.masses.cumsum(-1)
        self.total = self.cumulative[..., -1]

    def point(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        """The quantiles, and the log-density there."""
        eps = torch.finfo(levels.dtype).eps
        target = levels.clamp(eps, 1 - 4 * eps) * self.total
        if self.logits.shape[1] == 1:
            cell = torch.searchsorted(self.cumulative[:, 0], target)
        else:
            cell = torch.searchsorted(self.cumulative, target[..., None])[..., 0]
        left, width, below, mass, rise = self._cell(cell)
        fraction = ((target - below) / mass).clamp(0, 1)
        depth = ((fraction * rise.expm1()).log1p() / rise).clamp(0, 1)
        log_density = (mass / self.total / width * rise / rise.expm1()).log() + rise * depth
        return left + width * depth, log_density

    def level(self, points: Tensor) -> Tensor:
        left, width, below, mass, rise = self._cell(torch.searchsorted(self.nodes, points) - 1)
        depth = ((points - left) / width).clamp(0, 1)
        return (below + mass * (rise * depth).expm1() / rise.expm1()) / self.total

    def _cell(self, cell: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        cell = cell.clamp(0, self.masses.shape[-1] - 1)

        def pick(values: Tensor, index: Tensor) -> Tensor:
            return values.expand(-1, index.shape[1], -1).gather(-1, index[..., None])[..., 0]

        left, mass = self.nodes.gather(1, cell), pick(self.masses, cell)
        rise = (pick(self.logits, cell + 1) - pick(self.logits, cell)).clamp(-12, 12)
        rise = torch.where(rise.abs() < 1e-12, 1e-12, rise)
        below = pick(self.cumulative, cell) - mass
        return left, self.nodes.gather(1, cell + 1) - left, below, mass, rise
