"""Signs that Z is infinite, from places that no sample of the flow reaches."""

import math

import torch
from torch import Tensor

from ...guides.guide import Guide
from ...guides.trajectory import Trajectory
from ...particles.diffusing import Particles
from ...particles.plain import Cloning, FarClones, Tick
from ...runtime.sampling import random_stream
from ...smc.runner import run_particles
from .. import calibration
from ..goals import scale_of

_TAIL_POINTS, _TAIL_STEPS = 128, 60


def unchecked_divergence(trajectory: Trajectory) -> list[str]:
    """A note if the check far out cannot be made. A Gaussian would show a divergence itself."""
    guide = trajectory.steady_guide
    if (
        not guide.domain.unbounded
        or _is_invertible(guide)
        or trajectory.problem.structure.keeps_gaussians
    ):
        return []
    return ["D is singular, so no check was made that Z does not diverge far out"]


@torch.no_grad()
def evident_divergence(guide: Guide, steady: bool) -> str | None:
    """What can be told from the operator alone, before any evolution."""
    is_open = guide.domain.unbounded and _is_invertible(guide)
    # Growth as x² gives a ratio of 100, and makes Z diverge only after a finite time.
    if not is_open or _far_growth(guide) <= (3.0 if steady else 150.0):
        return None
    return (
        "Z diverges: far from the origin the tilt gains weight faster than the drift can "
        "suppress it. Try a λ of smaller size or the other sign"
    )


def divergence_warning(trajectory: Trajectory, log_z: float, error: float) -> str | None:
    guide, problem = trajectory.steady_guide, trajectory.problem
    start, steady = problem.dynamics.start, problem.settings.steady
    if not guide.domain.unbounded:
        return None
    if warning := evident_divergence(guide, steady):
        return warning
    if (
        error > calibration.LOST * scale_of(log_z)
        and _is_invertible(guide)
        and _far_growth(guide) > 3
    ):
        return (
            "Z probably diverges before t_end: far from the origin the tilt outweighs the "
            "drift. Try a shorter t_end, or a λ closer to zero"
        )
    has_tails = not steady and start.normal is None and start.log_prob is not None
    # By Markov's inequality, chance alone does this less than once in e⁵ runs.
    if has_tails and _heaviest_tail_path(trajectory) > log_z + 5:
        return (
            "Z diverges: in the tails of the start, the tilt gains weight faster than the density "
            "falls. Try a start with lighter tails, or a λ of smaller size or the other sign"
        )
    return None


def undefined_place(guide: Guide) -> list[float]:
    """The point nearest to the density at which the plugin is not finite, if there is one."""
    x = inflated(guide, guide.cloud(1024, 1, guide.flow.widest_temperature)[0], 2.0)
    fields = guide.operator.fields(x, guide.t)
    is_defined = (fields.transport.sum(1) + fields.growth(fields.transport)).isfinite()
    distances = ((x - guide.bulk[0]) / guide.bulk[1]).norm(dim=1).masked_fill(is_defined, math.inf)
    return x[distances.argmin()].tolist() if distances.min().isfinite() else []


def inflated(guide: Guide, x: Tensor, factor: Tensor | float) -> Tensor:
    """A cloud with its unbounded coordinates moved out from their mean."""
    wide, axes = x.clone(), guide.domain.unbounded
    wide[:, axes] = (x.mean(0) + factor * (x - x.mean(0)))[:, axes]
    return guide.operator.dynamics.boundaries.fold(wide)


def _is_invertible(guide: Guide) -> bool:
    return not guide.diffusion(guide.cloud(32, 1)[0]).is_singular()


def _far_growth(guide: Guide) -> float:
    """By what factor the net gain of a particle held far out rises from 1e3 to 1e4 widths.

    That gain is c minus the cost ¼ f̃·D⁻¹f̃ of holding it against the drift.
    """
    x, motion = guide.cloud(32, 1)[0], Cloning(guide.operator, guide.t)
    low, high = guide.operator.dynamics.boundaries.limits(x)
    # Between two walls nothing is far.
    is_free = (high - low).isinf()

    def net_gain(factor: float) -> Tensor:
        far = inflated(guide, x, factor).where(is_free, x)
        drift, gain = motion.drift_and_weight_rate(far, random_stream("held"))
        return gain[0] - (drift * guide.diffusion(far).solve(drift)).sum(-1) / 4

    near, far = net_gain(1e3), net_gain(1e4)
    near = near.masked_fill(net_gain(1e14) < 0, 0.0)
    return float((far / near).where(near > abs(guide.rate), 0.0).nan_to_num(0.0).max())


def _heaviest_tail_path(trajectory: Trajectory) -> float:
    """ln of the largest share of Z that one path from far out in the start accounts for."""
    problem, first, count = trajectory.problem, trajectory.guide(0.0), 32 * _TAIL_POINTS
    (centre, width), start = first.bulk, problem.dynamics.start
    x, log_weights = (part.to(centre.device) for part in start.proposal.draw(count, 1))
    distances = ((x - centre) / width).norm(dim=1).where(log_weights.isfinite(), 0.0)
    far, dt = distances.topk(_TAIL_POINTS).indices, trajectory.end / _TAIL_STEPS
    log_weights = log_weights[far, None] - math.log(count) - problem.start_normalizer[0]
    paths = Particles(Cloning(problem.operator, first.t), x[far, None], 0, log_weights)
    steps = [Tick(dt * (step + 0.5), dt) for step in range(_TAIL_STEPS)]
    run_particles(FarClones(problem.operator, steps, bulk=first.bulk), paths)
    return float(paths.log_totals().max())
