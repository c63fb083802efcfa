"""Looking where the flow has no samples, for what neither it nor its particles can see."""

import math

import torch
from torch import Tensor

from ..reference.clones import Clones
from ..sampling import normal_points, random_stream
from .particles import Guide

_SCOUTS = 48
_CLONES = 16
_STEPS = 60
_ROUNDS = 5
# A region counts as unseen when the flow's log-density there is this far below its typical value.
_UNSEEN = 7.0
# The flow follows regions down to about e^-12 of its mass, so a rarer one must gain this much.
_DECISIVE_GAIN = 5.0


def far_field_warning(guide: Guide, steady: bool) -> str | None:
    """Whether staying far out earns more weight than it costs, without bound."""
    domain = guide.operator.dynamics.domain
    x, _ = guide.cloud(32, 1)
    if not domain.lines or guide.diffusion(x).is_singular():
        return None
    near, far = (_pinned_rate(guide, _inflated(guide, x, factor)) for factor in (1e3, 1e4))
    # Quadratic growth diverges only after a finite time, which the flow itself would show.
    outgrows = (near > abs(guide.rate)) & (far > (3.0 if steady else 150.0) * near)
    if not outgrows.any():
        return None
    return (
        "Z diverges: far from the origin the tilt gains weight faster than the drift can "
        "suppress it. Try a λ of smaller size or the other sign"
    )


def _inflated(guide: Guide, x: Tensor, factor: Tensor | float) -> Tensor:
    lines = guide.operator.dynamics.domain.lines
    wide = x.clone()
    wide[:, lines] = (x.mean(0) + factor * (x - x.mean(0)))[:, lines]
    return wide


def _pinned_rate(guide: Guide, x: Tensor) -> Tensor:
    """c minus the cost ¼ f̃·D⁻¹f̃ of holding a particle at x against the drift."""
    fields = guide.operator.fields(x, guide.t)
    drift = fields.tilted_drift()
    gain = guide.operator.particle_rate(x, guide.t, fields, random_stream("pinned"))
    return gain - (drift * fields.diffusion.solve(drift)).sum(-1) / 4


def hidden_state_warning(guide: Guide, horizon: float | None, margin: float) -> str | None:
    """Whether clones started far and wide settle somewhere unseen, and multiply faster there."""
    flow, domain = guide.flow, guide.operator.dynamics.domain
    x, _ = guide.cloud(256, 1)
    log_prob = flow.at(guide.theta, x).log_prob
    floor = float(log_prob.mean() - 3 * log_prob.std()) - _UNSEEN
    factors = torch.logspace(0.3, 2, _SCOUTS, dtype=x.dtype, device=x.device)[:, None]
    starts = _inflated(guide, x[:_SCOUTS], factors)
    angles = torch.special.ndtr(normal_points(_SCOUTS, flow.dim, 2)).to(x)[:, domain.circles]
    starts[:, domain.circles] = angles * domain.lengths.to(x)
    stream = random_stream("scouts", device=x.device)
    residual = guide.drift_and_residual(starts, stream)[1].mean(0)
    # The growth rate cannot exceed the largest local energy of any positive density.
    if residual.abs().max() < margin:
        return None
    scouts = Clones(
        guide.operator,
        starts[:, None].expand(-1, _CLONES, -1),
        guide.t,
        stream,
        2 * domain.scale(x),
    )
    dt, depth = 0.3 / guide.fastest_rate(), x.new_zeros(_SCOUTS)
    for round_ in range(_ROUNDS):
        before, steps = scouts.log_z(), _STEPS << max(0, round_ - 1)
        for _ in range(steps):
            scouts.step(dt, guide.t)
        gain = (scouts.log_z() - before) / (steps * dt) - guide.rate
        places = scouts.x.view(_SCOUTS, _CLONES, -1)
        previous, depth = (
            depth,
            floor - flow.at(guide.theta, scouts.x).log_prob.view(scouts.shape).median(-1)[0],
        )
        matters = gain > (margin if horizon is None else _DECISIVE_GAIN / horizon)
        suspects = (depth > 0) & matters
        if not suspects.any() and round_ > 0:
            return None
    # Scouts still on their way back are no evidence.
    suspects &= depth > 0.7 * previous
    if not suspects.any():
        return None
    best = int(gain.where(suspects, -math.inf).argmax())
    place = ", ".join(
        f"{value:.3g}" for value in domain.wrap(places[best]).median(0)[0][:4].tolist()
    )
    return (
        f"the flow missed a metastable state near x = ({place}), where weight grows at about "
        f"{guide.rate + float(gain[best]):.3g} against its own {guide.rate:.3g}. "
        "Try an initial density that covers that state"
    )
