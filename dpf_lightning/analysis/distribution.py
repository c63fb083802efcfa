"""P(O) at a finite time T, by the saddle-point approximation (Daniels, 1954).

With K(λ) = ln Z_T(λ) and O = -K'(λ):

    P(O) = exp(K + λO) / √(2π K'') · (1 + ρ₄/8 - 5ρ₃²/24 + …),    ρₙ = K⁽ⁿ⁾ / K''^(n/2)

The bracket is one for a Gaussian. It is left out of the density, and goes into the error.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.integrate import trapezoid

from .legendre import ConvexFit

METHOD = "saddle point"
# Beyond this relative error the approximation's next term says little.
_ROUGH = 0.3
# ρ₄ - ρ₃² is zero for a Gaussian, -1.2 for a flat top, and -2 for two far peaks.
_FLAT_TOP = -0.8


@dataclass(frozen=True)
class Distribution:
    """`mass` is the density's integral over that of the true one, if the range holds the bulk."""

    value: np.ndarray
    density: np.ndarray
    error: np.ndarray
    mass: float | None
    is_rough: bool


def saddle_point(fit: ConvexFit, t_end: float) -> Distribution:
    """At the values of O/t in the fit's table, but for those where ψ is straight."""
    lam = np.interp(-fit.value, np.maximum.accumulate(fit.slope), fit.lam)
    curvature = np.interp(lam, fit.lam, fit.curvature)
    kept = curvature > 1e-9 * fit.curvature.max()
    lam, value, variance = lam[kept], t_end * fit.value[kept], t_end * curvature[kept]
    density = np.exp(-t_end * fit.rate_function[kept]) / np.sqrt(2 * math.pi * variance)
    unsure = np.interp(lam, fit.lam, np.hypot(fit.noise[2], fit.misfit[2])) / curvature[kept]
    next_term, mass = _next_term(lam, fit, t_end), None
    rise = t_end * (fit.rate_function[[0, -1]] - fit.rate_function.min())
    if rise.min() > 8:
        mass = float(trapezoid(density, value) / math.exp(-t_end * fit.rate_function.min()))
    misfit = abs(1 - (mass or 1.0))
    # The term is the first of a factor, which may as well raise the density as lower it.
    growth = np.expm1(next_term.clip(max=1)) + (next_term - 1).clip(0)
    parts = [t_end * fit.rate_function_error[kept], unsure / 2, np.maximum(growth, misfit)]
    is_rough = max(misfit, np.average(next_term, weights=density + 1e-300)) > _ROUGH
    return Distribution(value, density, density * np.linalg.norm(parts, axis=0), mass, is_rough)


def _next_term(lam: np.ndarray, fit: ConvexFit, t_end: float) -> np.ndarray:
    """The size of ρ₄/8 - 5ρ₃²/24, from differences of u = ln K''.

    It is (3u'' - 2u'²) / 24K''. The two parts may cancel by chance, so a third of them stays.
    Where the tilted P(O) may have two peaks, it rises to one.
    """
    logs = np.log(t_end * np.maximum(fit.curvature, 1e-9 * fit.curvature.max()))
    variance = np.exp(np.interp(lam, fit.lam, logs))
    step = np.minimum(0.5 / np.sqrt(variance), np.ptp(fit.lam) / 8)
    centre = np.clip(lam, fit.lam[0] + step, fit.lam[-1] - step)
    below, middle, above = (np.interp(centre + k * step, fit.lam, logs) for k in (-1, 0, 1))
    first, second = (above - below) / (2 * step), (above + below - 2 * middle) / step**2
    floor = np.hypot(3 * second, 2 * first**2) / 3
    size = np.maximum(np.abs(3 * second - 2 * first**2), floor) / (24 * variance)
    return np.asarray(np.maximum(size, (2 * second / variance / _FLAT_TOP - 1).clip(0, 1)))
