"""Recognising a protocol that repeats."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar

Signal = Callable[[np.ndarray], np.ndarray]

_SAMPLES, _COMPARED = 2048, 24
# Windows in which to look for a first return, from a natural time of one.
_WINDOWS = 8.0 ** np.array([1, 2, 3, 0, -1, 4, -2, -3])


def mismatch(signal: Signal, cycle: float, turns: int = 1) -> float:
    """The share of its spread by which a signal differs from itself some cycles later."""
    times = cycle * (np.arange(1, _COMPARED + 1) * 0.6180339887498949 % 1)
    now, later = signal(times), signal(times + turns * cycle)
    spread = now.std(0) + 1e-9 * np.abs(now).max(0) + 1e-300
    return float(np.sqrt((((later - now) / spread) ** 2).mean(0)).max())


def found_cycle(signal: Signal, natural_time: float) -> float | None:
    """The period of a signal (times, columns), if it is smooth enough to be pinned down."""
    for window in natural_time * _WINDOWS:
        spacing = window / _SAMPLES
        for lag in _returns(signal(spacing * (np.arange(_SAMPLES) + 0.5))):
            cycle = _sharpened(signal, lag * spacing, spacing)
            # A signal with jumps matches itself over a range of lags, but not after so many turns.
            if mismatch(signal, cycle) < 1e-7 and mismatch(signal, cycle, 100_003) < 1e-4:
                return cycle
    return None


def _returns(values: np.ndarray) -> list[int]:
    """The first few lags at which a well resolved signal is nearly itself again."""
    spread = values.std(0)
    is_moving = spread > 1e-9 * np.abs(values).max(0)
    if not is_moving.any():
        return []
    scaled = (values[:, is_moving] / spread[is_moving])[:, :8]
    half = len(scaled) // 2
    gaps = np.array(
        [((scaled[lag : lag + half] - scaled[:half]) ** 2).mean() for lag in range(half)]
    )
    if gaps[1] > 0.05:
        return []
    is_dip = (gaps[1:-1] <= gaps[:-2]) & (gaps[1:-1] < gaps[2:]) & (gaps[1:-1] <= gaps[1])
    return (np.flatnonzero(is_dip)[:3] + 1).tolist()


def _sharpened(signal: Signal, cycle: float, reach: float) -> float:
    """Each longer baseline gives more digits."""
    for turns in (1, 1000):
        found = minimize_scalar(
            lambda step, turns=turns, cycle=cycle, reach=reach: (
                mismatch(signal, cycle + step * reach / turns, turns) ** 2
            ),
            bounds=(-1, 1),
            method="bounded",
            options={"xatol": 1e-10, "maxiter": 40},
        )
        cycle += float(found.x) * reach / turns
    return cycle
