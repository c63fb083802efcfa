"""The correction to ln Z at a finite time: guided particles run back along the whole path."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...guides.models import BackwardGuided, Redrawn
from ...guides.route import Route, Schedule
from ...guides.trajectory import Trajectory
from ...particles.diffusing import Particles
from ...particles.plain import Cloning
from ...smc.runner import run_particles
from .. import calibration
from ..effort import GROUPS
from ..goals import scale_of
from .base import (
    HEAVY_TAIL,
    NOT_FINITE,
    RESIDUAL_TAIL,
    START_SAMPLES,
    START_TAILS,
    STEP_BIAS,
    Estimator,
    Measurement,
    Round,
)
from .initial_fit import (
    is_poorly_covered,
    outlier_noise,
    point_start_error,
    sample_fit_error,
    start_ratio,
    uncovered_points,
)

_MAX_STEPS = 4000
_TINIEST, _SMALLEST, _LARGEST_FIRST, _LARGEST = 2, 16, 128, 1024
_HEAVIEST = 32


class Finite(Estimator):
    """Each round holds a group's size, `log_totals` (2, groups), biases, and `uncovered`.

    It also holds the `heaviest` particles' weights, as their relative excess over the median.
    """

    stored = ("halvings", "rounds", "counts", "former_size")

    def __init__(self, trajectory: Trajectory) -> None:
        # Against the noise of a poorly fitted start, the path's finer turns do not count.
        if trajectory.problem.reduction.first(is_poorly_covered(trajectory.guide(0.0))):
            trajectory = replace(trajectory, rough=True)
        super().__init__(trajectory)
        self.halvings, self.rounds, self.former_size = 0, list[dict[str, Any]](), 0
        self._route = Route.of(trajectory)
        self.counts, self._moving = self._schedule(0)

    def run(self, request: Round) -> float:
        effort, schedule, moving = self.effort, self.counts, self._moving
        steps = (3 if moving else 1) * sum(map(sum, schedule))
        shape = effort.groups, self._group_size(request, steps)
        fine, biases, seen = self._pass(schedule, shape, request.seed, 1 if moving else None)
        coarse = fine
        if moving:
            coarse, twins, _ = self._pass(schedule, shape, request.seed, 2)
            biases[NOT_FINITE] += twins[NOT_FINITE] / 3
        log_totals = torch.stack([fine, coarse]).cpu()
        self.rounds.append({"size": shape[1], "log_totals": log_totals, "biases": biases, **seen})
        return effort.seconds(steps, shape[1])

    def _group_size(self, request: Round, steps: int) -> int:
        effort, size = self.effort, 0.0
        excess = self._route.residual_integral / (effort.goals.aim * scale_of(self.flow_value))
        if self.rounds:
            wanted = request.shortfall * sum(entry["size"] for entry in self.rounds)
            affordable = effort.size_within(max(request.seconds, effort.seconds(steps, 0)), steps)
            size = min(wanted, affordable, _LARGEST)
        elif self.problem.dynamics.start.samples is not None:
            # The error of a start from samples is read off the particles.
            size = min(effort.size_within(request.seconds, steps), _LARGEST_FIRST)
        elif self.trajectory.flow.has_exact_fisher and excess > 0.1:
            size = min(effort.size_within(effort.extra / 2, steps), _LARGEST_FIRST)
        if not self.rounds:
            # With fewer particles than before a halving, rare weights could go unmet again.
            size = max(size, min(self.former_size, effort.size_within(request.seconds, steps)))
        # Dear particles begin in smaller groups, the more so if one alone would meet the aim.
        least = effort.size_within(effort.extra if excess < 1 else effort.budget / 8, steps)
        return int(max(size, min(_SMALLEST, max(_TINIEST, least))))

    def measurement(self) -> Measurement | None:
        if not self.rounds:
            return None
        sizes = np.array([entry["size"] for entry in self.rounds])
        shares, moving = sizes / sizes.sum(), self._moving
        weighted = [
            entry["log_totals"] + math.log(share)
            for entry, share in zip(self.rounds, shares, strict=True)
        ]
        pooled = self.extrapolated(torch.stack(weighted).logsumexp(0))
        biases = {
            name: float(shares @ [entry["biases"].get(name, 0.0) for entry in self.rounds])
            for name in self.rounds[-1]["biases"]
        }
        # Without motion, all of the residual's pull on the density stays unseen.
        unseen = self.unseen_share if moving else 1.0
        biases[RESIDUAL_TAIL] = unseen * self._route.residual_integral
        if not self.trajectory.flow.normalized:
            # Walkers never reach the far tails, so neither the fit nor that integral knows them.
            biases[HEAVY_TAIL] = self._heavy_tail()
        biases["natural ends"] = calibration.NATURAL_FLUX * self._route.leaked
        rough = calibration.rough_quadrature(self.problem.roughness, 2 * sum(map(sum, self.counts)))
        biases[STEP_BIAS] = math.hypot(pooled.biases[STEP_BIAS], rough)
        notes = [] if moving else ["too stiff for guided particles: the residual is the error"]
        if (uncovered := self.rounds[-1]["uncovered"]) > 0.02:
            notes.append(
                f"the flow fits the start only roughly: it misses {uncovered:.0%} of Z, "
                "which ln Z includes, but moments and samples do not"
            )
        visits = float(GROUPS * sizes.sum() * moving)
        return Measurement(pooled.value, pooled.noise, pooled.biases | biases, visits, tuple(notes))

    def _heavy_tail(self) -> float:
        if not (rounds := [entry for entry in self.rounds if "heaviest" in entry]):
            return 0.0
        largest = torch.cat([entry["heaviest"] for entry in rounds]).topk(_HEAVIEST).values
        return calibration.heavy_tail(largest, GROUPS * sum(entry["size"] for entry in rounds))

    def halve_steps(self) -> bool:
        counts, can_halve = self._schedule(self.halvings + 1)
        if can_halve:
            self.former_size = min(_LARGEST, sum(entry["size"] for entry in self.rounds))
            self.halvings, self.rounds, self.counts = self.halvings + 1, [], counts
        return can_halve

    def _schedule(self, halvings: int) -> tuple[Schedule, bool]:
        """The steps, and whether moving is affordable. If not, they are the fewest possible."""
        schedule = self._route.schedule(halvings)
        least = [[2] * len(counts) for counts in schedule]
        steps, fewest = (sum(map(sum, counts)) for counts in (schedule, least))
        limit = min(_MAX_STEPS, self.effort.budget / self.effort.seconds(3, _TINIEST))
        return (schedule, True) if steps <= max(limit, fewest) else (least, False)

    def _pass(
        self, schedule: Schedule, shape: tuple[int, int], seed: int, stride: int | None
    ) -> tuple[Tensor, dict[str, float], dict[str, Any]]:
        """Each group's estimate, the biases that no twin shows, and the rest of a round."""
        problem, log_z = self.problem, self.trajectory.path.log_z[-1]
        model = BackwardGuided(self._route, schedule, stride or 1)
        if stride is None:
            model = Redrawn(self._route, schedule, 2, seed=seed)
        particles = run_particles(model, model.start(shape, seed))
        first = self.trajectory.guide(0.0)
        log_normalizer, normalizer_error = problem.start_normalizer
        gathered = float(particles.log_totals().logsumexp(0)) - math.log(shape[0])
        biases = {
            "quadrature in time": calibration.QUADRATURE_GAP * model.gap,
            "particles' motion": calibration.FINITE_CORRECTION * gathered,
            START_SAMPLES: sample_fit_error(first, particles) if stride != 2 else 0.0,
            "start's normalisation": normalizer_error,
            START_TAILS: 0.0,
            "start's width": point_start_error(first, log_z),
            "flow's range": particles.escapes,
        }
        ratios = start_ratio(first, particles.x, log_normalizer).view(shape)
        log_totals, share = (particles.log_weights + ratios).logsumexp(-1), 0.0
        lost, lost_at = particles.lost, particles.lost_at
        rest = uncovered_points(first, log_normalizer, shape, seed)
        if rest is not None and stride is None:
            biases[START_TAILS] = float(rest[1].exp().sum(1).mean())
        elif rest is not None and stride is not None and rest[1].max() > -1e20:
            clones = Particles(
                Cloning(problem.operator, first.t), rest[0], seed + 1, rest[1], stride
            )
            run_particles(self._route.clones(schedule, stride), clones)
            carried = clones.log_totals() - log_z
            log_totals = log_totals.logaddexp(carried)
            share = float((carried.logsumexp(0) - log_totals.logsumexp(0)).exp())
            biases[START_TAILS] = share * outlier_noise(problem.dynamics.start, clones)
            lost, lost_at = lost + share * clones.lost, lost_at or clones.lost_at
        biases = {name: abs(self.agreed(bias)) for name, bias in biases.items()}
        biases[NOT_FINITE] = self.count_lost(lost, lost_at)
        own = problem.reduction.gather(particles.log_weights + ratios).flatten().cpu()
        heaviest = (own.topk(_HEAVIEST).values - own.median()).clamp_max(50.0).expm1()
        seen = {"uncovered": self.agreed(share), "heaviest": heaviest}
        return problem.reduction.gather(log_totals), biases, seen
