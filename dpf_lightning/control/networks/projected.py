"""The term of u that sees only a few reaction coordinates."""

from typing import Any

import torch
from torch import Tensor

from ...coordinates.domain import Domain
from ...runtime.sampling import CPU
from .inputs import Embedding, Inputs
from .patches import Patches
from .terms import Clock, Jet, Sum, Term, Weights, derivatives_of

# Of the units, this share lies in rows along single coordinates, if there are several.
_ALIGNED = 0.8


class Projected(Term):
    """A `Sum` on the coordinates y = axes x. Each is a line, or an angle of x with its period."""

    axes: Tensor

    def __init__(
        self,
        embedding: Embedding,
        patches: Patches,
        units: int,
        functions: int,
        axes: Tensor,
        periods: list[float | None],
    ) -> None:
        super().__init__(embedding, patches, units, functions)
        self.register_buffer("axes", axes.to(CPU), persistent=False)
        self._seen = Embedding(Domain(tuple(periods)), None)
        self.inner = Sum(self._seen, Patches.whole(len(periods)), units, functions)
        # Its slope then saturates, so that no stray clone is driven ever further out.
        self.inner.quadratic.requires_grad_(False)
        self.inner.shift.requires_grad_(False)

    def description(self) -> dict[str, Any]:
        own = {"axes": self.axes.cpu().clone(), "periods": list(self._seen.domain.periods)}
        return super().description() | own

    @property
    def floats(self) -> int:
        return self.inner.floats + self.axes.numel() // 12

    def initialize(self, inputs: Inputs, size: float, stream: torch.Generator) -> None:
        """Along a line, u must bend within a small part of the way. So its units stand in a row."""
        seen, lines = Inputs(self._seen, inputs.x @ self.axes.T), self._seen.domain.unbounded
        self.inner.initialize(seen, size, stream)
        count = int(self.units * _ALIGNED ** (len(self.axes) > 1)) // len(self.axes)
        matrix = self.inner.matrix[0].clone()
        for own, axis in zip(matrix.split(count), lines, strict=False):
            (row,) = self._seen.rows_of[axis]
            low, high = seen.values[0, row].quantile(matrix.new_tensor([0.002, 0.998]))
            own.zero_()
            own[:, row] = (count - 3) / (high - low)
            own[:, -1] = 1 - low * own[:, row] - torch.arange(count).to(own)
        self.inner.take(matrix[None])

    def weights(self, clock: Clock) -> Weights:
        return self.inner.weights(clock)

    def spread_out(self, weights: Weights) -> Weights:
        return self.inner.spread_out(weights)

    def jet(self, weights: Weights, inputs: Inputs, order: int) -> Jet:
        noise = inputs.noise_along(self.axes) if order >= 2 else None
        seen = Inputs(self._seen, inputs.x @ self.axes.T, noise)
        value, slope, source = derivatives_of([(self.inner, weights)], seen, order)
        return Jet(value, torch.zeros_like(inputs.values), source, slope @ self.axes)
