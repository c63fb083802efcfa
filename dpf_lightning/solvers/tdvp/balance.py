"""Checking a flow's growth rate against the weight that its own samples gain.

Transport conserves mass, so d ln Z/dt is the mean growth under p. Walkers that have run away from
p break this. Their rate is then so large that any residual looks small beside it.
"""

from ...accuracy.calibration import UNBALANCED
from ...accuracy.goals import scale_of
from ...flows.guide import Guide

_SAMPLES = 128


def is_unbalanced(guide: Guide, rate: float) -> bool:
    x, _ = guide.cloud(_SAMPLES, 0)
    fields = guide.operator.fields(x, guide.t)
    growth = fields.growth(fields.velocity(guide.flow.at(guide.theta, x).score)).double()
    mean, spread = float(growth.mean()), float(growth.std())
    return abs(rate - mean) > scale_of(mean) + UNBALANCED * spread
