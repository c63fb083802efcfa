"""Planes on which one coordinate is constant, and at which something is not smooth."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..runtime.placing import placed
from ..runtime.sampling import CPU

# Relative to the length that matters: how far beside a boundary its one-sided values are taken.
GAP = 1e-10


@dataclass(frozen=True)
class Boundary:
    """`inward` is the side on which the process lives, or zero if it lives on both.

    Nothing flows through a `reflecting` wall, nor through a `natural` one, where D vanishes. An
    `open` one is only where a flow's range ends. At a `bend` the system's functions change
    abruptly, and at a `jump` the drift or the current is discontinuous. The density `diverges` at
    a natural end whose drift is weaker than the slope of D, where Feller's condition fails. At a
    `repelling` wall the drift is `repulsion` times D over the distance, as that of a radius is.
    """

    axis: int
    position: float
    role: Literal["reflecting", "absorbing", "natural", "repelling", "open", "bend", "jump"]
    inward: int = 0
    length: float = 1.0
    diverges: bool = False
    repulsion: float = 0.0

    @property
    def power(self) -> float:
        """That of the distance with which the density vanishes, if the wall fixes one."""
        return 1.0 if self.role == "absorbing" else self.repulsion

    @property
    def gap(self) -> float:
        return GAP * max(self.length, 1e-3 * abs(self.position))


class Sides(NamedTuple):
    """Each side of each boundary that a flux may enter from, with the direction away."""

    boundary: Tensor
    axis: Tensor
    position: Tensor
    sign: Tensor


class Boundaries(tuple[Boundary, ...]):
    def having(self, *roles: str) -> "Boundaries":
        return Boundaries(boundary for boundary in self if boundary.role in roles)

    @cached_property
    def walls(self) -> "Boundaries":
        return Boundaries(boundary for boundary in self if boundary.inward)

    @property
    def diverge(self) -> bool:
        return any(boundary.diverges for boundary in self)

    def column(self, name: str, like: Tensor) -> Tensor:
        return placed(self._columns[name], like)

    @cached_property
    def _columns(self) -> dict[str, Tensor]:
        return {
            name: torch.tensor(
                [getattr(boundary, name) for boundary in self], dtype=torch.float64, device=CPU
            )
            for name in ("inward", "position")
        }

    def mask(self, *roles: str) -> Tensor:
        return torch.tensor(
            [boundary.role in roles for boundary in self], dtype=torch.bool, device=CPU
        )

    @cached_property
    def axes(self) -> list[int]:
        return [boundary.axis for boundary in self]

    @cached_property
    def sides(self) -> Sides:
        rows = [
            (index, boundary.axis, boundary.position + sign * boundary.gap, sign)
            for index, boundary in enumerate(self)
            for sign in ([boundary.inward] if boundary.inward else [-1, 1])
            if not boundary.power
        ]
        index, axis, position, sign = (
            torch.tensor(rows, dtype=torch.float64, device=CPU).view(-1, 4).T
        )
        return Sides(index.long(), axis.long(), position, sign)

    def contain(self, x: Tensor) -> Tensor:
        """Whether each point (..., dim) lies within the walls."""
        walls = self.walls
        heights = (x[..., walls.axes] - walls.column("position", x)) * walls.column("inward", x)
        return (heights >= 0).all(-1)

    def fold(self, x: Tensor) -> Tensor:
        """Points beyond a wall, mirrored back. The others stay exactly as they are."""
        if not self.walls or self.contain(x).all():
            return x
        low, high = self.limits(x)
        span = high - low
        between = high - ((x - low) % (2 * span) - span).abs()
        mirrored = torch.where(x < low, 2 * low - x, 2 * high - x)
        return x.where((x >= low) & (x <= high), between.where(span.isfinite(), mirrored))

    def limits(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Each coordinate's range, for points `like` (..., dim)."""
        limits = like.new_tensor([-torch.inf, torch.inf])[:, None].repeat(1, like.shape[-1])
        for boundary in self.walls:
            limits[int(boundary.inward < 0), boundary.axis] = boundary.position
        return limits[0], limits[1]
