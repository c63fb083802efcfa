"""A left function that is quadratic in the coordinates' embedding, such as x, cos θ and sin θ.

It is fitted on the flow's samples. At a weak tilt that leaves E nearly constant, even where the
density is far from any flow.
"""

import math
import sys
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..coordinates.basis import Derivatives
from ..coordinates.domain import Domain
from ..flows.backward import BackwardGuide
from ..flows.density import Density
from ..flows.guide import Guide
from ..model.diffusion import Diffusion
from ..model.scans.protocol import just_after
from ..particles.motion import Cloning, LeftFunction
from ..problem import Problem
from ..runtime.resampling import effective_fraction
from ..runtime.sampling import normal_points, random_stream

_MOST_POINTS, POINTS_PER_TERM = 4096, 6
_ITERATIONS = 3
# A run stays Gaussian if couplings would take this many weights, if each coordinate is within this
# Fisher distance of a Gaussian, and if l's residual is this many times smaller than the flow's.
_DEAR_SIZE, _NEARLY_GAUSSIAN, _CLOSER = 250, 0.1, 20


@dataclass(frozen=True, kw_only=True)
class ForwardGuide(Guide):
    """The steered motion at one instant, for a system without walls or jumps."""

    left: LeftFunction

    @classmethod
    def beside(cls, guide: Guide, left: LeftFunction) -> "ForwardGuide":
        """It takes its samples from the same flow."""
        return cls(guide.flow, guide.operator, guide.t, guide.theta, left=left)

    def drift(self, x: Tensor) -> Tensor:
        return Cloning(self.operator, self.t, self.left).drift(x)

    def drift_and_weight_rate(
        self, x: Tensor, stream: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        drift, energy = Cloning(self.operator, self.t, self.left).drift_and_weight_rate(x, stream)
        return drift, energy - self.rate

    def evenness(self) -> float:
        """The effective share of the flow's samples, once they are weighted by l."""
        return float(effective_fraction(self.left.log(self.cloud(1024, 4)[0]).nan_to_num(0.0)))


def _term_count(functions: int) -> int:
    return (functions + 1) * (functions + 2) // 2


def can_be_fitted(guide: Guide) -> bool:
    count = len(guide.domain.embedded(guide.cloud(1, 0)[0])[1])
    is_smooth = guide.flow.normalized and not guide.flow.boundaries
    return is_smooth and _term_count(count) * POINTS_PER_TERM <= _MOST_POINTS


def can_start_steered(problem: Problem, guide: Guide) -> bool:
    """Whether clones can be drawn from the start, for a flow that cannot do better by growing.

    The start must be Gaussian or uniform, since l may have no mean over heavier tails.
    """
    start, flow = problem.dynamics.start, guide.flow
    is_held = flow.has_exact_fisher and start.normal is not None and problem.settings.remove_bias
    is_light = start.place is not None and not start.points
    return (is_held or flow.is_rough) and is_light and can_be_fitted(guide)


def gaussian_may_serve(problem: Problem, flow: Density) -> bool:
    """Whether a finite run should try steered clones before it grows, judged from its start.

    That is so if couplings are dear, the density is nearly Gaussian, and l is nearly exact.
    """
    guide = BackwardGuide(flow, problem.operator, just_after(0.0), flow.vector())
    if 2 * flow.dim**2 < _DEAR_SIZE or flow.is_product or problem.structure.keeps_gaussians:
        return False
    if not (flow.larger(sys.maxsize) and can_start_steered(problem, guide)):
        return False
    x = flow.place(guide.theta, fitting_points(guide, POINTS_PER_TERM))[0]
    steering = steady_steering(guide)
    assert isinstance(steering.left, QuadraticLeft)
    energy = guide.drift_and_weight_rate(x, random_stream("serve"))[1].mean(0)[:, None]
    terms = steering.left.linearised(guide, x)[0]
    residual = float((energy - terms @ regression(terms, energy)).std())
    is_near = residual < _NEARLY_GAUSSIAN * guide.fastest_rate() * flow.dim**0.5
    serves = is_near and steering.residual_spread() < residual / _CLOSER
    return problem.reduction.mean(float(serves), problem.device) == 1


class Quadratics:
    """The products v_i v_j, for v = (1, the embedding standardised on a cloud x)."""

    def __init__(self, domain: Domain, x: Tensor) -> None:
        embedded, axes = domain.embedded(x)
        self.domain, self.axes = domain, torch.tensor([0, *axes], device=x.device)
        self.centre, self.width = embedded.values.mean(0), embedded.values.std(0)
        self.rows, self.columns = torch.tril_indices(
            len(self.axes), len(self.axes), device=x.device
        )

    def factors(self, x: Tensor) -> Derivatives:
        values, slopes, bends = self.domain.embedded(x)[0]
        slopes, bends = (pad(part / self.width, (1, 0)) for part in (slopes, bends))
        return Derivatives(
            pad((values - self.centre) / self.width, (1, 0), value=1.0), slopes, bends
        )

    def matrix(self, coefficients: Tensor) -> Tensor:
        """Q, with u = v·Qv / 2."""
        lower = coefficients.new_zeros(len(self.axes), len(self.axes))
        lower = lower.index_put((self.rows, self.columns), coefficients)
        return lower + lower.T

    def spread(self, diffusion: Diffusion) -> Tensor:
        """D between the coordinates of each pair of factors."""
        return diffusion.matrix[..., self.axes, :][..., self.axes]


@dataclass(frozen=True)
class QuadraticLeft(LeftFunction):
    """A left function that is a sum of such products.

    `change` is the coefficients' rate, or None if it is steady.
    """

    space: Quadratics
    coefficients: Tensor
    change: Tensor | None = None

    @cached_property
    def _matrix(self) -> Tensor:
        return self.space.matrix(self.coefficients)

    def log(self, x: Tensor) -> Tensor:
        values = self.space.factors(x).values
        return ((values @ self._matrix) * values).sum(-1).double() / 2

    def slope(self, x: Tensor) -> Tensor:
        return self._slope(x, self.space.factors(x))

    def _slope(self, x: Tensor, factors: Derivatives) -> Tensor:
        parts = factors.values @ self._matrix * factors.slopes
        return torch.zeros_like(x).index_add_(1, self.space.axes, parts)

    def slope_and_source(self, x: Tensor, diffusion: Diffusion) -> tuple[Tensor, Tensor]:
        values, slopes, bends = factors = self.space.factors(x)
        spread = self.space.spread(diffusion)
        terms = values @ self._matrix * bends * spread.diagonal(0, -2, -1)
        terms = terms + (slopes[:, None] @ (spread * self._matrix))[:, 0] * slopes
        if self.change is not None:
            terms = terms + values @ self.space.matrix(self.change) * values / 2
        return self._slope(x, factors), terms.sum(-1)

    def linearised(self, guide: Guide, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """In float64: the terms (n, m), E's derivative by their coefficients, and E."""
        rows, columns = self.space.rows, self.space.columns
        drift, energy = ForwardGuide.beside(guide, self).drift_and_weight_rate(x)
        values, slopes, bends = self.space.factors(x)
        spread = self.space.spread(guide.diffusion(x))
        moved = drift[:, self.space.axes] * slopes + spread.diagonal(0, -2, -1) * bends
        generated = values[:, rows] * moved[:, columns] + values[:, columns] * moved[:, rows]
        generated += 2 * spread[..., rows, columns] * slopes[:, rows] * slopes[:, columns]
        return (values[:, rows] * values[:, columns]).double(), generated.double(), energy[0]


def fitting_points(guide: Guide, per_term: int) -> Tensor:
    terms = _term_count(len(guide.domain.embedded(guide.cloud(1, 0)[0])[1]))
    count = min(_MOST_POINTS, 2 ** math.ceil(math.log2(max(1024, per_term * terms))))
    return normal_points(count, guide.flow.dim, 0).to(guide.theta)


def regression(design: Tensor, targets: Tensor) -> Tensor:
    normal = design.T @ design
    normal.diagonal().add_(1e-9 * normal.diagonal().mean() + 1e-300)
    return torch.cholesky_solve(design.T @ targets, torch.linalg.cholesky_ex(normal).L)


def steady_steering(guide: Guide) -> ForwardGuide:
    """Gauss-Newton steps on Var E. Its `rate` is <l E> / <l>, which is ψ if the flow is exact."""
    x = guide.flow.place(guide.theta, fitting_points(guide, 2 * POINTS_PER_TERM))[0]
    space = Quadratics(guide.domain, x)
    left = QuadraticLeft(space, x.new_zeros(len(space.rows)))
    for _ in range(_ITERATIONS):
        _, generated, energy = left.linearised(guide, x)
        step = regression(generated - generated.mean(0), energy[:, None])[:, 0]
        left = replace(left, coefficients=left.coefficients - step.nan_to_num(0.0, 0.0, 0.0).to(x))
    steering = ForwardGuide.beside(guide, left)
    rate = left.log(x).softmax(0) @ steering.drift_and_weight_rate(x)[1][0]
    return replace(steering, rate=float(rate.nan_to_num(0.0, 0.0, 0.0)))
