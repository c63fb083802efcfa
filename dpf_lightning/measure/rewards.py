"""The error bar's allowance for rewards that are too rare for any sample to meet.

One that can hold a state of its own is the search's to find. The others act to first order.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ..accuracy.calibration import FOLLOWED_SHARE, LOG_FOLLOWED, MEETINGS
from ..accuracy.effort import seconds_per_particle_step
from ..flows.guide import Guide
from ..model.instants import Instant
from ..particles.engine import advance
from ..particles.grid import Interval, TimeGrid
from ..particles.motion import Cloning
from ..particles.plain import FarClones
from ..particles.population import Particles
from ..runtime.sampling import random_stream
from .surprises import Rewards, RewardSearch
from .trajectory import Trajectory

_POPULATIONS, _CLONES, _STEPS, _ROUNDS, _SEARCHED_PIECES = 12, 64, 60, 4, 8
_TAIL_POINTS, _OFTEN = 128, 10


class Allowance(NamedTuple):
    """The amount by which the answer may be off, why, and where."""

    size: float = 0.0
    cause: str = ""
    x: list[float] | None = None


def allowances_of(
    trajectory: Trajectory, stationary: bool, visits: float
) -> list[Callable[[], Allowance]]:
    """Those to be found, at the end and at some earlier times."""
    problem, end, horizon = trajectory.problem, trajectory.end, trajectory.problem.horizon
    guide = trajectory.steady_guide if stationary else trajectory.guide(end)
    duration = None if horizon.is_steady else end
    last_search = cache(partial(RewardSearch, guide))

    def last_reward() -> Allowance:
        return _hidden_reward(last_search(), duration, visits)

    def earlier_reward() -> Allowance:
        middles = [(a + b) / 2 for a, b in pairwise([0.0, *horizon.cuts(end), end])]
        times = {end / 16, end / 4, *middles[:: math.ceil(len(middles) / _SEARCHED_PIECES)]}
        late = [t for t in sorted(times) if t >= end / 2 or not horizon.is_steady]
        searches = [last_search(), *(RewardSearch(trajectory.guide(t)) for t in late)]
        nearest = min(searches, key=lambda search: search.nearest)
        return Allowance() if nearest is searches[0] else _hidden_reward(nearest, duration, visits)

    wanted: list[Callable[[], Allowance]] = [last_reward, *[earlier_reward] * (not stationary)]
    instants = problem.own_dynamics.instants.of_run(horizon.end)
    for instant in instants[:: -math.ceil(len(instants) / _SEARCHED_PIECES) or None]:
        wanted.append(partial(_hidden_gain, trajectory, instant, visits))
    return wanted


def _hidden_reward(search: RewardSearch, horizon: float | None, visits: float) -> Allowance:
    """What the surprises of a search can add to the answer, beyond what `visits` samples saw.

    That is their mass, times the factor h by which a path from there outweighs a usual one.
    """
    if math.isinf(search.nearest):
        return Allowance()
    guide, rewards = search.guide, search.cooled()
    residual, unknown = _residual_at(guide, torch.cat([rewards.x, rewards.richest])), 1.0
    if residual is not None:
        # What the flow follows leaves no residual.
        if residual.abs().max() < FOLLOWED_SHARE * rewards.sizes.median():
            return Allowance()
        unknown = float((residual[: len(rewards.x)].abs() / rewards.sizes).clamp_max(1).mean())
    likeliest = rewards.x[:: len(rewards.x) // _POPULATIONS][:_POPULATIONS]
    log_gain = _log_gain(search, likeliest, rewards.best_pay, horizon)
    log_unknown = math.log(max(unknown, 1e-30))
    log_mass = _log_mass(search, rewards) + log_unknown
    # Steering makes a surprise likelier, and each meeting as much less of an outlier.
    log_favour = min(log_gain, float(guide.log_favour(likeliest).median()))
    log_share, log_met = log_mass + log_gain, log_mass - log_gain + 2 * log_favour
    if math.log(visits + 1) + log_met > float((_OFTEN * MEETINGS * rewards.sizes.median()).log()):
        # The run's Z holds a reward that it meets so often, which so has at most all of it.
        log_share = min(0.0, log_share)
    log_share += _log_missed(rewards, visits, log_met)
    # A flow that has begun to follow a reward knows of far more mass there than short runs find.
    log_held = rewards.log_mass + rewards.log_lift
    log_share = max(log_share, log_held + log_unknown + _log_missed(rewards, visits, log_held))
    cause = "the tilt acts near {}, a region too rare for the flow's samples to follow"
    size = _log_one_plus(log_share + math.log(horizon or 1.0))
    return Allowance(size, cause, rewards.x[rewards.depths.argmin()].tolist())


def _log_gain(search: RewardSearch, x: Tensor, pay: float, horizon: float | None) -> float:
    """ln h, from plain clones at the points x, beyond what those in the bulk gain meanwhile."""
    guide = search.guide
    bulk = guide.cloud(_POPULATIONS // 2, 4)[0]
    starts = torch.cat([x.to(bulk), bulk])[:, None].expand(-1, _CLONES, -1)
    clones = Particles(Cloning(guide.operator, guide.t), starts, 0)
    # Weights must change slowly in a step, but one far extreme must not set the rate.
    relaxation_rate = guide.fastest_rate()
    dt = 0.3 / max(relaxation_rate, min(pay, 100 * relaxation_rate), 20 / (horizon or math.inf))
    model = FarClones(guide.operator, held=guide.t, bulk=guide.bulk)
    grid = TimeGrid.even(Interval(0.0, _STEPS * dt), _STEPS)
    log_h = torch.zeros_like(clones.log_totals()[: len(x)])
    for number in range(_ROUNDS):
        model.spare, before = _STEPS, clones.log_totals()
        gains = advance(clones, model, grid).log_totals() - before
        gains = gains[: len(x)] - gains[len(x) :].median().clamp_min(guide.rate * _STEPS * dt)
        log_h += gains * min(1.0, max(0.0, (horizon or math.inf) / (_STEPS * dt) - number))
        stayed = search.is_surprising(clones.x).view(clones.shape)[: len(x)].sum(1)
        if not ((stayed > 1) & (gains > 0.5)).any():
            break
    return max(0.0, float(log_h.logsumexp(0)) - math.log(len(x)))


def _residual_at(guide: Guide, x: Tensor) -> Tensor | None:
    """None if it would take more than a few seconds. Where it is not finite, it counts as huge."""
    if len(x) * seconds_per_particle_step(guide.flow, guide.operator) > 3:
        return None
    pair = guide.drift_and_weight_rate(x.to(guide.theta), random_stream("known"))[1]
    return pair.mean(0).nan_to_num(1e30, 1e30, -1e30)


def _log_one_plus(log_share: float) -> float:
    return max(0.0, log_share) + math.log1p(math.exp(-abs(log_share)))


def _log_missed(rewards: Rewards, visits: float, log_mass: float) -> float:
    """A surprise of size s is met with a chance of about mass / s. A few meetings measure it."""
    meetings = visits * math.exp(min(50.0, log_mass)) / rewards.sizes
    return float((-meetings / MEETINGS).logsumexp(0)) - math.log(len(meetings))


def _hidden_gain(trajectory: Trajectory, instant: Instant, visits: float) -> Allowance:
    """What an instant's rewards add where `visits` samples would not have met them."""
    search = RewardSearch(trajectory.guide(instant.t), instant)
    if math.isinf(search.nearest):
        return Allowance()
    rewards = search.cooled()
    sizes, log_chances = rewards.sizes, rewards.log_mass - rewards.sizes.log()
    log_shares = (
        log_chances + sizes + (-(-sizes).expm1()).log() - visits * log_chances.exp() / MEETINGS
    )
    cause = f"the term at t = {instant.t:g} rewards paths near {{}}, a region too rare to follow"
    allowance = _log_one_plus(float(log_shares.logsumexp(0)) - math.log(len(sizes)))
    return Allowance(allowance, cause, rewards.x[log_shares.argmax()].tolist())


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


def heaviest_tail_path(trajectory: Trajectory) -> float:
    """ln of the largest share of Z that one path from far out in the start accounts for."""
    problem, first, count = trajectory.problem, trajectory.guide(0.0), 32 * _TAIL_POINTS
    (centre, width), start = first.bulk, problem.dynamics.start
    if problem.settings.steady or start.normal is not None or start.log_prob is None:
        return -math.inf
    x, log_weights = (part.to(centre.device) for part in start.proposal.draw(count, 1))
    distances = ((x - centre) / width).norm(dim=1).where(log_weights.isfinite(), 0.0)
    far, whole = distances.topk(_TAIL_POINTS).indices, (0.0, trajectory.end)
    log_weights = log_weights[far, None] - math.log(count) - problem.start_normalizer[0]
    paths = Particles(Cloning(problem.operator, first.t), x[far, None], 0, log_weights)
    grid = TimeGrid.even(Interval(*whole, whole), _STEPS)
    advance(paths, FarClones(problem.operator, bulk=first.bulk), grid)
    return float(paths.log_totals().max())
