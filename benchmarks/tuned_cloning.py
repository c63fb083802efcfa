"""How soon cloning reaches an error, at its best population and step."""

import math
import time
from dataclasses import astuple, dataclass

import numpy as np
import torch

from dpf_lightning.model.dynamics import Dynamics
from dpf_lightning.model.tilt import TiltedOperator
from dpf_lightning.reference.cloning import CloningRun, run_populations

from .suite import rms, small, table

REPEATS = 6
# The aim is to be this many times sooner. Below `CLOSE`, cloning is given more trials.
SOONER, CLOSE = 10, 30
# A trial, with all its repeats, is extrapolated to no more than this many times its duration.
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
        times, log_z, _ = run_populations(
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


def against_cloning(answer, error, own_seconds, seconds=None, repeats=REPEATS):
    """How many times sooner we reach our error. If cloning `fails`, that is a lower bound.

    Cloning tries two steps, each with a population that takes about `seconds` and a third of it.
    The best of four trials with few repeats is mostly luck, so a close race is run again with more.
    """
    seconds = seconds or max(2.0, own_seconds / 20)
    plan = CloningRun.of(TiltedOperator(Dynamics(answer.build()), answer.lam), answer.t_end, 0)
    trials = []
    for dt in (4 * plan.dt, 1.5 * plan.dt):
        # So few clones only tell the cost: their scatter does not fall as the root of their number.
        clones = max(96, int(32 * seconds / trial(answer, 32, dt, plan.horizon).seconds))
        sizes = (clones // 3, clones)[: 1 if repeats == MOST_REPEATS else 2]
        trials += [trial(answer, size, dt, plan.horizon, repeats) for size in sizes]
    needed, best = seconds_to_reach(trials, error), min(trials, key=lambda one: one.rms)
    longest = max(one.seconds * one.repeats for one in trials)
    ratio = min(needed, FARTHEST * longest) / own_seconds
    if repeats == REPEATS and (needed < CLOSE * own_seconds or ratio < SOONER):
        return against_cloning(answer, error, own_seconds, 2 * seconds, 4 * repeats)
    if needed < CLOSEST * own_seconds and repeats < MOST_REPEATS:
        return against_cloning(answer, error, own_seconds, 1.5 * seconds, MOST_REPEATS)
    return {
        "ratio": ratio,
        "fails": needed > FARTHEST * longest,
        "longest": longest,
        "best": [best.rms, best.seconds],
        "trials": [astuple(one) for one in trials],
    }


def own_error(rows, answer_error):
    """The RMS miss over the seeds, beyond the answer's own error, or the error bar if larger."""
    miss, reported = (rms([row[name] for row in rows]) for name in ("miss", "error"))
    return max(reported, math.sqrt(max(0.0, miss**2 - answer_error**2)))


def race_table(title, rows):
    """For cases that begin with a label, and end with our error and seconds."""
    cells = [
        (
            row["case"][0],
            f"{small(row['case'][-2])} in {row['case'][-1]:.0f} s",
            f"{small(row['best'][0])} in {row['best'][1]:.1f} s",
            f"{row['longest']:.0f} s",
            "fails; over " * row["fails"] + format(float(f"{row['ratio']:.2g}"), "g"),
        )
        for row in rows
    ]
    header = "Our error", "Cloning's best population", "Its longest trial", "Times sooner"
    return table((title, *header), cells)
