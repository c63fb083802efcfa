"""What becomes of a protocol over many decades of time, which is all that an SCGF depends on."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..calling import PluginFunction
from .cycles import Signal

_DECADES, _SAMPLES = 28, 64
# Far beyond this decade, rounding can make a protocol that swings for ever look still.
_TRUSTED_DECADE = 4
# Of a function's size: a change that counts, and one of its averages that does.
_STILL, _SAME_AVERAGES = 1e-9, 1e-4
# Averages over windows of so many samples are compared, for so many decades.
_WINDOW_SAMPLES, _WINDOW_DECADES = 1024, 8
_MOST_SHIFTED = 1024


class Outlook(NamedTuple):
    """Whether a protocol `changes` beyond a horizon, as far as it could be `seen`.

    If it converges, `limit` is a time at which it has.
    """

    changes: bool
    limit: float | None
    seen: float


def outlook(signal: Signal, switches: Callable[[float, float], np.ndarray], near: float) -> Outlook:
    """Beyond the horizon `near`. A plugin need not be defined for ever."""
    shares = (np.arange(_SAMPLES) + 0.5 + 0.3 * np.sin(np.arange(_SAMPLES) ** 2)) / _SAMPLES
    earlier = signal(near * 1e-6 ** (1 - np.append(shares, 1 - 1e-14)))
    is_defined, decades = np.isfinite(earlier).all(0), list[np.ndarray]()
    for decade in range(_DECADES):
        start = near * 10.0**decade
        try:
            times = start * 10**shares
            if decade <= _TRUSTED_DECADE + 2:
                times = np.union1d(times, switches(start, 10 * start))
            values = signal(times)[:, is_defined]
        except Exception:
            break
        if not np.isfinite(values).all():
            break
        decades.append(values)
    seen = near * 10.0 ** len(decades)
    if not (decades and is_defined.any()):
        return Outlook(False, None, seen)
    earlier = earlier[:, is_defined]
    size = np.abs(np.concatenate([earlier, decades[0], decades[-1]])).max(0) + 1e-300

    def distances(values: np.ndarray) -> list[float]:
        return [float((np.abs(one - values) / size).max()) for one in decades]

    changes, left = max(distances(earlier[-1])) > _STILL, distances(decades[-1][-1])
    moving = max((decade for decade, one in enumerate(left) if one > _STILL), default=-1)
    swings = [_swing(one / size) for one in decades[: _TRUSTED_DECADE + 1]]
    if moving >= len(decades) - 2 or swings[-1] > max(_STILL, max(swings) / 4):
        return Outlook(changes, None, seen)
    return Outlook(changes, near * 10.0 ** (moving + 2), seen)


def _swing(values: np.ndarray) -> float:
    """How far any column turns back."""
    rises = values - np.minimum.accumulate(values)
    return float(np.minimum(rises.max(0), (np.maximum.accumulate(values) - values).max(0)).max())


def stationary_from(signal: Signal, window: float, times: Sequence[float]) -> float:
    """The first of the times from which a signal's averages stay as they are. It may be infinite.

    Under a smooth window those of a quasi-periodic signal converge quickly.
    """
    shares = (np.arange(_WINDOW_SAMPLES) + 0.5) / _WINDOW_SAMPLES
    weights = np.sin(np.pi * shares) ** 4

    def averages(start: float) -> np.ndarray:
        # An irrational spacing does not keep in step with the signal.
        values = signal(start + window * shares * math.sqrt(1.01))
        squares = values**2, np.gradient(values, axis=0) ** 2
        mean, *others = (np.average(one, 0, weights) for one in (values, *squares))
        return np.stack([mean, *np.sqrt(others)])

    far = max(*times, window) * 10.0 ** np.arange(1, _WINDOW_DECADES + 1)
    try:
        last = np.stack([averages(far[-1] * math.sqrt(1 + turn / 7)) for turn in range(12)])
        slack = 6 * last.std(0, ddof=1).max(0) + _SAME_AVERAGES * last[0, 1]
        first = math.inf
        for t in [*far[-2::-1], *reversed(times)]:
            if (np.abs(averages(t) - last.mean(0)) > slack).any():
                break
            first = t if t in times else first
    except Exception:
        return math.inf
    return first if np.isfinite(last).any() else math.inf


@torch.no_grad()
def travels(functions: Sequence[PluginFunction], x: Tensor, axes: Sequence[int], t: float) -> bool:
    """Whether from time t on all functions are only carried along these axes, at one velocity."""
    if not 0 < len(axes) <= _MOST_SHIFTED:
        return False
    units = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)[list(axes)]

    def values(shifts: Tensor, time: float) -> Tensor:
        points = (x + (shifts @ units)[:, None]).flatten(0, 1)
        rows = [function(points, time).reshape(len(shifts), -1) for function in functions]
        return torch.cat(rows, 1).nan_to_num(0.0, 0.0, 0.0)

    steps = (1e-6 * x.std(0)[list(axes)].clamp_min(1e-6)).diag()
    now, velocity = values(0 * steps[:1], t), 0 * steps[:1]
    # Where the shift is right, the slopes are those of time t.
    inverse = torch.linalg.pinv((values(steps, t) - now) / steps.sum(1, True), rtol=1e-5)
    for count, span in enumerate((t * 1e-3 * 4.0 ** np.arange(18)).tolist()):
        shift = velocity * span
        try:
            for _ in range(6):
                shift = shift - (misfit := values(shift, t + span) - now) @ inverse
        except Exception:
            return False
        change, velocity = (shift / span - velocity).abs().max(), shift / span
        is_even = not count or change <= _SAME_AVERAGES * velocity.abs().max()
        if not (is_even and misfit.abs().max() <= 1e-6 * now.abs().max()):
            return False
    return bool(velocity.abs().max() * t > steps.max())
