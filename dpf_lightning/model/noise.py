"""An SDE that is declared by its noise σ, in dx = f dt + σ dW, brought to Ito's form with a D."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import PluginError
from ..kernels.kernel import is_constant
from .calling import PluginFunction
from .derivatives import pullback
from .forms import as_tensor

Function = Callable[[Tensor, Tensor], Any]


class Noise:
    """`function` gives a number, a diagonal or a (dim, m) matrix, for all points or for each."""

    def __init__(self, function: Function, dim: int) -> None:
        self._function, self._dim = function, dim

    def _root(self, x: Tensor, t: Tensor) -> Tensor:
        """A diagonal (n, dim) or a matrix (n, dim, m), for x (n, dim)."""
        count, dim = x.shape
        if count == dim:
            # A diagonal for each point would pass for one matrix.
            return self._root(torch.cat([x, x[:1]]), t)[:count]
        value = as_tensor(self._function(x, t), x, "noise")
        if value.shape in ((), (dim,), (count, dim), (count, 1)):
            return value.expand(count, dim)
        if value.shape == (count,):
            return value[:, None].expand(count, dim)
        if value.shape[:-1] in ((dim,), (count, dim)):
            return value.expand(count, dim, -1)
        raise PluginError(
            f"noise: expected a number, {dim} diagonal entries or a matrix with {dim} rows, for "
            f"all points or for each, got shape {tuple(value.shape)} for x of shape {(count, dim)}"
        )

    def diffusion(self, x: Tensor, t: Tensor) -> Tensor:
        """D = σσᵀ/2, as a diagonal or a matrix for each point."""
        root = self._root(x, t)
        return root.square() / 2 if root.ndim == 2 else root @ root.mT / 2

    def constant_diffusion(self, x: Tensor, times: Sequence[float]) -> Tensor | None:
        """D, if a trace shows that neither x nor t enters it, and these points and times agree.

        Much is quicker for a constant.
        """
        function = PluginFunction(self.diffusion, "noise", 2)
        value, time = function(x[:3], times[0])[0].detach(), x.new_tensor(times[0])
        if not is_constant(lambda x, t: [function.at(x, t)], x[:1], time):
            return None
        return value if all((function(x, t) == value).all() for t in times) else None

    def ito_drift(self, x: Tensor, t: Tensor) -> Tensor:
        """½ Σ σ_jk ∂_j σ_ik: what Stratonovich's reading adds. Differentiable as x is."""
        points, is_tracked = x.reshape(-1, self._dim), torch.is_grad_enabled() and x.requires_grad
        root = self._root(points, t)
        root = root.diag_embed() if root.ndim == 2 else root
        with torch.enable_grad():
            # Copy k of the batch is moved along column k, and gives that column's change.
            copies = points.expand(root.shape[2], -1, -1).clone().requires_grad_()
            roots = self._root(copies.flatten(0, 1), t).unflatten(0, copies.shape[:2])
            columns = roots.diagonal(0, 0, -1)
            columns = columns.diag_embed() if roots.ndim == 3 else columns
            cotangent = torch.zeros_like(columns, requires_grad=True)
            rows = pullback(columns, copies, cotangent, graph=True)
            change = pullback(rows, cotangent, root.movedim(2, 0), graph=is_tracked)
        return change.sum(-1).view_as(x) / 2
