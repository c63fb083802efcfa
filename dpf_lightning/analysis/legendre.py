"""From noisy values of the SCGF to the rate function I(s) = sup [-λs - ψ(λ)].

ψ is fitted by the smoothest convex curve that the error bars allow: its second derivative is a
spline with non-negative coefficients. Measured slopes and curvatures enter beside the values.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.interpolate import BSpline
from scipy.ndimage import maximum_filter1d
from scipy.optimize import nnls

TABLE_ROWS = 801
_FINE = 4001
_KNOT_INTERVALS = 48
_RESAMPLES = 32
_KINK_CONTRAST = 5.0


@dataclass(frozen=True)
class Points:
    """Values of ψ, in rising order of λ.

    `slopes` holds ψ' and its error at some of those λ, and `curvatures` ψ''. Unless walls absorb
    paths, ψ(0) = 0.
    """

    lam: np.ndarray
    value: np.ndarray
    error: np.ndarray
    slopes: dict[float, tuple[float, float]] = field(default_factory=dict)
    absorbs: bool = False
    curvatures: dict[float, tuple[float, float]] = field(default_factory=dict)


@dataclass(frozen=True)
class ConvexFit:
    """ψ, ψ' and ψ'' on a fine grid, and I over the slopes that it covers.

    `mean` and `variance` are the observable's rates with their errors, if λ = 0 is in range.
    `noise` and `misfit` are the two parts of the error of ψ, ψ' and ψ'' on the fine grid: what the
    values' own errors cause, and what more values would remove.
    """

    lam: np.ndarray
    scgf: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    value: np.ndarray
    rate_function: np.ndarray
    rate_function_error: np.ndarray
    mean: tuple[float, float] | None
    variance: tuple[float, float] | None
    noise: np.ndarray
    misfit: np.ndarray


def with_origin(points: Points) -> Points:
    """Where ψ(0) = 0 holds exactly, it joins any sweep that spans it."""
    spans = min(points.lam, default=0) < 0 < max(points.lam, default=0)
    if points.absorbs or 0 in points.lam or not spans:
        return points
    place = np.searchsorted(points.lam, 0)
    lam, value, error = (
        np.insert(part, place, 0.0) for part in (points.lam, points.value, points.error)
    )
    return replace(points, lam=lam, value=value, error=error)


class _Family:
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


def legendre_transform(points: Points, rows: int = TABLE_ROWS) -> ConvexFit | None:
    """None with fewer than three points, or no curvature to transform.

    Errors combine refits of resampled data with the interpolation's: the difference from a
    plainer interpolant, or half of that from a fit to every second point if that is larger.
    Where a run has measured ψ or a derivative, nothing is interpolated.
    """
    points = with_origin(points)
    if len(points.lam) < 3:
        return None
    first, width, y = points.lam[0], points.lam[-1] - points.lam[0], points.value
    # The fine grid is as dense as the points are.
    x, every = (points.lam - first) / width, np.arange(len(points.lam))
    lam = np.interp(np.linspace(0, every[-1], _FINE), every, points.lam)
    sigma = np.maximum(points.error, 1e-7 * max(np.abs(y).max(), 1e-30))
    # Each datum's point and order: first the values, then the slopes and the curvatures.
    derivatives = [
        (
            place,
            order,
            width**order * value,
            max(width**order * error, len(x) ** order * sigma[place]),
        )
        for order, own in ((1, points.slopes), (2, points.curvatures))
        for place in every
        if (found := own.get(points.lam[place])) is not None
        for value, error in [found]
    ]
    table = np.array([*zip(every, 0 * every, y, sigma, strict=True), *derivatives])
    (owner, orders), (data, sigma) = table[:, :2].T.astype(int), table[:, 2:].T
    natural = _natural_units(replace(points, lam=x, error=sigma[every], absorbs=True))
    # The last place is λ = 0, or the end that is nearest to it.
    at = np.append((lam - first) / width, np.clip(-first / width, 0, 1))
    units = np.array([1, 1 / width, 1 / width**2])[:, None]

    def fitted(kept: np.ndarray, plainer: bool, draws: np.ndarray) -> np.ndarray:
        if len(kept) < 3:
            line = [np.interp(at, x[kept], y[kept]), 0 * at + (y[-1] - y[0]), 0 * at]
            return units * np.stack(line)[None]
        used = np.isin(owner, kept)
        order = (4 if used.sum() > 4 else 3) - plainer
        family = _Family(x[owner[used]], orders[used], sigma[used], order, natural)
        stiffness = family.stiffest(data[used])
        return units * np.stack([family.curve((data + one)[used], stiffness, at) for one in draws])

    draws = sigma * np.random.default_rng(0).standard_normal((_RESAMPLES + 1, len(data)))
    draws[0] = 0
    best, *refits = fitted(every, False, draws)
    if best[1, -2] - best[1, 0] <= 1e-9 * np.abs(best[1]).max():
        return None
    halves = [np.union1d(every[parity::2], every[[0, -1]]) for parity in (0, 1)]
    gaps = [np.abs(fitted(half, False, draws[:1])[0] - best) / 2 for half in halves]
    misfit = np.max([*gaps, np.abs(fitted(every, True, draws[:1])[0] - best)], 0)
    # Two interpolants cross here and there, which says nothing for either.
    reach = _FINE // (4 * len(x))
    misfit[:, :-1] = maximum_filter1d(misfit[:, :-1], 2 * reach + 1)
    misfit[:, -1] = misfit[:, np.abs(lam).argmin()]
    noise = np.std(refits, 0)
    for order in range(3):
        own = orders == order
        known = np.abs(
            np.interp(x[owner[own]], at[:-1], best[order, :-1]) / units[order] - data[own]
        )
        caps = np.hypot(known, sigma[own]) * units[order]
        misfit[order] = _capped(misfit[order], at, x[owner[own]], caps, x)
    errors = np.hypot(noise, misfit)

    values = np.linspace(-best[1, -2], -best[1, 0], rows)
    slopes = np.maximum.accumulate(best[1, :-1])
    tangent = np.searchsorted(slopes, -values).clip(1, _FINE - 1) - np.array([[0], [1]])
    rate = (-lam[tangent] * values - best[0, tangent]).max(0).clip(0)
    # To first order, I(s) has the error of ψ at the tangent. That moves with the error of ψ'.
    rate_error = errors[0, tangent].max(0) + best[2, tangent[0]] * np.diff(lam)[tangent[1]] ** 2 / 8
    tilt, curvature = errors[1, tangent[0]], np.maximum(best[2, tangent[0]], 1e-300)
    rate_error += tilt * np.minimum(tilt / curvature, np.diff(points.lam).max()) / 2
    mean, variance = (
        (float(sign * best[order, -1]), float(errors[order, -1])) if first <= 0 <= lam[-1] else None
        for sign, order in ((-1, 1), (1, 2))
    )
    # The run at λ = 0 has measured both, and the fit may add nothing to that.
    if mean and (own_slope := points.slopes.get(0.0)) and own_slope[1] < mean[1]:
        mean = -own_slope[0], own_slope[1]
    if variance and (own_curvature := points.curvatures.get(0.0)):
        variance = min(variance, own_curvature, key=lambda one: one[1])
    parts = noise[:, :-1], misfit[:, :-1]
    scgf, slope, curvature = best[:, :-1]
    return ConvexFit(lam, scgf, slope, curvature, values, rate, rate_error, mean, variance, *parts)


def _natural_units(points: Points) -> Callable[[np.ndarray, float], np.ndarray]:
    """The size of a derivative that would change ψ'' by itself, as quickly as it does change."""
    lam, bends, spreads = _bends(points)
    sizes, inner = np.abs(bends) + spreads + 1e-300, lam[1:-1]
    # The points' own spacing would not do: where they crowd, the fit would follow their noise.
    changes = (np.abs(bends - bends[:, None]) - 3 * (spreads + spreads[:, None])) / sizes
    distances = np.abs(inner - inner[:, None])
    lengths = np.where(changes > 0.5, distances, lam[-1] - lam[0]).min(0)

    def units(x: np.ndarray, order: float) -> np.ndarray:
        return np.exp(np.interp(x, inner, np.log(sizes / lengths ** (order - 2))))

    return units


def _capped(
    misfit: np.ndarray, at: np.ndarray, measured: np.ndarray, caps: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """No more than the `caps` where they were measured, and as it was halfway to the next node."""
    misfit, gaps = misfit.copy(), np.diff(nodes)
    for place, cap in zip(measured, caps, strict=True):
        gap = gaps[(np.searchsorted(nodes, at, "right") - 1).clip(0, len(gaps) - 1)]
        misfit = np.minimum(misfit, cap + 2 * np.abs(at - place) / gap * misfit)
    return misfit


def wanted_lams(points: Points, fit: ConvexFit, tolerance: float) -> list[float]:
    """Midpoints of the gaps that keep I(s), mean or variance from a tolerance, worst first."""
    lam = with_origin(points).lam
    middles, gaps = (lam[1:] + lam[:-1]) / 2, np.diff(lam)
    goal = np.maximum(tolerance / 2 * np.maximum(1, np.abs(fit.scgf)), 2 * fit.noise[0])
    excess = np.interp(middles, fit.lam, fit.misfit[0] / goal)
    origin = int(np.abs(fit.lam).argmin())
    for order, cumulant in enumerate((fit.mean, fit.variance), start=1):
        if cumulant is not None:
            allowed = max(tolerance * max(1, abs(cumulant[0])), 2 * fit.noise[order, origin])
            # A derivative at zero rests on the nearest gaps, of which the widest are halved.
            near = np.argsort(np.abs(middles))[:4]
            near = near[gaps[near] > 0.7 * gaps[near].max()]
            excess[near] = np.maximum(excess[near], fit.misfit[order, origin] / allowed)
    return [float(f"{middles[i]:.12g}") for i in np.argsort(-excess) if excess[i] > 1]


def is_convex(points: Points) -> bool:
    """Within its errors."""
    _, bends, spreads = _bends(points)
    return not (bends < -4 * spreads).any()


def _bends(points: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every λ, and at the inner ones ψ'' and its error."""
    points = with_origin(points)
    lam, steps = points.lam, np.diff(points.lam)
    spans = (steps[1:] + steps[:-1]) / 2
    bends = np.diff(np.diff(points.value) / steps) / spans
    error = points.error + 1e-12 * np.abs(points.value).max(initial=0.0)
    before, after = 1 / steps[:-1], 1 / steps[1:]
    terms = [error[:-2] * before, error[1:-1] * (before + after), error[2:] * after]
    spreads = np.linalg.norm(terms, axis=0) / spans
    return lam, bends, spreads


def shape_warnings(points: Points) -> list[str]:
    """Where ψ is not convex, or bends so sharply that a phase transition is likely."""
    lam, bends, spreads = _bends(points)
    if len(lam) < 3:
        return []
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
