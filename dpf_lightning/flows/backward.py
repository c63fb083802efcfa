"""Particles guided by a flow, whose weights measure exactly what the flow got wrong.

This is diffusion Monte Carlo, with the flow as its trial function. Write ρ = Z_θ p φ. Then φ obeys
a backward equation whose growth rate is the residual r = L p / p - ∂_t ln p - ∂_t ln Z_θ, so

    Z / Z_θ = < exp ∫ r dt >

over particles that start from the final p and run backwards with the drift 2∇·D + 2D∇ln p - f̃.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..model.tilt import Fields
from ..particles.crossings import Obstacles
from .guide import Guide


@dataclass(frozen=True)
class BackwardGuide(Guide):
    """The motion of particles that a flow guides backwards in time.

    `velocity` is θ̇, or None for a flow that is held still.
    """

    velocity: Tensor | None = None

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

    @cached_property
    def obstacles(self) -> Obstacles | None:
        boundaries = self.flow.boundaries
        return (
            Obstacles(boundaries, self.domain.periods, self._flux, kills=False)
            if boundaries
            else None
        )

    def _flux(self, x: Tensor) -> Tensor:
        return self.operator.fields(x, self.t, weighs=False).velocity(
            self.flow.at(self.theta, x).score
        )
