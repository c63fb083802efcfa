"""What both kinds of guide share: a flow at one instant, from which particles start."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import torch
from torch import Tensor

from ..coordinates.domain import Domain
from ..model.derivatives import stiffness
from ..model.diffusion import Diffusion
from ..model.tilt import TiltedOperator
from ..particles.crossings import Obstacles
from ..particles.motion import Cloning, fastest_rate
from ..particles.population import GUIDED, Particles
from ..runtime.sampling import normal_points, random_stream
from .density import TrialDensity
from .surfaces import SurfaceTerms

# Particles meet a place whose density is e to this power of the usual one.
_LOG_MET = -9.0
# Where Heun's error is not of second order, twins may agree and both be wrong. It is so up to about
# this many times the stiffness that a step was sized for, which must cover this share of particles.
_STIFFEST_ALLOWANCE, _RESOLVED_SHARE = 1.375, 0.95
# Chunks of about this many numbers stay in the processor's cache.
_CHUNK_FLOATS = 2**23


@dataclass(frozen=True)
class Guide(ABC):
    """A `Motion` whose weight rate is a residual: what is left of the growth beyond `rate`."""

    flow: TrialDensity
    operator: TiltedOperator
    t: float
    theta: Tensor
    rate: float = 0.0

    @abstractmethod
    def drift(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def drift_and_weight_rate(
        self, x: Tensor, stream: torch.Generator
    ) -> tuple[Tensor, Tensor]: ...

    @property
    def obstacles(self) -> Obstacles | None:
        return None

    @property
    def domain(self) -> Domain:
        return self.operator.dynamics.domain

    def cloud(self, count: int, seed: int, temperature: float = 1.0) -> tuple[Tensor, Tensor]:
        z = normal_points(count, self.flow.dim, seed, quasi=False).to(self.theta)
        parts = [self.flow.place(self.theta, part, temperature) for part in z.split(self._chunk)]
        return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])

    @cached_property
    def bulk(self) -> tuple[Tensor, Tensor]:
        """The density's centre and width."""
        x, _ = self.cloud(256, 1)
        return x.mean(0), self.domain.scale(x)

    def samples(self, count: int, seed: int) -> Tensor:
        z = normal_points(count, self.flow.dim, seed, quasi=False)
        return self.flow.draw(self.theta, z.to(self.theta))

    def weighted_samples(
        self, shape: tuple[int, int], seed: int, settled: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Fresh samples of the flow (groups, size, dim), whose weights sum to one in each group.

        For particles that will forget their start, `settled` takes the flow's guided points.
        """
        count = shape[0] * shape[1]
        if self.flow.normalized:
            x, log_weights = self.cloud(count, seed)
        else:
            z = normal_points(count, 1, seed, quasi=False).to(self.theta)
            points = self.flow.guided_points(z) if settled else None
            x, log_weights = self.samples(count, seed) if points is None else points, 0 * z[:, 0]
        return x.unflatten(0, shape), log_weights.double().view(shape).log_softmax(-1)

    def particles(
        self, shape: tuple[int, int], seed: int, stride: int = 1, settled: bool = False
    ) -> Particles:
        x, log_weights = self.weighted_samples(shape, seed, settled)
        return self.starting_at(x, seed, stride, log_weights)

    def starting_at(
        self, x: Tensor, seed: int, stride: int, log_weights: Tensor | None = None
    ) -> Particles:
        return Particles(self, x, seed, log_weights, stride, GUIDED)

    @cached_property
    def _chunk(self) -> int:
        return max(64, _CHUNK_FLOATS // self.flow.costs.floats)

    def diffusion(self, x: Tensor) -> Diffusion:
        return self.operator.dynamics.diffusion(x, self.t)

    def residual_spread(self) -> float:
        """rms(r), from fresh points that reach further into the tails than particles do."""
        x, log_weights = self.cloud(max(64, 2048 // self.flow.dim), 3, self.flow.widest_temperature)
        pair = self.drift_and_weight_rate(x, random_stream("spread"))[1].nan_to_num(0.0, 0.0, 0.0)
        square = float((log_weights.double().softmax(0) @ (pair[0] * pair[1])).clamp_min(0))
        if self.flow.boundaries:
            square += SurfaceTerms(self.flow, self.theta, self.operator, self.t).mean_square(
                self.bulk[1]
            )
        return math.sqrt(square)

    def log_favour(self, x: Tensor) -> Tensor:
        """ln of how much more often the run's particles visit each point than the density does."""
        return torch.zeros_like(x[:, 0])

    def undefined_place(self) -> list[float]:
        """The point nearest to the density at which the plugin is not finite, if there is one."""
        x, axes = self.cloud(1024, 1, self.flow.widest_temperature)[0], self.domain.unbounded
        x[:, axes] = (2 * x - x.mean(0))[:, axes]
        fields = self.operator.fields(x := self.operator.dynamics.boundaries.fold(x), self.t)
        is_defined = (fields.transport.sum(1) + fields.growth(fields.transport)).isfinite()
        distances = (
            ((x - self.bulk[0]) / self.bulk[1]).norm(dim=1).masked_fill(is_defined, math.inf)
        )
        return x[distances.argmin()].tolist() if distances.min().isfinite() else []

    def leak(self) -> float:
        """The flux through natural ends, of which particles feel nothing."""
        if not self.flow.boundaries.having("natural"):
            return 0.0
        surfaces = SurfaceTerms(self.flow, self.theta, self.operator, self.t)
        return surfaces.net_sources("natural")

    def fastest_rate(self) -> float:
        """The inverse of the shortest time in which a particle's surroundings change."""
        return max(self.usual_rate(), self.stiffest_rate(self.cloud(256, 0)[0]))

    def stiffest_rate(self, x: Tensor) -> float:
        """The rate that steps must be sized for, to resolve nearly all of these particles."""
        return stiffness(self.drift, x, self.domain.scale(x), _RESOLVED_SHARE) / _STIFFEST_ALLOWANCE

    def usual_rate(self) -> float:
        """The same for most particles, without the stiffest places."""
        x, _ = self.cloud(64, 0)
        carried = (self.drift(x) / self.domain.scale(x)).square().mean(0).sqrt().max() / 2
        return max(fastest_rate(self, x), float(carried), *self._stiffness_beside_bends(x))

    def _stiffness_beside_bends(self, x: Tensor) -> Iterator[float]:
        """Few particles are beyond a soft wall at any time, but a long step flings them far."""
        scale, plain = self.domain.scale(x), Cloning(self.operator, self.t)
        floor = self.flow.log_prob(self.theta, x).median() + _LOG_MET
        for boundary, side in product(self.flow.boundaries.having("bend", "jump"), (-0.02, 0.02)):
            beside = x[:8].clone()
            beside[:, boundary.axis] = boundary.position + side * scale[boundary.axis]
            if self.flow.log_prob(self.theta, beside).median() > floor:
                yield stiffness(plain.drift, beside, scale) / 2
