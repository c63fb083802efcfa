"""Method `global`: minimise the time-averaged KL divergence between steps.

For short steps that is the integral over time of Var[L p / p - ∂_t ln p], a least-squares problem.
Every weight of the default flow becomes a polynomial in time that starts from the initial
density, and damped Gauss-Newton steps train them all at once.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...accuracy.goals import scale_of
from ...control.quadratic import gaussian_may_serve
from ...errors import InputError
from ...flows.growth import grow, refine
from ...flows.path import Path
from ...problem import Problem
from ...runtime.sampling import derive_seed, normal_points
from ..solver import Progress
from ..tdvp.start import starting_flow
from .curve import OUTPUT_NODES, integrated
from .first_guess import stepped_guess
from .residuals import Residuals
from .time_basis import Nodes, TimeBasis
from .whole_interval import WholeInterval

# The Gauss-Newton matrix is dense, with this many rows at most.
MAX_UNKNOWNS = 7000
# A flow of this size leaves room for ten functions of time.
DENSE_SIZE = MAX_UNKNOWNS // 10
_FIRST_DEGREE, _MAX_DEGREE = 7, 48
_TRIES = 8


@dataclass
class _State:
    degree: int
    iterations: int = 0
    damping: float = 1e-4
    loss_before_growth: float = math.inf
    poor_growths: int = 0
    trained: bool = False
    converged: bool = False


class StepwiseKL(WholeInterval):
    """Method `global` on the default flow, trained by Gauss-Newton steps."""

    state: _State

    def __init__(self, problem: Problem, stored: dict[str, Any] | None = None) -> None:
        super().__init__(problem, stored)
        if stored is None:
            self.begin_again()
        else:
            self.state = _State(**stored["state"])

    def begin_again(self) -> None:
        problem = self.problem
        self._take(starting_flow(problem, DENSE_SIZE, shares=self.shares))
        self.state = _State(problem.settings.spacetime.degree or _FIRST_DEGREE)
        self._begin(problem.structure.keeps_gaussians or gaussian_may_serve(problem, self.flow))

    def _begin(self, as_gaussian: bool) -> None:
        flow = self.flow
        # A flow that is too small lowers the objective by shrinking, and then stays shrunk.
        if not as_gaussian:
            self._grow_flow({1: 3, 2: 5}.get(flow.dim, 2))
        if (unknowns := self._unknowns(self.state.degree, flow.size)) > MAX_UNKNOWNS:
            raise InputError(
                f"method global would solve for {unknowns:,} unknowns at once, and holds "
                f"{MAX_UNKNOWNS:,}. Lower spacetime.degree, or use method tdvp"
            )
        self.coefficients = flow.vector().new_zeros(self.basis.size - 1, flow.size).double()

    @property
    def basis(self) -> TimeBasis:
        return TimeBasis(self.segments, self.state.degree)

    def _unknowns(self, degree: int, size: int) -> int:
        return len(self.basis.segments) * degree * size

    def advance(self, optimizer: Any = None) -> Progress:
        if not self.state.trained:
            return self._train()
        self._trace()
        return Progress()

    def allow_shape(self) -> Progress:
        self.state, self.path = _State(self.state.degree), Path()
        self._begin(as_gaussian=False)
        return Progress()

    @property
    def could_gain_from_a_shape(self) -> bool:
        is_gaussian = self.flow.has_exact_fisher and not self.problem.structure.keeps_gaussians
        return is_gaussian and bool(self.flow.larger(self._affordable_size))

    @property
    def _affordable_size(self) -> int:
        affordable = MAX_UNKNOWNS // self._unknowns(max(self.state.degree, 10), 1)
        return min(self.problem.settings.flow.max_parameters, affordable)

    def _residuals(
        self, nodes: Nodes, coefficients: Tensor, purpose: str = "training"
    ) -> list[Residuals]:
        problem, flow = self.problem, self.flow
        wanted = max(256, (2 if flow.dim > 2 else 6) * flow.size)
        count = problem.settings.spacetime.samples or 2 ** math.ceil(math.log2(wanted))
        thetas, velocities = self._along(nodes, coefficients)
        residuals = []
        for index, instant in enumerate(zip(nodes.inner, thetas, velocities, strict=True)):
            seed = derive_seed(problem.settings.seed, purpose, index)
            if purpose == "curve":
                flow.follow(instant[1], seed)
            z = normal_points(count, flow.dim, seed)
            own = problem.like(z[problem.reduction.share(count)])
            residuals.append(Residuals(flow, problem.operator, instant, own, problem.reduction))
        return residuals

    def _shift(self) -> Tensor:
        return self.flow.shift(self.flow.vector()).double()

    def _loss(self, nodes: Nodes, residuals: list[Residuals]) -> float:
        shift = self._shift()
        terms = [part.variance + float(shift @ part.velocity.double() ** 2) for part in residuals]
        loss = self.problem.reduction.first(float(nodes.weights @ terms) / self.t_end)
        return loss if math.isfinite(loss) else math.inf

    def _train(self) -> Progress:
        state, nodes = self.state, self.basis.gauss(self.state.degree + 4)
        first = self.problem.reduction.first
        if not state.iterations and not self.flow.normalized:
            limit = self._affordable_size
            self.coefficients = stepped_guess(self.problem, self.flow, self.basis, limit)
        residuals = self._residuals(nodes, self.coefficients)
        while refine(self.flow, first(max(part.quadrature_gap() for part in residuals))):
            residuals = self._residuals(nodes, self.coefficients)
        before = loss = self._loss(nodes, residuals)
        matrix, gradient, floor = self._normal_equations(nodes, residuals)
        diagonal = matrix.diagonal().clone()
        for _ in range(_TRIES):
            matrix.diagonal().copy_(diagonal + state.damping * (diagonal + 1e-9 * diagonal.mean()))
            factor, failed = torch.linalg.cholesky_ex(matrix)
            if not first(bool(failed)):
                step = torch.cholesky_solve(-gradient.reshape(-1, 1), factor).view_as(gradient)
                trial = self.problem.reduction.from_first(self.coefficients + step)
                moved = self._residuals(nodes, trial)
                if (lower := self._loss(nodes, moved)) < loss:
                    self.coefficients, residuals, loss = trial, moved, lower
                    state.damping = max(state.damping / 10, 1e-14)
                    break
            state.damping *= 8
        state.iterations += 1
        log_z = float(nodes.weights @ [part.rate for part in residuals])
        variance = float(nodes.weights @ [part.variance for part in residuals]) / self.t_end
        self._decide(before, loss, *first((floor, scale_of(log_z))))
        visited = [(float(t), part.x) for t, part in zip(nodes.inner, residuals, strict=True)]
        return Progress(training=self._reported(log_z, variance), visited=visited)

    def _normal_equations(
        self, nodes: Nodes, residuals: list[Residuals]
    ) -> tuple[Tensor, Tensor, float]:
        """The Gauss-Newton matrix and gradient, and the loss that no better θ̇ could remove."""
        functions, size = self.coefficients.shape
        tables = self.coefficients.new_tensor(
            np.stack([nodes.derivatives, nodes.values], 1)[..., 1:]
        )
        shift, floor = self._shift(), 0.0
        blocks, gradient = [], torch.zeros_like(self.coefficients)
        for weight, table, part in zip(nodes.weights.tolist(), tables, residuals, strict=True):
            linear = part.linearise()
            penalty = linear.gauge.T @ linear.gauge + shift.diag()
            linear.curvature[:size, :size] += penalty
            linear.slope[:size] += shift * part.velocity.double()
            gradient += weight * table.T @ linear.slope.view(2, size)
            blocks.append(weight * linear.curvature.view(2, size, 2, size).transpose(1, 2))
            fisher = linear.curvature[:size, :size] + 1e-12 * torch.ones_like(shift).diag()
            slope = linear.slope[:size]
            removable = slope @ torch.linalg.solve_ex(fisher, slope).result
            floor += weight / self.t_end * max(0.0, part.variance - float(removable))
        pairs = torch.einsum("qab,qcd->bdqac", tables, tables).reshape(functions**2, -1)
        matrix = pairs @ torch.stack(blocks).reshape(-1, size * size)
        matrix = matrix.view(functions, functions, size, size)
        return matrix.transpose(1, 2).reshape(functions * size, -1), gradient, floor

    def _decide(self, before: float, loss: float, floor: float, scale: float) -> None:
        """Go on, grow the model, or stop."""
        state = self.state
        goal = (max(2 * self.goals.residual, 5 * self.goals.tolerance) * scale / self.t_end) ** 2
        if self.flow.has_exact_fisher:
            goal /= 1e4
        if loss <= goal:
            state.trained = state.converged = True
        elif not loss < (0.8 if floor > 0.3 * before or state.damping < 1e-7 else 0.97) * before:
            has_helped = loss < 0.7 * state.loss_before_growth
            state.poor_growths = 0 if has_helped else state.poor_growths + 1
            state.loss_before_growth, state.damping = loss, min(state.damping, 1e-4)
            in_space, in_time = floor > 0.3 * before, floor < 0.7 * before
            if state.poor_growths >= 3 or not self._grow(in_space, in_time):
                state.trained = state.converged = True
        if state.iterations >= self.problem.settings.spacetime.max_iterations:
            state.trained = True

    def _grow_flow(self, moves: int) -> None:
        """Without a trial, which would cost as much as the training itself."""
        limit = self._affordable_size
        for _ in range(moves):
            grow(self.flow, lambda: self.flow.larger(limit), lambda: True)

    def _grow(self, in_space: bool, in_time: bool) -> bool:
        settings, flow, state = self.problem.settings, self.flow, self.state
        before = state.degree, flow.size
        if in_space and not self.could_gain_from_a_shape:
            self._grow_flow(2 if flow.dim <= 2 else 1)
        if in_time and settings.spacetime.degree is None:
            affordable = MAX_UNKNOWNS // self._unknowns(1, flow.size)
            state.degree = max(
                state.degree, min(_MAX_DEGREE, affordable, math.ceil(1.4 * state.degree))
            )
        functions, size = self.coefficients.shape
        self.coefficients = pad(
            self.coefficients, (0, flow.size - size, 0, self.basis.size - 1 - functions)
        )
        return (state.degree, flow.size) != before

    def _trace(self) -> None:
        """The whole curve, on fresh samples."""
        count = max(OUTPUT_NODES, 4 * self.state.degree + 1)
        nodes = self.basis.lobatto(count, self.problem.settings.save_times)
        residuals = self._residuals(nodes, self.coefficients, "curve")
        thetas, _ = self._along(nodes, self.coefficients)
        inflations = np.nan_to_num([part.inflation for part in residuals])
        # Training is blind to the normalisation, which a flow that lacks one keeps in θ_0.
        thetas[:, 0] += thetas.new_tensor(integrated(nodes, inflations, nodes)[1])
        rates, variances = zip(*((part.rate, part.variance) for part in residuals), strict=True)
        self._end_with(nodes, thetas, rates, variances)

    @property
    def _advice(self) -> str:
        if self.state.converged:
            return "Try method tdvp, or a shorter t_end"
        return "Raise spacetime.max_iterations"
