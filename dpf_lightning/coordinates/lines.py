"""Unbounded coordinates."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from ..runtime.sampling import CPU
from .basis import Derivatives
from .kind import Bumps, Kind

# Quadrature nodes reach this far, evenly spaced in asinh(y / _NODE_SCALE).
_REACH, _NODE_SCALE = 12.0, 2.5
_BUMP_REACH, _CONTEXT_REACH = 3.0, 4.0


class Lines(Kind):
    """The base density is normal.

    The basis is Chebyshev polynomials of a coordinate that follows y in the bulk and saturates in
    the tails, so that any combination of them leaves a density with Gaussian tails.
    """

    bounded, base_precision, log_base_height = False, 1.0, -math.log(2 * math.pi) / 2
    least_cells = 40

    def __init__(self, axes: list[int]) -> None:
        self.axes = axes
        self.middle = torch.zeros(len(axes), dtype=torch.float64, device=CPU)
        self.widest, self.units = self.middle + math.inf, self.middle + 1

    def centre(self, x: Tensor) -> Tensor:
        return x.mean(0)

    def from_normal(self, z: Tensor, centre: Tensor) -> tuple[Tensor, Tensor]:
        return centre + z, torch.zeros_like(z)

    def to_normal(self, x: Tensor, centre: Tensor) -> Tensor:
        return x - centre

    def embedded(self, x: Tensor) -> Derivatives:
        return Derivatives(x, torch.ones_like(x), torch.zeros_like(x))

    def harmonics(self, index: Tensor) -> tuple[Tensor, Tensor]:
        return index + 1, 0 * index

    def phase(self, y: Tensor, saturation: float) -> Derivatives:
        # cos τ = v (1 + v⁴)^(-1/4), written so that nothing cancels in the tails.
        v = (y / saturation).clamp(-1e4, 1e4)
        square = v * v
        root = (1 + square * square).sqrt()
        stretch = (root + square).sqrt()
        slope = -stretch / (root * root) / saturation
        bend = slope * v * (1 - 4 * square / root) / root / saturation
        return Derivatives(math.pi / 2 - (v * stretch).atan(), slope, bend)

    def powers(self, y: Tensor, count: int, order: int) -> list[Tensor]:
        """y^k / k!, each of which is the next one's derivative."""
        table = y.new_zeros(len(y), count + 2, y.shape[1])
        table[:, 1] = term = torch.ones_like(y)
        for k in range(1, count + 1):
            table[:, k + 1] = term = term * y / k
        return [table[:, 2 - k : count + 2 - k] for k in range(order + 1)]

    def separation(self, gap: Tensor, order: int) -> list[Tensor]:
        return [gap * gap, 2 * gap, gap.new_full((), 2.0)][: order + 1]

    def degree(self, function: int) -> float:
        return function + 1

    def quadrature(self, grid: Tensor) -> tuple[Tensor, Tensor]:
        extent = math.asinh(_REACH / _NODE_SCALE)
        stretched = extent * (2 * grid - 1)
        return _NODE_SCALE * stretched.sinh(), 2 * extent * _NODE_SCALE * stretched.cosh()

    def bumps(self, y: Tensor, count: int) -> Bumps:
        """Differences of neighbouring sigmoids."""
        spacing = 2 * _BUMP_REACH / count
        centres = spacing * (torch.arange(1, count, device=y.device).to(y) - count / 2)
        width = 0.6 * spacing
        steps = ((y - centres) / width).sigmoid()
        ramps = softplus((y - centres) / width, threshold=40)
        ramps = ramps - softplus(-centres / width, threshold=40)
        parts = (
            (y, width * ramps),
            (torch.ones_like(y), steps),
            (0 * y, steps * (1 - steps) / width),
        )
        return Bumps(*(-pad(torch.cat(part, -1), (0, 1)).diff() for part in parts))

    def contexts(self, y: Tensor, count: int) -> list[tuple[Tensor, Tensor]]:
        """Nearly y and y², then ripples of a rising frequency."""
        squashed = (y / _CONTEXT_REACH).tanh()
        u, stretch = _CONTEXT_REACH * squashed, 1 - squashed**2
        functions = [(u, stretch), ((u * u - 1) / 2, u * stretch)]
        # The ripples crowd towards the centre, where a map between two peaks is steepest.
        level = (y / 1.5).tanh()
        for k in range(1, count - 1):
            phase, size = math.pi / 2 * k * (level + 1), k**-0.5
            slope = -size * math.pi / 3 * k * phase.sin() * (1 - level**2)
            functions.append((size * phase.cos(), slope))
        return functions
