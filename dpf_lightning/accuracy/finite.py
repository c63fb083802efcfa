"""The correction to ln Z at a finite time, and its error."""

import math
from dataclasses import asdict, dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..flows.density import Density
from ..problem import Problem
from ..sampling import derive_seed, random_stream
from ..systems.dynamics import inside
from .effort import ROUND_SECONDS, STEP, STEP_BIAS, Effort, degeneracy_bias, pooled
from .estimate import Estimate
from .goals import scale_of
from .initial_fit import sample_fit_error, start_ratio
from .particles import Guide, Swarm
from .path import Path, Segment

MAX_STEPS = 6000
_FIRST_SIZE = 16
_PATH_THINNING = 4


@dataclass
class _Tally:
    """The rounds so far. Each holds a population size, ln(mean weight) by population, and a bias."""

    rounds: list[tuple[int, Tensor, float]] = field(default_factory=list)
    started: int = 0
    halvings: int = 0
    spent: float = 0.0
    next_size: int = _FIRST_SIZE
    done: bool = False


class FiniteCorrection:
    """Runs guided particles back along a path, in rounds, until the error is small enough.

    A `quick` one stops after the first round.
    """

    def __init__(self, problem: Problem, flow: Density, path: Path, quick: bool = False) -> None:
        self.problem, self.flow, self.quick = problem, flow, quick
        self.log_z = path.log_z[-1]
        self.segments = path.segments(problem.dynamics.breaks, _PATH_THINNING)
        self.effort = Effort.of(problem, flow)
        self.tally = _Tally()
        self._paces = [self._pace(segment) for segment in self.segments]

    @property
    def done(self) -> bool:
        return self.tally.done

    def advance(self) -> None:
        tally, effort = self.tally, self.effort
        schedule, moving = self._schedule(tally.halvings)
        steps = sum(sum(counts) for counts in schedule)
        size = tally.next_size
        log_means, bias, roughness = self._round(schedule, moving, size)
        tally.rounds.append((size, log_means, bias))
        tally.started += 1
        tally.spent += effort.seconds(steps, size)
        value, noise, bias = self._combined()
        scale = scale_of(self.log_z + value)
        wanted = effort.goals.aim * scale
        affordable = tally.spent + effort.seconds(2 * steps, size) < effort.budget / 2
        if self.quick:
            tally.done = True
        elif (
            roughness > max(wanted, noise / 4) / 2
            and 2 * steps < MAX_STEPS
            and affordable
            and tally.halvings < 2
        ):
            tally.rounds, tally.halvings = [], tally.halvings + 1
        elif effort.is_enough(noise, bias, scale, tally.spent):
            tally.done = True
        else:
            used = sum(entry[0] for entry in tally.rounds)
            needed = used * (1.2 * (noise / wanted) ** 2 - 1)
            per_size = effort.seconds(steps, 1) - effort.seconds(steps, 0)
            is_spare = math.hypot(noise, bias) <= effort.goals.tolerance * scale / 2
            longest = max(ROUND_SECONDS / (3 if is_spare else 1), effort.seconds(steps, 0))
            tally.next_size = int(max(_FIRST_SIZE, min(needed, longest / per_size, 1024)))

    def estimate(self) -> Estimate:
        value, noise, bias = self._combined()
        return Estimate(value, math.hypot(noise, bias))

    def _combined(self) -> tuple[float, float, float]:
        sizes, log_means, biases = zip(*self.tally.rounds, strict=True)
        shares = np.array(sizes) / sum(sizes)
        weighted = torch.stack(log_means) + log_means[0].new_tensor(np.log(shares))[:, None]
        value, noise = pooled(weighted.logsumexp(0))
        rounding = 100 * torch.finfo(self.problem.dtype).eps * scale_of(self.log_z)
        bias = float(shares @ np.array(biases)) + degeneracy_bias(value, noise) + rounding
        return value, noise, bias

    def _guide(self, segment: Segment, t: float) -> Guide:
        theta, velocity = (self.problem.like(segment.theta(t, order)) for order in (0, 1))
        time = inside(t, segment.start, segment.end)
        return Guide(self.flow, self.problem.operator, time, theta, velocity, segment.rate(t))

    def _pace(self, segment: Segment) -> list[float]:
        """The fastest rate in each of the segment's intervals, from a few of its nodes."""
        last = len(segment.times) - 1
        nodes = sorted({round(last * i / 8) for i in range(9)})
        rates = [self._guide(segment, segment.times[i]).fastest_rate() for i in nodes]
        agreed = self.problem.reduction.from_first(
            self.problem.like(torch.tensor(rates, device="cpu"))
        )
        at_nodes = np.interp(range(last + 1), nodes, agreed.nan_to_num(0.0).tolist())
        return list(np.maximum(at_nodes[1:], at_nodes[:-1]))

    def _schedule(self, halvings: int) -> tuple[list[list[int]], bool]:
        """An even number of steps for each interval, and whether particles can afford to move."""
        schedule = [
            [
                2 * math.ceil(max(1.0, min(1e9, pace * (b - a) / STEP / 2))) << halvings
                for pace, (a, b) in zip(paces, pairwise(segment.times), strict=True)
            ]
            for segment, paces in zip(self.segments, self._paces, strict=True)
        ]
        least = [[2] * len(counts) for counts in schedule]
        steps, fewest = (sum(map(sum, counts)) for counts in (schedule, least))
        limit = min(MAX_STEPS, self.effort.budget / self.effort.seconds(1, _FIRST_SIZE))
        return (schedule, True) if steps <= max(limit, 2 * fewest) else (least, False)

    def _round(
        self, schedule: list[list[int]], moving: bool, size: int
    ) -> tuple[Tensor, float, float]:
        """Each population's ln(mean weight), the round's bias, and the part that steps can cure."""
        problem, reduction = self.problem, self.problem.reduction
        seed = derive_seed(problem.settings.seed, "finite", self.tally.started, reduction.rank)
        final = self._guide(self.segments[-1], self.segments[-1].end)
        swarm = Swarm(
            final, self.effort.populations, size, random_stream(seed, device=problem.device)
        )
        quadrature = 0.0
        for segment, counts in zip(reversed(self.segments), reversed(schedule), strict=True):
            swarm.look(self._guide(segment, segment.end))
            for (a, b), count in zip(
                reversed(list(pairwise(segment.times))), reversed(counts), strict=True
            ):
                quadrature += self._cross(swarm, segment, a, b, count, moving)
        fit_error = sample_fit_error(problem.dynamics, swarm)
        swarm.log_weights += start_ratio(problem.dynamics.start, swarm, seed)
        log_means = reduction.gather(swarm.log_means())
        # Particles that cannot move see only the residual's mean, and miss its pull on the density.
        motion = STEP_BIAS / 4**self.tally.halvings if moving else 1.0
        if problem.dynamics.diffusion_field is not None and moving:
            motion = 10 * STEP_BIAS / 2**self.tally.halvings
        local = [motion * swarm.exposure, swarm.roughness, quadrature, fit_error]
        parts = (reduction.sum(swarm.banked.new_tensor(local)) / reduction.size).abs().tolist()
        curable = parts[0] * moving + parts[1] + parts[2] / 4
        bias = math.hypot(
            parts[0], parts[1], parts[2] / 4, parts[3], 0.02 * float(log_means.median())
        )
        return log_means, bias, curable

    def _cross(
        self, swarm: Swarm, segment: Segment, a: float, b: float, count: int, moving: bool
    ) -> float:
        """From b back to a, weighing by Simpson's rule. Returns how far the trapezoid rule differs."""
        dt, difference = (b - a) / count, 0.0
        for index in range(count + 1):
            if index:
                guide = self._guide(segment, b - index * dt)
                swarm.move(guide, dt) if moving else swarm.redraw(guide)
            at_end = index in (0, count)
            simpson = 1 / 3 if at_end else (4 / 3 if index % 2 else 2 / 3)
            difference += dt * (simpson - (0.5 if at_end else 1.0)) * swarm.mean(swarm.residual)
            swarm.weigh(dt * simpson)
        return difference

    def state_dict(self) -> dict[str, Any]:
        return asdict(self.tally)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        rounds = [
            (size, values.to(self.problem.device), bias) for size, values, bias in state["rounds"]
        ]
        self.tally = _Tally(**{**state, "rounds": rounds})
