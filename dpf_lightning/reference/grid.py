"""The tilted operator on a Fourier grid, in the form L ρ = -(∇ + λg)·j - λaρ.

Here j = fρ - ∇·(Dρ) - λDgρ. Only ρ is differentiated, spectrally, so neither the plugin's
derivatives nor the tilt module are involved.
"""

from functools import cached_property

import numpy as np
import torch
from scipy.linalg import circulant
from scipy.special import erf

from ..errors import InputError, not_finite_near
from ..model.dynamics import Dynamics
from ..model.instants import Instant

# The outer part of a box on each side, in which the drift fades out and a sponge absorbs.
MARGIN = 0.12


class Grid:
    """`box` (dim, 2) gives the range of unbounded coordinates, without the margins."""

    def __init__(self, dynamics: Dynamics, lam: float, box: np.ndarray, count: int) -> None:
        self.dynamics, self.lam, self.dim = dynamics, lam, dynamics.dim
        # An even count has a sawtooth mode that no first derivative sees.
        self.count = count = count | 1
        self.axes, self._derivatives, fades = [], [], []
        fraction = np.arange(count) / count
        for (low, high), period in zip(box, dynamics.domain.periods, strict=True):
            length = period or (high - low) / (1 - 2 * MARGIN)
            self.axes.append((0.0 if period else low - MARGIN * length) + length * fraction)
            offsets = np.arange(1, count)
            column = np.pi / length * (-1.0) ** offsets / np.sin(np.pi * offsets / count)
            self._derivatives.append(circulant(np.append(0.0, column)))
            depth = np.minimum(fraction, 1 - fraction) / MARGIN
            fades.append(np.ones(count) if period else (1 + erf(5 * (depth - 0.5))) / 2)
        self.shape = (count,) * self.dim
        self.points = np.stack(np.meshgrid(*self.axes, indexing="ij"), -1).reshape(-1, self.dim)
        self._fade = np.prod(np.meshgrid(*fades, indexing="ij"), 0)
        self._time: float | None = None

    def initial(self) -> np.ndarray:
        log_prob = self.dynamics.start.log_prob
        assert log_prob is not None
        with torch.no_grad():
            density = log_prob(torch.from_numpy(self.points)).softmax(0)
        return density.numpy()

    def factors(self, instant: Instant | None) -> np.ndarray | float:
        """By which an instant multiplies the density. In the margins it gains nothing."""
        if instant is None:
            return 1.0
        gain = instant.log_gain(torch.from_numpy(self.points), self.lam).numpy()
        if np.isinf(gain).any():
            raise InputError("a spectral grid cannot hold the edge of an infinite term")
        inner = gain[self._fade.ravel() > 0.99].max()
        return np.asarray(np.exp(np.minimum(gain, min(inner, 700.0))))

    def set_time(self, t: float) -> None:
        if t == self._time:
            return
        dynamics, x, dim = self.dynamics, torch.from_numpy(self.points), self.dim
        with torch.no_grad():
            drift = dynamics.drift(x, t).numpy()
            diffusion = dynamics.diffusion(x, t).matrix.expand(len(x), dim, dim).numpy()
            density = (
                np.zeros(len(x)) if dynamics.density is None else dynamics.density(x, t).numpy()
            )
            current = 0 * drift if dynamics.current is None else dynamics.current(x, t).numpy()
        is_finite = np.isfinite(drift.sum(1) + diffusion.sum((1, 2)) + density + current.sum(1))
        if not is_finite.all():
            offsets = np.abs(self.points - self.points.mean(0)).sum(1)
            place = self.points[np.where(is_finite, np.inf, offsets).argmin()]
            raise InputError(f"a spectral grid cannot be laid: {not_finite_near(place.tolist())}")
        fade = self._fade
        self._diffusion = np.moveaxis(diffusion, 0, -1).reshape(dim, dim, *self.shape)
        self._tilt = self.lam * current.T.reshape(dim, *self.shape) * fade
        self._carry = drift.T.reshape(dim, *self.shape) * fade
        self._carry -= (self._diffusion * self._tilt).sum(1)
        self._coupled = np.abs(self._diffusion).reshape(dim, dim, -1).max(-1) > 0
        spacing = np.array([axis[1] - axis[0] for axis in self.axes])
        # The sponge must outweigh any growth that the artificial edge could feed.
        speeds = np.abs(self._carry).reshape(dim, -1).max(1) / spacing
        spreads = diffusion.diagonal(0, 1, 2).max(0) / spacing**2
        sponge = (speeds + spreads).max() * (1 - fade)
        self._growth = -self.lam * density.reshape(self.shape) * fade - sponge
        transport = (np.pi * speeds + np.pi**2 * spreads).sum()
        self.fastest_rate = float(transport + np.abs(self._growth).max())
        self._time = t

    def apply(self, density: np.ndarray) -> np.ndarray:
        """L ρ for ρ of shape (..., points)."""
        rho = density.reshape(*density.shape[:-1], *self.shape)
        result = self._growth * rho
        for i in range(self.dim):
            flux = self._carry[i] * rho
            for j in np.flatnonzero(self._coupled[i]).tolist():
                flux = flux - self._derivative(self._diffusion[i, j] * rho, j)
            result = result - self._derivative(flux, i) - self._tilt[i] * flux
        return result.reshape(density.shape)

    def _derivative(self, values: np.ndarray, axis: int) -> np.ndarray:
        matrix = self._derivatives[axis]
        return values @ matrix.T if axis == self.dim - 1 else matrix @ values

    def support(self, density: np.ndarray, level: float) -> np.ndarray:
        """The box outside which the density is below `level` times its peak."""
        points = self.points[density > level * density.max()]
        return np.stack([points.min(0), points.max(0)], 1)

    def moments(self, density: np.ndarray) -> tuple[np.ndarray, float]:
        mean, square = density @ self._powers / density.sum()
        return mean + self._origin, float((square - mean**2).sum())

    @cached_property
    def _origin(self) -> np.ndarray:
        periods = zip(self.dynamics.domain.periods, self.axes, strict=True)
        return np.array([period / 2 if period else axis.mean() for period, axis in periods])

    @cached_property
    def _powers(self) -> np.ndarray:
        """Each coordinate's offset from `_origin`, and its square: (2, points, dim).

        On a circle these are cut Fourier series, since a sum over the points would miss the seam.
        """
        offsets = self.points - self._origin
        powers, k = np.stack([offsets, offsets**2]), np.arange(1, self.count // 2 + 1)
        for axis, period in enumerate(self.dynamics.domain.periods):
            if period:
                phases, unit = 2 * np.pi / period * self.points[:, axis, None] * k, period / np.pi
                powers[0, :, axis] = -unit * np.sin(phases) @ (1 / k)
                powers[1, :, axis] = period**2 / 12 + unit**2 * np.cos(phases) @ (1 / k**2)
        return powers
