"""What happens to particles whose step meets a wall or a jump.

Between its ends a step is a Brownian bridge, whose time at a boundary b, ∫ δ(x - b) dt, has a
known law. A wall pushes back by D times that time, along D n. A jump [v] of a motion's flux puts
-[v·n] δ(x - b) into its weight rate, and beyond a wall the flux counts as zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..coordinates.boundaries import Boundaries
from ..model.diffusion import Diffusion
from ..runtime.placing import placed


class Crossing(NamedTuple):
    """Where particles end, ln of the factor on their weight, and which met an open end."""

    x: Tensor
    log_gain: Tensor
    escaped: Tensor


class Obstacles:
    """The walls and jumps that a motion meets.

    `flux` gives v at points. Without `kills`, absorbing walls are left to a repelling drift.
    """

    def __init__(
        self,
        boundaries: Boundaries,
        periods: tuple[float | None, ...],
        flux: Callable[[Tensor], Tensor] | None,
        kills: bool,
    ) -> None:
        self.boundaries, self.flux, self.kills = boundaries, flux, kills
        self._periods = [periods[axis] or 0.0 for axis in boundaries.axes]

    def tamed(self, stride: Tensor, x: Tensor, spread: Tensor) -> Tensor:
        """A step of the drift, no longer near a wall that repels as 1/x than such a wall allows.

        `spread` is D dt for each coordinate.
        """
        for boundary in self.boundaries.having("repelling", *["absorbing"] * (not self.kills)):
            reach = (2 * spread[..., boundary.axis]).sqrt()
            is_near = (x[:, boundary.axis] - boundary.position).abs() < reach
            own = stride[:, boundary.axis]
            stride[:, boundary.axis] = own.clamp(-reach, reach).where(is_near, own)
        return stride

    def cross(
        self,
        x: Tensor,
        moved: Tensor,
        diffusion: Diffusion,
        dt: float | Tensor,
        stream: torch.Generator,
    ) -> Crossing:
        boundaries, axes = self.boundaries, self.boundaries.axes
        position, inward = boundaries.column("position", x), boundaries.column("inward", x)
        before, after = x[:, axes] - position, moved[:, axes] - position
        if any(self._periods):
            periods = x.new_tensor(self._periods)
            turns = ((before + after) / 2 / periods).nan_to_num(0.0, 0.0, 0.0).round() * periods
            before, after = before - turns, after - turns
        across = diffusion.diagonal[..., axes].expand_as(before)
        chance = torch.rand(before.shape, generator=stream, device=x.device, dtype=x.dtype)
        reach = ((after - before) ** 2 - 4 * across * dt * (-chance).log1p()).sqrt()
        distance = torch.where(inward == 0, before.abs() + after.abs(), inward * (before + after))
        time = ((reach - distance).clamp_min(0) / (2 * across)).nan_to_num(0.0, 0.0, 0.0)

        pushes = time * inward * boundaries.mask("reflecting", "open").to(x)
        normal = torch.zeros_like(x).index_add(1, torch.tensor(axes, device=x.device), pushes)
        ended = boundaries.fold(moved + diffusion.times(normal))
        # A bridge says nothing of the time at an end where the noise dies out.
        log_gain = self._gain(ended, time * ~boundaries.mask("natural").to(x.device))
        if self.kills and (absorbs := boundaries.mask("absorbing")).any():
            depth = (inward * before).clamp_min(0) * (inward * after).clamp_min(0) / (across * dt)
            survival = -(-depth[:, absorbs].nan_to_num(torch.inf).double()).expm1()
            log_gain += survival.clamp_min(1e-300).log().sum(1)
        return Crossing(ended, log_gain, (time[:, boundaries.mask("open")] > 0).any(1))

    def _gain(self, x: Tensor, time: Tensor) -> Tensor:
        gain = x.new_zeros(len(x), dtype=torch.float64)
        boundary, axis, position, sign = (placed(column, gain) for column in self.boundaries.sides)
        rows, sides = time[:, boundary].nonzero().T
        if self.flux is None or not len(rows):
            return gain
        normal = axis[sides, None]
        flux = self.flux(x[rows].scatter(1, normal, position[sides, None].to(x))).gather(1, normal)
        rates = -sign[sides] * flux[:, 0].nan_to_num(0.0, 0.0, 0.0)
        return gain.index_add(0, rows, rates * time[rows, boundary[sides]])
