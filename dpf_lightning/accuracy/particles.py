"""Particles guided by a flow, whose weights measure exactly what the flow got wrong.

Write ρ = Z_θ p φ. Then φ obeys a backward equation whose growth rate is the residual
r = L p / p - ∂_t ln p - ∂_t ln Z_θ, so Z / Z_θ is the mean of exp ∫ r over particles that start
from the final density and run backwards in time with the drift 2∇·D + 2D∇ln p - f̃.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..flows.adaptive import AdaptiveFlow
from ..flows.density import Density
from ..sampling import normal_points, randn_like, random_stream
from ..systems.derivatives import stiffness
from ..systems.diffusion import Diffusion
from ..systems.domain import Domain
from ..systems.tempering import effective_fraction, systematic_resample
from ..systems.tilt import EXACT_DIVERGENCE_DIM, TiltedOperator

# Particles have forgotten their start once their correlation with it is below this.
FORGOTTEN = 0.15
# A particle that strays where the flow's tails are wrong moves at most this many widths a step.
_LONGEST_STRIDE = 2.0
# Chunks of about this many numbers stay in the processor's cache.
_CHUNK_FLOATS = 2**23


@dataclass(frozen=True)
class Guide:
    """The flow at one instant. `velocity` is θ̇, or None in a steady state."""

    flow: Density
    operator: TiltedOperator
    t: float
    theta: Tensor
    velocity: Tensor | None
    rate: float

    @property
    def domain(self) -> Domain:
        return self.operator.dynamics.domain

    def cloud(self, count: int, seed: int, heat: float = 1.0) -> tuple[Tensor, Tensor]:
        z = normal_points(count, self.flow.dim, seed, quasi=False).to(self.theta)
        parts = [self.flow.place(self.theta, part, heat) for part in z.split(self._chunk)]
        return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])

    @property
    def _chunk(self) -> int:
        return max(64, _CHUNK_FLOATS // self.flow.floats_per_point())

    def drift(self, x: Tensor) -> Tensor:
        return torch.cat(
            [
                self.operator.fields(part, self.t).guided_drift(
                    self.flow.at(self.theta, part).score
                )
                for part in x.split(self._chunk)
            ]
        )

    def drift_and_residual(self, x: Tensor, stream: torch.Generator) -> tuple[Tensor, Tensor]:
        """The residual has two rows, which differ only if the divergence was sketched."""
        drifts, residuals = [], []
        for part in x.split(self._chunk):
            local = self.flow.at(self.theta, part)
            fields = self.operator.strong_fields(part, self.t, stream)
            energy = fields.local_energy(local.score, local.laplacian(fields.diffusion))
            if self.velocity is not None:
                energy = energy - local.along(self.velocity)
            drifts.append(fields.guided_drift(local.score))
            residuals.append((energy.double() - self.rate).expand(2, len(part)))
        return torch.cat(drifts), torch.cat(residuals, 1)

    def diffusion(self, x: Tensor) -> Diffusion:
        dynamics = self.operator.dynamics
        return dynamics.diffusion(dynamics.domain.wrap(x), self.t)

    def residual_spread(self) -> float:
        """rms(r), from fresh points that reach further into the tails than particles do."""
        x, log_weights = self.cloud(max(64, 2048 // self.flow.dim), 3, self.flow.widest_heat)
        pair = self.drift_and_residual(x, random_stream("spread"))[1].nan_to_num(0.0, 0.0, 0.0)
        return float((log_weights.double().softmax(0) @ (pair[0] * pair[1])).clamp_min(0).sqrt())

    def fastest_rate(self) -> float:
        """The inverse of the shortest time in which a particle's surroundings change."""
        x, _ = self.cloud(64, 0)
        scale = self.operator.dynamics.domain.scale(x)
        spreading = (self.diffusion(x).diagonal / scale**2).reshape(-1, x.shape[1]).mean(0).max()
        carried = (self.drift(x) / scale).square().mean(0).sqrt().max() / 2
        return max(stiffness(self.drift, x, scale), float(spreading), float(carried))


def seconds_per_particle_step(flow: Density) -> float:
    """A nominal cost. Budgets use it rather than a clock, so that a run repeats exactly."""
    passes = 1 if isinstance(flow, AdaptiveFlow) else flow.dim
    divergence = min(flow.dim, EXACT_DIVERGENCE_DIM) * flow.dim
    if flow.is_gaussian and flow.dim > EXACT_DIVERGENCE_DIM:
        divergence = 4 * flow.dim
    return 2.5e-9 * passes * flow.floats_per_point() + 2e-8 * divergence + 4e-7


class Swarm:
    """Independent populations of weighted particles, resampled when their weights grow uneven.

    Two swarms with one seed, whose `stride`s are 1 and 2, follow the same noise with single and
    double steps. Their difference then shows the error of the steps, and little else.
    """

    def __init__(
        self, guide: Guide, populations: int, size: int, seed: int, stride: int = 1
    ) -> None:
        self.shape, self.stride = (populations, size), stride
        self.banked = torch.zeros(populations, dtype=torch.float64, device=guide.theta.device)
        self.reseed(seed)
        self.redraw(guide)

    def reseed(self, seed: int) -> None:
        self.stream, self._noise = (
            random_stream(seed, use, device=self.banked.device) for use in ("choices", "noise")
        )

    def redraw(self, guide: Guide) -> None:
        """Replace the particles by fresh samples of the flow."""
        seed = int(torch.randint(2**62, (), generator=self.stream, device=self.stream.device))
        if hasattr(self, "log_weights"):
            self.banked = self.log_means()
        self.x, log_weights = guide.cloud(math.prod(self.shape), seed)
        self.log_weights = log_weights.double().view(self.shape).log_softmax(-1)
        self.origin = self.x
        self.look(guide)

    def look(self, guide: Guide) -> None:
        """Take on a guide without moving."""
        self.guide = guide
        self.drift, pair = guide.drift_and_residual(self.x, self.stream)
        alive = (pair.sum(0) + self.drift.sum(-1)).isfinite()
        self.drift = self.drift.nan_to_num(0.0, 0.0, 0.0)
        pair = pair.where(alive, 0.0)
        self.residual = pair.mean(0).view(self.shape)
        self._sketch_variance = ((pair[0] - pair[1]) ** 2 / 4).view(self.shape)
        self.log_weights = self.log_weights.where(alive.view(self.shape), -1e30)

    def move(self, guide: Guide, dt: float, resample: bool = True) -> None:
        """One Heun step, which ends at `guide`."""
        if resample:
            self._resample()
        limit = _LONGEST_STRIDE * guide.operator.dynamics.domain.scale(
            self.x[:: max(1, len(self.x) // 256)]
        )
        noise = torch.stack([randn_like(self.x, self._noise) for _ in range(self.stride)]).sum(0)
        kick = math.sqrt(2 * dt / self.stride) * self.guide.diffusion(self.x).root_times(noise)
        first = (dt * self.drift).clamp(-limit, limit)
        second = (dt * guide.drift(self.x + first + kick)).nan_to_num(0.0).clamp(-limit, limit)
        self.x = self.x + (first + second) / 2 + kick.nan_to_num(0.0, 0.0, 0.0)
        self.look(guide)

    def walk(self, steps: int, dt: float, resample: bool = True) -> None:
        """Move and weigh under a guide that stands still."""
        for _ in range(steps):
            self.weigh(dt / 2)
            self.move(self.guide, dt, resample)
            self.weigh(dt / 2)

    def weigh(self, duration: float) -> None:
        # Noise in a sketched residual would inflate the mean of its exponential.
        self.log_weights += duration * self.residual - duration**2 / 2 * self._sketch_variance

    def mean(self, values: Tensor) -> float:
        return float((self.log_weights.softmax(-1) * values).sum(-1).mean())

    def memory(self) -> float:
        """How strongly any one coordinate still correlates with the start, beyond chance."""
        domain = self.guide.operator.dynamics.domain

        def standardised(x: Tensor) -> Tensor:
            phases = 2 * math.pi * x[:, domain.circles] / domain.lengths.to(x)
            columns = torch.cat([x[:, domain.lines], phases.cos(), phases.sin()], 1)[:, :128]
            return ((columns - columns.mean(0)) / columns.std(0)).nan_to_num(0.0)

        now, then = standardised(self.x), standardised(self.origin)
        explained = (now.T @ then / len(now)).square().sum(1).max() - 1.5 * now.shape[1] / len(now)
        return float(explained.clamp(0, 1).sqrt())

    def log_means(self) -> Tensor:
        """ln of each population's mean weight so far."""
        return self.banked + self.log_weights.logsumexp(-1)

    def _resample(self) -> None:
        uneven = effective_fraction(self.log_weights) < 0.6
        if not uneven.any():
            return
        populations, size = self.shape
        own = torch.arange(size, device=self.x.device).expand(self.shape)
        chosen = systematic_resample(self.log_weights, self.stream).where(uneven[:, None], own)
        self.banked = self.log_means().where(uneven, self.banked)
        self.log_weights = self.log_weights.where(~uneven[:, None], -math.log(size))
        self.residual = self.residual.gather(1, chosen)
        self._sketch_variance = self._sketch_variance.gather(1, chosen)
        rows = (chosen + size * torch.arange(populations, device=self.x.device)[:, None]).flatten()
        self.x, self.drift, self.origin = self.x[rows], self.drift[rows], self.origin[rows]

    def state_dict(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in ("x", "origin", "log_weights", "banked")}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        for name, value in state.items():
            setattr(self, name, value)
        self.look(self.guide)
