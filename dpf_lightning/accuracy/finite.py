"""The correction to ln Z at a finite time, and its error."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..flows.density import Density
from ..population import Cloning, Population
from ..problem import Problem
from ..sampling import derive_seed
from ..systems.protocol import inside, just_after
from .effort import HIDDEN, POPULATIONS, ROUND_SECONDS, STEP, Effort, pooled
from .estimate import Estimate
from .goals import scale_of
from .initial_fit import outlier_noise, sample_fit_error, start_ratio, uncovered_points
from .particles import Guide, Swarm
from .path import Path, Segment

MAX_STEPS = 4000
_FIRST_SIZE = 16
_PATH_THINNING = 3


@dataclass
class _Tally:
    """Each round holds a population size, the fine and coarse ln(mean weight), and a bias."""

    rounds: list[tuple[int, Tensor, float]] = field(default_factory=list)
    started: int = 0
    halvings: int = 0
    spent: float = 0.0
    next_size: int = _FIRST_SIZE
    uncovered: float = 0.0
    done: bool = False


def guide_on(segment: Segment, t: float, problem: Problem, flow: Density) -> Guide:
    theta, velocity = (problem.like(segment.theta(t, order)) for order in (0, 1))
    time = inside(t, segment.start, segment.end)
    return Guide(flow, problem.operator, time, theta, velocity, segment.rate(t))


class FiniteCorrection:
    """Runs guided particles back along a path, in rounds, until the error is small enough.

    A `quick` one stops after the first round.
    """

    def __init__(self, problem: Problem, flow: Density, path: Path, quick: bool = False) -> None:
        self.problem, self.flow, self.quick = problem, flow, quick
        self.log_z = path.log_z[-1]
        self.segments = path.segments(problem.cuts(path.times[-1]), _PATH_THINNING)
        self.effort = Effort.of(problem, flow)
        # Few coordinates make particles cheap. Gaussian runs then gain digits from more of them,
        # and a start from samples needs them, since its error is read off the particles.
        wants_more = flow.is_gaussian or problem.dynamics.start.samples is not None
        self.tally = _Tally(next_size=_FIRST_SIZE * (8 if wants_more and flow.dim <= 10 else 1))
        self._paces = [
            np.maximum(self._survey(part, Guide.fastest_rate), self._protocol_pace(part))
            for part in self.segments
        ]
        self._exposure = sum(
            float(np.diff(part.times) @ self._survey(part, Guide.residual_spread))
            for part in self.segments
        )

    @property
    def done(self) -> bool:
        return self.tally.done

    def advance(self) -> None:
        tally, effort = self.tally, self.effort
        schedule, moving = self._schedule(tally.halvings)
        steps, size = (3 if moving else 1) * sum(map(sum, schedule)), tally.next_size
        fine, bias = self._pass(schedule, size, 1 if moving else None)
        coarse = self._pass(schedule, size, 2)[0] if moving else fine
        tally.rounds.append((size, torch.stack([fine, coarse]), bias))
        tally.started += 1
        tally.spent += effort.seconds(steps, size)
        value, noise, bias, step_bias = self._combined()
        scale = scale_of(self.log_z + value)
        can_halve = tally.halvings < 3 and self._schedule(tally.halvings + 1)[1]
        if (
            can_halve
            and not self.quick
            and effort.needs_shorter_steps(step_bias, noise, scale, tally.spent)
        ):
            tally.rounds, tally.halvings = [], tally.halvings + 1
        elif self.quick or effort.is_enough(noise, bias, scale, tally.spent):
            tally.done = True
        else:
            used = sum(entry[0] for entry in tally.rounds)
            needed = used * (1.2 * (noise / (effort.goals.aim * scale)) ** 2 - 1)
            is_spare = effort.is_within_tolerance(math.hypot(noise, bias), scale)
            longest = max(ROUND_SECONDS / (3 if is_spare else 1), effort.seconds(steps, 0))
            per_size = effort.seconds(steps, 1) - effort.seconds(steps, 0)
            tally.next_size = int(max(_FIRST_SIZE, min(needed, longest / per_size, 1024)))

    def estimate(self) -> Estimate:
        value, noise, bias, _ = self._combined()
        visits = POPULATIONS * sum(entry[0] for entry in self.tally.rounds)
        moving = self._schedule(self.tally.halvings)[1]
        notes: tuple[str, ...] = (
            () if moving else ("too stiff for guided particles: the residual is the error",)
        )
        if self.tally.uncovered > 0.02:
            notes += (
                f"the flow fits the start only roughly: it misses {self.tally.uncovered:.0%} of Z, "
                "which ln Z includes, but moments and samples do not",
            )
        return Estimate(value, math.hypot(noise, bias), visits * moving, notes)

    def _combined(self) -> tuple[float, float, float, float]:
        """The correction, its noise, its bias, and the part of that which shorter steps cure."""
        sizes, log_means, biases = zip(*self.tally.rounds, strict=True)
        shares = np.array(sizes) / sum(sizes)
        weighted = torch.stack(log_means) + log_means[0].new_tensor(np.log(shares))[:, None, None]
        total = pooled(weighted.logsumexp(0), self.problem.dynamics.diffusion_field is None)
        rounding = 100 * torch.finfo(self.problem.dtype).eps * scale_of(self.log_z)
        others = (
            float(shares @ np.array(biases)),
            total.population_bias,
            rounding,
        )
        return total.value, total.noise, math.hypot(total.step_bias, *others), total.step_bias

    def _guide(self, segment: Segment, t: float) -> Guide:
        return guide_on(segment, t, self.problem, self.flow)

    def _survey(self, segment: Segment, measure: Callable[[Guide], float]) -> np.ndarray:
        """A measure's larger end value in each of the segment's intervals, from a few nodes."""
        problem, last = self.problem, len(segment.times) - 1
        nodes = sorted({round(last * i / 8) for i in range(9)})
        values = [measure(self._guide(segment, segment.times[i])) for i in nodes]
        agreed = [problem.reduction.mean(value, problem.device) for value in values]
        at_nodes = np.interp(range(last + 1), nodes, np.nan_to_num(agreed))
        return np.maximum(at_nodes[1:], at_nodes[:-1])

    def _protocol_pace(self, segment: Segment) -> np.ndarray:
        """The pace that the protocol sets in each interval, even where the flow stepped over it."""
        times, pace = np.array(segment.times), np.zeros(len(segment.times) - 1)
        for piece in self.problem.pieces(segment.end):
            overlaps = (times[:-1] < piece.end * (1 - 1e-9)) & (
                times[1:] > piece.start * (1 + 1e-9)
            )
            pace[overlaps] = np.maximum(pace[overlaps], 2 * STEP / piece.longest_step)
        return pace

    def _schedule(self, halvings: int) -> tuple[list[list[int]], bool]:
        """An even number of coarse steps for each interval, and whether moving is affordable."""
        schedule = [
            [
                2 * math.ceil(max(1.0, min(1e9, pace * (b - a) / STEP / 4))) << halvings
                for pace, (a, b) in zip(paces, pairwise(segment.times), strict=True)
            ]
            for segment, paces in zip(self.segments, self._paces, strict=True)
        ]
        least = [[2] * len(counts) for counts in schedule]
        steps, fewest = (sum(map(sum, counts)) for counts in (schedule, least))
        limit = min(MAX_STEPS, self.effort.budget / self.effort.seconds(3, _FIRST_SIZE))
        return (schedule, True) if steps <= max(limit, fewest) else (least, False)

    def _pass(
        self, schedule: list[list[int]], size: int, stride: int | None
    ) -> tuple[Tensor, float]:
        """Each population's ln(mean weight), and the biases that no twin would show.

        Without a `stride` the particles do not move, but are drawn afresh at every time.
        """
        problem, reduction = self.problem, self.problem.reduction
        seed = derive_seed(problem.settings.seed, "finite", self.tally.started, reduction.rank)
        final = self._guide(self.segments[-1], self.segments[-1].end)
        swarm = Swarm(final, self.effort.populations, size, seed, stride or 1)
        quadrature = 0.0
        for segment, counts in zip(reversed(self.segments), reversed(schedule), strict=True):
            swarm.look(self._guide(segment, segment.end))
            for (a, b), count in reversed(list(zip(pairwise(segment.times), counts, strict=True))):
                quadrature += self._cross(
                    swarm, segment, a, b, count * (2 if stride == 1 else 1), stride is not None
                )
        # Without motion, all of the residual's pull on the density stays unseen.
        unseen = self._exposure * (HIDDEN if stride else 1.0)
        gathered = 0.01 * float(swarm.log_means().logsumexp(0) - math.log(swarm.shape[0]))
        fit_error = sample_fit_error(problem.dynamics, swarm) if stride != 2 else 0.0
        start = problem.dynamics.start
        log_normalizer, normalizer_error = problem.start_normalizer
        swarm.log_weights += start_ratio(start, swarm, log_normalizer)
        log_means, tail_error = swarm.log_means(), 0.0
        rest = uncovered_points(start, swarm.guide, log_normalizer, swarm.shape, seed)
        if rest is not None and stride is None:
            tail_error = float(rest[1].exp().sum(1).mean())
        elif rest is not None and rest[1].max() > -1e20:
            clones = self._forwards(*rest, schedule, seed, stride or 1)
            log_means = log_means.logaddexp(clones.log_totals() - self.log_z)
            share = (clones.log_totals().logsumexp(0) - self.log_z - log_means.logsumexp(0)).exp()
            self.tally.uncovered = reduction.mean(float(share), problem.device)
            tail_error = float(share) * outlier_noise(start, clones)
        parts = (quadrature / 4, gathered, unseen, fit_error, normalizer_error, tail_error)
        bias = math.hypot(*(reduction.mean(part, problem.device) for part in parts))
        return reduction.gather(log_means), bias

    def _forwards(
        self, x: Tensor, log_weights: Tensor, schedule: list[list[int]], seed: int, stride: int
    ) -> Population:
        """Plain clones from weighted points at t = 0, through the whole path."""
        operator, first = self.problem.operator, self._guide(self.segments[0], 0.0)
        bulk = first.cloud(256, 0)[0]
        centre, width = bulk.mean(0), operator.dynamics.domain.scale(bulk)
        clones = Population(Cloning(operator, first.t), x, seed + 1, log_weights, stride)
        for segment, counts in zip(self.segments, schedule, strict=True):
            clones.evaluate(Cloning(operator, just_after(segment.start)))
            for (a, b), count in zip(pairwise(segment.times), counts, strict=True):
                steps = 2 * count // stride
                for t in np.linspace(a, b, steps + 1)[1:].tolist():
                    motion = Cloning(operator, inside(t, segment.start, segment.end))
                    clones.step_from_afar(motion, (b - a) / steps, centre, width)
        return clones

    def _cross(
        self, swarm: Swarm, segment: Segment, a: float, b: float, count: int, moving: bool
    ) -> float:
        """From b back to a, weighing by Simpson's rule. Returns its gap to the trapezoid rule."""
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
