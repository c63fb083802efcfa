"""An approximation l = exp(u) of the tilted operator's left eigenfunction.

u is quadratic in the coordinates' standardised embedding, such as x, cos θ and sin θ.
"""

import torch
from torch import Tensor

from ...sampling import normal_points
from ..guide import Guide

_FITTING_POINTS, _POINTS_PER_TERM = 4096, 6
_ITERATIONS = 4


def can_be_fitted(guide: Guide) -> bool:
    count = len(guide.domain.embedded(guide.cloud(1, 0)[0])[1])
    is_smooth = guide.flow.normalized and not guide.flow.faces
    return is_smooth and count * (count + 3) // 2 * _POINTS_PER_TERM <= _FITTING_POINTS


class LeftVector:
    """Fitted so that L†l / l is as constant as it can be over the flow's samples."""

    def __init__(self, guide: Guide) -> None:
        self.guide, self.domain = guide, guide.operator.dynamics.domain
        z = normal_points(_FITTING_POINTS, guide.flow.dim, 0).to(guide.theta)
        x = guide.flow.place(guide.theta, z)[0]
        embedded, self.axis = self.domain.embedded(x)
        self.centre, self.width = embedded.values.mean(0), embedded.values.std(0)
        count = len(self.axis)
        self.linear, self.quadratic = x.new_zeros(count), x.new_zeros(count, count)

        values, slopes, generated, _ = self._functions(x)
        spread = guide.diffusion(x).matrix[..., self.axis, :][..., self.axis]
        rows, columns = torch.tril_indices(count, count, device=x.device)
        products = values[:, rows] * generated[:, columns] + values[:, columns] * generated[:, rows]
        products += 2 * spread[..., rows, columns] * slopes[:, rows] * slopes[:, columns]
        design = torch.cat([generated, products], 1).double()
        design = design - design.mean(0)
        normal = design.T @ design
        normal.diagonal().add_(1e-9 * normal.diagonal().mean() + 1e-300)
        factor = torch.linalg.cholesky_ex(normal).L
        # The term of L†l / l that is quadratic in u lags behind, which converges for weak tilts.
        for _ in range(_ITERATIONS):
            target = design.T @ self(x)[1].double()
            change = -torch.cholesky_solve(target[:, None], factor)[:, 0].to(x)
            self.linear = self.linear + change[:count]
            lower = torch.zeros_like(self.quadratic).index_put((rows, columns), change[count:])
            self.quadratic = self.quadratic + lower + lower.T

    def _functions(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The functions, their slopes, the untilted part of L† applied to them, and c."""
        guide, (values, slopes, bends) = self.guide, self.domain.embedded(x)[0]
        values = (values - self.centre) / self.width
        slopes, bends = slopes / self.width, bends / self.width
        fields = guide.operator.fields(x, guide.t)
        generated = fields.tilted_drift()[:, self.axis] * slopes
        generated = generated + fields.diffusion.diagonal[..., self.axis] * bends
        return values, slopes, generated, guide.operator.particle_rate(x, guide.t, fields)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """u, and L†l / l, whose mean under l·ρ is exactly the SCGF for the steady density ρ."""
        values, slopes, generated, rate = self._functions(x)
        pull = self.linear + values @ self.quadratic
        spread = self.guide.diffusion(x).matrix[..., self.axis, :][..., self.axis]

        def form(matrix: Tensor, vectors: Tensor) -> Tensor:
            image = vectors @ matrix if matrix.ndim == 2 else (matrix @ vectors[..., None])[..., 0]
            return (image * vectors).sum(-1)

        diffusive = form(spread * self.quadratic, slopes) + form(spread, pull * slopes)
        energy = rate + (pull * generated).sum(-1) + diffusive
        return ((self.linear + pull) / 2 * values).sum(-1).double(), energy.double()
