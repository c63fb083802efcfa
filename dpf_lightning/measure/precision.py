"""Guided particles in single precision, at half the cost, where its rounding cannot show."""

import torch

from ..accuracy import calibration
from ..accuracy.goals import Goals, scale_of
from ..errors import PluginError
from ..runtime.sampling import random_stream
from .trajectory import Trajectory

# Rounding must lie this many times below the aim, and below the flow's final residual.
_CLEARANCE = 10


def cheapest_precision(trajectory: Trajectory) -> Trajectory:
    """The trajectory in float32 if residuals there agree with its own, and else as it is."""
    problem, rounding = trajectory.problem, calibration.rounding(torch.float32)
    # A fitted start may have tails beyond the range of float32.
    if problem.dtype == torch.float32 or problem.dynamics.start.normal is None:
        return trajectory
    if trajectory.flow.boundaries or problem.dynamics.start.points:
        return trajectory
    if Goals(problem.settings.tolerance, trajectory.flow.dim).aim < _CLEARANCE * rounding:
        return trajectory
    single, end = trajectory.in_single_precision(), trajectory.end
    scale = scale_of(trajectory.path.log_z[-1]) / end
    allowed = rounding * (scale_of(trajectory.rate) if problem.settings.steady else scale)
    gap = 0.0
    for t in (end / 2, end):
        guides = trajectory.guide(t), single.guide(t)
        x = guides[0].cloud(32, 0)[0]
        try:
            exact, rounded = (
                guide.drift_and_weight_rate(x.to(guide.theta), random_stream("precision"))[1][0]
                for guide in guides
            )
        except PluginError:
            return trajectory
        gap = max(gap, float((rounded - exact).nan_to_num(torch.inf).abs().mean()))
    serves = float(exact.std()) > _CLEARANCE * allowed and gap < allowed
    return single if problem.reduction.mean(float(serves), problem.device) == 1 else trajectory
