"""Expectations in the final tilted ensemble, corrected for what the flow got wrong.

    <F> = <F>_p + Cov_p(F, W) / <W>_p

The first term comes from many quasi-random points of the flow p. In the second, W is the weight
that a guided particle gathers from its point, so its noise falls with the flow's residual.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..accuracy import calibration
from ..accuracy.effort import GROUPS
from ..measure.clouds import SteeredClones
from ..problem import Problem
from ..runtime.sampling import derive_seed, normal_points
from .histories import Histories

Function = Callable[[Tensor], Tensor]
_MOST_STEPS, _MOST_NUMBERS, _LEAST_SIZE = 20_000, 2**22, 16
# Where the least correction would overrun its time, a flow may be this much rougher and go without.
_LENIENCE = 10
# Clones have no flow to take most of their noise away, and get at least this long.
_CLONE_SECONDS = 4.0


class _Points(NamedTuple):
    """x (groups, size, dim), and log-weights (groups, size)."""

    x: Tensor
    log_weights: Tensor


class Expectations(ABC):
    """Means of any function in the final tilted ensemble.

    Of the weight, the share `_misplaced` may be misplaced, and the share `_unseen` missed.
    """

    problem: Problem
    _misplaced: float
    _unseen: float

    @abstractmethod
    def __call__(self, function: Function) -> tuple[Tensor, Tensor]:
        """The means (m,) of a function from x (n, dim) to (n, m), and their errors."""

    def _pooled(self, rows: Tensor, spread: Tensor, *biases: Tensor) -> tuple[Tensor, Tensor]:
        mean, noise = rows.mean(0), rows.std(0) / len(rows) ** 0.5
        # What no point saw is taken to be of size one.
        unseen = (spread <= 1e-12 * mean.abs()).to(mean) * self._unseen
        more = self._misplaced * spread, calibration.rounding(self.problem.dtype) * mean, unseen
        return mean, torch.stack([noise, *biases, *more]).norm(dim=0)

    def _group_means(self, function: Function, points: _Points) -> tuple[Tensor, Tensor]:
        """Rows (groups, m) whose mean is the pooled weighted mean; and the function's spread."""
        rows = []
        for x, log_weights in zip(*points, strict=True):
            # A particle that lost all weight may be anywhere.
            alive = log_weights > log_weights.max() - 200
            values = function(self.problem.observed(x[alive]).double())
            weights = log_weights[alive].softmax(0)
            mean = weights @ values
            rows.append(torch.stack([mean, weights @ (values - mean) ** 2]))
        gather = self.problem.reduction.gather
        means, variances = gather(torch.stack(rows)).unbind(1)
        shares = gather(points.log_weights.logsumexp(1)).softmax(0)
        pooled = shares @ means
        linearised = pooled + len(shares) * shares[:, None] * (means - pooled)
        return linearised, (shares @ variances).sqrt()


class FlowExpectations(Expectations):
    """A flow's own means, corrected by guided particles.

    A flow whose relative error is below `enough` is not corrected, and has that error.
    """

    @torch.no_grad()
    def __init__(self, histories: Histories, seconds: float, enough: float) -> None:
        self.problem, self._histories = histories.problem, histories
        guide, effort = histories.proposal.guide, histories.proposal.effort
        seed, flow = self.problem.seed("expectations"), guide.flow
        each = effort.particle_seconds * (1 if flow.normalized else 100)
        room = min(_MOST_NUMBERS / flow.dim, seconds / 2 / each) / GROUPS
        self._direct = self._cloud(2 ** int(math.log2(min(4096, max(32, room)))), seed, quasi=True)
        self._unseen = 1 / (GROUPS * self._direct.x.shape[1])
        self._twins, self._misplaced = list[_Points](), 1.0
        if not histories.can_run:
            return
        self._misplaced, steps = min(1.0, histories.residual), histories.steps(0)
        start = self.problem.dynamics.start
        enough *= _LENIENCE if effort.seconds(1.5 * steps, _LEAST_SIZE) > 4 * seconds else 1
        begins_exactly = start.normal is not None and not (start.points or flow.boundaries)
        if steps > _MOST_STEPS or (
            self._misplaced < enough and (begins_exactly or histories.is_steady)
        ):
            return
        size = int(min(1024, max(_LEAST_SIZE, effort.size_within(seconds / 2, 1.5 * steps))))
        x, own = self._cloud(size, seed + 1, quasi=False)
        # Of mean one over all groups. Within each, that would bias a mean by 1 / size.
        self._ancestors = _Points(x, own - own.logsumexp((0, 1)) + math.log(own.numel()))
        self._twins = [self._weighed(seed, stride) for stride in (1, 2)]
        totals = torch.cat([twin.log_weights.logsumexp(1) for twin in self._twins])
        if not self.problem.reduction.gather(totals).isfinite().all():
            self._twins, self._misplaced = [], 1.0

    def _cloud(self, size: int, seed: int, quasi: bool) -> _Points:
        guide, groups = self._histories.proposal.guide, self._histories.proposal.effort.groups
        flow, theta = guide.flow, guide.theta
        draws = [
            normal_points(size, flow.dim, derive_seed(seed, group), quasi=quasi).to(theta)
            for group in range(groups)
        ]
        if not flow.normalized:
            # Each group descends from its own walkers, so that its scatter shows theirs.
            z = torch.cat(draws)
            x = flow.draw(theta, z[z[:, 0].argsort()]).unflatten(0, (groups, size))
            return _Points(x, x.new_zeros(groups, size, dtype=torch.float64))
        placed = [flow.place(theta, z, flow.widest_temperature**0.5) for z in draws]
        x, log_weights = (torch.stack(part) for part in zip(*placed, strict=True))
        return _Points(x, log_weights.double())

    def _weighed(self, seed: int, stride: int) -> _Points:
        histories, (x, own) = self._histories, self._ancestors
        batch = histories.run(histories.proposal.guide.starting_at(x, seed, stride), seed, 0, 2)
        # The ancestors' own weights stay out of the run, where they would cause resampling.
        shares = own.flatten()[batch.ancestors]
        has_boundaries = bool(histories.proposal.guide.flow.boundaries)
        unseen = calibration.BOUNDARY_RESIDUAL if has_boundaries else calibration.RESIDUAL_TAIL
        self._misplaced = min(1.0, math.hypot(batch.misplaced, unseen * histories.residual))
        log_weights = batch.log_weights + shares.where(batch.ancestors >= 0, 0.0)
        return _Points(batch.x[:, :, -1], log_weights)

    def __call__(self, function: Function) -> tuple[Tensor, Tensor]:
        direct, spread = self._group_means(function, self._direct)
        if not self._twins:
            return self._pooled(direct, spread)
        base = self._group_means(function, self._ancestors)[0]
        fine, coarse = (self._group_means(function, twin)[0] - base for twin in self._twins)
        gap = calibration.STEP_GAP_VARYING_DIFFUSION * (fine - coarse).mean(0)
        early = calibration.EXPECTATION_CORRECTION * fine.mean(0)
        return self._pooled(direct + (4 * fine - coarse) / 3, spread, gap, early)


class CloneExpectations(Expectations):
    """From fresh clones at the end, with twins whose steps are twice as long."""

    @torch.no_grad()
    def __init__(self, histories: Histories, clones: SteeredClones, seconds: float) -> None:
        self.problem, effort = histories.problem, histories.proposal.effort
        room = _MOST_NUMBERS / self.problem.domain.dim / GROUPS
        size = min(room, effort.size_within(seconds, 2 * histories.steps(0)))
        shape, seed = (effort.groups, int(max(2 * _LEAST_SIZE, size))), self.problem.seed("expect")
        laps = sum(histories.laps()[:2])
        twins = [clones.at_the_end(shape, seed, stride, laps) for stride in (1, 2)]
        self._twins = [_Points(one.x.unflatten(0, shape), one.log_weights) for one in twins]
        totals, lost = self.problem.reduction.gather(twins[0].log_totals()), twins[0].lost
        # The pooled mean of so few effective groups is itself biased, by a share of the spread.
        pooling = float(totals.softmax(0).square().sum()) - 1 / len(totals)
        self._misplaced = self.problem.reduction.mean(lost, self.problem.device) + pooling
        self._unseen = 1 / (GROUPS * shape[1])

    def __call__(self, function: Function) -> tuple[Tensor, Tensor]:
        (fine, spread), (coarse, _) = (self._group_means(function, twin) for twin in self._twins)
        gap = calibration.STEP_GAP_VARYING_DIFFUSION * (fine - coarse).mean(0)
        return self._pooled((4 * fine - coarse) / 3, spread, gap)


def expectations_of(histories: Histories, seconds: float, enough: float = 0.0) -> Expectations:
    """They draw their points once, in about `seconds` nominal seconds, and serve any function."""
    if isinstance(histories.proposal, SteeredClones):
        return CloneExpectations(histories, histories.proposal, max(seconds, _CLONE_SECONDS))
    return FlowExpectations(histories, seconds, enough)


def corrected_moments(expectations: Expectations) -> dict[str, list[float] | float]:
    """The moments that a result reports, each with its error."""
    domain = expectations.problem.domain
    mean, mean_error = expectations(lambda x: x)
    trace, trace_error = expectations(lambda x: (x - mean).square().sum(1, keepdim=True))
    moments: dict[str, list[float] | float] = {
        "mean": mean.tolist(),
        "mean_error": mean_error.tolist(),
        "cov_trace": float(trace),
        "cov_trace_error": float(trace_error + mean_error.square().sum()),
    }
    if domain.bounded:
        waves, errors = expectations(domain.waves)
        moments |= domain.circular_moments(waves, errors)
    return moments
