"""Deciding when a run has reached its steady state."""

import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor
from torch.nn.functional import pad

from ...accuracy.goals import Goals, scale_of
from ...flows.backward import BackwardGuide
from ...flows.density import Density
from ...flows.path import Path, Step
from ...problem import Problem

_MIN_STEPS = 12
# A density that has not settled after this many steps circulates, or relaxes on many time scales.
WAITING_STEPS = 100
# Steps before the growth rate is averaged instead, for a driven system and for one that may settle.
STEPS_BEFORE_AVERAGING = {False: 100, True: 2000}
# In widths, over the second half of a run. Free diffusion alone widens a density by 0.35.
_TRAVEL = 0.2
# Of a run's time: where the bulk has been, without the first relaxation from its start.
_EARLIER_SHARES = np.linspace(1 / 8, 1 / 2, 7).tolist()


@dataclass
class Settling:
    """Watches the density's speed. Guided particles remove whatever motion remains at the end."""

    steps: int = 0
    peak: float = 0.0
    lowest: float = math.inf
    stalled: int = 0
    rate: float = 0.0
    trend: float = 0.0
    reversals: int = 0
    relative_error: float = 0.3

    @property
    def has_tried_newton(self) -> bool:
        return self.steps > 1.4 * WAITING_STEPS

    def is_stationary(self, step: Step, goals: Goals, flow: Density) -> bool:
        self.steps, self.peak = self.steps + 1, max(self.peak, step.speed)
        falling = step.speed < 0.9 * self.lowest or step.speed == self.peak
        self.lowest, self.stalled = (step.speed, 0) if falling else (self.lowest, self.stalled + 1)
        trend = step.rate - self.rate
        self.reversals = 0 if falling else self.reversals + (trend * self.trend <= 0)
        self.rate, self.trend = step.rate, trend
        # Long steps can feed an oscillation as fast as the dynamics damps it.
        if self.stalled % 20 == 19 and self.reversals >= 2:
            self.relative_error, self.reversals = max(0.03, 0.7 * self.relative_error), 0
        # Where p diverges the residual is huge at any speed, so Newton's steps get their turn.
        if self.steps < _MIN_STEPS + WAITING_STEPS * flow.boundaries.diverge:
            return False
        # A shape creeps for ever in its tails, at a speed that its residual bounds.
        # Walkers jitter it too, and keep steps short, so it may stall for longer on its way.
        has_stalled = self.stalled >= (2 if flow.normalized and not flow.boundaries else 16)
        # A speed well above the residual is no creep, unless Newton has not removed it either.
        has_tried = self.stalled >= 40 and (self.has_tried_newton or not flow.normalized)
        creep = 10.0 if has_tried else 2.0 if has_stalled else 0.03 if flow.boundaries else 0.3
        if step.speed <= (0.01 if flow.has_exact_fisher else creep) * (step.residual or 0.0):
            return True
        # A tolerance on the SCGF depends on the unit of time; the second test does not.
        slow = step.speed <= goals.tolerance / 20 * scale_of(step.rate)
        return slow and (step.speed <= 1e-3 * self.peak or step.speed * step.dt <= 1e-9)


def is_travelling(problem: Problem, flow: Density, path: Path) -> bool:
    """Whether the bulk itself still moves or spreads. Its speed falls even if it never rests.

    It must break new ground: a flow that swings to and fro gains nothing by going on.
    """
    axes, times = problem.domain.unbounded, path.times
    if not (axes and flow.normalized):
        return False

    def bulk(share: float) -> tuple[Tensor, Tensor]:
        # At a node, since a spline through a steady run's uneven steps may swing wildly.
        t = times[bisect_right(times, share * times[-1]) - 1]
        theta = problem.like(path.theta_at(t, ()))
        return BackwardGuide(flow, problem.operator, t, theta).bulk

    centre, width = bulk(1.0)
    earlier = map(bulk, _EARLIER_SHARES)
    changes = torch.stack(
        [torch.stack([(centre - c) / width, (width / w).log()]) for c, w in earlier]
    )
    beyond_all = changes.amin(0).maximum(-changes.amax(0))
    return bool(beyond_all[:, axes].max() > _TRAVEL)


def cycle_growth(path: Path, cycle: float) -> tuple[float, Tensor] | None:
    """If a path has just ended a cycle: its mean growth rate, and the change of θ over it."""
    t = path.times[-1]
    first = bisect_left(path.times, t - cycle * (1 + 1e-9))
    if (
        abs(math.remainder(t, cycle)) > 1e-9 * cycle
        or abs(t - path.times[first] - cycle) > 1e-9 * cycle
    ):
        return None
    now, before = path.thetas[-1], path.thetas[first]
    return (path.log_z[-1] - path.log_z[first]) / cycle, now - pad(
        before, (0, len(now) - len(before))
    )


@dataclass
class Closing:
    """Waits until a cycle nearly closes, or closes no better. Guided particles bridge the rest."""

    gap: float = math.inf

    def has_closed(self, gap: float, allowed: float, noise: float) -> bool:
        """`gap` is in the Fisher norm, and the steps alone may leave one as large as `noise`."""
        before, self.gap = self.gap, gap
        return gap <= allowed or 0.9 * before < gap < noise


def averaged_rate(times: list[float], log_z: list[float]) -> tuple[float, float]:
    """The growth rate in a run's second half; its error is the change from the quarter before."""
    if len(times) < 4:
        rate = log_z[-1] / times[-1] if times[-1] else 0.0
        return rate, scale_of(rate)
    slope = CubicSpline(times, log_z).derivative()
    phase = np.linspace(0, 1, 4097)
    # A smooth window removes the oscillation under periodic driving much sooner than a sharp one.
    window = np.sin(np.pi * phase) ** 4
    late, early = (
        float(np.average(slope(end * (1 + phase) / 2), weights=window))
        for end in (times[-1], times[-1] / 2)
    )
    return late, abs(late - early)


@dataclass
class Averaging:
    """For densities that never stop moving: waits until the averaged rate holds still, twice."""

    next_time: float = 0.0
    agreements: int = 0

    def has_settled(self, times: list[float], log_z: list[float], goals: Goals) -> bool:
        if times[-1] < self.next_time:
            return False
        self.next_time = 1.25 * times[-1]
        rate, error = averaged_rate(times, log_z)
        agrees = error <= goals.tolerance / 5 * scale_of(rate)
        self.agreements = self.agreements + 1 if agrees else 0
        return self.agreements >= 2
