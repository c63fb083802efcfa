"""The rows J = ∇_θ ln p of this rank's samples, as an operator that works in chunks."""

from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor

from ...flows.density import Density, Local


class Rows(Protocol):
    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        """Chunks of the samples, each with its (parameters, chunk) block."""

    def along(self, direction: Tensor) -> Tensor: ...

    def against(self, coefficients: Tensor) -> Tensor: ...


def chunks(count: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, count, size)]


class Tangent:
    """With `differences`, products with J use central differences, as the paper's do."""

    def __init__(
        self, flow: Density, theta: Tensor, x: Tensor, chunk: int, differences: bool = False
    ) -> None:
        self.flow, self.theta, self.x = flow, theta, x
        self.chunk, self.differences = chunk, differences
        # One chunk is kept, so that the force and every product share its pass through the flow.
        self._kept = flow.at(theta, x) if len(x) <= chunk else None

    def moved(self, displacement: Tensor) -> "Tangent":
        return Tangent(self.flow, self.theta, self.x + displacement, self.chunk)

    def locals(self) -> Iterator[tuple[slice, Local]]:
        for part in chunks(len(self.x), self.chunk):
            yield part, self._kept or self.flow.at(self.theta, self.x[part])

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        for part, local in self.locals():
            yield part, local.jacobian

    def exactly_along(self, direction: Tensor) -> Tensor:
        return torch.cat([local.along(direction) for _, local in self.locals()])

    def along(self, direction: Tensor) -> Tensor:
        if not self.differences:
            return self.exactly_along(direction)
        precision = torch.finfo(direction.dtype)
        step = precision.eps ** (1 / 3) / direction.norm().clamp_min(precision.tiny**0.5)
        ahead, behind = (
            torch.cat([self.flow.at(theta, x).log_prob for x in self.x.split(self.chunk)])
            for theta in (self.theta + step * direction, self.theta - step * direction)
        )
        return (ahead - behind) / (2 * step)

    def against(self, coefficients: Tensor) -> Tensor:
        total = torch.zeros_like(self.theta)
        for part, local in self.locals():
            total += local.against(coefficients[part])
        return total


class Slope:
    """The rows v·∇_x J, by a finite difference: they only stabilise, so rough ones serve."""

    def __init__(self, base: Tangent, direction: Tensor, step: float) -> None:
        self.base, self.ahead, self.step = base, base.moved(step * direction), step

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        for (part, here), (_, there) in zip(self.base.blocks(), self.ahead.blocks(), strict=True):
            yield part, (there - here).div_(self.step)

    def along(self, direction: Tensor) -> Tensor:
        return (self.ahead.along(direction) - self.base.exactly_along(direction)) / self.step

    def against(self, coefficients: Tensor) -> Tensor:
        return (self.ahead.against(coefficients) - self.base.against(coefficients)) / self.step
