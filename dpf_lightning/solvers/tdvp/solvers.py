"""Three ways to solve (F + shift + damping·K) θ̇ = h."""

import logging
from dataclasses import dataclass

import torch
from torch import Tensor

from ...errors import NotFinite
from ...inputs.settings import TDVPSettings
from ...runtime.sampling import random_stream, signs_like
from .metric import Metric

DENSE_PARAMETERS = 3000
SAMPLE_SPACE_ROWS = 4096
_DIAGONAL_PROBES = 4
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Solution:
    value: Tensor
    iterations: int = 0
    fell_back: bool = False


def choose_solver(parameters: int, rows: int, memory_bytes: float) -> str:
    """The cheapest method whose matrices fit."""
    if parameters <= min(DENSE_PARAMETERS, rows):
        return "dense"
    if rows <= SAMPLE_SPACE_ROWS and 24 * rows * parameters <= memory_bytes:
        return "sample"
    return "dense" if parameters <= DENSE_PARAMETERS else "cg"


def solve_dense(metric: Metric, force: Tensor, damping: float) -> Solution:
    matrix = metric.dense(damping)
    if not damping or not metric.has_transport:
        return _solve_symmetric(matrix, force)
    scale = metric.dense(0.0).diagonal().abs().clamp_min(1e-300).rsqrt()
    return Solution(
        scale * torch.linalg.solve_ex(matrix * scale * scale[:, None], scale * force)[0]
    )


def solve_in_sample_space(metric: Metric, force: Tensor, damping: float) -> Solution:
    """By the Woodbury identity, with a matrix as large as the number of samples."""
    scale = metric.shift.rsqrt()
    rows = metric.factor(damping) * scale
    kernel = rows @ rows.T
    kernel.diagonal().add_(1)

    def solve(target: Tensor) -> Solution:
        inner = _solve_symmetric(kernel, rows @ (scale * target))
        return Solution(scale * (scale * target - inner.value @ rows), 0, inner.fell_back)

    # The identity subtracts nearly equal vectors; one refinement wins the digits back.
    first = solve(force)
    scaled = first.value / scale
    remainder = force - (rows @ scaled @ rows + scaled) / scale
    return Solution(first.value + solve(remainder).value, 0, first.fell_back)


def solve_cg(
    metric: Metric,
    force: Tensor,
    damping: float,
    settings: TDVPSettings,
    guess: Tensor | None = None,
) -> Solution:
    """Conjugate gradients, which needs products alone. Rank 0 chooses each direction for all."""
    accelerated, first = settings.cg_accelerated, metric.reduction.first
    diagonal = _estimated_diagonal(metric, damping) if accelerated else torch.ones_like(force)
    value, remainder = torch.zeros_like(force), force
    if accelerated and guess is not None and first(bool(guess.any())):
        image = metric.times(guess, damping)
        scale = (guess @ force) / (guess @ image)
        value, remainder = scale * guess, force - scale * image
    direction = remainder / diagonal
    size = remainder @ direction
    goal = settings.cg_tolerance**2 * (force @ (force / diagonal))
    iterations = 0
    while iterations < settings.cg_iterations and first(bool(size > goal)):
        direction = metric.reduction.from_first(direction)
        image = metric.times(direction, damping)
        curvature = direction @ image
        # Finite differences and single precision can spoil positivity at the very end.
        if not first(bool(curvature > 0)):
            break
        value = value + size / curvature * direction
        remainder = remainder - size / curvature * image
        previous, size = size, remainder @ (remainder / diagonal)
        direction = remainder / diagonal + size / previous * direction
        iterations += 1
    return Solution(value, iterations)


def _estimated_diagonal(metric: Metric, damping: float) -> Tensor:
    """diag F from a few products with random signs, floored so that it cannot amplify noise."""
    weights, reduction = metric.average.weights, metric.reduction
    stream = random_stream("diagonal", reduction.rank)
    squares = [
        reduction.sum(metric.tangent.against(weights.sqrt() * signs_like(weights, stream))) ** 2
        for _ in range(_DIAGONAL_PROBES)
    ]
    diagonal = torch.stack(squares).mean(0).double()
    return diagonal + diagonal.mean() + metric.shift


def _solve_symmetric(matrix: Tensor, target: Tensor) -> Solution:
    if not matrix.isfinite().all():
        raise NotFinite("the Fisher matrix is not finite")
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if not failed:
        return Solution(torch.cholesky_solve(target[:, None], factor)[:, 0])
    logger.debug("Cholesky factorisation failed; using an eigenvalue cut-off for this solve")
    scale = matrix.diagonal().abs().clamp_min(1e-300).rsqrt()
    values, vectors = torch.linalg.eigh(matrix * scale * scale[:, None])
    cutoff = max(1e-12 * float(values[-1]), -10 * float(values[0]))
    inverse = values.clamp_min(0) / (values**2 + cutoff**2)
    return Solution(scale * (vectors @ (inverse * ((scale * target) @ vectors))), 0, True)
