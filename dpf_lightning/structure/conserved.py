"""Finding that paths stay on a curved surface, as a spin stays on its sphere."""

import torch
from torch import Tensor

from ..model.dynamics import Dynamics
from ..runtime.sampling import CPU, normal_points

# Up to the first dimension all products of coordinates are tried, and up to the second all squares.
_ALL_PRODUCTS, _ALL_SQUARES = 24, 256
_ROUNDING = 1e-9


def stays_on_a_surface(dynamics: Dynamics, times: list[float]) -> bool:
    """Whether every path conserves a quadratic, whose value a start without a density has fixed."""
    start, dim = dynamics.start, dynamics.dim
    is_sharp = start.log_prob is None or start.points
    if dim > _ALL_SQUARES or not is_sharp:
        return False
    if not dynamics.diffusion(start.draw(3, 0), times[0]).is_singular():
        return False
    lines = torch.tensor(dynamics.domain.unbounded, dtype=torch.long, device=CPU)
    pairs = torch.combinations(lines, with_replacement=True)
    first, second = pairs.T if dim <= _ALL_PRODUCTS else (lines, lines)
    changes = torch.cat([_changes(dynamics, t, lines, first, second) for t in times])
    changes = changes[changes.isfinite().all(1)]
    linear = changes.new_zeros(dim, dim).index_copy(
        0, lines, _null_projector(changes[:, : len(lines)]) @ torch.eye(dim).to(changes)[lines]
    )
    # One generic combination stands for all. The square of a linear one gives no curved surface.
    weights = _null_projector(changes) @ normal_points(1, changes.shape[1], 0, quasi=False)[0]
    hessian = torch.zeros_like(linear).index_put((first, second), weights[len(lines) :])
    across = torch.eye(dim).to(linear) - linear
    return bool((across @ (hessian + hessian.T) @ across).abs().max() > _ROUNDING**0.5)


def _changes(dynamics: Dynamics, t: float, lines: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """A column for each coordinate and product: its mean rate at some points, and its noise."""
    count, centre = len(lines) + len(first) + 8, dynamics.start.draw(1, 0)
    offsets, directions = normal_points(2 * count, dynamics.dim, 1, quasi=False).chunk(2)
    x = dynamics.domain.wrap(centre + offsets * dynamics.natural_variance(centre[0]).sqrt())
    diffusion = dynamics.diffusion(x, t)
    rates, kicks = (
        torch.cat([v[:, lines], v[:, first] * x[:, second] + x[:, first] * v[:, second]], 1)
        for v in (dynamics.drift(x, t), diffusion.times(directions))
    )
    rates[:, len(lines) :] += 2 * diffusion.matrix[..., first, second]
    return torch.cat([rates, kicks]).detach()


def _null_projector(matrix: Tensor) -> Tensor:
    _, values, vectors = torch.linalg.svd(matrix, full_matrices=False)
    null = vectors[values <= _ROUNDING * values[:1].sum()]
    return null.T @ null
