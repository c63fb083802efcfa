"""The answer from clones that a learned left function steers, or from plain ones if they won.

Three populations follow the same noise with single, double and fourfold steps. The first two
extrapolate to a step of zero, and the last shows what that leaves. Independent groups measure the
noise, and in a steady state the population's bias too: a group's ln Z lags by half of its variance.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ..accuracy import calibration
from ..accuracy.effort import GROUPS, CloneEffort, Effort
from ..accuracy.goals import scale_of
from ..control.candidate import SIZE, Candidate
from ..control.laps import Laps
from ..model.starts.tempering import MIN_POPULATION
from ..particles.engine import advance
from ..particles.grid import TimeGrid
from ..particles.heun import STRIDES
from ..particles.population import Particles, gathered, load_shares
from ..reference.cloning import GAPS_AT_A_WEAK_END
from ..runtime.resampling import effective_fraction
from .clouds import CloneTrajectory, rate_jumps
from .estimator import (
    ESCAPES,
    NOT_FINITE,
    POPULATION_BIAS,
    SLOW_MIXING,
    START_SAMPLES,
    STEP_BIAS,
    Estimator,
    Measurement,
    Round,
)
from .trajectory import Trajectory

_MOST_NUMBERS, _MOST_STEPS = 2**22, 100_000
# A steady measurement has at least this many laps and steps, and its first share is discarded.
_LEAST_LAPS, _LEAST_STEPS, _DISCARDED = 10, 2000, 0.2
_BLOCKS, _GROWTH = 4, 5.0
# Groups must be large so as not to lag. If a first measurement would then take more than so many
# nominal seconds they are fewer, by up to this factor. Their blocks still give 32 samples.
_LONG_SECONDS, _MOST_THINNING = 20.0, 4
# The clones of a step take at least this many times its overhead, and in a long run that many.
_OVERHEADS, _LONG_OVERHEADS = 1.0, 6.0
# A step's bias of so many safe errors would outlast one halving.
_FAR_TOO_LONG = 12.0
# Of all strides, in laps of the finest; and in those of the longest.
_STRIDES_COST = sum(1 / stride for stride in STRIDES)
_ALONE_SAVING = _STRIDES_COST * STRIDES[-1]
# Of the variance of a group's ln Z. Beyond it, more clones of every stride are needed.
_EVEN_GROUPS = 0.05
# Beyond this variance of its ln Z, a few clones rule a group, and many small ones make up for no
# large one. To keep below it, a round may take this many times as long as usual.
_UNRULED, _LONGEST_ROUNDS = 0.3, 6
# Between two chances to resample: the variance that a log-weight may gain, and the longest steps.
_LEG_VARIANCE, _MOST_SPACING = 0.1, 8


def measuring_laps(best: Candidate, halvings: int = 0) -> tuple[Laps, TimeGrid]:
    """The more even the weights, the further clones go between two chances to resample."""
    course, grid = best.course, best.steering.fine_grid().refined(halvings)
    variance = best.trial.variance * (course.duration if course.repeats else 1.0)
    each = max(variance * STRIDES[-1] / grid.steps, _LEG_VARIANCE / _MOST_SPACING)
    return Laps(best.steering, gap=max(1, int(_LEG_VARIANCE / each))), grid


class _Clones(Estimator):
    """What the measurements by steered clones share: three step sizes on one noise."""

    is_guided, most_halvings = False, 6

    @classmethod
    def suits(cls, trajectory: Trajectory) -> bool:
        return isinstance(trajectory, CloneTrajectory)

    @staticmethod
    def effort_for(trajectory: Trajectory) -> Effort:
        steering = cast(CloneTrajectory, trajectory).best.steering
        return CloneEffort.of_clones(trajectory.problem, steering.seconds)

    def __init__(self, trajectory: Trajectory) -> None:
        super().__init__(trajectory)
        self.best, self.halvings = cast(CloneTrajectory, trajectory).best, 0
        self._safe = self.effort.goals.safe * scale_of(self.flow_value)

    def _lap(self, clones: Particles) -> Particles:
        model, grid = measuring_laps(self.best, self.halvings)
        return advance(clones, model, grid.refined(0, clones.stride))

    @property
    def _steps(self) -> int:
        """In a lap of all three."""
        return round(_STRIDES_COST * (self.best.steering.fine_grid().steps << self.halvings))

    @property
    def _even_size(self) -> float:
        """That of a group whose clones take as long as a step's overhead."""
        return self.effort.size_within(self.effort.overhead, 1)

    def _bounded(self, size: float, thinning: int = 1) -> int:
        """A smaller group would not repay a step's overhead, and a larger one would not fit."""
        most = thinning * _MOST_NUMBERS / (self.effort.groups * self.problem.domain.dim)
        return int(max(SIZE, min(max(size, _OVERHEADS * self._even_size), most)))

    def halve_steps(self) -> bool:
        """Not for a bias that may be only the noise of its own measurement."""
        found = self.problem.reduction.first(self.measurement())
        is_real = found is not None and found.biases[STEP_BIAS] > self.chance_bias(found)
        if can_halve := is_real and self._steps < _MOST_STEPS:
            assert found is not None
            self.halvings += 1 + (found.biases[STEP_BIAS] > _FAR_TOO_LONG * self._safe)
            self._begin()
        return can_halve

    def _begin(self) -> None:
        raise NotImplementedError

    def _round(self, request: Round) -> float:
        raise NotImplementedError

    def run(self, request: Round) -> float:
        """Nothing counts that a kernel has measured, once it is seen to differ from torch."""
        seconds, steering = self._round(request), self.best.steering
        if steering.kernel_seconds and self.agreed(steering.has_faulty_kernel):
            self.best.steering = replace(steering, kernel_seconds=None)
            self.effort = self.effort_for(self.trajectory)
            self._begin()
        return seconds

    @cached_property
    def _gap_ratio(self) -> float:
        """By which doubling the step multiplies its error. An indicator has the order 3/2."""
        ends = np.linspace(0, self.trajectory.end, 5)[-1 if self.of_scgf else 1 :].tolist()
        has_jump = not self._is_first_order and any(
            map(rate_jumps, map(self.trajectory.guide, ends))
        )
        return 2**1.5 if self.problem.reduction.first(has_jump) else 4.0

    @property
    def _mix(self) -> tuple[float, float, float]:
        """Richardson's extrapolation, by strides."""
        return self._gap_ratio / (self._gap_ratio - 1), -1 / (self._gap_ratio - 1), 0.0

    @property
    def _is_first_order(self) -> bool:
        dynamics = self.problem.own_dynamics
        return dynamics.diffusion_field is not None or dynamics.has_walls_or_jumps

    def chance_bias(self, found: Measurement) -> float:
        """Three standard errors of `_step_bias`."""
        return found.noise * (2.2 if self._is_first_order else 1.4)

    def _step_bias(self, values: Tensor) -> float:
        """From the values at each stride."""
        steps = self._steps / _STRIDES_COST
        rough = calibration.rough_quadrature(self.problem.roughness, steps)
        return math.hypot(self._left_by_extrapolation(*values.diff().tolist()), rough)

    def _left_by_extrapolation(self, gap: float, wider: float) -> float:
        if self.problem.own_dynamics.boundaries.diverge:
            return GAPS_AT_A_WEAK_END * max(abs(gap), abs(wider) / 2)
        if self._is_first_order:
            return calibration.STEP_GAP_VARYING_DIFFUSION * max(abs(gap), abs(wider) / 2)
        return calibration.extrapolation_error(gap, wider, self._gap_ratio)


class ClonesLogZ(_Clones):
    """ln Z by steered clones.

    `totals` (3, groups) is ln of each group's weight in all rounds, which had `count` clones. Where
    the strides stay close, their differences need few clones. Most rounds then take the longest
    stride alone, as in multilevel Monte Carlo: `alone` holds their totals and their count.
    `variance` is what one clone gave ln Z in the last round.
    """

    stored = ("halvings", "totals", "count", "lost", "alone", "variance")

    def __init__(self, trajectory: Trajectory) -> None:
        super().__init__(trajectory)
        self.variance = self.best.trial.variance
        self._begin()

    def _begin(self) -> None:
        self.totals: Tensor | None = None
        self.alone: tuple[Tensor, int] | None = None
        self.count, self.lost = 0, 0.0

    @property
    def _all_count(self) -> int:
        return self.count + (self.alone[1] if self.alone else 0)

    def _round(self, request: Round) -> float:
        is_alone = self.problem.reduction.first(self._needs_the_longest_alone())
        strides = STRIDES[-1:] if is_alone else STRIDES
        steps = self._steps * sum(1 / one for one in strides) / _STRIDES_COST
        wanted = request.shortfall * (self._all_count if is_alone else self.count)
        wanted = wanted or self.best.trial.variance / self._safe**2 / GROUPS
        usual = self.effort.size_within(request.seconds, steps)
        unruled = min(self.variance / _UNRULED, _LONGEST_ROUNDS * usual)
        size = self._bounded(min(wanted, max(usual, unruled)))
        rows, lost = [], 0.0
        for stride in strides:
            clones = self._lap(self.best.clones(request.seed, stride, size))
            rows.append(self.problem.reduction.gather(clones.log_totals()).cpu() + math.log(size))
            share = 1.0 if is_alone else abs(self._mix[STRIDES.index(stride)])
            lost += self.count_lost(clones.lost, clones.lost_at) * share
        totals, self.lost = torch.stack(rows).nan_to_num(1e30, 1e30, -1e30), self.lost + size * lost
        self.variance = size * float(totals[0].var())
        if not is_alone:
            self.totals = totals if self.totals is None else self.totals.logaddexp(totals)
            self.count += size
        elif self.alone is None:
            self.alone = totals[0], size
        else:
            self.alone = self.alone[0].logaddexp(totals[0]), self.alone[1] + size
        return self.effort.seconds(steps, size)

    def _needs_the_longest_alone(self) -> bool:
        """Each level's count should go as the root of its variance over its cost."""
        if self.totals is None:
            return False
        offsets = self.totals.log_softmax(1)
        mixed = offsets.new_tensor(self._mix) @ offsets
        gap, own = float((mixed - offsets[-1]).var()), float(offsets[-1].var())
        is_close = gap < float(mixed.var()) / 2 and own < _EVEN_GROUPS
        return is_close and gap * self._all_count**2 < own * self.count**2 * _ALONE_SAVING

    def chance_bias(self, found: Measurement) -> float:
        """One heavy group of the longest stride would pass for a bias, and is not in the noise."""
        assert self.totals is not None
        gaps = self.totals.softmax(1).diff(dim=0).std(1) * self.totals.shape[1] ** 0.5
        return max(super().chance_bias(found), 3 * self._left_by_extrapolation(0.0, float(gaps[1])))

    def _pooled(self, totals: Tensor) -> Measurement:
        centre = float(totals[0].logsumexp(0)) - math.log(totals.shape[1])
        found = self.extrapolated(totals[:2] - centre, self._gap_ratio)
        found = replace(found, value=found.value + centre - math.log(self.count))
        if self.alone is None:
            return found
        longest = torch.stack([totals[-1].logaddexp(self.alone[0]), totals[-1]])
        change = -float(longest.logsumexp(1).diff()) - math.log(self._all_count / self.count)
        shares = totals.new_tensor([*self._mix, 1, -1]) @ torch.cat([totals, longest]).softmax(1)
        return replace(
            found, value=found.value + change, noise=float(shares.std()) * len(shares) ** 0.5
        )

    def measurement(self) -> Measurement | None:
        if self.totals is None:
            return None
        found, start = self._pooled(self.totals), self.problem.own_dynamics.start
        step_bias = self._step_bias(self.totals.logsumexp(1))
        biases = found.biases | {STEP_BIAS: step_bias, NOT_FINITE: self.lost / self._all_count}
        if self.best.course.source.is_weighed:
            biases["start's normalisation"] = self.problem.start_normalizer[1]
        elif start.samples is not None or not start.normalized:
            biases[START_SAMPLES] = self._start_noise()
        value = found.value - self.flow_value
        return Measurement(value, found.noise, biases, GROUPS * self._all_count)

    def _start_noise(self) -> float:
        """The start is known from so many points only, which differ in weight as clones do."""
        start, steering = self.problem.own_dynamics.start, self.best.steering
        count = MIN_POPULATION if start.samples is None else len(start.samples)
        log_left = steering.log_left(start.draw(1024, 0).to(steering.like), steering.first_time)
        variance = 1 / float(effective_fraction(log_left)) - 1 + self.best.trial.variance
        return math.sqrt(variance / count)


class ClonesSCGF(_Clones):
    """ψ by steered clones.

    `growths` holds what each group of each twin gained in each lap, and `levels` the drift of u. A
    level is the number of laps so far, and for each group <u> - Var(u) / 2.
    """

    of_scgf, stored = True, ("halvings", "growths", "levels", "lost", "remembered")
    twins: list[Particles]

    def __init__(self, trajectory: Trajectory) -> None:
        super().__init__(trajectory)
        self._begin()

    @property
    def _least_laps(self) -> int:
        return max(_LEAST_LAPS, math.ceil(_LEAST_STEPS / self._steps))

    def _first_size(self) -> int:
        """The trial's guess at what a tolerable lag needs, if the budget can afford to be wrong."""
        lap = self.best.course.duration
        wanted = calibration.lagless_size(self.best.trial.variance, lap, self._safe)
        return self._affordable(wanted, self.effort.budget / 2)

    def _affordable(self, size: float, seconds: float) -> int:
        most = _MOST_THINNING * self.effort.size_within(seconds, self._steps * self._least_laps)
        return self._bounded(min(size, most), _MOST_THINNING)

    def _groups(self, size: int) -> int:
        """This rank's."""
        usual, thinning = self.effort.size_within(_LONG_SECONDS, self._steps * self._least_laps), 1
        while thinning < _MOST_THINNING and size > thinning * max(usual, 2 * self._even_size):
            thinning *= 2
        return math.ceil(self.effort.groups / thinning)

    @property
    def _load(self) -> float:
        """The size at which the usual number of groups would hold as many clones."""
        return len(self.twins[0].x) / self.effort.groups

    def _begin(self, size: int | None = None) -> None:
        size = size or (self.twins[0].shape[1] if self.halvings else self._first_size())
        seed, groups = self.problem.seed("clones"), self._groups(size)
        self.twins = [self.best.clones(seed, stride, size, groups=groups) for stride in STRIDES]
        self.growths, self.levels = list[Tensor](), list[tuple[int, Tensor]]()
        self.lost, self.remembered = 0.0, 0.0

    def _round(self, request: Round) -> float:
        self._enlarge_if_needed(request)
        size, gather = self._load, self.problem.reduction.gather
        laps = max(1, int(request.seconds / self.effort.seconds(self._steps, size)))
        # The drift of u needs two rounds.
        laps, rows = min(laps, max(self._least_laps // 2, len(self.growths))), []
        for twin in self.twins:
            twin.reseed(request.seed)
            twin.evaluate(self.best.steering.motion(self.best.steering.first_time))
            twin.lost, gains = 0.0, []
            for _ in range(laps):
                twin.log_weights = twin.log_weights.log_softmax(-1)
                gains.append(self._lap(twin).log_totals())
            rows.append(gather(torch.stack(gains, 1)).T.cpu().nan_to_num(1e30, 1e30, -1e30))
            lost = self.count_lost(twin.lost, twin.lost_at)
            self.lost += lost * abs(self._mix[STRIDES.index(twin.stride)])
        self.growths += torch.stack(rows, 1).unbind(0)
        self.levels.append((len(self.growths), gather(self._level()).cpu()))
        finest = self.twins[0]
        correlation = self.agreed(finest.correlation(self._energy))
        spread = self.agreed(float(finest.weight_rate.flatten()[finest.evened_rows()].std()))
        correlation *= correlation > calibration.FORGOTTEN
        self.remembered = spread * max(correlation, self._transient)
        return self.effort.seconds(laps * self._steps, size)

    @property
    def _transient(self) -> float:
        """Of E's spread. Clones that were put into a stiff well have yet to settle around it."""
        course, steering, twin = self.best.course, self.best.steering, self.twins[0]
        if not (course.least_rate and (lines := self.problem.domain.unbounded)):
            return 0.0
        x = twin.x[twin.evened_rows()]
        noise = steering.motion(steering.first_time).diffusion(x).diagonal.reshape(-1, x.shape[1])
        slowest = self.agreed(float((x.var(0) / noise.mean(0))[lines].nan_to_num(0, 0).max()))
        laps = min(slowest / course.duration, _LEAST_LAPS)
        return calibration.transient_share(laps / len(self.growths), _DISCARDED)

    def _energy(self, x: Tensor) -> Tensor:
        return self.best.steering.holding(x[None], 0).weight_rate.T

    def _level(self) -> Tensor:
        twin, steering = self.twins[0], self.best.steering
        u = steering.log_left(twin.x, steering.first_time).view(twin.shape)
        return (twin.log_weights.softmax(-1) * (u - (u - twin.mean(u)) ** 2 / 2)).sum(-1)

    def _enlarge_if_needed(self, request: Round) -> None:
        """Small groups lag, and waste a long run on overhead. What was measured so far is lost."""
        found, size = self.problem.reduction.first(self.measurement()), self.twins[0].shape[1]
        if found is None or request.remaining < self.effort.budget * 2 / 3:
            return
        lag = found.biases[POPULATION_BIAS]
        spent = self.effort.seconds(len(self.growths) * self._steps, self._load)
        # The noise that the whole budget would leave.
        aim = max(self._safe, found.noise * (spent / request.remaining) ** 0.5)
        # A lag is measured no better than the answer is. That alone must not cost a long run.
        allowed = 1.2 * max(aim, found.noise) if spent > _LONG_SECONDS / 2 else aim / 1.2
        wanted = size * min(_GROWTH, 2.5 * lag / aim) * (lag > allowed)
        if (shortfall := (found.noise / self._safe) ** 2) > _GROWTH:
            work = shortfall * self._load * len(self.growths)
            wanted = max(
                wanted, min(work / self._least_laps / 3, _LONG_OVERHEADS * self._even_size)
            )
        if (larger := self._affordable(wanted, request.remaining / 3)) > 1.5 * size:
            self._begin(larger)

    def measurement(self) -> Measurement | None:
        if len(self.growths) < self._least_laps:
            return None
        count = int((1 - _DISCARDED) * len(self.growths)) // _BLOCKS * _BLOCKS
        laps, duration = torch.stack(self.growths[-count:]), count * self.best.course.duration
        blocks = laps.unflatten(0, (_BLOCKS, -1)).sum(1)
        totals, groups = blocks.sum(0), laps.shape[-1]
        lags = blocks.var(-1).sum(0) / 2
        values, mix = (totals.mean(-1) + lags) / duration, laps.new_tensor(self._mix)
        # Blocks give the variance more precisely, unless they are shorter than the memory.
        variance = max(float((mix @ blocks).var(-1).sum()), float((mix @ totals).var()))
        noise = math.sqrt(variance / groups) / duration
        early, late = blocks[:, 0].mean(-1).view(2, -1).sum(1) * 2 / duration
        biases = {
            STEP_BIAS: self._step_bias(values),
            POPULATION_BIAS: calibration.lag_share(float(laps[:, 0].var(-1).mean()))
            * float(lags[0] / duration),
            SLOW_MIXING: self._unsettled(max(0.0, abs(float(late - early)) - 4 * noise)),
            NOT_FINITE: self.lost / len(self.growths) / self.best.course.duration,
        }
        clones = groups * self.twins[0].shape[1]
        biases[ESCAPES] = self.trajectory.may_leak * calibration.unmet_escapes(clones, duration)
        return Measurement(float(mix @ values) - self.flow_value, noise, biases, clones * count)

    def _unsettled(self, trend: float) -> float:
        """A trend, a drift of u, and a part of E that the clones have not forgotten all show it."""
        (first, before), (last, after) = self.levels[len(self.levels) // 5], self.levels[-1]
        change, duration = after - before, max(1, last - first) * self.best.course.duration
        drift = float(change.mean().abs() - 3 * change.std() / len(change) ** 0.5) / duration
        return math.hypot(trend, max(0.0, drift), self.remembered)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"twins": gathered(self.twins, self.problem.reduction)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        load_shares(self.twins, state["twins"], self.problem.reduction)
