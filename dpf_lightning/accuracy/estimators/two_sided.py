"""The SCGF from both sides: the flow on the right, and an approximate left eigenfunction l.

With E = L†l / l at points X₀ from the flow, and W the weight that a guided particle gathers from
there once it has forgotten its start, ψ = <l E W> / <l W> exactly. The noise is the product of the
two sides' residuals. So where the tilt is weak enough for l to be found, even a Gaussian flow
with a large residual gives a precise SCGF.
"""

import math

import torch
from torch import Tensor

from ...sampling import derive_seed, normal_points
from ...systems.tempering import effective_fraction
from .. import calibration
from ..effort import GROUPS, STEP
from ..guide import Trajectory
from .base import Estimator, Measurement, Round
from .left_vector import LeftVector

_SIZE, _POINTS = 64, 1024
_MAX_STEPS = 200


class TwoSided(Estimator):
    """Each round holds, for each group, the mean of E under the flow and what the weights add."""

    of_scgf, stored = True, ("rounds", "lag", "is_usable")

    def __init__(self, trajectory: Trajectory) -> None:
        super().__init__(trajectory)
        self.guide, self.left = trajectory.steady_guide, LeftVector(trajectory.steady_guide)
        self.rounds, self.lag, self.is_usable = list[Tensor](), 0, True

    def run(self, request: Round) -> float:
        direct = self._direct(request.seed)
        walked = self._walked(request.seed) if self.is_usable else 0 * direct
        self.rounds.append(self.problem.reduction.gather(torch.stack([direct, walked], 1)).cpu())
        return self.effort.seconds(self.lag + 2, _SIZE)

    def measurement(self) -> Measurement | None:
        if not self.rounds:
            return None
        direct, walked = torch.stack(self.rounds).mean(0).T
        total = direct + walked
        biases = {"particles' motion": calibration.TWO_SIDED_CORRECTION * abs(float(walked.mean()))}
        if not self.is_usable:
            biases["uneven weights"] = math.inf
        value = float(total.mean()) - self.guide.rate
        noise = float(total.std()) / math.sqrt(len(total))
        return Measurement(value, noise, biases, GROUPS * _SIZE * len(self.rounds))

    def _require_even(self, log_weights: Tensor) -> None:
        if not self.rounds:
            evenness = self.agreed(float(effective_fraction(log_weights.flatten())))
            self.is_usable &= evenness > calibration.TWO_SIDED_EFFECTIVE_FRACTION

    def _direct(self, seed: int) -> Tensor:
        """Each group's <l E> / <l>, from quasi-random points."""
        flow, theta, means = self.guide.flow, self.guide.theta, []
        for group in range(self.effort.groups):
            z = normal_points(_POINTS, flow.dim, derive_seed(seed, group)).to(theta)
            x, log_weights = flow.place(theta, z)
            log_left, energy = self.left(x)
            means.append((log_weights + log_left).softmax(0) @ energy)
        self._require_even(log_left)
        return torch.stack(means)

    def _walked(self, seed: int) -> Tensor:
        """The first round finds the lag at which particles have forgotten their start."""
        particles = self.guide.population((self.effort.groups, _SIZE), seed)
        log_left, energy = (part.view(particles.shape) for part in self.left(particles.x))
        particles.log_weights = particles.log_weights + log_left
        before = (particles.log_weights.softmax(-1) * energy).sum(-1)
        dt = STEP / max(self.agreed(self.guide.fastest_rate()), 1e-30)
        for step in range(1, (self.lag or _MAX_STEPS) + 1):
            particles.step(self.guide, dt, resample=False)
            is_tested = not self.lag and step % 2 == 0
            if is_tested and self.agreed(particles.correlation()) < calibration.FORGOTTEN:
                break
        self.lag, self.is_usable = step, step < _MAX_STEPS
        self._require_even(particles.log_weights)
        return (particles.log_weights.softmax(-1) * energy).sum(-1) - before
