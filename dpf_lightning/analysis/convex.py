"""The smoothest convex curve that error bars allow: a spline of non-negative curvature."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import nnls

from .points import Points, bends_of

_KNOT_INTERVALS = 48


class ConvexSplines:
    """Convex splines on λ scaled to [0, 1], with a penalty on one of their higher derivatives.

    Each datum has a place x and an error sigma, and is a derivative of order 0, 1 or 2. Values
    come in order. The penalty counts in `units`, a function of x, as a sweep may span many scales.
    """

    def __init__(
        self,
        x: np.ndarray,
        orders: np.ndarray,
        sigma: np.ndarray,
        order: int,
        units: Callable[[np.ndarray, float], np.ndarray],
    ) -> None:
        places = x[orders == 0]
        intervals = max(_KNOT_INTERVALS, min(2 * len(x), 200))
        ranks = np.linspace(0, len(places) - 1, intervals + 1)
        inner = np.interp(ranks, np.arange(len(places)), places)
        curvatures = BSpline(np.r_[[0.0] * 3, inner, [1.0] * 3], np.eye(intervals + 3), 3)
        self.basis, self.sigma = curvatures.antiderivative(2), sigma
        self.predictions = np.choose(orders[:, None], [self.basis(x, k) for k in range(3)])
        middles = np.concatenate([inner[:-1] + part * np.diff(inner) for part in (0.11, 0.5, 0.89)])
        # An integral over x, which itself counts in those units.
        weights = np.sqrt(np.tile(np.diff(inner), 3)) / units(middles, order - 0.5)
        self.penalty = self.basis(middles, order) * weights[:, None]
        self.line = np.stack([orders == 0, np.choose(orders, [x, 1.0, 0.0])], 1) / sigma[:, None]
        # The straight part is free, so it is projected out of the constrained problem.
        self._across = np.linalg.qr(self.line, mode="complete").Q[:, 2:].T
        self.design = self._across @ (self.predictions / sigma[:, None])

    def fit(self, y: np.ndarray, stiffness: float) -> tuple[np.ndarray, float]:
        """The coefficients of the curvature, and χ²."""
        target = self._across @ (y / self.sigma)
        matrix = np.vstack([self.design, stiffness * self.penalty])
        sizes, padded = np.linalg.norm(matrix, axis=0), np.r_[target, np.zeros(len(self.penalty))]
        coefficients = nnls(matrix / sizes, padded, maxiter=100_000)[0] / sizes
        return coefficients, float(np.square(self.design @ coefficients - target).sum())

    def stiffest(self, y: np.ndarray) -> float:
        """The strongest smoothing that leaves the fit well inside the error bars."""
        levels = np.logspace(-3, 9, 25)
        allowed = self.fit(y, levels[0])[1] + len(y) / 8
        return float(max(level for level in levels if self.fit(y, level)[1] <= allowed))

    def curve(self, y: np.ndarray, stiffness: float, x: np.ndarray) -> np.ndarray:
        """The fit and its first two derivatives at x."""
        coefficients, _ = self.fit(y, stiffness)
        offset, slope = np.linalg.lstsq(
            self.line, (y - self.predictions @ coefficients) / self.sigma, rcond=None
        )[0]
        spline = BSpline(self.basis.t, self.basis.c @ coefficients, self.basis.k)
        return np.stack([spline(x) + offset + slope * x, spline(x, 1) + slope, spline(x, 2)])


def natural_units(points: Points) -> Callable[[np.ndarray, float], np.ndarray]:
    """The size of a derivative that would change ψ'' by itself, as quickly as it does change."""
    lam, bends, spreads = bends_of(points)
    sizes, inner = np.abs(bends) + spreads + 1e-300, lam[1:-1]
    # The points' own spacing would not do: where they crowd, the fit would follow their noise.
    changes = (np.abs(bends - bends[:, None]) - 3 * (spreads + spreads[:, None])) / sizes
    distances = np.abs(inner - inner[:, None])
    lengths = np.where(changes > 0.5, distances, lam[-1] - lam[0]).min(0)

    def units(x: np.ndarray, order: float) -> np.ndarray:
        return np.exp(np.interp(x, inner, np.log(sizes / lengths ** (order - 2))))

    return units
