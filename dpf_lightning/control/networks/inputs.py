"""What a network sees of points x (times, n, dim). Here the points come last, which is quicker."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...coordinates.domain import Domain
from ...model.diffusion import Diffusion
from ...runtime.placing import placed
from ...runtime.sampling import CPU


class Embedding:
    """Rows such as x, cos θ and sin θ, and then a row of ones. No row sees a `flat` direction.

    `axes` holds the coordinate of each row.
    """

    def __init__(self, domain: Domain, flat: Tensor | None) -> None:
        self.domain, self.flat, self.is_linear = domain, flat, not domain.bounded
        axes = domain.embedded(torch.zeros(1, domain.dim, device=CPU))[1]
        self.size, self.axes = len(axes), torch.tensor([*axes, 0], device=CPU)
        self.rows_of: list[list[int]] = [[] for _ in range(domain.dim)]
        for row, axis in enumerate(axes):
            self.rows_of[axis].append(row)

    def projected(self, vectors: Tensor) -> Tensor:
        if self.flat is None:
            return vectors
        flat = placed(self.flat, vectors)
        return vectors - vectors @ flat.T @ flat

    def seen(self, diffusion: Diffusion) -> Diffusion:
        """That of the projected coordinates."""
        if self.flat is None:
            return diffusion
        return Diffusion(self.projected(self.projected(diffusion.matrix).mT))


class Inputs:
    """What a network sees of some points.

    `values` has shape (times, rows, n), as have `slopes` and `bends` unless all are linear.
    """

    def __init__(self, embedding: Embedding, x: Tensor, diffusion: Diffusion | None = None) -> None:
        self.embedding, self.x, self._diffusion = embedding, x, diffusion
        self.diffusion_varies = diffusion is not None and diffusion.varies
        self.slopes = self.bends = None
        values = embedding.projected(x)
        if not embedding.is_linear:
            parts = embedding.domain.embedded(values.flatten(0, 1))[0]
            values, slopes, bends = (part.unflatten(0, x.shape[:2]) for part in parts)
            self.slopes, self.bends = (pad(part.mT, (0, 0, 0, 1)) for part in (slopes, bends))
        self.values = torch.cat([values.mT, x.new_ones(len(x), 1, x.shape[1])], 1)
        self.axes = placed(embedding.axes, x)

    @cached_property
    def diffusion(self) -> Diffusion:
        assert self._diffusion is not None
        return self.embedding.seen(self._diffusion)

    @property
    def own_noise(self) -> Tensor:
        """The diagonal of D for x itself, with its flat directions."""
        assert self._diffusion is not None
        return self._diffusion.diagonal

    def noise_along(self, axes: Tensor) -> Diffusion:
        """That of the coordinates y = axes x."""
        assert self._diffusion is not None
        values = self._diffusion.values
        return Diffusion((axes * values if values.ndim == 1 else axes @ values) @ axes.T)

    def trace(self, matrices: Tensor) -> Tensor:
        """D:M for matrices (times, dim, dim), of shape (times, n) or (times, 1)."""
        assert self._diffusion is not None
        return (self._diffusion.matrix * matrices[:, None]).sum((2, 3))

    def gradient(self, by_rows: Tensor) -> Tensor:
        """From one by the rows to one by x, of shape (times, n, dim)."""
        if self.slopes is None:
            return self.embedding.projected(by_rows[:, :-1].mT)
        total = by_rows.new_zeros(len(by_rows), self.embedding.domain.dim, by_rows.shape[2])
        total = total.index_add(1, self.axes, by_rows * self.slopes)
        return self.embedding.projected(total.mT)

    def squared(self, by_rows: Tensor) -> Tensor:
        """∇s·D∇s, from the gradient of s by the rows."""
        return self.energy(self.gradient(by_rows))

    def energy(self, gradient: Tensor) -> Tensor:
        """The same, from the gradient by x."""
        assert self._diffusion is not None
        return (gradient * self._diffusion.times(gradient)).sum(-1)

    def bending(self, by_rows: Tensor) -> Tensor | float:
        """The part of D:∇∇ that the rows' own curvature gives."""
        if self.bends is None:
            return 0.0
        diagonal = self.diffusion.diagonal[..., self.axes]
        diagonal = diagonal.mT if self.diffusion.varies else diagonal[:, None]
        return (by_rows * self.bends * diagonal).sum(1)

    def spread(self, first: Tensor, second: Tensor) -> Tensor:
        """∇a·D∇b for pairs of rows a and b, of shape (times, *pairs, n), where 1 may stand in."""
        values, (i, j) = self.diffusion.values, (self.axes[rows] for rows in (first, second))
        if self.diffusion.varies:
            entries = values[..., i, j].movedim(1, -1)
        else:
            entries = (values[i] * (i == j) if values.ndim == 1 else values[i, j])[None, ..., None]
        if self.slopes is not None:
            return entries * rows_at(self.slopes, first) * rows_at(self.slopes, second)
        return entries * (first.maximum(second) < self.embedding.size)[..., None]


def rows_at(rows: Tensor, index: Tensor) -> Tensor:
    """rows[:, index], which plain indexing does several times more slowly."""
    return rows.index_select(1, index.flatten()).unflatten(1, index.shape)
