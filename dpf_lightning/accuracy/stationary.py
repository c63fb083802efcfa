"""The correction to the SCGF from a flow that has stopped moving, and its error."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import torch

from ..problem import Problem
from ..sampling import derive_seed
from .effort import HIDDEN, POPULATIONS, ROUND_SECONDS, STEP, Effort, pooled
from .estimate import Estimate
from .goals import scale_of
from .particles import FORGOTTEN, Guide, Swarm

_SIZE = 64
_MAX_SETTLING_STEPS = 2000


@dataclass
class _Tally:
    """Steps are counted as the coarse swarm takes them."""

    rounds: int = 0
    spent: float = 0.0
    halvings: int = 0
    settling_steps: int = 0
    memory: float = 1.0
    measuring: bool = False
    measured_steps: int = 0
    done: bool = False


class StationaryCorrection:
    """Lets guided particles forget their start, then measures the growth of their weights."""

    def __init__(self, problem: Problem, guide: Guide) -> None:
        self.problem, self.guide = problem, guide
        self.effort = Effort.of(problem, guide.flow)
        self._first_dt = 2 * STEP / max(self._over_ranks(guide.fastest_rate()), 1e-30)
        self._spread = self._over_ranks(guide.residual_spread())
        self.tally = _Tally()
        self._size = _SIZE if self.effort.seconds(1, _SIZE) < 0.05 else _SIZE // 4
        self.swarms = [
            Swarm(guide, self.effort.populations, self._size, self._seed(), stride)
            for stride in (1, 2)
        ]

    @property
    def done(self) -> bool:
        return self.tally.done

    @property
    def _dt(self) -> float:
        return self._first_dt / 2**self.tally.halvings

    def advance(self) -> None:
        tally, effort = self.tally, self.effort
        tally.rounds += 1
        longest = max(4, int(ROUND_SECONDS / effort.seconds(3, self._size)))
        if not tally.measuring:
            tally.settling_steps += self._run(min(longest, max(4, tally.settling_steps // 2)))
            tally.memory = self._over_ranks(self.swarms[0].memory())
            too_slow = tally.settling_steps > _MAX_SETTLING_STEPS or tally.spent > effort.budget / 3
            if tally.memory < FORGOTTEN or too_slow or self._is_exact():
                self._begin_measuring()
            return
        wanted = max(16, tally.settling_steps // 2, tally.measured_steps // 2)
        tally.measured_steps += self._run(min(longest, wanted))
        value, noise, bias, step_bias = self._combined()
        scale = scale_of(self.guide.rate + value)
        if tally.halvings < 3 and effort.needs_shorter_steps(step_bias, noise, scale, tally.spent):
            tally.halvings += 1
            # The particles' density depends on the step, and must settle again.
            self._run(min(longest, tally.settling_steps))
            self._begin_measuring()
        else:
            tally.done = effort.is_enough(noise, bias, scale, tally.spent)

    def estimate(self) -> Estimate:
        value, noise, bias, _ = self._combined()
        renewals = self.tally.measured_steps / max(1, self.tally.settling_steps)
        return Estimate(value, math.hypot(noise, bias), POPULATIONS * self._size * renewals)

    def _seed(self) -> int:
        problem = self.problem
        return derive_seed(
            problem.settings.seed,
            "stationary",
            self.tally.rounds,
            self.tally.halvings,
            problem.reduction.rank,
        )

    def _run(self, steps: int) -> int:
        for swarm in self.swarms:
            swarm.reseed(self._seed())
            swarm.look(self.guide)
            swarm.walk(steps * 2 // swarm.stride, self._dt * swarm.stride / 2)
        self.tally.spent += self.effort.seconds(3 * steps, self._size)
        return steps

    def _begin_measuring(self) -> None:
        self.tally.measuring, self.tally.measured_steps = True, 0
        for swarm in self.swarms:
            swarm.banked = swarm.banked - swarm.log_means()

    def _over_ranks(self, value: float) -> float:
        return self.problem.reduction.mean(value, self.problem.device)

    def _is_exact(self) -> bool:
        """Whether the residual is so small that it does not matter where the particles are."""
        return self._spread < 0.1 * self.effort.goals.aim * scale_of(self.guide.rate)

    def _combined(self) -> tuple[float, float, float, float]:
        """The correction, its noise, its bias, and the part of that which shorter steps cure."""
        problem, tally = self.problem, self.tally
        duration = tally.measured_steps * self._dt
        log_means = torch.stack(
            [problem.reduction.gather(swarm.log_means()) for swarm in self.swarms]
        )
        growth = pooled(log_means, problem.dynamics.diffusion_field is None)
        # Particles that never mixed have not found where the residual's average settles.
        unseen = self._spread * (tally.memory if tally.memory >= FORGOTTEN else HIDDEN)
        rounding = 100 * torch.finfo(problem.dtype).eps * scale_of(self.guide.rate)
        own = math.hypot(growth.step_bias, growth.population_bias, 0.03 * growth.value) / duration
        return (
            growth.value / duration,
            growth.noise / duration,
            math.hypot(own, unseen, rounding),
            growth.step_bias / duration,
        )

    def state_dict(self) -> dict[str, Any]:
        """Every rank's particles, so that one checkpoint serves them all."""
        reduction = self.problem.reduction
        swarms = [
            {name: reduction.gather(part) for name, part in swarm.state_dict().items()}
            for swarm in self.swarms
        ]
        return {"tally": asdict(self.tally), "swarms": swarms, "ranks": reduction.size}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        reduction, device = self.problem.reduction, self.problem.device
        # Another number of ranks starts the measurement afresh.
        if state["ranks"] != reduction.size:
            return
        self.tally = _Tally(**state["tally"])
        for swarm, stored in zip(self.swarms, state["swarms"], strict=True):
            swarm.load_state_dict(
                {
                    name: part[reduction.share(len(part))].to(device).clone()
                    for name, part in stored.items()
                }
            )
