"""The SCGF from both sides: the flow on the right, and an approximate left eigenfunction l.

With E = L†l / l at points X₀ from the flow, and W the weight that a guided particle gathers from
there once it has forgotten its start, ψ = <l E W> / <l W> exactly. The noise is the product of the
two sides' residuals. So where the tilt is weak enough for l to be found, even a Gaussian flow
with a large residual gives a precise SCGF.
"""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..problem import Problem
from ..sampling import derive_seed, normal_points
from ..systems.tempering import effective_fraction
from .effort import POPULATIONS, STEP, Effort
from .estimate import Estimate
from .goals import scale_of
from .left_vector import LeftVector
from .particles import FORGOTTEN, Guide, Swarm

_SIZE = 64
_POINTS = 1024
_MAX_STEPS = 200
_AFFORDABLE_SECONDS = 15.0
# With weights l W more uneven than this, a few particles would carry the estimate.
_MIN_EFFECTIVE_FRACTION = 0.5
# The allowance for discrete steps and a finite lag, as a fraction of the particles' part.
_RELATIVE_BIAS = 0.07


@dataclass
class _Tally:
    """By round and population: the mean of E under the flow, and what the weights W add to it."""

    direct: list[Tensor] = field(default_factory=list)
    walked: list[Tensor] = field(default_factory=list)
    steps: int = 0
    spent: float = 0.0
    usable: bool = True
    done: bool = False


class TwoSidedCorrection:
    def __init__(self, problem: Problem, guide: Guide) -> None:
        self.problem, self.guide = problem, guide
        self.effort, self.tally = Effort.of(problem, guide.flow), _Tally()
        self.left = LeftVector(guide)

    @property
    def done(self) -> bool:
        return self.tally.done

    def pays(self) -> bool:
        """Whether, by a first round, this estimate reaches the aim soon."""
        self.advance()
        if not self.tally.usable:
            return False
        value, noise, bias = self._combined()
        goals, scale = self.effort.goals, scale_of(self.guide.rate + value)
        seconds = self.tally.spent * (noise / (goals.aim * scale)) ** 2
        return seconds < _AFFORDABLE_SECONDS and bias < max(goals.aim * scale, noise / 3)

    def advance(self) -> None:
        tally, reduction = self.tally, self.problem.reduction
        seed = derive_seed(
            self.problem.settings.seed, "two-sided", len(tally.walked), reduction.rank
        )
        direct, evenness = self._direct(seed)
        if not tally.walked and not self._agreed(evenness) > _MIN_EFFECTIVE_FRACTION:
            tally.usable = False
            return
        tally.direct.append(reduction.gather(direct))
        tally.walked.append(reduction.gather(self._walked(seed)))
        tally.spent += self.effort.seconds(tally.steps + 2, _SIZE)
        value, noise, bias = self._combined()
        tally.done = self.effort.is_enough(
            noise, bias, scale_of(self.guide.rate + value), tally.spent
        )

    def estimate(self) -> Estimate:
        value, noise, bias = self._combined()
        visits = POPULATIONS * _SIZE * len(self.tally.walked)
        return Estimate(value, math.hypot(noise, bias), visits)

    def _agreed(self, value: float) -> float:
        return self.problem.reduction.mean(value, self.problem.device)

    def _direct(self, seed: int) -> tuple[Tensor, float]:
        """Each population's <l E> / <l> from quasi-random points, and how even the l are."""
        flow, theta = self.guide.flow, self.guide.theta
        means = []
        for population in range(self.effort.populations):
            z = normal_points(_POINTS, flow.dim, derive_seed(seed, population)).to(theta)
            x, log_weights = flow.place(theta, z)
            log_left, energy = self.left(x)
            means.append((log_weights + log_left).softmax(0) @ energy)
        return torch.stack(means), float(effective_fraction(log_left))

    def _walked(self, seed: int) -> Tensor:
        guide, tally = self.guide, self.tally
        swarm = Swarm(guide, self.effort.populations, _SIZE, seed)
        log_left, energy = (part.view(swarm.shape) for part in self.left(swarm.x))
        swarm.log_weights += log_left
        before = (swarm.log_weights.softmax(-1) * energy).sum(-1)
        dt = STEP / max(self._agreed(guide.fastest_rate()), 1e-30)
        for step in range(1, (tally.steps or _MAX_STEPS) + 1):
            swarm.walk(1, dt, resample=False)
            if not tally.steps and step % 2 == 0 and self._agreed(swarm.memory()) < FORGOTTEN:
                break
        if not tally.steps:
            evenness = self._agreed(float(effective_fraction(swarm.log_weights.flatten())))
            tally.steps, tally.usable = (
                step,
                step < _MAX_STEPS and evenness > _MIN_EFFECTIVE_FRACTION,
            )
        return (swarm.log_weights.softmax(-1) * energy).sum(-1) - before

    def _combined(self) -> tuple[float, float, float]:
        direct, walked = (
            torch.stack(part).mean(0) for part in (self.tally.direct, self.tally.walked)
        )
        total = direct + walked
        rounding = 100 * torch.finfo(self.problem.dtype).eps * scale_of(self.guide.rate)
        bias = _RELATIVE_BIAS * abs(float(walked.mean())) + rounding
        return float(total.mean()) - self.guide.rate, float(total.std()) / POPULATIONS**0.5, bias

    def state_dict(self) -> dict[str, Any]:
        return asdict(self.tally)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        rounds = {
            name: [part.to(self.problem.device) for part in state[name]]
            for name in ("direct", "walked")
        }
        self.tally = _Tally(**{**state, **rounds})
