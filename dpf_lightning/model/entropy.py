"""The entropy that the bath receives, derived from the dynamics.

Under time reversal x goes to εx. The drift has an irreversible part f_i = (f(x) + ε f(εx)) / 2, and
a reversible rest f_r. With g = D⁻¹(f_i - ∇·D), the entropy is ∫ g ∘ (dx - f_r dt) - ∫ ∇·f_r dt.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..errors import PluginError
from ..runtime.placing import placed
from ..runtime.sampling import CPU
from .calling import PluginFunction
from .derivatives import differentiable_divergence, matrix_divergence
from .diffusion import Diffusion


class BathEntropy:
    """`diffusion` is a function or a constant. Points x and `times` show what it is like."""

    def __init__(
        self,
        drift: PluginFunction,
        diffusion: PluginFunction | Diffusion,
        odd: Sequence[int],
        x: Tensor,
        times: Sequence[float],
    ) -> None:
        dim = x.shape[1]
        if not all(-dim <= axis < dim for axis in odd):
            raise PluginError(f"odd: expected coordinates from 0 to {dim - 1}, got {list(odd)}")
        self._drift, self._diffusion, self.has_density = drift, diffusion, bool(odd)
        self._signs = torch.ones(dim, dtype=torch.float64, device=CPU)
        self._signs[list(odd)] = -1
        clocks = [x.new_tensor(t) for t in times]
        levels = torch.stack([self._noise(x, t).diagonal.expand_as(x) for t in clocks])
        self._is_silent = (levels == 0).all(1).all(0).double()
        self._compresses = self.has_density
        for t in clocks:
            self._require_reversible(x, t)
        self._compresses &= any(self._compression(x, t).any() for t in clocks if odd)

    def _noise(self, x: Tensor, t: Tensor) -> Diffusion:
        if isinstance(self._diffusion, Diffusion):
            return Diffusion(placed(self._diffusion.values, x))
        return Diffusion(self._diffusion.at(x, t))

    def _invertible(self, x: Tensor, t: Tensor) -> Diffusion:
        """A coordinate without noise has no irreversible drift, and so any D serves for it."""
        values, ones = self._noise(x, t).values, placed(self._is_silent, x)
        return Diffusion(values + (ones if values.ndim == 1 else ones.diag()))

    def _parts(self, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """The irreversible drift, and the reversible one."""
        drift, signs = self._drift.at(x, t), placed(self._signs, x)
        irreversible = (
            (drift + signs * self._drift.at(signs * x, t)) / 2 if self.has_density else drift
        )
        return irreversible, drift - irreversible

    def _compression(self, x: Tensor, t: Tensor) -> Tensor:
        return differentiable_divergence(lambda y: self._parts(y, t)[1], x)

    def current(self, x: Tensor, t: Tensor) -> Tensor:
        force = self._parts(x, t)[0]
        if isinstance(field := self._diffusion, PluginFunction):
            points = x.reshape(-1, x.shape[-1])
            force = force - matrix_divergence(lambda y: field.at(y, t), points).view_as(x)
        noise = self._invertible(x, t)
        if noise.varies:
            return torch.linalg.solve(noise.values, force[..., None])[..., 0]
        return noise.solve(force)

    def density(self, x: Tensor, t: Tensor) -> Tensor:
        carried = -(self.current(x, t) * self._parts(x, t)[1]).sum(-1)
        return carried - self._compression(x, t) if self._compresses else carried

    def _require_reversible(self, x: Tensor, t: Tensor) -> None:
        irreversible, reversible = self._parts(x, t)
        stray = (irreversible * self._is_silent).abs().max()
        if stray > 1e-9 * reversible.abs().max() or self._invertible(x, t).is_singular():
            raise PluginError(
                "EntropyProduction: D is singular, so a reversed path is impossible and the "
                "entropy infinite. With inertia, name the momenta: EntropyProduction(odd=[...])"
            )
        signs, noise = self._signs, self._noise(x, t).matrix
        if not torch.allclose(signs[:, None] * self._noise(signs * x, t).matrix * signs, noise):
            raise PluginError("EntropyProduction: D must not change when the odd coordinates do")
