"""The diffusion tensor D at a batch of points."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..errors import PluginError
from .calling import as_constant
from .forms import NOISE_HINT


class Diffusion:
    """D as a diagonal (d,), a matrix (d, d), or one matrix for each point (n, d, d)."""

    def __init__(self, values: Tensor) -> None:
        self.values = values

    @property
    def varies(self) -> bool:
        return self.values.ndim > 2

    @property
    def matrix(self) -> Tensor:
        return self.values.diag() if self.values.ndim == 1 else self.values

    @property
    def diagonal(self) -> Tensor:
        return self.values if self.values.ndim == 1 else self.values.diagonal(0, -2, -1)

    def times(self, vectors: Tensor) -> Tensor:
        return _apply(self.values, vectors)

    def root_times(self, vectors: Tensor) -> Tensor:
        """R v, for a factor with R Rᵀ = D."""
        return _apply(self._root, vectors)

    def solve(self, vectors: Tensor) -> Tensor:
        if self.values.ndim == 1:
            return vectors / self.values
        return _apply(torch.linalg.inv_ex(self.values).inverse, vectors)

    def is_singular(self) -> bool:
        if (self.diagonal <= 0).any():
            return True
        return self.values.ndim > 1 and bool(_correlation_spectrum(self.values).min() < 1e-10)

    @cached_property
    def _root(self) -> Tensor:
        values = self.values.detach()
        if values.ndim == 1:
            return values.sqrt()
        # Between coordinates that are closely tied, float32's jitter would be a real noise.
        values = values if self.varies else values.double()
        precision = torch.finfo(values.dtype)
        jitter = 100 * precision.eps * values.diagonal(0, -2, -1) + precision.tiny
        if values.count_nonzero() == self.diagonal.count_nonzero():
            # A batch of factorisations costs a microsecond each, however small they are.
            return (
                (self.diagonal.detach() + jitter).clamp_min(0).sqrt().diag_embed().to(self.values)
            )
        return torch.linalg.cholesky_ex(values + jitter.diag_embed()).L.to(self.values)


def constant_diffusion(value: Any, dim: int) -> Tensor:
    """A declared number, diagonal or matrix as a tensor of shape (dim,) or (dim, dim)."""
    values = as_constant(value, "diffusion")
    if values.shape not in ((), (dim,), (dim, dim)):
        raise PluginError(
            f"diffusion: expected a number, {dim} diagonal entries or a {dim} × {dim} matrix, "
            f"got shape {tuple(values.shape)}{NOISE_HINT * (values.ndim == 2)}"
        )
    values = values.expand(dim) if values.ndim == 0 else values
    require_semidefinite(values, "diffusion")
    if values.ndim == 2 and torch.equal(values, values.diagonal().diag()):
        return values.diagonal().clone()
    return values


def require_semidefinite(values: Tensor, name: str) -> None:
    lowest = Diffusion(values).diagonal.min()
    if lowest >= 0 and values.ndim > 1:
        if (values - values.mT).abs().max() > 1e-6 * values.abs().max():
            raise PluginError(f"{name}: expected a symmetric matrix{NOISE_HINT}")
        if _correlation_spectrum(values).min() < -1e-6:
            lowest = torch.linalg.eigvalsh(values).min()
    if lowest < 0:
        raise PluginError(
            f"{name}: expected positive semidefinite values, found the eigenvalue or "
            f"diagonal entry {float(lowest):.3g}"
        )


def _correlation_spectrum(matrices: Tensor) -> Tensor:
    """Eigenvalues after scaling to a unit diagonal, so that units do not matter."""
    scale = matrices.diagonal(0, -2, -1).clamp_min(1e-30).rsqrt()
    return torch.linalg.eigvalsh(matrices * scale[..., None] * scale[..., None, :])


def _apply(values: Tensor, vectors: Tensor) -> Tensor:
    if values.ndim == 1:
        return vectors * values
    if values.ndim == 2:
        return vectors @ values.T
    return (values * vectors[..., None, :]).sum(-1)
