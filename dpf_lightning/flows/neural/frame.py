"""A fixed affine map between a system's units and those of a network."""

from typing import Any

import torch
from torch import Tensor, nn

from ...model.starts.initial import Start

# The base's width on a circle, in periods. Wrapped, it is nearly uniform, and has few images.
_WIDTH_ON_A_CIRCLE = 0.5


class Frame(nn.Module):
    """x = centre + root y, for a diagonal or lower triangular root. It is stored as structure."""

    centre: Tensor
    root: Tensor

    def __init__(self, centre: Tensor, root: Tensor) -> None:
        super().__init__()
        self.register_buffer("centre", centre, persistent=False)
        self.register_buffer("root", root, persistent=False)

    @classmethod
    def of(cls, start: Start) -> "Frame":
        """The one in which the identity flow is the start, if that is Gaussian."""
        domain, x = start.domain, start.draw(4096, 0)
        centre, root = domain.centre(x), domain.scale(x)
        for axis in domain.bounded:
            root[axis] = _WIDTH_ON_A_CIRCLE * (domain.periods[axis] or 0.0)
        if start.normal is None:
            return cls(centre, root)
        cov = start.normal[1]
        if cov.ndim == 2 and not domain.bounded:
            return cls(start.middle, torch.linalg.cholesky(cov))
        root[domain.unbounded] = (cov if cov.ndim == 1 else cov.diagonal()).sqrt()
        return cls(start.middle, root)

    @classmethod
    def restored(cls, structure: dict[str, Any], like: Tensor, dim: int) -> "Frame":
        """The identity, if the structure has none."""
        parts = structure.get("centre", [0.0] * dim), structure.get("root", [1.0] * dim)
        return cls(*map(like.new_tensor, parts))

    def structure(self) -> dict[str, Any]:
        return {"centre": self.centre.tolist(), "root": self.root.tolist()}

    def forward(self, y: Tensor) -> Tensor:
        return self.centre + (y * self.root if self.root.ndim == 1 else y @ self.root.T)

    def inverse(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """y, and ln |∂y/∂x|."""
        if self.root.ndim == 1:
            return (x - self.centre) / self.root, -self.root.log().sum()
        y = (x - self.centre) @ torch.linalg.inv(self.root).T
        return y, -self.root.diagonal().log().sum()
