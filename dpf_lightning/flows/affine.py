"""Affine layers, which carry a density's position, size and correlations.

A layer takes x to standard coordinates y: first the bounded ones, in their kind's units, then the
unbounded ones, y = W (u - m). Here u = axes (x - origin) is fixed by the initial density,
so parameters are free of units and zero is that density.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import torch
from normflows.flows import Flow
from scipy.linalg import solve_continuous_lyapunov
from torch import Tensor, nn

from ..coordinates.basis import Basis
from ..coordinates.domain import Axes
from ..errors import NotFinite, NumericalError
from ..model.diffusion import Diffusion
from ..runtime.reduction import Average
from ..runtime.sampling import matched_points


class AffineLayer(Flow):
    """Full covariance, or with `modes` (lines, rank) diagonal plus those directions.

    `axes` is a diagonal or a matrix.
    """

    def __init__(
        self, domain: Axes[Basis], origin: Tensor, axes: Tensor, modes: Tensor | None = None
    ):
        super().__init__()
        self.domain = domain
        self.lines = len(domain.unbounded)
        order = torch.tensor(domain.bounded + domain.unbounded, device=origin.device)
        self.register_buffer("origin", origin.clone())
        self.register_buffer("axes", axes.clone())
        self.register_buffer("modes", modes)
        derived = {
            "inverse_axes": 1 / axes if axes.ndim == 1 else torch.linalg.inv(axes),
            "units": domain.standard(lambda kind: kind.units, origin)[: len(domain.bounded)],
            "order": order,
            "unorder": order.argsort(),
        }
        if modes is None:
            derived["pairs"] = torch.tril_indices(self.lines, self.lines, -1, device=origin.device)
        for name, tensor in derived.items():
            self.register_buffer(name, tensor, persistent=False)
        log_volume = axes.log().sum() if axes.ndim == 1 else torch.linalg.slogdet(axes)[1]
        self.log_volume = float(log_volume + self.units.log().sum())
        self.size = 2 * self.lines + (len(self.pairs[0]) if modes is None else modes.shape[1])
        self.weights = nn.Parameter(origin.new_zeros(self.size))

    def map(self, weights: Tensor) -> "AffineMap":
        return (TriangularMap if self.modes is None else LowRankMap)(self, weights)

    def matched_points(self, count: int, seed: int) -> Tensor:
        """At least `count` normal points with exact values of every moment that the layer has."""
        least = 2 * (self.domain.dim if self.modes is None else 4 * self.modes.shape[1]) + 16
        return matched_points(max(count, least), self.domain.dim, seed, self.modes)

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        affine = self.map(self.weights)
        return affine.unwhiten(z), -affine.log_det.expand(len(z))

    def inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        affine = self.map(self.weights)
        return affine.whiten(z), affine.log_det.expand(len(z))


def stored_affine(tensors: dict[str, Tensor], domain: Axes[Basis]) -> AffineLayer:
    origin, axes = tensors["affine.origin"], tensors["affine.axes"]
    return AffineLayer(domain, origin, axes, tensors.get("affine.modes"))


def _times(matrix: Tensor, vectors: Tensor, transposed: bool = False) -> Tensor:
    if matrix.ndim == 1:
        return vectors * matrix
    return vectors @ (matrix if transposed else matrix.T)


class AffineMap(ABC):
    """A layer with fixed weights (..., size), acting on points (..., n, dim)."""

    can_carry: ClassVar[bool] = False

    def __init__(self, layer: AffineLayer, weights: Tensor) -> None:
        self.layer = layer
        self.bounded = len(layer.domain.bounded)
        self.shift, self.log_scale, self.mixing = self.split(weights[..., None, :])

    def split(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        lines = self.layer.lines
        return weights[..., :lines], weights[..., lines : 2 * lines], weights[..., 2 * lines :]

    @property
    def log_det(self) -> Tensor:
        """ln |∂y/∂x|, of shape (..., 1)."""
        return self.layer.log_volume + self.log_det_change(self.log_scale, self.mixing)

    def whiten(self, x: Tensor) -> Tensor:
        bounded, lines = self._separate(x)
        u = _times(self.layer.axes, lines - self.layer.origin)
        return self._stack(bounded * self.layer.units, self._apply(u - self.shift))

    def unwhiten(self, y: Tensor) -> Tensor:
        u = self._solve(y[..., self.bounded :]) + self.shift
        lines = _times(self.layer.inverse_axes, u) + self.layer.origin
        return self._merge(y[..., : self.bounded] / self.layer.units, lines)

    def push(self, velocity: Tensor) -> Tensor:
        """A vector, from x to y."""
        bounded, lines = self._separate(velocity)
        lines = self._apply(_times(self.layer.axes, lines))
        return self._stack(bounded * self.layer.units, lines)

    def unpush(self, velocity: Tensor) -> Tensor:
        lines = _times(self.layer.inverse_axes, self._solve(velocity[..., self.bounded :]))
        return self._merge(velocity[..., : self.bounded] / self.layer.units, lines)

    def pull(self, score: Tensor) -> Tensor:
        """A gradient, from y to x."""
        lines = _times(self.layer.axes, self._transposed(score[..., self.bounded :]), True)
        return self._merge(score[..., : self.bounded] * self.layer.units, lines)

    def motion(self, change: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """How y and `log_det` move at fixed x when the weights move at the rate `change`."""
        shift, log_scale, mixing = self.split(change[..., None, :])
        lines = self._deform(log_scale, mixing, y[..., self.bounded :]) - self._apply(shift)
        still = torch.zeros_like(y[..., : self.bounded])
        return self._stack(still, lines), self.log_det_change(log_scale, mixing)

    def whitened_diffusion(self, diffusion: Diffusion) -> Tensor:
        """D in the coordinates y: (dim, dim), (n, dim, dim) or, where that suffices, (dim,)."""
        return self.push(self.push(diffusion.matrix).mT)

    def _separate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        ordered = x[..., self.layer.order] if self.bounded else x
        return ordered[..., : self.bounded], ordered[..., self.bounded :]

    def _stack(self, bounded: Tensor, lines: Tensor) -> Tensor:
        return torch.cat([bounded, lines], -1) if self.bounded else lines

    def _merge(self, bounded: Tensor, lines: Tensor) -> Tensor:
        return self._stack(bounded, lines)[..., self.layer.unorder] if self.bounded else lines

    @abstractmethod
    def _apply(self, vectors: Tensor) -> Tensor:
        """W v."""

    @abstractmethod
    def _transposed(self, vectors: Tensor) -> Tensor:
        """Wᵀ v."""

    @abstractmethod
    def _solve(self, vectors: Tensor) -> Tensor:
        """W⁻¹ v."""

    @abstractmethod
    def _deform(self, log_scale: Tensor, mixing: Tensor, y: Tensor) -> Tensor:
        """Ẇ W⁻¹ y."""

    @abstractmethod
    def log_det_change(self, log_scale: Tensor, mixing: Tensor) -> Tensor: ...

    @abstractmethod
    def jacobian(self, y: Tensor, score: Tensor) -> Tensor:
        """∇_weights ln p as (size, n), from the unbounded parts of y and of ∇_y ln p."""

    @abstractmethod
    def matching_moments(self, y: Tensor, velocity: Tensor, average: Average) -> Tensor:
        """The weights' rate that moves a Gaussian's moments as `velocity` (in y) does."""

    @abstractmethod
    def relaxed(self, change: Tensor, diffusion: Tensor, damping: float) -> Tensor:
        """(F + damping K)⁻¹ F change for a Gaussian, given the whitened diffusion."""

    def carried(self, change: Tensor, offset: Tensor, coupling: Tensor, damping: float) -> Tensor:
        """If it `can_carry`: `relaxed`, for disturbances under the drift offset + coupling y."""
        raise NotImplementedError

    @abstractmethod
    def fisher_norm(self, change: Tensor) -> Tensor:
        """sqrt(changeᵀ F change) for a Gaussian."""


class TriangularMap(AffineMap):
    """W = exp(-log_scale) (1 + N), with `mixing` the strictly lower triangle N."""

    can_carry = True

    def _lower(self, mixing: Tensor) -> Tensor:
        lines, (rows, columns) = self.layer.lines, self.layer.pairs
        flat = mixing.new_zeros(*mixing.shape[:-2], lines * lines)
        flat = flat.index_add(-1, rows * lines + columns, mixing[..., 0, :])
        return flat.reshape(*mixing.shape[:-2], lines, lines)

    @cached_property
    def _identity(self) -> Tensor:
        return torch.eye(self.layer.lines, dtype=self.shift.dtype, device=self.shift.device)

    @cached_property
    def matrix(self) -> Tensor:
        return (-self.log_scale).exp().mT * (self._identity + self._lower(self.mixing))

    @cached_property
    def inverse(self) -> Tensor:
        return torch.linalg.solve_triangular(self.matrix, self._identity, upper=False)

    def _apply(self, vectors: Tensor) -> Tensor:
        return vectors @ self.matrix.mT

    def _transposed(self, vectors: Tensor) -> Tensor:
        return vectors @ self.matrix

    def _solve(self, vectors: Tensor) -> Tensor:
        return vectors @ self.inverse.mT

    def _generator(self, log_scale: Tensor, mixing: Tensor) -> Tensor:
        shear = (-self.log_scale).exp().mT * self._lower(mixing) @ self.inverse
        return shear - log_scale * self._identity

    def _deform(self, log_scale: Tensor, mixing: Tensor, y: Tensor) -> Tensor:
        return y @ self._generator(log_scale, mixing).mT

    def log_det_change(self, log_scale: Tensor, mixing: Tensor) -> Tensor:
        return -log_scale.sum(-1)

    def jacobian(self, y: Tensor, score: Tensor) -> Tensor:
        rows, columns = self.layer.pairs
        scaled = (score * (-self.log_scale).exp()).T.contiguous()
        shear = scaled[rows] * (self.inverse @ y.T)[columns]
        return torch.cat([-self._transposed(score).T, -(score * y).T - 1, shear])

    def _moment_rates(self, change: Tensor) -> tuple[Tensor, Tensor]:
        shift, log_scale, mixing = self.split(change[None])
        generator = self._generator(log_scale, mixing)
        return self._apply(shift)[0], -(generator + generator.T)

    def _from_moment_rates(self, mean: Tensor, covariance: Tensor) -> Tensor:
        rows, columns = self.layer.pairs
        mixing = -self.log_scale.exp().T * covariance.tril(-1) @ self.matrix
        return torch.cat([self._solve(mean), covariance.diagonal() / 2, mixing[rows, columns]])

    def matching_moments(self, y: Tensor, velocity: Tensor, average: Average) -> Tensor:
        stretch = average.outer(velocity, y)
        return self._from_moment_rates(average(velocity), stretch + stretch.T)

    def relaxed(self, change: Tensor, diffusion: Tensor, damping: float) -> Tensor:
        mean, covariance = self._moment_rates(change)
        rates, basis = torch.linalg.eigh(diffusion)
        mean = basis @ (mean @ basis / (1 + damping * rates))
        covariance = basis.T @ covariance @ basis / (1 + damping * (rates + rates[:, None]))
        return self._from_moment_rates(mean, basis @ covariance @ basis.T)

    def carried(self, change: Tensor, offset: Tensor, coupling: Tensor, damping: float) -> Tensor:
        mean, covariance = self._moment_rates(change)
        implicit = self._identity - damping * coupling.T
        parts = (implicit - self._identity / 2, covariance)
        if not all(part.isfinite().all() for part in parts):
            raise NotFinite("the flow's width is not finite")
        # A long implicit step would damp a growing disturbance too, and hide a divergence.
        if torch.linalg.eigvals(damping * coupling).real.max() > 0.25:
            raise NumericalError("the density is unstable")
        solved = solve_continuous_lyapunov(*(part.double().cpu().numpy() for part in parts))
        covariance = torch.from_numpy(solved + solved.T).to(change) / 2
        mean = torch.linalg.solve_ex(implicit, mean + damping * covariance @ offset)[0]
        return self._from_moment_rates(mean, covariance)

    def fisher_norm(self, change: Tensor) -> Tensor:
        mean, covariance = self._moment_rates(change)
        return (mean.square().sum() + covariance.square().sum() / 2).sqrt()


class LowRankMap(AffineMap):
    """W = B exp(-log_scale), where B scales each mode by exp(-mixing) and leaves the rest."""

    def _scale_modes(self, vectors: Tensor, sign: int) -> Tensor:
        modes = self.layer.modes
        return vectors + (vectors @ modes * (sign * self.mixing).expm1()) @ modes.T

    def _apply(self, vectors: Tensor) -> Tensor:
        return self._scale_modes(vectors * (-self.log_scale).exp(), -1)

    def _transposed(self, vectors: Tensor) -> Tensor:
        return self._scale_modes(vectors, -1) * (-self.log_scale).exp()

    def _solve(self, vectors: Tensor) -> Tensor:
        return self._scale_modes(vectors, 1) * self.log_scale.exp()

    def _deform(self, log_scale: Tensor, mixing: Tensor, y: Tensor) -> Tensor:
        modes = self.layer.modes
        diagonal = self._scale_modes(log_scale * self._scale_modes(y, 1), -1)
        return -diagonal - (y @ modes * mixing) @ modes.T

    def log_det_change(self, log_scale: Tensor, mixing: Tensor) -> Tensor:
        return -log_scale.sum(-1) - mixing.sum(-1)

    def jacobian(self, y: Tensor, score: Tensor) -> Tensor:
        modes = self.layer.modes
        diagonal = self._scale_modes(score, -1) * self._scale_modes(y, 1)
        collective = (score @ modes) * (y @ modes)
        return -torch.cat([self._transposed(score), diagonal + 1, collective + 1], -1).T

    def whitened_diffusion(self, diffusion: Diffusion) -> Tensor:
        layer = self.layer
        if diffusion.values.ndim > 1 or layer.axes.ndim > 1:
            return super().whitened_diffusion(diffusion)
        bounded, lines = self._separate(diffusion.values)
        scaled = lines * (layer.axes * (-self.log_scale[0]).exp()) ** 2
        gains = layer.modes * (-self.mixing).expm1()
        between = layer.modes.T @ (scaled[:, None] * layer.modes)
        lines = scaled * (1 + 2 * (gains * layer.modes).sum(-1)) + (gains @ between * gains).sum(-1)
        return self._stack(bounded * layer.units**2, lines)

    def matching_moments(self, y: Tensor, velocity: Tensor, average: Average) -> Tensor:
        # Match the variances of the coordinates B⁻¹y and of the modes.
        modes, variance = self.layer.modes, (2 * self.mixing[0]).exp()
        overlap = modes**2
        own_variance = 1 + overlap @ (variance - 1)
        own = average(self._scale_modes(velocity, 1) * self._scale_modes(y, 1)) / own_variance
        collective = average((velocity @ modes) * (y @ modes))
        leak = overlap * variance / own_variance[:, None]
        # A mode that lies along one coordinate repeats that coordinate's scale.
        schur = (1 + 1e-6) * torch.ones_like(variance).diag() - overlap.T @ leak
        mixing = torch.linalg.solve(schur, collective - own @ overlap)
        return torch.cat([self._solve(average(velocity)[None])[0], own - leak @ mixing, mixing])

    def relaxed(self, change: Tensor, diffusion: Tensor, damping: float) -> Tensor:
        rates = diffusion if diffusion.ndim == 1 else diffusion.diagonal()
        rates = torch.cat([rates, 2 * rates, 2 * rates @ self.layer.modes**2])
        return change / (1 + damping * rates)

    def fisher_norm(self, change: Tensor) -> Tensor:
        shift, log_scale, mixing = self.split(change[None])
        scales = log_scale.square().sum() + mixing.square().sum()
        return (self._apply(shift).square().sum() + 2 * scales).sqrt()
