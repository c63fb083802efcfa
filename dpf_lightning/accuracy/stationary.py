"""The correction to the SCGF from a flow that has stopped moving, and its error."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from ..problem import Problem
from ..sampling import random_stream
from .effort import ROUND_SECONDS, STEP, STEP_BIAS, Effort, degeneracy_bias, pooled
from .estimate import Estimate
from .goals import scale_of
from .particles import FORGOTTEN, Guide, Swarm

_SIZE = 64
_MAX_SETTLING_STEPS = 4000


@dataclass
class _Tally:
    rounds: int = 0
    spent: float = 0.0
    halvings: int = 0
    settling_steps: int = 0
    memory: float = 1.0
    measured_steps: int = 0
    baseline: Tensor | None = None
    done: bool = False


class StationaryCorrection:
    """Lets guided particles forget their start, then measures the growth of their weights."""

    def __init__(self, problem: Problem, guide: Guide) -> None:
        self.problem, self.guide = problem, guide
        self.effort = Effort.of(problem, guide.flow)
        rate = problem.reduction.from_first(guide.theta.new_tensor(guide.fastest_rate()))
        self._first_dt = STEP / max(float(rate), 1e-30)
        self.tally = _Tally()
        size = _SIZE if self.effort.seconds(1, _SIZE) < 0.05 else _SIZE // 4
        self.swarm = Swarm(guide, self.effort.populations, size, self._stream())

    @property
    def done(self) -> bool:
        return self.tally.done

    @property
    def _dt(self) -> float:
        return self._first_dt / 2**self.tally.halvings

    def advance(self) -> None:
        tally, swarm = self.tally, self.swarm
        tally.rounds += 1
        swarm.stream = self._stream()
        swarm.look(self.guide)
        longest = max(8, int(ROUND_SECONDS / self.effort.seconds(1, swarm.shape[1])))
        if tally.baseline is None:
            self._run(min(longest, max(8, tally.settling_steps // 2)), settling=True)
            tally.memory = self._over_ranks(swarm.memory())
            too_slow = (
                tally.settling_steps > _MAX_SETTLING_STEPS or tally.spent > self.effort.budget / 3
            )
            if tally.memory < FORGOTTEN or too_slow or self._is_exact():
                self._begin_measuring()
            return
        self._run(
            min(longest, max(32, tally.settling_steps, tally.measured_steps // 2)), settling=False
        )
        value, noise, bias, curable = self._combined()
        scale = scale_of(self.guide.rate + value)
        wanted = max(self.effort.goals.aim * scale, noise / 4)
        if curable > wanted / 1.5 and tally.halvings < 2 and tally.spent < self.effort.budget / 4:
            tally.halvings += 1
            self._begin_measuring()
        else:
            tally.done = self.effort.is_enough(noise, bias, scale, tally.spent)

    def estimate(self) -> Estimate:
        value, noise, bias, _ = self._combined()
        return Estimate(value, math.hypot(noise, bias))

    def _stream(self) -> torch.Generator:
        keys = (
            self.problem.settings.seed,
            "stationary",
            self.tally.rounds,
            self.problem.reduction.rank,
        )
        return random_stream(*keys, device=self.problem.device)

    def _run(self, steps: int, settling: bool) -> None:
        for _ in range(steps):
            self.swarm.weigh(self._dt / 2)
            self.swarm.move(self.guide, self._dt)
            self.swarm.weigh(self._dt / 2)
        self.tally.spent += self.effort.seconds(steps, self.swarm.shape[1])
        self.tally.settling_steps += steps * settling
        self.tally.measured_steps += steps * (not settling)

    def _begin_measuring(self) -> None:
        self.tally.baseline, self.tally.measured_steps = self.swarm.log_means(), 0
        self.swarm.exposure = self.swarm.roughness = 0.0

    def _over_ranks(self, value: float) -> float:
        reduction = self.problem.reduction
        return float(reduction.sum(self.swarm.banked.new_tensor(value))) / reduction.size

    def _is_exact(self) -> bool:
        """Whether the residual is so small that it does not matter where the particles are."""
        spread = math.sqrt(self._over_ranks(self.swarm.mean(self.swarm.residual**2)))
        return spread < 0.1 * self.effort.goals.aim * scale_of(self.guide.rate)

    def _combined(self) -> tuple[float, float, float, float]:
        """The correction, its noise, its bias, and the part of that which shorter steps cure."""
        tally, swarm = self.tally, self.swarm
        assert tally.baseline is not None
        duration = tally.measured_steps * self._dt
        growth, noise = pooled(self.problem.reduction.gather(swarm.log_means() - tally.baseline))
        spread = self._over_ranks(swarm.exposure) / duration
        motion = STEP_BIAS / 4**tally.halvings
        if self.problem.dynamics.diffusion_field is not None:
            motion = 10 * STEP_BIAS / 2**tally.halvings
        curable = math.hypot(motion * spread, self._over_ranks(swarm.roughness) / duration)
        # Particles that never mixed have not found where the residual's average settles.
        unmixed = spread * tally.memory if tally.memory >= FORGOTTEN else 0.0
        rounding = 100 * torch.finfo(self.problem.dtype).eps * scale_of(self.guide.rate)
        lost = degeneracy_bias(growth, noise) / duration
        bias = math.hypot(curable, unmixed, lost, 0.03 * growth / duration, rounding)
        return growth / duration, noise / duration, bias, curable

    def state_dict(self) -> dict[str, Any]:
        """Every rank's particles, so that one checkpoint serves them all."""
        gather, swarm = self.problem.reduction.gather, self.swarm
        local = {**swarm.state_dict(), "baseline": self.tally.baseline}
        local["sums"] = swarm.banked.new_tensor([[swarm.exposure, swarm.roughness]])
        shared = {name: None if part is None else gather(part) for name, part in local.items()}
        return {"tally": {**asdict(self.tally), "baseline": None}, "swarm": shared}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        reduction, swarm = self.problem.reduction, self.swarm
        # Another number of ranks starts the measurement afresh.
        if len(state["swarm"]["sums"]) != reduction.size:
            return
        local = {
            name: part[reduction.share(len(part))].to(self.problem.device).clone()
            for name, part in state["swarm"].items()
            if part is not None
        }
        self.tally = _Tally(**{**state["tally"], "baseline": local.pop("baseline", None)})
        swarm.exposure, swarm.roughness = local.pop("sums")[0].tolist()
        swarm.load_state_dict(local)
