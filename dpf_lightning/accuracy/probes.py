"""Looking where the flow has no samples, for what neither it nor its particles can see."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..population import Cloning, Population
from ..sampling import normal_points, random_stream
from .particles import Guide
from .rewards import Rewards, RewardSearch

_SCOUTS, _REWARD_SCOUTS = 48, 12
_CLONES, _REWARD_CLONES = 16, 64
_STEPS = 60
_ROUNDS = 5
# A region counts as unseen when the flow's log-density there is this far below its typical value.
_UNSEEN = 7.0
# A flow follows regions down to about this share of its mass, so one that it missed is rarer.
_LOG_FOLLOWED = -12.0
_TAIL_POINTS = 128


@dataclass(frozen=True)
class Sighting:
    """What a probe found: the amount by which the answer may be off, and why."""

    allowance: float = 0.0
    cause: str = ""


def far_field_warning(guide: Guide, steady: bool) -> str | None:
    """Whether staying far out earns more weight than it costs, for an invertible D."""
    x, _ = guide.cloud(32, 1)
    near, far = (_pinned_rate(guide, _inflated(guide, x, factor)) for factor in (1e3, 1e4))
    # Quadratic growth diverges only after a finite time, which the flow itself would show.
    outgrows = (near > abs(guide.rate)) & (far > (3.0 if steady else 150.0) * near)
    if not outgrows.any():
        return None
    return (
        "Z diverges: far from the origin the tilt gains weight faster than the drift can "
        "suppress it. Try a λ of smaller size or the other sign"
    )


def start_tail_warning(
    first: Guide, t_end: float, log_z: float, log_normalizer: float
) -> str | None:
    """Whether single paths from far out in a known start outweigh all the others."""
    operator, bulk = first.operator, first.cloud(256, 1)[0]
    centre, width, count = bulk.mean(0), first.domain.scale(bulk), 32 * _TAIL_POINTS
    x, log_weights = (
        part.to(bulk.device) for part in operator.dynamics.start.proposal.draw(count, 1)
    )
    distances = ((x - centre) / width).norm(dim=1).where(log_weights.isfinite(), 0.0)
    far = distances.topk(_TAIL_POINTS).indices
    log_weights = log_weights[far, None] - math.log(count) - log_normalizer
    paths = Population(Cloning(operator, first.t), x[far, None], 0, log_weights)
    for step in range(_STEPS):
        motion = Cloning(operator, t_end * (step + 0.5) / _STEPS)
        paths.step_from_afar(motion, t_end / _STEPS, centre, width)
    # By Markov's inequality, chance alone does this less than once in e⁵ runs.
    if not paths.log_totals().max() > log_z + 5:
        return None
    return (
        "Z diverges: in the tails of the start, the tilt gains weight faster than the density "
        "falls. Try a start with lighter tails, or a λ of smaller size or the other sign"
    )


def _inflated(guide: Guide, x: Tensor, factor: Tensor | float) -> Tensor:
    lines = guide.domain.lines
    wide = x.clone()
    wide[:, lines] = (x.mean(0) + factor * (x - x.mean(0)))[:, lines]
    return wide


def _pinned_rate(guide: Guide, x: Tensor) -> Tensor:
    """c minus the cost ¼ f̃·D⁻¹f̃ of holding a particle at x against the drift."""
    fields = guide.operator.fields(x, guide.t)
    drift = fields.tilted_drift()
    gain = guide.operator.particle_rate(x, guide.t, fields, random_stream("pinned"))
    return gain - (drift * fields.diffusion.solve(drift)).sum(-1) / 4


def _place(guide: Guide, x: Tensor) -> str:
    shown = ", ".join(f"{value:.3g}" for value in guide.domain.wrap(x)[:6].tolist())
    return f"x = ({shown}{', …' if len(x) > 6 else ''})"


class _Scouts:
    """Small populations of plain clones, each from one point, with the protocol held still."""

    def __init__(self, guide: Guide, starts: Tensor, clones: int, pace: float) -> None:
        bulk, _ = guide.cloud(256, 1)
        log_prob = guide.flow.at(guide.theta, bulk).log_prob
        self.guide, self.dt, self.time = guide, 0.3 / pace, 0.0
        self._floor = float(log_prob.mean() - 3 * log_prob.std()) - _UNSEEN
        self._bulk = bulk.mean(0), guide.domain.scale(bulk)
        x = starts.to(bulk)[:, None].expand(-1, clones, -1)
        self.clones = Population(Cloning(guide.operator, guide.t), x, 0)

    def run(self, steps: int) -> Tensor:
        """By how much each population's growth rate exceeds the flow's."""
        before = self.clones.log_totals()
        for _ in range(steps):
            self.clones.step_from_afar(self.clones.motion, self.dt, *self._bulk)
        self.time += steps * self.dt
        return (self.clones.log_totals() - before) / (steps * self.dt) - self.guide.rate

    def depth(self) -> Tensor:
        """How far each population lies beyond what the flow sees."""
        log_prob = self.guide.flow.at(self.guide.theta, self.clones.x).log_prob
        return self._floor - log_prob.view(self.clones.shape).median(-1).values

    def place(self, group: int) -> str:
        """Of the clone that pays most."""
        x = self.clones.x.unflatten(0, self.clones.shape)[group]
        return _place(self.guide, x[self.clones.rate[group].argmax()])


def _unseen_growth(gain: float, horizon: float | None) -> float:
    """What a state that outgrows the flow by `gain` adds to the SCGF, or at most to ln Z."""
    if horizon is None:
        return gain
    return _log_one_plus(_LOG_FOLLOWED + gain * horizon) - _log_one_plus(_LOG_FOLLOWED)


def _log_one_plus(log_share: float) -> float:
    return max(0.0, log_share) + math.log1p(math.exp(-abs(log_share)))


def hidden_state(guide: Guide, horizon: float | None, margin: float) -> Sighting:
    """Whether clones started far and wide settle somewhere unseen, and multiply faster there."""
    domain, (x, _) = guide.domain, guide.cloud(256, 1)
    factors = torch.logspace(0.3, 2, _SCOUTS, dtype=x.dtype, device=x.device)[:, None]
    starts = _inflated(guide, x[:_SCOUTS], factors)
    angles = torch.special.ndtr(normal_points(_SCOUTS, domain.dim, 2)).to(x)[:, domain.circles]
    starts[:, domain.circles] = angles * domain.lengths.to(x)
    scouts, depth = _Scouts(guide, starts, _CLONES, guide.fastest_rate()), x.new_zeros(_SCOUTS)
    for round_ in range(_ROUNDS):
        gain = scouts.run(_STEPS << max(0, round_ - 1))
        previous, depth = depth, scouts.depth()
        suspects = (depth > 0) & (gain > margin)
        if not suspects.any():
            return Sighting()
    # Scouts still on their way back are no evidence.
    suspects &= depth > 0.7 * previous
    if not suspects.any():
        return Sighting()
    best = int(gain.where(suspects, -math.inf).argmax())
    return Sighting(
        _unseen_growth(float(gain[best]), horizon),
        f"the flow missed a metastable state near {scouts.place(best)}, where weight grows at "
        f"about {guide.rate + float(gain[best]):.3g} against its own {guide.rate:.3g}",
    )


def hidden_reward(search: RewardSearch, horizon: float | None, visits: float) -> Sighting:
    """What the surprises of a search can add to the answer, beyond what `visits` samples saw.

    To first order that is their mass, times the factor h by which a path from there outweighs a
    usual one. Clones measure h. If it grows without end, the region is a state of its own.
    """
    guide, rewards = search.guide, search.cooled()
    likeliest = rewards.x[:: len(rewards.x) // _REWARD_SCOUTS][:_REWARD_SCOUTS]
    richest = rewards.richest[:: math.ceil(len(rewards.richest) / _REWARD_SCOUTS)]
    # Weights must change slowly in a step, but one far extreme must not set the pace.
    pace = guide.fastest_rate()
    pace = max(pace, min(rewards.best_pay, 100 * pace), 20 / (horizon or math.inf))
    scouts = _Scouts(guide, torch.cat([likeliest, richest]), _REWARD_CLONES, pace)
    log_h = torch.zeros_like(scouts.clones.log_totals())
    for round_ in range(_ROUNDS):
        steps = _STEPS << max(0, round_ - 1)
        share = (
            1.0
            if horizon is None
            else max(0.0, min(1.0, (horizon - scouts.time) / (steps * scouts.dt)))
        )
        gain = scouts.run(steps)
        log_h += share * gain * steps * scouts.dt
        stayed = search.is_surprising(scouts.clones.x).view(scouts.clones.shape).double().mean(1)
        suspects = (stayed > 1 / _REWARD_CLONES) & (gain * steps * scouts.dt > 0.5)
        if not suspects.any():
            break
    log_gain = max(0.0, float(log_h[: len(likeliest)].logsumexp(0)) - math.log(len(likeliest)))
    log_mass = _log_mass(search, rewards)
    # A surprise of size s is met with a chance of about mass / s, and a few meetings measure it.
    meetings = visits * math.exp(log_mass - log_gain) / rewards.sizes
    log_missed = float((-meetings / 4).logsumexp(0)) - math.log(len(meetings))
    log_share = log_mass + log_gain + log_missed + math.log(horizon or 1.0)
    allowance = _log_one_plus(log_share)
    where = _place(guide, rewards.x[rewards.depths.argmin()])
    cause = f"the tilt acts near {where}, a region too rare for the flow's samples to follow"
    if suspects.any():
        best = int(gain.where(suspects, -math.inf).argmax())
        growth = _unseen_growth(float(gain[best]), horizon)
        allowance = growth if horizon is None else max(allowance, growth)
        cause = (
            f"the flow missed a reward near {scouts.place(best)}, where weight grows at about "
            f"{guide.rate + float(gain[best]):.3g} against its own {guide.rate:.3g}"
        )
    return Sighting(allowance, cause)


def _log_mass(search: RewardSearch, rewards: Rewards) -> float:
    """The surprises' mass, raised where the drift confines less than a Gaussian's tails assume."""
    guide, x = search.guide, rewards.x[:32]
    operator = guide.operator
    log_ceiling = _LOG_FOLLOWED + float(rewards.sizes.mean().log())
    if rewards.log_mass > log_ceiling or operator.is_affine(guide.cloud(16, 2)[0], guide.t):
        return rewards.log_mass
    nodes = torch.linspace(1 / 32, 31 / 32, 16, device=x.device).to(x)[:, None, None]
    fields = operator.fields((search.centre + nodes * (x - search.centre)).flatten(0, 1), guide.t)
    if fields.diffusion.is_singular():
        return log_ceiling
    # -∫ f̃·D⁻¹ dx along the ray, which is the depth if the force has a potential.
    force = fields.diffusion.solve(fields.tilted_drift()).unflatten(0, (16, -1)).mean(0)
    excess = (rewards.depths[:32] + (force * (x - search.centre)).sum(1)).median()
    return min(log_ceiling, rewards.log_mass + max(0.0, float(excess)))
