"""Bounded, smooth functions of one standard coordinate.

On a circle they are cos y, sin y, cos 2y, …. On a line they are Chebyshev polynomials of a
coordinate that follows y in the bulk and saturates in the tails, so that any combination of them
leaves a density with Gaussian tails.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

# The saturation's scale. In the plane a smaller one buys resolution that would cost many terms.
SATURATION, PLANAR_SATURATION = 6.0, 3.5
# Quadrature nodes on a line reach this far, evenly spaced in asinh(y / _NODE_SCALE).
_REACH = 12.0
_NODE_SCALE = 2.5


class Features:
    """`count` functions of y (coordinates, n), as (coordinates, count, n). Angles come first."""

    def __init__(self, y: Tensor, angles: int, count: int, saturation: float) -> None:
        self._saturation = saturation
        index = torch.arange(count, dtype=y.dtype, device=y.device)[:, None]
        periodic = (torch.arange(len(y), device=y.device) < angles)[:, None, None]
        self._frequency = torch.where(periodic, (index / 2).floor() + 1, index + 1)
        self._y, self._periodic = y[:, None], periodic
        self._lines_only, self._angles_only = angles == 0, angles == len(y)
        offset = torch.where(periodic, -math.pi / 2 * (index % 2), 0.0)
        self._phase = torch.addcmul(offset, self._frequency, self._angle[0])
        self.values = self._phase.cos()

    @cached_property
    def _angle(self) -> tuple[Tensor, Tensor, Tensor]:
        """The angle τ in cos(kτ), and its first two derivatives."""
        y = self._y
        around = y, torch.ones_like(y), torch.zeros_like(y)
        if self._angles_only:
            return around
        # cos τ = v (1 + v⁴)^(-1/4), written so that nothing cancels in the tails.
        v = (y / self._saturation).clamp(-1e4, 1e4)
        square = v * v
        root = (1 + square * square).sqrt()
        stretch = (root + square).sqrt()
        angle = math.pi / 2 - (v * stretch).atan()
        slope = -stretch / (root * root) / self._saturation
        curvature = slope * v * (1 - 4 * square / root) / root / self._saturation
        if self._lines_only:
            return angle, slope, curvature
        first, second, third = (
            torch.where(self._periodic, periodic, unbounded)
            for periodic, unbounded in zip(around, (angle, slope, curvature), strict=True)
        )
        return first, second, third

    @cached_property
    def _turning(self) -> Tensor:
        return -self._frequency * self._phase.sin()

    @cached_property
    def slopes(self) -> Tensor:
        return self._turning * self._angle[1]

    def curvature_of(self, coefficients: Tensor) -> Tensor:
        """The second derivative of Σ coefficient · function, of shape (coordinates, n)."""
        _, slope, curvature = self._angle
        bending = (coefficients * self._frequency**2 * self.values).sum(1)
        return (coefficients * self._turning).sum(1) * curvature[:, 0] - bending * slope[:, 0] ** 2


def quadrature(angles: int, lines: int, cells: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and log-weights of the trapezoid rule for each coordinate, (coordinates, cells + 1)."""
    grid = torch.linspace(0, 1, cells + 1, dtype=like.dtype, device=like.device)
    ends = torch.ones_like(grid)
    ends[[0, -1]] = 0.5
    extent = math.asinh(_REACH / _NODE_SCALE)
    stretched = extent * (2 * grid - 1)
    nodes = [2 * math.pi * grid] * angles + [_NODE_SCALE * stretched.sinh()] * lines
    widths = [2 * math.pi * ends] * angles + [
        2 * extent * _NODE_SCALE * stretched.cosh() * ends
    ] * lines
    return torch.stack(nodes), (torch.stack(widths) / cells).log()
