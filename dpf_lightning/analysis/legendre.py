"""From noisy values of the SCGF to the rate function I(s) = sup [-λs - ψ(λ)].

ψ is fitted by the smoothest convex curve that the error bars allow: its second derivative is a
spline with non-negative coefficients.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import nnls

_GRID = 801
_FINE = 4001
_KNOT_INTERVALS = 48
_RESAMPLES = 32
_KINK_CONTRAST = 5.0


@dataclass(frozen=True)
class Points:
    """Values of ψ, in rising order of λ."""

    lam: np.ndarray
    value: np.ndarray
    error: np.ndarray


@dataclass(frozen=True)
class ConvexFit:
    """ψ on a fine grid, and I over the slopes that it covers.

    `mean` and `variance` are the observable's rates with their errors, if λ = 0 is in range.
    """

    lam: np.ndarray
    scgf: np.ndarray
    value: np.ndarray
    rate: np.ndarray
    rate_error: np.ndarray
    mean: tuple[float, float] | None
    variance: tuple[float, float] | None


def with_origin(points: Points) -> Points:
    """ψ(0) = 0 holds exactly, so it joins any sweep that spans it."""
    if not len(points.lam) or 0 in points.lam or not points.lam[0] < 0 < points.lam[-1]:
        return points
    place = np.searchsorted(points.lam, 0)
    return Points(
        *(np.insert(part, place, 0.0) for part in (points.lam, points.value, points.error))
    )


class _Family:
    """Convex splines on λ scaled to [0, 1], with a penalty on one of their higher derivatives."""

    def __init__(self, x: np.ndarray, sigma: np.ndarray, order: int) -> None:
        intervals = max(_KNOT_INTERVALS, min(2 * len(x), 200))
        inner = np.interp(np.linspace(0, len(x) - 1, intervals + 1), np.arange(len(x)), x)
        curvatures = BSpline(np.r_[[0.0] * 3, inner, [1.0] * 3], np.eye(intervals + 3), 3)
        self.basis, self.x, self.sigma = curvatures.antiderivative(2), x, sigma
        middles = np.concatenate([inner[:-1] + part * np.diff(inner) for part in (0.11, 0.5, 0.89)])
        self.penalty = self.basis(middles, order) * np.sqrt(np.tile(np.diff(inner), 3) / 3)[:, None]
        self.line = np.stack([np.ones_like(x), x], 1) / sigma[:, None]
        # The straight part is free, so it is projected out of the constrained problem.
        self._across = np.linalg.qr(self.line, mode="complete").Q[:, 2:].T
        self.design = self._across @ (self.basis(x) / sigma[:, None])

    def fit(self, y: np.ndarray, stiffness: float) -> tuple[np.ndarray, float]:
        """The coefficients of the curvature, and χ²."""
        target = self._across @ (y / self.sigma)
        matrix = np.vstack([self.design, stiffness * self.penalty])
        coefficients, _ = nnls(matrix, np.r_[target, np.zeros(len(self.penalty))], maxiter=100_000)
        return coefficients, float(np.square(self.design @ coefficients - target).sum())

    def stiffest(self, y: np.ndarray) -> float:
        """The strongest smoothing that leaves the fit well inside the error bars."""
        unit = np.linalg.norm(self.design) / np.linalg.norm(self.penalty)
        levels = unit * np.logspace(-4, 6, 21)
        allowed = self.fit(y, levels[0])[1] + len(y) / 8
        return float(max(level for level in levels if self.fit(y, level)[1] <= allowed))

    def curve(self, y: np.ndarray, stiffness: float, x: np.ndarray) -> np.ndarray:
        """The fit and its first two derivatives at x."""
        coefficients, _ = self.fit(y, stiffness)
        offset, slope = np.linalg.lstsq(
            self.line, (y - self.basis(self.x) @ coefficients) / self.sigma
        )[0]
        spline = BSpline(self.basis.t, self.basis.c @ coefficients, self.basis.k)
        return np.stack([spline(x) + offset + slope * x, spline(x, 1) + slope, spline(x, 2)])


def legendre_transform(points: Points) -> ConvexFit | None:
    """None with fewer than three points, or no curvature to transform.

    Errors combine refits of resampled data with the difference between two ways to interpolate.
    """
    points = with_origin(points)
    if len(points.lam) < 3:
        return None
    first, width = points.lam[0], points.lam[-1] - points.lam[0]
    x, lam = (points.lam - first) / width, np.linspace(first, points.lam[-1], _FINE)
    sigma = np.maximum(points.error, 1e-7 * max(np.abs(points.value).max(), 1e-30))
    at = np.append((lam - first) / width, np.clip(-first / width, 0, 1))
    units = np.array([1, 1 / width, 1 / width**2])[:, None]
    family, plainer = (
        _Family(x, sigma, 4 if len(x) > 4 else 3),
        _Family(x, sigma, 3 if len(x) > 4 else 2),
    )
    stiffness = family.stiffest(points.value)
    best = units * family.curve(points.value, stiffness, at)
    if best[1, -2] - best[1, 0] <= 1e-9 * np.abs(best[1]).max():
        return None
    values = np.linspace(-best[1, -2], -best[1, 0], _GRID)

    def outputs(curve: np.ndarray) -> np.ndarray:
        """I on the grid, then the mean and variance rates."""
        slopes = np.maximum.accumulate(curve[1, :-1])
        tangent = np.searchsorted(slopes, -values).clip(1, _FINE - 1) - np.array([[0], [1]])
        return np.r_[
            (-lam[tangent] * values - curve[0, tangent]).max(0), -curve[1, -1], curve[2, -1]
        ]

    noise = np.random.default_rng(0).standard_normal((_RESAMPLES, len(x)))
    refits = [
        outputs(units * family.curve(points.value + sigma * draw, stiffness, at)) for draw in noise
    ]
    central = outputs(best)
    other = outputs(units * plainer.curve(points.value, plainer.stiffest(points.value), at))
    gap = np.abs(other - central)
    # Two interpolants cross here and there, which says nothing for either.
    gap[:_GRID] = np.lib.stride_tricks.sliding_window_view(np.pad(gap[:_GRID], 40, "edge"), 81).max(
        1
    )
    errors = np.hypot(np.std(refits, 0), gap)
    rates = [
        (float(central[i]), float(errors[i])) if first <= 0 <= points.lam[-1] else None
        for i in (-2, -1)
    ]
    return ConvexFit(lam, best[0, :-1], values, central[:_GRID].clip(0), errors[:_GRID], *rates)


def shape_warnings(points: Points) -> list[str]:
    """Where ψ is not convex, or bends so sharply that a phase transition is likely."""
    points = with_origin(points)
    lam, steps = points.lam, np.diff(points.lam)
    if len(lam) < 3:
        return []
    spans = (steps[1:] + steps[:-1]) / 2
    bends = np.diff(np.diff(points.value) / steps) / spans
    error = points.error + 1e-12 * np.abs(points.value).max()
    spreads = (
        np.sqrt(
            (error[:-2] / steps[:-1]) ** 2
            + (error[1:-1] * (1 / steps[:-1] + 1 / steps[1:])) ** 2
            + (error[2:] / steps[1:]) ** 2
        )
        / spans
    )
    warnings = [
        f"ψ is not convex at λ = {lam[i + 1]:g}, beyond its errors: a value near there is wrong"
        for i in np.flatnonzero(bends < -4 * spreads)
    ]
    peak = int(np.argmax(bends))
    # A kink between two points raises the bend at both, so compare with those beyond.
    flanks = [bends[i] + 2 * spreads[i] for i in (peak - 2, peak + 2) if 0 <= i < len(bends)]
    if (
        flanks
        and 0 < peak < len(bends) - 1
        and bends[peak] - 4 * spreads[peak] > _KINK_CONTRAST * max(*flanks, 0)
    ):
        warnings.append(
            f"ψ has a likely kink near λ = {lam[peak + 1]:g} (a dynamical phase transition): "
            "add points there, and read the straight part of I(s) as its convex hull"
        )
    return warnings
