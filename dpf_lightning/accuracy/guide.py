"""Particles guided by a flow, whose weights measure exactly what the flow got wrong.

This is diffusion Monte Carlo, with the flow as its trial function. Write ρ = Z_θ p φ. Then φ obeys
a backward equation whose growth rate is the residual r = L p / p - ∂_t ln p - ∂_t ln Z_θ, so

    Z / Z_θ = < exp ∫ r dt >

over particles that start from the final p and run backwards with the drift 2∇·D + 2D∇ln p - f̃.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import torch
from torch import Tensor

from ..coordinates.domain import Domain
from ..crossings import Obstacles
from ..flows.density import Density
from ..flows.surfaces import SurfaceTerms
from ..population import Cloning, Population, fastest_rate
from ..problem import Problem
from ..sampling import normal_points, random_stream
from ..systems.derivatives import stiffness
from ..systems.diffusion import Diffusion
from ..systems.protocol import inside, just_before
from ..systems.tilt import Fields, TiltedOperator
from .calibration import NATURAL_FLUX
from .path import Path, Segment

# A particle that strays where the flow's tails are wrong moves at most this many widths a step.
_LONGEST_STRIDE = 2.0
# Particles meet a place whose density is e to this power of the usual one.
_LOG_MET = -9.0
# Chunks of about this many numbers stay in the processor's cache.
_CHUNK_FLOATS = 2**23
# Every so-many-th node is kept, but no fewer than so many.
_THINNING, _ROUGH_THINNING = (3, 16), (5, 3)


@dataclass(frozen=True)
class Guide:
    """The flow at one instant, as a `Motion`. `velocity` is θ̇, or None in a steady state."""

    flow: Density
    operator: TiltedOperator
    t: float
    theta: Tensor
    velocity: Tensor | None
    rate: float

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

    def population(
        self,
        shape: tuple[int, int],
        seed: int,
        stride: int = 1,
        log_totals: Tensor | None = None,
        settled: bool = False,
    ) -> Population:
        """Fresh samples of the flow. Each group's weights sum to one, or to `log_totals`.

        For particles that will forget their start, `settled` takes the flow's guided points.
        """
        count = shape[0] * shape[1]
        if self.flow.normalized:
            x, log_weights = self.cloud(count, seed)
        else:
            z = normal_points(count, 1, seed, quasi=False).to(self.theta)
            points = self.flow.guided_points(z) if settled else None
            x, log_weights = self.samples(count, seed) if points is None else points, 0 * z[:, 0]
        log_weights = log_weights.double().view(shape).log_softmax(-1)
        if log_totals is not None:
            log_weights = log_weights + log_totals[:, None]
        return self.starting_at(x.unflatten(0, shape), seed, stride, log_weights)

    def starting_at(
        self, x: Tensor, seed: int, stride: int, log_weights: Tensor | None = None
    ) -> Population:
        return Population(self, x, seed, log_weights, stride, _LONGEST_STRIDE)

    @cached_property
    def _chunk(self) -> int:
        return max(64, _CHUNK_FLOATS // self.flow.costs.floats)

    def drift(self, x: Tensor) -> Tensor:
        parts = x.split(self._chunk)
        scores = (self.flow.at(self.theta, part).score for part in parts)
        fields = (self.operator.fields(part, self.t, weighs=False) for part in parts)
        return torch.cat(list(map(Fields.guided_drift, fields, scores)))

    def drift_and_weight_rate(self, x: Tensor, stream: torch.Generator) -> tuple[Tensor, Tensor]:
        drifts, residuals = [], []
        for part in x.split(self._chunk):
            local = self.flow.at(self.theta, part)
            fields = self.operator.strong_fields(part, self.t, stream)
            laplacian = local.laplacian(fields.diffusion)
            energy = fields.local_energy(local.score, laplacian)
            if self.velocity is not None:
                energy = energy - local.along(self.velocity)
            drifts.append(fields.guided_drift(local.score))
            residuals.append((energy.double() - self.rate).expand(2, len(part)))
        return torch.cat(drifts), torch.cat(residuals, 1)

    def diffusion(self, x: Tensor) -> Diffusion:
        return self.operator.dynamics.diffusion(x, self.t)

    @cached_property
    def obstacles(self) -> Obstacles | None:
        faces = self.flow.faces
        return Obstacles(faces, self.domain.periods, self._flux, kills=False) if faces else None

    def _flux(self, x: Tensor) -> Tensor:
        return self.operator.fields(x, self.t, weighs=False).velocity(
            self.flow.at(self.theta, x).score
        )

    def residual_spread(self) -> float:
        """rms(r), from fresh points that reach further into the tails than particles do."""
        x, log_weights = self.cloud(max(64, 2048 // self.flow.dim), 3, self.flow.widest_temperature)
        pair = self.drift_and_weight_rate(x, random_stream("spread"))[1].nan_to_num(0.0, 0.0, 0.0)
        square = float((log_weights.double().softmax(0) @ (pair[0] * pair[1])).clamp_min(0))
        if self.flow.faces:
            square += SurfaceTerms(self.flow, self.theta, self.operator, self.t).mean_square(
                self.bulk[1]
            )
        return math.sqrt(square)

    def leak(self) -> float:
        """The allowance for the flux through natural ends, of which particles feel nothing."""
        if not self.flow.faces.having("natural"):
            return 0.0
        surfaces = SurfaceTerms(self.flow, self.theta, self.operator, self.t)
        return NATURAL_FLUX * surfaces.net_sources("natural")

    def fastest_rate(self) -> float:
        """The inverse of the shortest time in which a particle's surroundings change."""
        x, _ = self.cloud(64, 0)
        carried = (self.drift(x) / self.domain.scale(x)).square().mean(0).sqrt().max() / 2
        return max(fastest_rate(self, x), float(carried), *self._stiffness_beside_bends(x))

    def _stiffness_beside_bends(self, x: Tensor) -> Iterator[float]:
        """Few particles are beyond a soft wall at any time, but a long step flings them far."""
        scale, plain = self.domain.scale(x), Cloning(self.operator, self.t)
        floor = self.flow.log_prob(self.theta, x).median() + _LOG_MET
        for face, side in product(self.flow.faces.having("bend", "jump"), (-0.02, 0.02)):
            beside = x[:8].clone()
            beside[:, face.axis] = face.position + side * scale[face.axis]
            if self.flow.log_prob(self.theta, beside).median() > floor:
                yield stiffness(plain.drift, beside, scale) / 2


@dataclass(frozen=True)
class Trajectory:
    """A flow along its path: what is to be corrected. `rate` is its last growth rate.

    If the path ends with a `cycle` that would repeat, `rate` is the mean over it. A `rough` one
    keeps few of the path's nodes, and so costs particles few steps.
    """

    problem: Problem
    flow: Density
    path: Path
    rate: float
    cycle: float | None = None
    rough: bool = False

    @property
    def end(self) -> float:
        return self.path.times[-1]

    @property
    def is_steady(self) -> bool:
        """Whether its end stands for all late times."""
        problem = self.problem
        return problem.settings.steady and (
            bool(self.cycle) or problem.is_autonomous_after(self.end)
        )

    @cached_property
    def segments(self) -> list[Segment]:
        thinning = _ROUGH_THINNING if self.rough else _THINNING
        return self.path.segments(self.problem.cuts(self.end), *thinning)

    @cached_property
    def steady_guide(self) -> Guide:
        """The last density, held still."""
        theta = self.problem.like(self.flow.padded(self.path.thetas[-1]))
        return Guide(
            self.flow, self.problem.operator, just_before(self.end), theta, None, self.rate
        )

    def in_single_precision(self) -> "Trajectory":
        problem = copy.copy(self.problem)
        problem.dtype = torch.float32
        return replace(self, problem=problem, flow=copy.deepcopy(self.flow).float())

    def guide(self, t: float, segment: Segment | None = None) -> Guide:
        """`segment` says on which side of a break t lies."""
        segment = segment or next(part for part in self.segments if t <= part.end)
        theta, velocity = (self.problem.like(segment.theta(t, order)) for order in (0, 1))
        time = inside(t, segment.start, segment.end)
        return Guide(self.flow, self.problem.operator, time, theta, velocity, segment.rate(t))
