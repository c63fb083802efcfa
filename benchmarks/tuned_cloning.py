"""How soon cloning reaches an error, at its best population and step."""

import math
import time
from dataclasses import dataclass

import numpy as np
import torch

from dpf_lightning.reference.cloning import Plan, run_populations
from dpf_lightning.systems.dynamics import Dynamics
from dpf_lightning.systems.tilt import TiltedOperator

REPEATS = 6
# A larger ratio would be an extrapolation too far to print.
FARTHEST = 100
# Below this ratio the outcome turns on the coarse step's bias, which shows in this many repeats.
CLOSEST, MOST_REPEATS = 15, 240


@dataclass(frozen=True)
class Trial:
    """One population's cost, its scatter and its mean miss, from several populations."""

    clones: int
    dt: float
    seconds: float
    scatter: float
    miss: float
    repeats: int

    @property
    def rms(self):
        return math.hypot(self.scatter, self.bias)

    @property
    def bias(self):
        """The part of the miss that the scatter cannot explain; doubt goes in cloning's favour."""
        return max(0.0, abs(self.miss) - 2 * self.scatter / math.sqrt(self.repeats))


@torch.no_grad()
def trial(answer, clones, dt, duration, repeats=REPEATS):
    operator = TiltedOperator(Dynamics(answer.build()), answer.lam)
    # Small populations run together, so that Python's overhead is not counted against cloning.
    together = REPEATS if clones * operator.dynamics.dim < 20_000 else 1
    values, start = [], time.perf_counter()
    for seed in range(repeats // together):
        times, log_z = run_populations(
            operator, answer.t_end or duration, dt, together, clones, seed
        )
        first = 0 if answer.t_end else int(np.searchsorted(times, times[-1] / 16))
        span = 1.0 if answer.t_end else times[-1] - times[first]
        values += ((log_z[-1] - log_z[first]) / span).tolist()
    seconds = (time.perf_counter() - start) / repeats
    miss = float(np.mean(values)) - answer.value
    miss = math.copysign(max(0.0, abs(miss) - answer.error), miss)
    return Trial(clones, dt, seconds, float(np.std(values, ddof=1)), miss, repeats)


def seconds_to_reach(trials, target):
    """A lower bound: the best trial whose bias is not yet seen to exceed the target, with its
    noise scaled as 1/sqrt(time). If every trial is too biased, the bias is assumed to go as well.
    """
    usable = [one for one in trials if one.bias < target]
    if usable:
        return min(one.seconds * one.scatter**2 / (target**2 - one.bias**2) for one in usable)
    return min(one.seconds * (one.rms / target) ** 2 for one in trials)


def against_cloning(case, seconds=1.0, repeats=REPEATS):
    """How many times sooner we reach our error, and a line that says so.

    Cloning tries two steps, each with a population that takes about `seconds` and a third of it.
    The best of four trials with few repeats is mostly luck, so a close race is run again with more.
    """
    answer, error, own_seconds = case
    plan = Plan.of(TiltedOperator(Dynamics(answer.build()), answer.lam), answer.t_end, 0)
    trials = []
    for dt in (4 * plan.dt, 1.5 * plan.dt):
        # So few clones only tell the cost: their scatter does not fall as the root of their number.
        clones = max(96, int(32 * seconds / trial(answer, 32, dt, plan.horizon).seconds))
        sizes = (clones // 3, clones)[: 1 if repeats == MOST_REPEATS else 2]
        trials += [trial(answer, size, dt, plan.horizon, repeats) for size in sizes]
    needed, best = seconds_to_reach(trials, error), min(trials, key=lambda one: one.rms)
    line = f"ours {error:.1e} in {own_seconds:.0f}s; cloning at best {best.rms:.1e} in "
    line += f"{best.seconds:.1f}s (miss {best.miss:.1e}, {best.clones} clones), and to match "
    if needed > FARTHEST * own_seconds:
        return needed / own_seconds, f"{line}over {FARTHEST} times our time"
    if repeats == REPEATS:
        return against_cloning(case, 2 * seconds, 4 * repeats)
    if needed < CLOSEST * own_seconds and repeats < MOST_REPEATS:
        return against_cloning(case, 1.5 * seconds, MOST_REPEATS)
    return needed / own_seconds, f"{line}{needed:.0f}s: {needed / own_seconds:.0f} times"
