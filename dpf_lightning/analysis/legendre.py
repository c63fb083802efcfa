"""From noisy values of the SCGF to the rate function I(s) = sup [-λs - ψ(λ)].

ψ is fitted by the smoothest convex curve that the error bars allow: its second derivative is a
spline with non-negative coefficients. Measured slopes and curvatures enter beside the values.
Each branch between two kinks has a curve of its own.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.ndimage import maximum_filter1d

from .convex import ConvexSplines, natural_units
from .points import Points, kinked_gaps, with_origin

TABLE_ROWS = 801
_FINE = 4001
_RESAMPLES = 32


@dataclass(frozen=True)
class Transition:
    """A kink of ψ, where two phases cross. I(s) is straight between their two `values` of s."""

    lam: float
    lam_error: float
    values: tuple[float, float]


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
    transitions: list[Transition]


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
    cuts = [int(np.searchsorted(points.lam, after)) for _, after in kinked_gaps(points)]
    branches = [every[a:b] for a, b in pairwise([0, *cuts, len(x)])]
    # The last place is λ = 0, or the end that is nearest to it.
    at = np.append((lam - first) / width, np.clip(-first / width, 0, 1))
    units = np.array([1, 1 / width, 1 / width**2])[:, None]

    def branch(whole: np.ndarray, kept: np.ndarray, plainer: bool, draws: np.ndarray) -> np.ndarray:
        """Beyond its last points it goes on as a parabola."""
        kept = np.intersect1d(whole, kept)
        inside = at.clip(*x[kept[[0, -1]]])
        if len(kept) < 3:
            slope = np.diff(y[kept]) / np.diff(x[kept])
            curves = np.stack([np.interp(inside, x[kept], y[kept]), 0 * at + slope, 0 * at])[None]
        else:
            used = np.isin(owner, kept)
            order = (4 if used.sum() > 4 else 3) - plainer
            natural = natural_units(Points(x[whole], y[whole], sigma[whole], absorbs=True))
            family = ConvexSplines(x[owner[used]], orders[used], sigma[used], order, natural)
            stiffness = family.stiffest(data[used])
            curves = np.stack(
                [family.curve((data + one)[used], stiffness, inside) for one in draws]
            )
        bend = curves[:, 2] * (at - inside)
        curves[:, 0] += (curves[:, 1] + bend / 2) * (at - inside)
        curves[:, 1] += bend
        return np.asarray(units * curves)

    def fitted(kept: np.ndarray, plainer: bool, draws: np.ndarray) -> np.ndarray:
        every_branch = np.stack([branch(whole, kept, plainer, draws) for whole in branches])
        return np.take_along_axis(every_branch, np.searchsorted(kinks, at)[None, None, None], 0)[0]

    draws = sigma * np.random.default_rng(0).standard_normal((_RESAMPLES + 1, len(data)))
    draws[0] = 0
    kinks, places = list[float](), list[int]()
    for left, right in pairwise(branches):
        lead = np.subtract(*(branch(one, every, False, draws[:1])[0, 0] for one in (right, left)))
        gap = np.flatnonzero((at[:-1] >= x[left[-1]]) & (at[:-1] <= x[right[0]]))
        kinks.append(float(np.interp(0, np.maximum.accumulate(lead[gap]), at[gap])))
        # The grid holds both of its sides.
        places.append(place := int(np.searchsorted(at[:-1], kinks[-1])))
        at[place - 1 : place + 1] = kinks[-1] - 1e-12, kinks[-1] + 1e-12
        lam[place - 1 : place + 1] = first + width * at[place - 1 : place + 1]
    best, *refits = fitted(every, False, draws)
    if best[1, -2] - best[1, 0] <= 1e-9 * np.abs(best[1]).max():
        return None
    ends = [end for whole in branches for end in whole[[0, -1]]]
    halves = [np.union1d(every[parity::2], ends) for parity in (0, 1)]
    # A point beside a kink may lie on its rounded corner, and on neither branch.
    halves += [np.setdiff1d(every, np.add(cuts, side)) for side in (-1, 0) if cuts]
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
    # Until a run lies on it, a kink may as well be rounded.
    for cut, place, kink in zip(cuts, places, kinks, strict=True):
        (low, high), jump = x[cut - 1 : cut + 1], width * (best[1, place] - best[1, place - 1])
        height = jump * (kink - low) * (high - kink) / (high - low)
        misfit[0] = np.maximum(misfit[0], np.interp(at, [low, kink, high], [0, height / 2, 0]))
    errors, transitions = np.hypot(noise, misfit), []
    for place in places:
        (before, after), error = (
            best[1, place - 1 : place + 1],
            np.hypot(*errors[0, place - 1 : place + 1]),
        )
        error = float(error / max(after - before, 1e-300))
        transitions.append(Transition(float(lam[place]), error, (float(-after), float(-before))))
    # Where two phases coexist at λ = 0, O has no one mean.
    has_origin = first <= 0 <= lam[-1] and all(
        abs(one.lam) > 3 * one.lam_error for one in transitions
    )

    values = np.linspace(-best[1, -2], -best[1, 0], rows)
    slopes = np.maximum.accumulate(best[1, :-1])
    tangent = np.searchsorted(slopes, -values).clip(1, _FINE - 1) - np.array([[0], [1]])
    rate = (-lam[tangent] * values - best[0, tangent]).max(0).clip(0)
    # To first order, I(s) has the error of ψ at the tangent. That moves with the error of ψ'.
    rate_error = errors[0, tangent].max(0) + best[2, tangent[0]] * np.diff(lam)[tangent[1]] ** 2 / 8
    tilt, curvature = errors[1, tangent[0]], np.maximum(best[2, tangent[0]], 1e-300)
    # On a straight piece it stays at the kink.
    tilt = tilt * ~np.isin(tangent[0], places)
    rate_error += tilt * np.minimum(tilt / curvature, np.diff(points.lam).max()) / 2
    mean, variance = (
        (float(sign * best[order, -1]), float(errors[order, -1])) if has_origin else None
        for sign, order in ((-1, 1), (1, 2))
    )
    # The run at λ = 0 has measured both, and the fit may add nothing to that.
    if mean and (own_slope := points.slopes.get(0.0)) and own_slope[1] < mean[1]:
        mean = -own_slope[0], own_slope[1]
    if variance and (own_curvature := points.curvatures.get(0.0)):
        variance = min(variance, own_curvature, key=lambda one: one[1])
    parts = noise[:, :-1], misfit[:, :-1]
    scgf, slope, curvature = best[:, :-1]
    curves = lam, scgf, slope, curvature, values, rate, rate_error
    return ConvexFit(*curves, mean, variance, *parts, transitions)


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
    """In each gap that keeps I(s), mean or variance from a tolerance, its midpoint or its kink.

    The worst come first.
    """
    lam = with_origin(points).lam
    middles, gaps = (lam[1:] + lam[:-1]) / 2, np.diff(lam)
    for kink in fit.transitions:
        gap = min(max(int(np.searchsorted(lam, kink.lam)) - 1, 0), len(gaps) - 1)
        if 0.02 < (share := (kink.lam - lam[gap]) / gaps[gap]) < 0.98:
            middles[gap] = lam[gap] + round(share, 3) * gaps[gap]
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
