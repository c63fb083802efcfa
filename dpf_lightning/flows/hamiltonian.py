"""Hamiltonian Monte Carlo, for a flow that is known only up to its normalisation."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.diffusion import Diffusion
from ..runtime.sampling import randn_like
from .density import Density

LEAPS = 6
_ACCEPTANCE, _LONGEST_NEWTON_STEP = 0.8, 0.6


@dataclass(frozen=True)
class Chains:
    """Points x (n, dim). A leap is about `leap` times each coordinate's `scale`.

    That may be a matrix R instead, for coordinates whose covariance is about R Rᵀ.
    After a move, `score` is ∇ln p at x.
    """

    x: Tensor
    scale: Tensor
    leap: float
    score: Tensor | None = None

    def moved(
        self, flow: Density, theta: Tensor, stream: torch.Generator, adapt: bool = True
    ) -> "Chains":
        """After one trajectory and Metropolis' test. Without `adapt`, p_θ is exactly invariant."""
        uniform = torch.rand(2, len(self.x), generator=stream, device=self.x.device).to(self.x)
        # Leaps of varied length keep trajectories from resonating.
        step = self.leap * (0.6 + 0.8 * uniform[0, :, None])
        forth, back = Diffusion(self.scale).times, Diffusion(self.scale.t()).times
        momentum, x = randn_like(self.x, stream), self.x
        first_score, log_prob = flow.score_and_log_prob(theta, x)
        score, energy = first_score, momentum.square().sum(1) / 2 - log_prob
        for leap in range(LEAPS):
            momentum = torch.addcmul(momentum, step, back(score), value=1 if leap else 0.5)
            x = torch.addcmul(x, step, forth(momentum))
            score, log_prob = flow.score_and_log_prob(theta, x)
        gain = energy - (momentum + step * back(score) / 2).square().sum(1) / 2 + log_prob
        accept = (uniform[1].log() < gain)[:, None]
        factor = math.exp(float(accept.double().mean()) - _ACCEPTANCE) if adapt else 1.0
        length = min(_LONGEST_NEWTON_STEP, self.leap * factor)
        return Chains(x.where(accept, self.x), self.scale, length, score.where(accept, first_score))
