"""The correction to ln Z at a finite time: guided particles run back along the whole path."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..accuracy import calibration
from ..accuracy.effort import GROUPS
from ..accuracy.goals import scale_of
from ..particles.grid import Node, TimeGrid
from ..particles.population import Particles
from .estimator import (
    HEAVY_TAIL,
    NOT_FINITE,
    RESIDUAL_TAIL,
    START_SAMPLES,
    START_TAILS,
    STEP_BIAS,
    TWINS_COST,
    Estimator,
    Measurement,
    Round,
)
from .initial_fit import is_poorly_covered, outlier_noise, point_start_error, sample_fit_error
from .proposal import AlongPath
from .trajectory import Trajectory

_MAX_STEPS = 8000
_TINIEST, _SMALLEST, _LARGEST_FIRST, _LARGEST = 2, 16, 128, 1024
_HEAVIEST = 32


class _Redrawn(AlongPath):
    """For a system too stiff to follow: particles are drawn afresh from the flow at every time."""

    seed = 0

    def move(self, particles: Particles, nodes: Sequence[Node]) -> None:
        (node,), self.seed = nodes, self.seed + 1
        x, log_weights = (guide := self.motion(node)).weighted_samples(particles.shape, self.seed)
        particles.replace(guide, x, log_weights + particles.log_totals()[:, None], self.seed)
        self.weigh(particles, node)


class Finite(Estimator):
    """The correction to a flow's ln Z, by a fine and a coarse twin.

    Each round holds a group's size, `log_totals` (2, groups), biases, and `uncovered`. It also
    holds the `heaviest` particles' weights, as their relative excess over the median.
    """

    stored = ("halvings", "rounds", "former_size")

    def __init__(self, trajectory: Trajectory) -> None:
        # Against the noise of a poorly fitted start, the path's finer turns do not count.
        if trajectory.problem.reduction.first(is_poorly_covered(trajectory.guide(0.0))):
            trajectory = replace(trajectory, rough=True)
        super().__init__(trajectory)
        self.halvings, self.rounds, self.former_size = 0, list[dict[str, Any]](), 0
        self._path = AlongPath(trajectory)
        self._moving = self._can_move(0)
        if not self._moving:
            self._path = _Redrawn(trajectory)

    def _can_move(self, halvings: int) -> bool:
        """Whether moving particles are affordable."""
        lap, each = self._path.lap, self.effort.seconds(TWINS_COST, _TINIEST)
        most = max(min(_MAX_STEPS, self.effort.budget / each), 4 * len(lap.intervals))
        return lap.steps << halvings <= most

    @property
    def _grid(self) -> TimeGrid:
        """The fine twin's. For particles that cannot move, it has the fewest steps."""
        lap = self._path.lap
        return (
            lap.refined(self.halvings)
            if self._moving
            else replace(lap, counts=[4] * len(lap.counts))
        )

    def run(self, request: Round) -> float:
        effort, moving = self.effort, self._moving
        steps = (TWINS_COST if moving else 0.5) * self._grid.steps
        shape = effort.groups, self._group_size(request, steps)
        fine, biases, seen = self._pass(shape, request.seed, 1 if moving else 2)
        coarse = fine
        if moving:
            coarse, twins, _ = self._pass(shape, request.seed, 2)
            biases[NOT_FINITE] += twins[NOT_FINITE] / 3
        log_totals = torch.stack([fine, coarse]).cpu()
        self.rounds.append({"size": shape[1], "log_totals": log_totals, "biases": biases, **seen})
        return effort.seconds(steps, shape[1])

    def _group_size(self, request: Round, steps: float) -> int:
        effort, size = self.effort, 0.0
        excess = self._path.residual_integral / (effort.goals.aim * scale_of(self.flow_value))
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
            name: float(shares @ [entry["biases"][name] for entry in self.rounds])
            for name in self.rounds[-1]["biases"]
        }
        # Without motion, all of the residual's pull on the density stays unseen.
        unseen = self.unseen_share if moving else 1.0
        biases[RESIDUAL_TAIL] = unseen * self._path.residual_integral
        if not self.trajectory.flow.normalized:
            # Walkers never reach the far tails, so neither the fit nor that integral knows them.
            biases[HEAVY_TAIL] = self._heavy_tail()
        biases["natural ends"] = calibration.NATURAL_FLUX * self._path.leaked
        rough = calibration.rough_quadrature(self.problem.roughness, self._grid.steps)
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
        largest = torch.cat([entry["heaviest"] for entry in self.rounds]).topk(_HEAVIEST).values
        return calibration.heavy_tail(largest, GROUPS * sum(one["size"] for one in self.rounds))

    def halve_steps(self) -> bool:
        if can_halve := self._can_move(self.halvings + 1):
            self.former_size = min(_LARGEST, sum(entry["size"] for entry in self.rounds))
            self.halvings, self.rounds = self.halvings + 1, []
        return can_halve

    def _pass(
        self, shape: tuple[int, int], seed: int, stride: int
    ) -> tuple[Tensor, dict[str, float], dict[str, Any]]:
        """Each group's estimate, the biases that no twin shows, and the rest of a round."""
        problem, path, grid = self.problem, self._path, self._grid.refined(0, stride)
        if isinstance(path, _Redrawn):
            path.seed = seed
        particles = path.run(path.start(shape, seed, stride), grid)
        gathered = float(particles.log_totals().logsumexp(0)) - math.log(shape[0])
        is_twin = self._moving and stride == 2
        biases = {
            "quadrature in time": calibration.QUADRATURE_GAP * path.quadrature_gap,
            "particles' motion": calibration.FINITE_CORRECTION * gathered,
            START_SAMPLES: 0.0 if is_twin else sample_fit_error(path.first, particles),
            "start's normalisation": problem.start_normalizer[1],
            START_TAILS: 0.0,
            "start's width": point_start_error(path.first, self.flow_value),
            "flow's range": particles.escapes,
        }
        log_weights, share = particles.log_weights + path.start_ratios(particles), 0.0
        log_totals, lost, lost_at = log_weights.logsumexp(-1), particles.lost, particles.lost_at
        clones = path.uncovered(shape, seed, stride)
        if clones and not self._moving:
            biases[START_TAILS] = float(clones.log_totals().exp().mean())
        elif clones:
            path.carry(clones, grid)
            log_totals = log_totals.logaddexp(clones.log_totals())
            share = float((clones.log_totals().logsumexp(0) - log_totals.logsumexp(0)).exp())
            biases[START_TAILS] = share * outlier_noise(problem.dynamics.start, clones)
            lost, lost_at = lost + share * clones.lost, lost_at or clones.lost_at
        biases = {name: abs(self.agreed(bias)) for name, bias in biases.items()}
        biases[NOT_FINITE] = self.count_lost(lost, lost_at)
        own = problem.reduction.gather(log_weights).flatten().cpu()
        heaviest = (own.topk(_HEAVIEST).values - own.median()).clamp_max(50.0).expm1()
        seen = {"uncovered": self.agreed(share), "heaviest": heaviest}
        return problem.reduction.gather(log_totals), biases, seen
