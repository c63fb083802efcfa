"""The logarithm of a smooth path's weight: -λO less its Freidlin-Wentzell action.

Phases, routes and divergences are all tops of it. It leaves out the noise around a path, and so
only says where clones should look. Everything here is float64, on the CPU.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.func import vmap

from ..model.calling import PluginFunction
from ..model.derivatives import spectral_radii
from ..model.diffusion import Diffusion
from ..model.scans.protocol import just_after
from ..problem import Problem
from ..runtime.sampling import normal_points, randn_like

# Of the strongest noise, in widths: what a direction without any is given. Otherwise it is a guard.
_SOFTENING, _GUARD = 1e-3, 1e-9
# Beyond so many coordinates, nothing takes a number for each pair: once, or for each point.
_DENSE_DIM, _VARYING_DIM = 1024, 8
# Nominal seconds for the points of one evaluation.
_EVALUATION_SECONDS = 1e-3
GAUSS_SHARES = (0.5 - 12**-0.5, 0.5 + 12**-0.5)


@dataclass(frozen=True)
class Top:
    """A path whose weight is locally the greatest, at its knots x (k, dim).

    A steady one is a point or a loop without `times`, and its `score` is a rate.

    Attributes:
        pull: The slope of a left function that holds clones on it, for each segment or for all.
        gain: The part of the score that the observable gives.
        velocity: The mean rate at which a loop winds round its angles.
    """

    x: Tensor
    times: list[float]
    pull: Tensor
    score: float
    gain: float = 0.0
    velocity: Tensor | None = None

    @property
    def action(self) -> float:
        return self.gain - self.score


def affordable(wanted: float, limits: tuple[int, int]) -> int:
    return int(max(limits[0], min(limits[1], wanted)))


def gauss_points(x: Tensor) -> Tensor:
    """Two on each straight segment between knots (n, k, dim). With one, a zigzag would be free."""
    shares = x.new_tensor(GAUSS_SHARES)[:, None]
    return x[:, :-1, None].lerp(x[:, 1:, None], shares).flatten(1, 2)


class PathWeight:
    """The logarithm of a smooth path's weight, for one problem.

    Paths are climbed as y, in `widths` from the start's `centre`. `points` is how many of them one
    evaluation can afford.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.dynamics = problem, problem.own_dynamics
        self.lam, self.domain = problem.settings.lam, problem.domain
        x = self.dynamics.start.draw(256, 0)
        self.centre, widths = self.domain.centre(x), self.domain.scale(x)
        if self.domain.dim <= _DENSE_DIM:
            widths = widths.maximum(self.dynamics.natural_variance(self.centre).sqrt())
        self._radii = x.new_tensor(
            [(one or torch.inf) / (2 * torch.pi) for one in self.domain.periods]
        )
        self.widths = widths.minimum(self._radii / 2).clamp_min(1e-100)
        self.points = int(_EVALUATION_SECONDS / problem.operator.pass_seconds)
        self._walls, self._unbatched = self.dynamics.boundaries.walls, set[PluginFunction]()

    def placed(self, y: Tensor) -> Tensor:
        x = self.centre + self.widths * y
        return self._walls.fold(x) if self._walls else x

    def standardised(self, x: Tensor) -> Tensor:
        return (x - self.centre) / self.widths

    def features(self, x: Tensor) -> Tensor:
        """What tells points (n, dim) apart, in widths. Nothing changes along a flat direction."""
        if (flat := self.problem.structure.flat) is not None:
            x = x - x @ flat.T.to(x) @ flat.to(x)
        lines, circles = self.domain.unbounded, self.domain.bounded
        if not circles:
            return x / self.widths
        units = (self._radii / self.widths)[circles].repeat(2)
        return torch.cat([(x / self.widths)[:, lines], units * self.domain.waves(x)], 1)

    def near(self, count: int, seed: int) -> Tensor:
        """Points y within the start's own reach."""
        return normal_points(count, self.domain.dim, seed, quasi=False)

    def at(self, function: PluginFunction, x: Tensor, times: Sequence[float]) -> Tensor:
        """For x (n, k, dim), at one time for each knot or at one for all."""
        x = self.domain.wrap(x)
        if len(times) == 1 or function not in self.dynamics.protocol.functions:
            return function(x.flatten(0, 1), times[0]).unflatten(0, x.shape[:2])
        if function not in self._unbatched:
            try:
                with warnings.catch_warnings(action="ignore"):
                    return vmap(function.unaided, (1, 0), 1)(x, x.new_tensor(times))
            except Exception:
                self._unbatched.add(function)
        return torch.stack(list(map(function, x.unbind(1), times)), 1)

    def rates(
        self, x: Tensor, v: Tensor, times: Sequence[float], has_density: bool = True
    ) -> tuple[Tensor, Tensor, Tensor]:
        """At points x (n, k, dim) with velocities v: the gain, the cost, and the pull."""
        dynamics, gain = self.dynamics, x.new_zeros(x.shape[:2])
        lag = v - self.at(dynamics.drift, x, times)
        pull = self._solved(lag, x, times) / 2
        cost = (lag * pull).sum(-1) / 2
        if dynamics.density is not None and has_density:
            gain = gain - self.lam * self.at(dynamics.density, x, times)
        if dynamics.current is not None:
            current = self.lam * self.at(dynamics.current, x, times)
            gain, pull = gain - (current * v).sum(-1), pull + current
        return gain, cost, pull

    def is_noise_enough(self, x: Tensor, v: Tensor, times: Sequence[float]) -> Tensor:
        """Whether each path hardly needs the noise that its silent directions were given."""
        if self._silent is None:
            return x.new_ones(len(x), dtype=torch.bool)
        lag = (v - self.at(self.dynamics.drift, x, times)) / self.widths
        return (lag @ self._silent).flatten(1).norm(dim=1) <= 0.1 * lag.flatten(1).norm(dim=1)

    @cached_property
    def _scaled_noise(self) -> Tensor:
        """D in widths, near the start: a diagonal or a matrix."""
        noise = self.dynamics.diffusion(self.placed(self.near(16, 0)), just_after(0.0))
        values = noise.values.detach().nanmean(0) if noise.varies else noise.values
        return values / self.widths / (self.widths if values.ndim == 1 else self.widths[:, None])

    @cached_property
    def _silent(self) -> Tensor | None:
        """The directions without noise, as columns."""
        if (noise := self._scaled_noise).ndim == 1:
            return (noise == 0).to(noise).diag()[:, noise == 0] if (noise == 0).any() else None
        sizes, axes = torch.linalg.eigh(noise)
        return axes[:, is_silent] if (is_silent := sizes < 1e-12 * sizes[-1]).any() else None

    def lengths(self, steps: Tensor) -> Tensor:
        """Of steps (..., dim), in units in which the noise is white."""
        return self.whole_root.solve(steps).norm(dim=-1)

    def strength(self, pull: Tensor) -> float:
        """The root of p·Dp."""
        return float(self.whole_root.times(pull).norm())

    def spread(
        self, x: Tensor, times: Sequence[float], stream: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """For points x (n, k, dim): offsets that noise would give them, and the stiffness there."""

        def drift(points: Tensor) -> Tensor:
            return self.at(self.dynamics.drift, points, times).detach()

        rates = spectral_radii(drift, x, self.widths)
        # Where nothing confines them, they spread until the horizon, or over a few widths.
        end = None if self.problem.horizon.is_steady else self.problem.horizon.end
        slowest = 1 / end if end else float(self._scaled_noise.max()) / 10
        rates = rates.clamp_min(rates.quantile(0.25).clamp_min(max(slowest, 1e-30)))
        return self.whole_root.times(randn_like(x, stream)) / rates[..., None].sqrt(), rates

    @cached_property
    def whole_root(self) -> Diffusion:
        return self.noise_root([*range(self.domain.dim)])

    def noise_root(self, axes: list[int]) -> Diffusion:
        """The symmetric root of D on these coordinates, with the most noise where it has none."""
        noise, silent, widths = self._scaled_noise, self._silent, self.widths[axes]
        most = noise.max().clamp_min(1e-100)
        if noise.ndim == 1:
            return Diffusion(noise.where(noise > 0, most)[axes].sqrt() * widths)
        noise = noise if silent is None else noise + most * silent @ silent.T
        sizes, ways = torch.linalg.eigh(noise[axes][:, axes] * widths * widths[:, None])
        return Diffusion(ways * sizes.clamp_min(1e-15 * sizes[-1]).sqrt() @ ways.T)

    @cached_property
    def _inverse(self) -> Diffusion:
        """Of a constant D."""
        noise, silent = self._scaled_noise, self._silent
        least = _SOFTENING * noise.max().clamp_min(1e-100)
        if noise.ndim == 1:
            return Diffusion(1 / noise.where(noise > 0, least) / self.widths**2)
        noise = noise if silent is None else noise + least * silent @ silent.T
        return Diffusion(noise.inverse() / self.widths / self.widths[:, None])

    def _solved(self, vectors: Tensor, x: Tensor, times: Sequence[float]) -> Tensor:
        if (field := self.dynamics.diffusion_field) is None:
            return self._inverse.times(vectors)
        noise, share = self.at(field, x, times), _GUARD if self._silent is None else _SOFTENING
        least = share * self._scaled_noise.max().clamp_min(1e-100) * self.widths**2
        if self.domain.dim > _VARYING_DIM:
            return vectors / (noise.diagonal(0, -2, -1) + least)
        return torch.linalg.solve_ex(noise + least.diag(), vectors[..., None]).result[..., 0]
