"""Periodic coordinates."""

import math

import torch
from torch import Tensor

from ..runtime.sampling import CPU
from .basis import Derivatives
from .kind import Bumps, Kind, normal_log_prob, normal_quantile

_TURN = 2 * math.pi


class Circles(Kind):
    """x lives on [0, period) and y on [0, 2π). The base density is uniform, the basis Fourier's."""

    bounded, base_precision, log_base_height = True, 0.0, -math.log(_TURN)
    least_cells = 16

    def __init__(self, axes: list[int], periods: list[float]) -> None:
        self.axes, self.periods = axes, torch.tensor(periods, dtype=torch.float64, device=CPU)
        self.middle, self.units = self.periods / 2, _TURN / self.periods
        self.widest = 1 / self.units

    def wrap(self, x: Tensor) -> Tensor:
        return x % self.periods.to(x)

    def centre(self, x: Tensor) -> Tensor:
        y = x * self.units.to(x)
        return y.sin().mean(0).atan2(y.cos().mean(0)) % _TURN / self.units.to(x)

    def from_normal(self, z: Tensor, centre: Tensor) -> tuple[Tensor, Tensor]:
        periods = self.periods.to(z)
        return centre + periods * (torch.special.ndtr(z) - 0.5), periods.log() + normal_log_prob(z)

    def to_normal(self, x: Tensor, centre: Tensor) -> Tensor:
        return normal_quantile(((x - centre) / self.periods.to(x) + 0.5) % 1)

    def embedded(self, x: Tensor) -> Derivatives:
        # A plugin sees wrapped points, and a kernel can then share its sines and cosines.
        units, x = self.units.to(x), self.wrap(x)
        cos, sin = (units * x).cos(), (units * x).sin()
        values, slopes = torch.cat([cos, sin], 1), torch.cat([-units * sin, units * cos], 1)
        return Derivatives(values, slopes, -(units.repeat(2) ** 2) * values)

    def standard_wrap(self, y: Tensor) -> Tensor:
        return y % _TURN

    def harmonics(self, index: Tensor) -> tuple[Tensor, Tensor]:
        return (index / 2).floor() + 1, -math.pi / 2 * (index % 2)

    def phase(self, y: Tensor, saturation: float) -> Derivatives:
        return Derivatives(y, torch.ones_like(y), torch.zeros_like(y))

    def powers(self, y: Tensor, count: int, order: int) -> list[Tensor]:
        """cos y, sin y, cos 2y, …, by the addition theorems."""
        waves = [y.cos(), y.sin()]
        while len(waves) < count:
            cos, sin = waves[-2:]
            waves += [cos * waves[0] - sin * waves[1], sin * waves[0] + cos * waves[1]]
        index = torch.arange(len(waves), device=y.device)
        frequency, fields = (index // 2 + 1).to(y)[:, None], [torch.stack(waves, 1)]
        if order:
            signed = frequency * (index % 2 * 2 - 1)[:, None]
            fields.append(fields[0].index_select(1, index ^ 1) * signed)
        if order > 1:
            fields.append(-(frequency**2) * fields[0])
        return [field[:, :count] for field in fields]

    def separation(self, gap: Tensor, order: int) -> list[Tensor]:
        """That of the chord."""
        bend = 2 * gap.cos()
        return [2 - bend, 2 * gap.sin(), bend][: order + 1]

    def degree(self, function: int) -> float:
        return 1.5 * (function // 2 + 1)

    def quadrature(self, grid: Tensor) -> tuple[Tensor, Tensor]:
        return _TURN * grid, torch.full_like(grid, _TURN)

    def bumps(self, y: Tensor, count: int) -> Bumps:
        """Wrapped Gaussians, from their Fourier series, over a floor that keeps them positive."""
        orders = torch.arange(1, count, device=y.device).to(y)
        gains = 2 * 0.999 * (-0.5 * (0.7 * orders * _TURN / count) ** 2).exp() / count
        centres = _TURN / count * orders[:, None] * torch.arange(count, device=y.device).to(y)
        cos, sin = (orders * y).cos(), (orders * y).sin()

        def series(of_cos: Tensor, of_sin: Tensor, factor: Tensor) -> Tensor:
            return (of_cos * factor) @ centres.cos() + (of_sin * factor) @ centres.sin()

        return Bumps(
            y / count + series(sin, 1 - cos, gains / orders),
            1 / count + series(cos, sin, gains),
            series(-sin, cos, gains * orders),
        )

    def contexts(self, y: Tensor, count: int) -> list[tuple[Tensor, Tensor]]:
        phases = [(k // 2 + 1, (k // 2 + 1) * y - math.pi / 2 * (k % 2)) for k in range(count)]
        return [(phase.cos() / order, -phase.sin()) for order, phase in phases]
