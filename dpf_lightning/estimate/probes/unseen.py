"""Looking where the flow has no samples, for what neither it nor its particles can see."""

import math
from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise

import torch

from ...guides.guide import Guide
from ...guides.trajectory import Trajectory
from ...model.instants import Instant
from ...runtime.sampling import normal_points
from ...steering.trajectory import CloneTrajectory
from ..calibration import FOLLOWED_SHARE, LOG_FOLLOWED, MEETINGS
from ..goals import scale_of
from .clone_probe import STEPS, WITNESSES, CloneProbe, Hazard, log_one_plus, residual_at
from .divergence import inflated
from .held import HeldProbe
from .left_behind import state_left_behind
from .rewards import Rewards, RewardSearch

_POPULATIONS, _REWARD_POPULATIONS = 48, 12
_CLONES, _REWARD_CLONES = 16, 64
_ROUNDS, _SEARCHED_PIECES = 5, 8


def probes_of(
    trajectory: Trajectory, stationary: bool, visits: float
) -> list[Callable[[], Hazard]]:
    """Those to be made, at the end and at some earlier times."""
    problem, end, horizon = trajectory.problem, trajectory.end, trajectory.problem.horizon
    guide = trajectory.steady_guide if stationary else trajectory.guide(end)
    duration = None if horizon.is_steady else end
    last_search = cache(partial(RewardSearch, guide))

    def is_frozen(t: float) -> bool:
        return not (stationary or horizon.is_constant_after(0.9 * t))

    margin = problem.settings.tolerance * scale_of(guide.rate)

    def state() -> Hazard:
        return _hidden_state(guide, duration, margin, is_frozen(end))

    def reward(search: RewardSearch) -> Hazard:
        return _hidden_reward(search, duration, visits, is_frozen(search.guide.t))

    def last_reward() -> Hazard:
        return reward(last_search())

    def earlier_reward() -> Hazard:
        middles = [(a + b) / 2 for a, b in pairwise([0.0, *horizon.cuts(end), end])]
        times = {end / 16, end / 4, *middles[:: math.ceil(len(middles) / _SEARCHED_PIECES)]}
        late = [t for t in sorted(times) if t >= end / 2 or not horizon.is_steady]
        searches = [last_search(), *(RewardSearch(trajectory.guide(t)) for t in late)]
        nearest = min(searches, key=lambda search: search.nearest)
        return Hazard() if nearest is searches[0] else reward(nearest)

    # An affine drift and a quadratic growth rate have one state.
    probes: list[Callable[[], Hazard]] = [] if problem.structure.keeps_gaussians else [state]
    probes += [last_reward] if stationary else [last_reward, earlier_reward]
    instants = problem.own_dynamics.instants.of_run(horizon.end)
    for instant in instants[:: -math.ceil(len(instants) / _SEARCHED_PIECES) or None]:
        probes.append(partial(_hidden_gain, trajectory, instant, visits))
    if stationary and isinstance(trajectory, CloneTrajectory):
        probes.append(partial(state_left_behind, guide, margin))
    return probes


def _hidden_state(guide: Guide, horizon: float | None, margin: float, is_frozen: bool) -> Hazard:
    """Whether clones started far and wide settle somewhere unseen, and multiply faster there."""
    domain, (x, _) = guide.domain, guide.cloud(256, 1)
    factors = torch.logspace(0.3, 2, _POPULATIONS, dtype=x.dtype, device=x.device)[:, None]
    starts, anywhere = (
        inflated(guide, x[:_POPULATIONS], factors),
        normal_points(_POPULATIONS, domain.dim, 2),
    )
    starts[:, domain.bounded] = domain.from_normal(anywhere.to(x))[:, domain.bounded]
    probe, depth = (
        CloneProbe(guide, starts, _CLONES, guide.fastest_rate()),
        x.new_zeros(_POPULATIONS),
    )
    for round_ in range(_ROUNDS):
        gain = probe.run(STEPS << max(0, round_ - 1))
        previous, depth = depth, probe.depth()
        suspects = (depth > 0) & (gain > margin)
        # The first round's gain is that of the way in, not of where it leads.
        if not (suspects if round_ else depth > 0).any():
            return Hazard()
        kept = probe.narrow(gain.where(depth > 0, -math.inf), STEPS << round_)
        gain, suspects, depth, previous = (part[kept] for part in (gain, suspects, depth, previous))
    # Clones still on their way back are no evidence.
    suspects &= depth > 0.7 * previous
    if not suspects.any():
        return Hazard()
    gain, suspects = probe.confirmed(
        int(gain.where(suspects, -math.inf).argmax()), margin, is_frozen
    )
    return (
        probe.fastest(gain, suspects, horizon, "a metastable state") if suspects.any() else Hazard()
    )


def _hidden_reward(
    search: RewardSearch, horizon: float | None, visits: float, is_frozen: bool
) -> Hazard:
    """What the surprises of a search can add to the answer, beyond what `visits` samples saw.

    To first order that is their mass, times the factor h by which a path from there outweighs a
    usual one. Clones measure h. If it grows without end, the region is a state of its own.
    """
    if math.isinf(search.nearest):
        return Hazard()
    guide, rewards = search.guide, search.cooled()
    residual, unknown = residual_at(guide, torch.cat([rewards.x, rewards.richest])), 1.0
    if residual is not None:
        # What the flow follows leaves no residual.
        if residual.abs().max() < FOLLOWED_SHARE * rewards.sizes.median():
            return Hazard()
        unknown = float((residual[: len(rewards.x)].abs() / rewards.sizes).clamp_max(1).mean())
    likeliest = rewards.x[:: len(rewards.x) // _REWARD_POPULATIONS][:_REWARD_POPULATIONS]
    richest = rewards.richest[:: math.ceil(len(rewards.richest) / _REWARD_POPULATIONS)]
    # Weights must change slowly in a step, but one far extreme must not set the pace.
    pace = guide.fastest_rate()
    pace = max(pace, min(rewards.best_pay, 100 * pace), 20 / (horizon or math.inf))
    probe = CloneProbe(guide, torch.cat([likeliest, richest]), _REWARD_CLONES, pace)
    log_h = torch.zeros_like(probe.clones.log_totals())
    # Under a protocol that is held still only for the probe, clones in the bulk may gain too.
    bulk = guide.cloud(WITNESSES, 4)[0]
    usual = CloneProbe(guide, bulk, _REWARD_CLONES, pace) if is_frozen else None
    for round_ in range(_ROUNDS):
        steps = STEPS << max(0, round_ - 1)
        left = math.inf if horizon is None else horizon - probe.time
        share = max(0.0, min(1.0, left / (steps * probe.dt)))
        gain = probe.run(steps)
        if usual is not None:
            gain = gain - (usual.run(steps) + usual.foreseen).median().clamp_min(0)
        log_h += share * (gain + probe.foreseen) * steps * probe.dt
        stayed = search.is_surprising(probe.clones.x).view(probe.clones.shape).double().mean(1)
        suspects = (stayed > 1 / _REWARD_CLONES) & (gain * steps * probe.dt > 0.5)
        if not suspects.any():
            break
    log_gain = max(0.0, float(log_h[: len(likeliest)].logsumexp(0)) - math.log(len(likeliest)))
    log_unknown = math.log(max(unknown, 1e-30))
    log_mass = _log_mass(search, rewards) + log_unknown
    # Steering makes a surprise likelier, and each meeting as much less of an outlier.
    log_favour = min(log_gain, float(guide.log_favour(likeliest).median()))
    log_share = log_mass + log_gain
    log_share += _log_missed(rewards, visits, log_mass - log_gain + 2 * log_favour)
    # A flow that has begun to follow a reward knows of far more mass there than short probes find.
    log_held = rewards.log_mass + rewards.log_lift
    log_share = max(log_share, log_held + log_unknown + _log_missed(rewards, visits, log_held))
    allowance = log_one_plus(log_share + math.log(horizon or 1.0))
    if not suspects.any():
        probe = HeldProbe(search, rewards, pace)
        gain, suspects = probe.lasting_gain(search, unknown > 0.5)
    if not suspects.any():
        cause = "the tilt acts near {}, a region too rare for the flow's samples to follow"
        return Hazard(allowance, cause, rewards.x[rewards.depths.argmin()].tolist())
    state = probe.fastest(gain, suspects, horizon, "a reward")
    least = 0.0 if horizon is None else allowance
    return Hazard(max(state.allowance, least), state.cause, state.x)


def _log_missed(rewards: Rewards, visits: float, log_mass: float) -> float:
    """A surprise of size s is met with a chance of about mass / s. A few meetings measure it."""
    meetings = visits * math.exp(min(50.0, log_mass)) / rewards.sizes
    return float((-meetings / MEETINGS).logsumexp(0)) - math.log(len(meetings))


def _hidden_gain(trajectory: Trajectory, instant: Instant, visits: float) -> Hazard:
    """What an instant's rewards add where `visits` samples would not have met them."""
    search = RewardSearch(trajectory.guide(instant.t), instant)
    if math.isinf(search.nearest):
        return Hazard()
    rewards = search.cooled()
    sizes, log_chances = rewards.sizes, rewards.log_mass - rewards.sizes.log()
    log_shares = (
        log_chances + sizes + (-(-sizes).expm1()).log() - visits * log_chances.exp() / MEETINGS
    )
    cause = f"the term at t = {instant.t:g} rewards paths near {{}}, a region too rare to follow"
    allowance = log_one_plus(float(log_shares.logsumexp(0)) - math.log(len(sizes)))
    return Hazard(allowance, cause, rewards.x[log_shares.argmax()].tolist())


def _log_mass(search: RewardSearch, rewards: Rewards) -> float:
    """The surprises' mass, raised where the drift confines less than a Gaussian's tails assume."""
    guide, x = search.guide, rewards.x[:32]
    operator = guide.operator
    log_ceiling = LOG_FOLLOWED + float(rewards.sizes.mean().log())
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
