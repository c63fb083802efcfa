"""Directions along which nothing in a system changes, such as an interface's mean height."""

import itertools

import torch
from torch import Tensor

from ..model.derivatives import gradient
from ..model.dynamics import Dynamics
from ..runtime.sampling import normal_points

# Beyond this many coordinates, only their common shift is tried.
_SEARCHED_DIM = 1024
_ROUNDING = 1e-9
# In widths of the start: how far a step is looked for.
_FARTHEST = 100.0


def flat_directions(dynamics: Dynamics, times: list[float]) -> Tensor | None:
    """Orthonormal rows (count, dim), or None. The density spreads along them for ever."""
    walled = dynamics.boundaries.walls.axes
    lines = [axis for axis in dynamics.domain.unbounded if axis not in walled]
    # An instant may see a direction by a step, which no gradient shows.
    if not lines or (dynamics.instants and dynamics.horizon):
        return None
    x = dynamics.start.draw(min(2 * len(lines), _SEARCHED_DIM) + 32, 5)
    # A narrow start would show too little of the functions.
    x = dynamics.domain.wrap(x + normal_points(len(x), dynamics.dim, 5, quasi=False) / 3)
    slopes = torch.cat([_generic_slopes(dynamics, x, t)[:, lines] for t in times])
    candidates = x.new_ones(1, len(lines)) / len(lines) ** 0.5
    if len(lines) <= _SEARCHED_DIM:
        candidates = torch.linalg.svd(slopes, full_matrices=False).Vh
    flat = candidates[(slopes @ candidates.T).abs().amax(0) < _ROUNDING]
    directions = x.new_zeros(len(flat), dynamics.dim)
    directions[:, lines] = flat
    kept = [one for one in directions if _has_no_steps(dynamics, x[:32], one, times)]
    return torch.stack(kept) if kept else None


def _has_no_steps(dynamics: Dynamics, x: Tensor, direction: Tensor, times: list[float]) -> bool:
    """No gradient shows those of an indicator, so the points are moved far along the direction."""
    width = float((x @ direction).std())
    shifts = _FARTHEST * width * normal_points(8 * len(x), 1, 6).div(3).clamp(-1, 1) ** 3
    x = x.repeat(8, 1)
    pairs = (
        (function(x, t), function(x + shifts * direction, t))
        for function, t in itertools.product(dynamics.functions, times)
    )
    return not any(((a - b).abs() > 1e-6 * a.abs().nanmean()).any() for a, b in pairs)


def _generic_slopes(dynamics: Dynamics, x: Tensor, t: float) -> Tensor:
    """At each point, the unit gradient of another random sum of each function's values."""
    rows = []
    for index, function in enumerate(dynamics.functions):
        with torch.enable_grad():
            points = x.clone().requires_grad_()
            values = function(points, t).reshape(len(x), -1)
            mixture = normal_points(len(x), values.shape[1], index, quasi=False)
            slopes = gradient((values * mixture).sum(1), points).nan_to_num(0.0, 0.0, 0.0)
        rows.append(slopes / slopes.norm(dim=1, keepdim=True).clamp_min(1e-300))
    return torch.cat(rows)
