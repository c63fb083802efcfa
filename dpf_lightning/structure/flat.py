"""Directions along which nothing in a system changes, such as an interface's mean height."""

import torch
from torch import Tensor

from ..model.derivatives import gradient
from ..model.dynamics import Dynamics
from ..runtime.sampling import normal_points

# Beyond this many coordinates, only their common shift is tried.
_SEARCHED_DIM = 1024
_ROUNDING = 1e-9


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
    return directions if len(flat) else None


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
