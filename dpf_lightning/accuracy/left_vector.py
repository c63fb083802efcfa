"""An approximation l = exp(u) of the tilted operator's left eigenfunction.

u is quadratic in the standardised unbounded coordinates and the angles' sines and cosines.
"""

import math

import torch
from torch import Tensor

from ..sampling import normal_points
from .particles import Guide

MAX_FUNCTIONS = 32
_FITTING_POINTS = 4096
_ITERATIONS = 4


def function_count(guide: Guide) -> int:
    domain = guide.operator.dynamics.domain
    return len(domain.lines) + 2 * len(domain.circles)


class LeftVector:
    """Fitted so that L†l / l is as constant as it can be over the flow's samples."""

    def __init__(self, guide: Guide) -> None:
        self.guide, self.domain = guide, guide.operator.dynamics.domain
        z = normal_points(_FITTING_POINTS, guide.flow.dim, 0).to(guide.theta)
        x = guide.flow.place(guide.theta, z)[0]
        self.centre, self.width = x.mean(0), x.std(0)
        self.axis = [*self.domain.lines, *self.domain.circles, *self.domain.circles]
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
        lines, circles, guide = self.domain.lines, self.domain.circles, self.guide
        waves = 2 * math.pi / self.domain.lengths.to(x)
        cos, sin = (waves * x[:, circles]).cos(), (waves * x[:, circles]).sin()
        standard = ((x - self.centre) / self.width)[:, lines]
        values = torch.cat([standard, cos, sin], 1)
        slopes = torch.cat(
            [(1 / self.width[lines]).expand_as(standard), -waves * sin, waves * cos], 1
        )
        bends = torch.cat([torch.zeros_like(standard), -(waves**2) * cos, -(waves**2) * sin], 1)
        fields = guide.operator.fields(x, guide.t)
        generated = (
            fields.tilted_drift()[:, self.axis] * slopes
            + fields.diffusion.diagonal[..., self.axis] * bends
        )
        return values, slopes, generated, guide.operator.particle_rate(x, guide.t, fields)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """u, and L†l / l, whose mean under l·ρ is exactly the SCGF for the steady density ρ."""
        values, slopes, generated, rate = self._functions(x)
        pull = self.linear + values @ self.quadratic
        spread = self.guide.diffusion(x).matrix[..., self.axis, :][..., self.axis]

        def form(matrix: Tensor, vectors: Tensor) -> Tensor:
            image = vectors @ matrix if matrix.ndim == 2 else (matrix @ vectors[..., None])[..., 0]
            return (image * vectors).sum(-1)

        energy = (
            rate
            + (pull * generated).sum(-1)
            + form(spread * self.quadratic, slopes)
            + form(spread, pull * slopes)
        )
        return ((self.linear + pull) / 2 * values).sum(-1).double(), energy.double()
