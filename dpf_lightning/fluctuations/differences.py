"""The mean and variance of O in the tilted ensemble: -K'(λ) and K''(λ), for K = ln Z or the SCGF.

They are five-point differences. The gap to the three-point ones shows what the stencil leaves out.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..accuracy import calibration

_FIVE_POINT = np.array([[-1, 8, 0, -8, 1], [-1, 16, -30, 16, -1]]) / 12
_THREE_POINT = np.array([[0, 0.5, 0, -0.5, 0], [0, 1, -2, 1, 0]])


@dataclass(frozen=True)
class Differences:
    """The mean and the variance of O, by finite differences in λ.

    Each field holds the mean's, then the variance's.
    """

    values: np.ndarray
    noise: np.ndarray
    truncation: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, errors: np.ndarray, delta: float) -> "Differences":
        """From K and its errors at λ - 2δ, …, λ + 2δ."""
        five, units = _FIVE_POINT @ values, np.array([delta, delta**2])
        odd, even = np.abs(five - _THREE_POINT @ values)
        # A bias that the side runs share cancels in the mean, but not in the variance.
        shared = 2.5 * math.hypot(errors[2], errors[[1, 3]].mean())
        noise = np.array([np.linalg.norm(_FIVE_POINT[0] * errors), shared])
        # One cumulant may vanish by chance while the next do not, so each gap lends to the other.
        bend = max(abs(five[1]), shared, 1e-300)
        gaps = np.array([math.hypot(odd, even), math.hypot(even, 3 * odd**2 / bend)])
        share = calibration.stencil_share(gaps[1] / bend)
        return cls(five / units, noise / units, share * gaps / units)

    @property
    def errors(self) -> np.ndarray:
        return np.hypot(self.noise, self.truncation)
