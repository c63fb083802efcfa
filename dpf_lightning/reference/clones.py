"""Populations of clones that follow the tilted drift f̃ and multiply at the rate c."""

import math

import torch
from torch import Tensor

from ..sampling import randn_like
from ..systems.derivatives import stiffness
from ..systems.tempering import effective_fraction, systematic_resample
from ..systems.tilt import TiltedOperator


class Clones:
    """Independent populations, given as points of shape (populations, size, dim).

    `longest_stride` caps the drift's step in each coordinate, for starts far out in a steep well.
    """

    def __init__(
        self,
        operator: TiltedOperator,
        x: Tensor,
        t: float,
        stream: torch.Generator,
        longest_stride: Tensor | None = None,
    ) -> None:
        self.operator, self.stream, self.longest_stride = operator, stream, longest_stride
        self.shape, self.x = x.shape[:2], x.flatten(0, 1)
        self.log_weights = x.new_full(self.shape, -math.log(self.shape[1]), dtype=torch.float64)
        self._banked = self.log_weights.new_zeros(self.shape[0])
        self.resamplings = 0
        self.look(t)

    def look(self, t: float) -> None:
        """Evaluate the fields at time t, without moving."""
        self.t = t
        fields = self.operator.fields(self.x, t)
        self._drift = fields.tilted_drift()
        rate = self.operator.particle_rate(self.x, t, fields, self.stream)
        self._rate = rate.view(self.shape).nan_to_num(-1e30)

    def fastest_rate(self) -> float:
        dynamics, x = self.operator.dynamics, self.x[:: max(1, len(self.x) // 128)]
        scale = dynamics.domain.scale(x)
        spreading = (dynamics.diffusion(x, self.t).diagonal / scale**2).max()
        pull = stiffness(
            lambda points: self.operator.fields(points, self.t).tilted_drift(), x, scale
        )
        return max(pull, float(spreading), float(self._rate.std(-1).median()), 1e-30)

    def step(self, dt: float, t_next: float) -> None:
        """Heun's step with trapezoid weights: weak order 2 for a constant D, 1 otherwise."""
        self.log_weights += dt / 2 * self._rate
        self._resample()
        dynamics = self.operator.dynamics
        diffusion = dynamics.diffusion(dynamics.domain.wrap(self.x), self.t)
        kick = math.sqrt(2 * dt) * diffusion.root_times(randn_like(self.x, self.stream))
        first = self._capped(dt * self._drift)
        predicted = self.operator.fields(self.x + first + kick, t_next).tilted_drift()
        self.x = self.x + (first + self._capped(dt * predicted)) / 2 + kick
        self.look(t_next)
        self.log_weights += dt / 2 * self._rate

    def log_z(self) -> Tensor:
        """Each population's estimate."""
        return self._banked + self.log_weights.logsumexp(-1)

    def _capped(self, stride: Tensor) -> Tensor:
        if self.longest_stride is None:
            return stride
        return stride.nan_to_num(0.0).clamp(-self.longest_stride, self.longest_stride)

    def _resample(self) -> None:
        if effective_fraction(self.log_weights).min() > 0.7:
            return
        offsets = self.shape[1] * torch.arange(self.shape[0], device=self.x.device)[:, None]
        rows = (systematic_resample(self.log_weights, self.stream) + offsets).flatten()
        self.x, self._drift, self._banked = self.x[rows], self._drift[rows], self.log_z()
        self.log_weights = torch.full_like(self.log_weights, -math.log(self.shape[1]))
        self.resamplings += 1
