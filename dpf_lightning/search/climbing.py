"""Many small maximisations at once, by L-BFGS with one evaluation a step."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..model.derivatives import gradient

Score = Callable[[Tensor], Tensor]
_MEMORY, _FIRST_STEP, _IDLE_STEPS = 6, 1e-4, 8
# A row has run off if it gets so far, or so high.
_FARTHEST, _HIGHEST = 1e12, 1e20


def has_run_off(y: Tensor, values: Tensor) -> Tensor:
    return (y.abs().amax(1) > _FARTHEST) | (values > _HIGHEST)


def climb(score: Score, y: Tensor, steps: int, precision: float = 1e-9) -> tuple[Tensor, Tensor]:
    """The tops that the rows of y lead to, and their scores. Rows do not affect each other.

    It ends early once no row gains more than this share of its score.
    """

    def evaluated(y: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            slope = gradient(values := score(y := y.detach().requires_grad_()), y)
        values = values.detach().nan_to_num(-math.inf, -math.inf, -math.inf)
        return values[:, None], slope.nan_to_num(0.0, 0.0, 0.0)

    (value, slope), pairs = evaluated(y), list[tuple[Tensor, Tensor, Tensor]]()
    reach, idle = torch.ones_like(value), torch.zeros_like(value)
    scale = _FIRST_STEP / slope.norm(dim=1, keepdim=True).clamp_min(1e-100)
    for _ in range(steps):
        moved = y + reach * _direction(slope, pairs, scale)
        new_value, new_slope = evaluated(moved)
        is_better = (new_value > value) & ~has_run_off(y, value[:, 0])[:, None]
        step, change = (
            (moved - y).where(is_better, 0.0),
            (slope - new_slope).where(is_better, 0.0),
        )
        product, square = _dot(step, change), _dot(change, change)
        is_curved = product > 1e-10 * (_dot(step, step) * square).sqrt()
        pairs = [*pairs[1 - _MEMORY :], (step, change, (1 / product).where(is_curved, 0.0))]
        scale = (product / square).where(is_curved, (4 * scale).where(is_better, scale))
        has_gained = is_better & ((new_value - value > precision * value.abs()) | ~is_curved)
        idle = (idle + 1 - 0.5 * ~is_better).masked_fill(has_gained, 0.0)
        y, slope = moved.where(is_better, y), new_slope.where(is_better, slope)
        value, reach = new_value.where(is_better, value), torch.where(is_better, 4, 0.25) * reach
        reach = reach.clamp_max(1.0)
        if idle.min() >= _IDLE_STEPS / 2:
            break
    return y, value[:, 0]


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return torch.linalg.vecdot(first, second)[:, None]


def _direction(slope: Tensor, pairs: list[tuple[Tensor, Tensor, Tensor]], scale: Tensor) -> Tensor:
    """The two-loop recursion."""
    way, shares = slope.clone(), []
    for step, change, inverse in reversed(pairs):
        shares.append(inverse * _dot(step, way))
        way.addcmul_(shares[-1], change, value=-1)
    way *= scale
    for (step, change, inverse), share in zip(pairs, reversed(shares), strict=True):
        way.addcmul_(step, share - inverse * _dot(change, way))
    return way
