"""Clones steered by l = exp(u), an approximate solution of the adjoint equation.

With the drift f̃ + 2D∇u, a particle's weight grows at the rate E = (∂_t l + L†l) / l, and

    Z = < l(x, 0) exp ∫ E dt >        for any l that ends at one.

This is the Doob transform as importance sampling. u is quadratic in the coordinates' standardised
embedding, such as x, cos θ and sin θ, and is fitted on the flow's samples. At a weak tilt that
leaves E nearly constant, even where the density is far from any flow.
"""

import math
import sys
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..coordinates.basis import Derivatives
from ..coordinates.domain import Domain
from ..flows.density import Density
from ..population import Cloning, fastest_rate
from ..problem import Problem
from ..sampling import normal_points, random_stream
from ..systems.protocol import just_after
from ..systems.tempering import effective_fraction
from ..systems.tilt import Fields
from .guide import Guide, Trajectory
from .path import Segment

_MOST_POINTS, _POINTS_PER_TERM = 4096, 6
_ITERATIONS = 3
# A run stays Gaussian if couplings would take this many weights, if each coordinate is within this
# Fisher distance of a Gaussian, and if l's residual is this many times smaller than the flow's.
_DEAR_SIZE, _NEARLY_GAUSSIAN, _CLOSER = 250, 0.1, 20
# Back from an end or a break, steps begin at this share of the shortest time scale, and grow.
_FIRST_STEP, _STEP_GROWTH = 0.3, 1.7


def _term_count(functions: int) -> int:
    return (functions + 1) * (functions + 2) // 2


def can_be_fitted(guide: Guide) -> bool:
    count = len(guide.domain.embedded(guide.cloud(1, 0)[0])[1])
    is_smooth = guide.flow.normalized and not guide.flow.faces
    return is_smooth and _term_count(count) * _POINTS_PER_TERM <= _MOST_POINTS


def can_start_steered(problem: Problem, guide: Guide) -> bool:
    """Whether the flow's samples at t = 0 are the start's own, as a finite time needs."""
    start = problem.dynamics.start
    is_exact = guide.flow.has_exact_fisher and start.normal is not None and not start.points
    return is_exact and problem.settings.remove_bias and can_be_fitted(guide)


def gaussian_may_serve(problem: Problem, flow: Density) -> bool:
    """Whether a finite run should try steered clones before it grows, judged from its start.

    That is so if couplings are dear, the density is nearly Gaussian, and l is nearly exact.
    """
    guide = Guide(flow, problem.operator, just_after(0.0), flow.vector(), None, 0.0)
    if 2 * flow.dim**2 < _DEAR_SIZE or flow.is_product or problem.keeps_gaussians:
        return False
    if not (flow.larger(sys.maxsize) and can_start_steered(problem, guide)):
        return False
    x = flow.place(guide.theta, _fitting_points(guide, _POINTS_PER_TERM))[0]
    left = steady_left(guide)
    energy = guide.drift_and_weight_rate(x, random_stream("serve"))[1].mean(0)[:, None]
    terms = left.linearised(x)[0]
    residual = float((energy - terms @ _regression(terms, energy)).std())
    is_near = residual < _NEARLY_GAUSSIAN * guide.fastest_rate() * flow.dim**0.5
    serves = is_near and left.residual_spread() < residual / _CLOSER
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

    def matrix(self, weights: Tensor) -> Tensor:
        """Q, with u = v·Qv / 2."""
        lower = weights.new_zeros(len(self.axes), len(self.axes))
        lower = lower.index_put((self.rows, self.columns), weights)
        return lower + lower.T


@dataclass(frozen=True)
class LeftGuide(Guide):
    """The steered motion at one instant. `change` is the weights' rate, or None if steady."""

    space: Quadratics
    weights: Tensor
    change: Tensor | None = None

    @classmethod
    def beside(
        cls, guide: Guide, space: Quadratics, weights: Tensor, change: Tensor | None = None
    ) -> "LeftGuide":
        parts = guide.flow, guide.operator, guide.t, guide.theta, None, 0.0
        change = None if change is None else change.to(guide.theta)
        return cls(*parts, space, weights.to(guide.theta), change)

    @cached_property
    def _matrix(self) -> Tensor:
        return self.space.matrix(self.weights)

    def log_left(self, x: Tensor) -> Tensor:
        values = self.space.factors(x).values
        return ((values @ self._matrix) * values).sum(-1).double() / 2

    def _slope(self, x: Tensor, factors: Derivatives) -> Tensor:
        parts = factors.values @ self._matrix * factors.slopes
        return torch.zeros_like(x).index_add_(1, self.space.axes, parts)

    def _spread(self, fields: Fields) -> Tensor:
        return fields.diffusion.matrix[..., self.space.axes, :][..., self.space.axes]

    def drift(self, x: Tensor) -> Tensor:
        fields = self.operator.fields(x, self.t, weighs=False)
        slope = self._slope(x, self.space.factors(x))
        return fields.tilted_drift() + 2 * fields.diffusion.times(slope)

    def drift_and_weight_rate(
        self, x: Tensor, stream: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """E = c + ∂_t u + (f̃ + D∇u)·∇u + D:∇∇u, less `rate`."""
        fields, factors = self.operator.fields(x, self.t), self.space.factors(x)
        (values, slopes, bends), slope = factors, self._slope(x, factors)
        drift, push, spread = (
            fields.tilted_drift(),
            fields.diffusion.times(slope),
            self._spread(fields),
        )
        terms = values @ self._matrix * bends * spread.diagonal(0, -2, -1)
        terms = terms + (slopes[:, None] @ (spread * self._matrix))[:, 0] * slopes
        if self.change is not None:
            terms = terms + values @ self.space.matrix(self.change) * values / 2
        energy = self.operator.particle_rates(x, self.t, fields, stream) + terms.sum(-1)
        energy = energy + ((drift + push) * slope).sum(-1)
        return drift + 2 * push, energy.double() - self.rate

    def linearised(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """In float64: the terms (n, m), E's derivative by their weights, and E."""
        rows, columns = self.space.rows, self.space.columns
        drift, energy = self.drift_and_weight_rate(x)
        values, slopes, bends = self.space.factors(x)
        spread = self._spread(self.operator.fields(x, self.t, weighs=False))
        moved = drift[:, self.space.axes] * slopes + spread.diagonal(0, -2, -1) * bends
        generated = values[:, rows] * moved[:, columns] + values[:, columns] * moved[:, rows]
        generated += 2 * spread[..., rows, columns] * slopes[:, rows] * slopes[:, columns]
        return (values[:, rows] * values[:, columns]).double(), generated.double(), energy[0]

    def evenness(self) -> float:
        """The effective share of the flow's samples, once they are weighted by l."""
        return float(effective_fraction(self.log_left(self.cloud(1024, 4)[0]).nan_to_num(0.0)))


def _fitting_points(guide: Guide, per_term: int) -> Tensor:
    terms = _term_count(len(guide.domain.embedded(guide.cloud(1, 0)[0])[1]))
    count = min(_MOST_POINTS, 2 ** math.ceil(math.log2(max(1024, per_term * terms))))
    return normal_points(count, guide.flow.dim, 0).to(guide.theta)


def _regression(design: Tensor, targets: Tensor) -> Tensor:
    normal = design.T @ design
    normal.diagonal().add_(1e-9 * normal.diagonal().mean() + 1e-300)
    return torch.cholesky_solve(design.T @ targets, torch.linalg.cholesky_ex(normal).L)


def steady_left(guide: Guide) -> LeftGuide:
    """Gauss-Newton steps on Var E. Its `rate` is <l E> / <l>, which is ψ if the flow is exact."""
    x = guide.flow.place(guide.theta, _fitting_points(guide, 2 * _POINTS_PER_TERM))[0]
    space = Quadratics(guide.domain, x)
    left = LeftGuide.beside(guide, space, x.new_zeros(len(space.rows)))
    for _ in range(_ITERATIONS):
        _, generated, energy = left.linearised(x)
        step = _regression(generated - generated.mean(0), energy[:, None])[:, 0]
        left = replace(left, weights=left.weights - step.nan_to_num(0.0, 0.0, 0.0).to(x))
    rate = left.log_left(x).softmax(0) @ left.drift_and_weight_rate(x)[1][0]
    return replace(left, rate=float(rate.nan_to_num(0.0, 0.0, 0.0)))


@dataclass(frozen=True, kw_only=True)
class LeftTrajectory(Trajectory):
    """A trajectory whose guides steer forwards. `solved` holds u's weights along each segment."""

    space: Quadratics
    solved: list[Segment]

    @classmethod
    def of(cls, trajectory: Trajectory) -> "LeftTrajectory":
        """Galerkin's method for E = 0, in exponential Rosenbrock-Euler steps back from the end."""
        last = trajectory.guide(trajectory.end)
        z = _fitting_points(last, _POINTS_PER_TERM)
        space = Quadratics(last.domain, last.flow.place(last.theta, z)[0])
        weights, solved = [z.new_zeros(len(space.rows)).double()], list[Segment]()
        for segment in reversed(trajectory.segments):
            times, weights = _times_back(trajectory, segment), weights[-1:]
            for t, dt in zip(times[1:], -np.diff(times), strict=True):
                left = LeftGuide.beside(trajectory.guide(t, segment), space, weights[-1])
                terms, generated, energy = left.linearised(left.flow.place(left.theta, z)[0])
                rates = _regression(terms, torch.cat([generated, energy[:, None]], 1))
                rates = pad(rates.nan_to_num(0.0, 0.0, 0.0), (0, 0, 0, 1))
                step = torch.linalg.matrix_exp(dt * rates)[:-1, -1]
                weights.append(weights[-1] + step.nan_to_num(0.0).clamp(-1e6, 1e6))
            solved.append(
                Segment(times[::-1], torch.stack(weights[::-1]).cpu(), [0.0] * len(times))
            )
        parts = trajectory.problem, trajectory.flow, trajectory.path, trajectory.rate
        return cls(*parts, space=space, solved=solved[::-1])

    def guide(self, t: float, segment: Segment | None = None) -> LeftGuide:
        segment = segment or next(part for part in self.solved if t <= part.end)
        own = super().guide(t, self.segments[self.solved.index(segment)])
        return LeftGuide.beside(own, self.space, segment.theta(t), segment.theta(t, 1))


def _times_back(trajectory: Trajectory, segment: Segment) -> list[float]:
    """l relaxes from a segment's end as fast as any disturbance, and then follows the protocol."""
    problem, last = trajectory.problem, trajectory.guide(segment.end, segment)
    pace = fastest_rate(Cloning(last.operator, last.t), last.cloud(64, 0)[0])
    dt = _FIRST_STEP / max(problem.reduction.mean(pace, problem.device), 1e-30)
    times, span = [segment.end], segment.end - segment.start
    dt = max(dt, 1e-6 * span)
    longest = min(
        piece.longest_step for piece in problem.pieces(segment.end) if piece.end > segment.start
    )
    while (rest := times[-1] - segment.start) > 0:
        dt = min(dt, span / 8, max(longest, span / 64))
        times.append(segment.start if rest < 1.5 * dt else times[-1] - dt)
        dt *= _STEP_GROWTH
    return times
