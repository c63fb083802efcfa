"""Looking where the flow has no samples, for what neither it nor its particles can see."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from ..errors import shown_place
from ..population import Cloning, Population
from ..problem import Problem
from ..sampling import normal_points, random_stream
from .calibration import FOLLOWED_SHARE, LOG_FOLLOWED, MEETINGS, UNSEEN_DEPTH
from .divergence import inflated
from .effort import seconds_per_particle_step
from .goals import scale_of
from .guide import Guide, Trajectory
from .rewards import Rewards, RewardSearch

_SCOUTS, _REWARD_SCOUTS = 48, 12
_CLONES, _REWARD_CLONES = 16, 64
_STEPS = 60
_ROUNDS = 5
_SEARCHED_PIECES = 8
_HELD_SCOUTS, _HELD_CLONES, _HELD_NUMBERS, _HELD_BLOCKS = 4, 1024, 2**17, 32
# Of a reward's height: what counts as being paid, and the rate at which the others are discounted.
_PAID_SHARE, _DISCOUNT = 1 / 3, 1 / 8


@dataclass(frozen=True)
class Sighting:
    """What a probe found: the amount by which the answer may be off, why, and where."""

    allowance: float = 0.0
    cause: str = ""
    x: Tensor | None = None

    def describe(self, problem: Problem) -> str:
        place = [] if self.x is None else problem.observed(self.x).tolist()
        return self.cause.format(shown_place(place))


def unseen(trajectory: Trajectory, stationary: bool, visits: float) -> Sighting:
    """The largest of what the probes find, at the end and at some earlier times."""
    problem, end = trajectory.problem, trajectory.end
    guide = trajectory.steady_guide if stationary else trajectory.guide(end)
    horizon, sightings = None if problem.settings.steady else end, [Sighting()]
    # An affine drift and a quadratic growth rate have one state.
    if not problem.keeps_gaussians:
        margin = problem.settings.tolerance * scale_of(guide.rate)
        sightings.append(_hidden_state(guide, horizon, margin))
    searches = [RewardSearch(guide)]
    if not stationary:
        middles = [(a + b) / 2 for a, b in pairwise([0.0, *problem.cuts(end), end])]
        times = {end / 16, end / 4, *middles[:: math.ceil(len(middles) / _SEARCHED_PIECES)]}
        earliest = end / 2 if horizon is None else 0.0
        searches += [RewardSearch(trajectory.guide(t)) for t in sorted(times) if t >= earliest]
    # A surprise that is nearest at one time may be gone at another, so the end counts too.
    for search in dict.fromkeys([searches[0], min(searches, key=lambda search: search.nearest)]):
        if math.isfinite(search.nearest):
            sightings.append(_hidden_reward(search, horizon, visits))
    return max(sightings, key=lambda sighting: sighting.allowance)


class _Scouts:
    """Small populations of plain clones, each from one point, with the protocol held still."""

    def __init__(self, guide: Guide, starts: Tensor, clones: int, pace: float) -> None:
        bulk, _ = guide.cloud(256, 1)
        log_prob = guide.flow.at(guide.theta, bulk).log_prob
        self.guide, self.dt, self.time = guide, 0.3 / pace, 0.0
        self._floor = float(log_prob.mean() - 3 * log_prob.std()) - UNSEEN_DEPTH
        x = starts.to(bulk)[:, None].expand(-1, clones, -1)
        self.clones = Population(Cloning(guide.operator, guide.t), x, 0)

    def run(self, steps: int) -> Tensor:
        """By how much each population's growth rate exceeds what the flow knows of.

        No state can outgrow the flow by more than the largest residual in it.
        """
        before = self.clones.log_totals()
        for _ in range(steps):
            self.step()
        self.time += steps * self.dt
        gain = (self.clones.log_totals() - before) / (steps * self.dt) - self.guide.rate
        if gain.max() <= 0 or (residual := _residual(self.guide, self.clones.x)) is None:
            return gain
        return gain.minimum(residual.view(self.clones.shape).amax(1).clamp_min(0))

    def step(self) -> None:
        self.clones.step_from_afar(self.clones.motion, self.dt, *self.guide.bulk)

    def depth(self) -> Tensor:
        """How far each population lies beyond what the flow sees."""
        log_prob = self.guide.flow.at(self.guide.theta, self.clones.x).log_prob
        return self._floor - log_prob.view(self.clones.shape).median(-1).values

    def fastest(self, gain: Tensor, suspects: Tensor, horizon: float | None, what: str) -> Sighting:
        """The suspect population that grows fastest."""
        best, own = int(gain.where(suspects, -math.inf).argmax()), self.guide.rate
        rates = f"weight grows at about {own + float(gain[best]):.3g} against its own {own:.3g}"
        cause = f"the flow missed {what} near {{}}, where {rates}"
        return Sighting(_unseen_growth(float(gain[best]), horizon), cause, self.place_of(best))

    def place_of(self, population: int) -> Tensor:
        """Its clone that pays most."""
        clones = self.clones.x.unflatten(0, self.clones.shape)[population]
        return clones[self.clones.weight_rate[population].argmax()]


class _HeldScouts(_Scouts):
    """Populations that stay at a reward from which the drift sweeps plain clones away.

    A state that barely outgrows the bulk keeps only a small share of its clones at the reward, so
    plain ones die out there. These are discounted for the time since they were last paid, and
    refunded when they return. That changes which of them are kept, but not the growth rate.
    """

    def __init__(self, guide: Guide, richest: Tensor, pace: float) -> None:
        # Clones from far out along a reward's ridge would gain on their way in, and prove nothing.
        centre, width = guide.bulk
        distances = ((richest - centre) / width).norm(dim=1)
        near = richest[distances <= 2 * distances[-1]].flip(0)
        starts = near[torch.linspace(0, len(near) - 1, _HELD_SCOUTS, device=near.device).long()]
        # A tail that rises in time leaves little residual, and may still be far too low.
        guide = replace(guide, velocity=None)
        clones = max(_REWARD_CLONES, min(_HELD_CLONES, _HELD_NUMBERS // starts.numel()))
        super().__init__(guide, starts, clones, pace)
        self._pay = (self.clones.weight_rate[:, :1] - guide.rate).clamp_min(0)
        self._starts, self._debt = starts, torch.zeros_like(self.clones.log_weights)

    def step(self) -> None:
        clones = self.clones
        self._debt = self._debt.flatten()[clones.resample()].view(clones.shape)
        super().step()
        is_paid = clones.weight_rate - self.guide.rate > _PAID_SHARE * self._pay
        debt = (self._debt + _DISCOUNT * self._pay * self.dt).masked_fill(is_paid, 0.0)
        clones.log_weights, self._debt = clones.log_weights + self._debt - debt, debt

    def lasting_gain(self, search: RewardSearch, is_unknown: bool) -> tuple[Tensor, Tensor]:
        """The most by which each population may outgrow the flow, and which of them may.

        Among many coordinates, one that is five widths out hardly lowers ln p below the samples'
        range. So a reward of which the flow knows nothing counts at any depth.
        """
        gains, stays = [], []
        for block in range(1, _HELD_BLOCKS + 1):
            gains.append(self.run(_STEPS // 2))
            stayed = search.is_surprising(self.clones.x).view(self.clones.shape).double().mean(1)
            stays.append((stayed > _DISCOUNT / 4) & ((self.depth() > 0) | is_unknown))
            if block < 4 or block & (block - 1):
                continue
            # Chance can end a population even where the state grows, so each counts while it lasts.
            late, counted = (torch.stack(rows[min(block // 4, 3) :]) for rows in (gains, stays))
            late, count = late.where(counted, math.nan), counted.sum(0)
            variance = (late - late.nanmean(0)).square().nansum(0) / (count - 1)
            noise = 3 * (variance / count).sqrt()
            gain = late.nanmean(0) + noise
            suspects = (gain > 0) & (count > 2)
            is_clear = block > 4 and (suspects & (gain > 4 * noise)).any()
            if is_clear or not (suspects & stays[-1]).any():
                break
        return gain, suspects

    def place_of(self, population: int) -> Tensor:
        return self._starts[population]


def _unseen_growth(gain: float, horizon: float | None) -> float:
    """What a state that outgrows the flow by `gain` adds to the SCGF, or at most to ln Z."""
    if horizon is None:
        return gain
    return _log_one_plus(LOG_FOLLOWED + gain * horizon) - _log_one_plus(LOG_FOLLOWED)


def _log_one_plus(log_share: float) -> float:
    return max(0.0, log_share) + math.log1p(math.exp(-abs(log_share)))


def _hidden_state(guide: Guide, horizon: float | None, margin: float) -> Sighting:
    """Whether clones started far and wide settle somewhere unseen, and multiply faster there."""
    domain, (x, _) = guide.domain, guide.cloud(256, 1)
    factors = torch.logspace(0.3, 2, _SCOUTS, dtype=x.dtype, device=x.device)[:, None]
    starts, anywhere = inflated(guide, x[:_SCOUTS], factors), normal_points(_SCOUTS, domain.dim, 2)
    starts[:, domain.bounded] = domain.from_normal(anywhere.to(x))[:, domain.bounded]
    scouts, depth = _Scouts(guide, starts, _CLONES, guide.fastest_rate()), x.new_zeros(_SCOUTS)
    for round_ in range(_ROUNDS):
        gain = scouts.run(_STEPS << max(0, round_ - 1))
        previous, depth = depth, scouts.depth()
        suspects = (depth > 0) & (gain > margin)
        # The first round's gain is that of the way in, not of where it leads.
        if not (suspects if round_ else depth > 0).any():
            return Sighting()
    # Scouts still on their way back are no evidence.
    suspects &= depth > 0.7 * previous
    if not suspects.any():
        return Sighting()
    return scouts.fastest(gain, suspects, horizon, "a metastable state")


def _hidden_reward(search: RewardSearch, horizon: float | None, visits: float) -> Sighting:
    """What the surprises of a search can add to the answer, beyond what `visits` samples saw.

    To first order that is their mass, times the factor h by which a path from there outweighs a
    usual one. Clones measure h. If it grows without end, the region is a state of its own.
    """
    guide, rewards = search.guide, search.cooled()
    residual, unknown = _residual(guide, torch.cat([rewards.x, rewards.richest])), 1.0
    if residual is not None:
        # What the flow follows leaves no residual.
        if residual.abs().max() < FOLLOWED_SHARE * rewards.sizes.median():
            return Sighting()
        unknown = float((residual[: len(rewards.x)].abs() / rewards.sizes).clamp_max(1).mean())
    likeliest = rewards.x[:: len(rewards.x) // _REWARD_SCOUTS][:_REWARD_SCOUTS]
    richest = rewards.richest[:: math.ceil(len(rewards.richest) / _REWARD_SCOUTS)]
    # Weights must change slowly in a step, but one far extreme must not set the pace.
    pace = guide.fastest_rate()
    pace = max(pace, min(rewards.best_pay, 100 * pace), 20 / (horizon or math.inf))
    scouts = _Scouts(guide, torch.cat([likeliest, richest]), _REWARD_CLONES, pace)
    log_h = torch.zeros_like(scouts.clones.log_totals())
    for round_ in range(_ROUNDS):
        steps = _STEPS << max(0, round_ - 1)
        left = math.inf if horizon is None else horizon - scouts.time
        share = max(0.0, min(1.0, left / (steps * scouts.dt)))
        gain = scouts.run(steps)
        log_h += share * gain * steps * scouts.dt
        stayed = search.is_surprising(scouts.clones.x).view(scouts.clones.shape).double().mean(1)
        suspects = (stayed > 1 / _REWARD_CLONES) & (gain * steps * scouts.dt > 0.5)
        if not suspects.any():
            break
    log_gain = max(0.0, float(log_h[: len(likeliest)].logsumexp(0)) - math.log(len(likeliest)))
    log_mass = _log_mass(search, rewards) + math.log(max(unknown, 1e-30))
    # A surprise of size s is met with a chance of about mass / s, and a few meetings measure it.
    meetings = visits * math.exp(log_mass - log_gain) / rewards.sizes
    log_missed = float((-meetings / MEETINGS).logsumexp(0)) - math.log(len(meetings))
    log_share = log_mass + log_gain + log_missed + math.log(horizon or 1.0)
    allowance = _log_one_plus(log_share)
    if not suspects.any():
        scouts = _HeldScouts(guide, rewards.richest, pace)
        gain, suspects = scouts.lasting_gain(search, unknown > 0.5)
    if not suspects.any():
        cause = "the tilt acts near {}, a region too rare for the flow's samples to follow"
        return Sighting(allowance, cause, rewards.x[rewards.depths.argmin()])
    state = scouts.fastest(gain, suspects, horizon, "a reward")
    return state if horizon is None else replace(state, allowance=max(state.allowance, allowance))


def _residual(guide: Guide, x: Tensor) -> Tensor | None:
    """None if it would take more than a few seconds. Where it is not finite, it counts as huge."""
    if len(x) * seconds_per_particle_step(guide.flow, guide.operator) > 3:
        return None
    pair = guide.drift_and_weight_rate(x.to(guide.theta), random_stream("known"))[1]
    return pair.mean(0).nan_to_num(1e30, 1e30, -1e30)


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
