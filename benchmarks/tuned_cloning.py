"""How soon cloning reaches an error, at its best population and step."""

import math
import time
from dataclasses import dataclass

import numpy as np

from dpf_lightning import get_system
from dpf_lightning.reference.cloning import run_populations
from dpf_lightning.systems.dynamics import Dynamics
from dpf_lightning.systems.tilt import TiltedOperator

REPEATS = 6


@dataclass(frozen=True)
class Trial:
    """One population's cost, its scatter and its mean miss, from several populations."""

    clones: int
    dt: float
    seconds: float
    scatter: float
    miss: float

    @property
    def rms(self):
        return math.hypot(self.scatter, self.bias)

    @property
    def bias(self):
        """The part of the miss that the scatter cannot explain; doubt goes in cloning's favour."""
        return max(0.0, abs(self.miss) - 2 * self.scatter / math.sqrt(REPEATS))


def trial(answer, clones, dt, duration):
    operator = TiltedOperator(Dynamics(get_system(answer.system)), answer.lam)
    # Small populations run together, so that Python's overhead is not counted against cloning.
    together = REPEATS if clones * operator.dynamics.dim < 20_000 else 1
    values, start = [], time.perf_counter()
    for seed in range(REPEATS // together):
        times, log_z = run_populations(
            operator, answer.t_end or duration, dt, together, clones, seed
        )
        first = 0 if answer.t_end else int(np.searchsorted(times, times[-1] / 16))
        span = 1.0 if answer.t_end else times[-1] - times[first]
        values += ((log_z[-1] - log_z[first]) / span).tolist()
    seconds = (time.perf_counter() - start) / REPEATS
    miss = float(np.mean(values)) - answer.value
    miss = math.copysign(max(0.0, abs(miss) - answer.error), miss)
    return Trial(clones, dt, seconds, float(np.std(values, ddof=1)), miss)


def seconds_to_reach(trials, target):
    """A lower bound: the best trial whose bias is not yet seen to exceed the target, with its
    noise scaled as 1/sqrt(time). If every trial is too biased, the bias is assumed to go as well.
    """
    usable = [one for one in trials if one.bias < target]
    if usable:
        return min(one.seconds * one.scatter**2 / (target**2 - one.bias**2) for one in usable)
    return min(one.seconds * (one.rms / target) ** 2 for one in trials)
