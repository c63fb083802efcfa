"""Looking where the flow has no samples, for what neither it nor its particles can see."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import shown_place
from ...guides.backward import BackwardGuide
from ...guides.guide import Guide
from ...guides.trajectory import Trajectory
from ...model.instants import Instant
from ...particles.diffusing import Particles, Step
from ...particles.plain import Cloning, FarClones, Tick
from ...problem import Problem
from ...runtime.sampling import CPU, normal_points, random_stream
from ...smc.runner import run_particles
from ..calibration import FOLLOWED_SHARE, LOG_FOLLOWED, MEETINGS, UNSEEN_DEPTH
from ..effort import seconds_per_particle_step
from ..goals import scale_of
from .divergence import inflated
from .rewards import Rewards, RewardSearch

_POPULATIONS, _REWARD_POPULATIONS = 48, 12
_CLONES, _REWARD_CLONES = 16, 64
_STEPS = 60
_ROUNDS, _WITNESSES, _FEWEST_POPULATIONS = 5, 6, 6
# Nominal seconds: of a round's steps, and of its substeps; and of a step, however small.
_SECONDS, _STEP_OVERHEAD = 1.5, 4e-4
_SEARCHED_PIECES = 8
_HELD_POPULATIONS, _HELD_CLONES, _HELD_NUMBERS, _HELD_BLOCKS = 4, 1024, 2**17, 32
# Of what a steering foresees: what it may miss, so far from where it was trained.
_FORESIGHT_ERROR = 0.25
# Of a reward's height: what counts as being paid, and the rate at which the others are discounted.
_PAID_SHARE, _DISCOUNT = 1 / 3, 1 / 8


class Hazard(NamedTuple):
    """What a probe found: the amount by which the answer may be off, why, and where."""

    allowance: float = 0.0
    cause: str = ""
    x: list[float] | None = None

    def describe(self, problem: Problem) -> str:
        x = torch.tensor(self.x, dtype=torch.float64, device=CPU)
        return self.cause.format(shown_place(problem.observed(x).tolist()))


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

    def state() -> Hazard:
        margin = problem.settings.tolerance * scale_of(guide.rate)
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
    return probes


class _CloneProbe:
    """Small populations of plain clones, each from one point, with the protocol held still."""

    def __init__(self, guide: Guide, starts: Tensor, clones: int, pace: float) -> None:
        bulk, _ = guide.cloud(256, 1)
        log_prob = guide.flow.log_prob(guide.theta, bulk)
        self.guide, self.dt, self.time = guide, 0.3 / pace, 0.0
        self._floor = float(log_prob.mean() - 3 * log_prob.std()) - UNSEEN_DEPTH
        x = starts.to(bulk)[:, None].expand(-1, clones, -1)
        self.clones = Particles(Cloning(guide.operator, guide.t), x, 0)
        self._clone_seconds = 3 * guide.operator.pass_seconds
        self._model = FarClones(guide.operator, [], bulk=guide.bulk)

    def run(self, steps: int) -> Tensor:
        """By how much each population's growth rate exceeds what the flow knows of.

        No state can outgrow the flow by more than the largest residual in it. Nor is it one if
        the clones only cash in what the steering foresaw, which goes to `foreseen`.
        """
        before, favoured = self.clones.log_totals(), self._favoured_totals()
        self._model.ticks = [Tick(self.guide.t, self.dt)] * steps
        self._model.spare = _SECONDS / (len(self.clones.x) * self._clone_seconds + _STEP_OVERHEAD)
        run_particles(self._model, self.clones)
        self.time += steps * self.dt
        gain = (self.clones.log_totals() - before) / (steps * self.dt) - self.guide.rate
        lasting = (self._favoured_totals() - favoured) / (steps * self.dt) - self.guide.rate
        foreseen = (gain - lasting).clamp_min(0)
        self.foreseen = foreseen * (1 + _FORESIGHT_ERROR)
        gain = gain - self.foreseen
        # Clones that the drift still sweeps along are in no state, nor are those that were lost.
        assert self._model.behind is not None
        gain = gain.masked_fill((self._model.behind | ~self.clones.is_alive).all(1), 0.0)
        if gain.max() <= 0 or (residual := _residual(self.guide, self.clones.x)) is None:
            return gain
        return gain.minimum(residual.view(self.clones.shape).amax(1).clamp_min(0))

    def _favoured_totals(self) -> Tensor:
        favour = self.guide.log_favour(self.clones.x).view(self.clones.shape)
        return (self.clones.log_weights + favour).logsumexp(-1)

    def narrow(self, merits: Tensor, steps: int) -> Tensor:
        """Keep as many of the best populations as can afford these steps, and say which."""
        x, size = self.clones.x.unflatten(0, self.clones.shape), self.clones.shape[1]
        count = max(_FEWEST_POPULATIONS, int(_SECONDS / (steps * size * self._clone_seconds)))
        kept = merits.argsort(descending=True)[:count].sort().values
        if len(kept) < len(x):
            self.clones = Particles(
                self.clones.motion, x[kept], steps, self.clones.log_weights[kept]
            )
        return kept

    def depth(self) -> Tensor:
        """How far each population lies beyond what the flow sees."""
        log_prob = self.guide.flow.log_prob(self.guide.theta, self.clones.x)
        return self._floor - log_prob.view(self.clones.shape).median(-1).values

    def confirmed(self, population: int, margin: float, is_frozen: bool) -> tuple[Tensor, Tensor]:
        """Every population begins again from that one's clones, and must go on gaining there.

        Returns their common gain, and whether it is sure. In many dimensions, clones that are
        still on their way in gain for a long time, but ever less. Ever more is no state either,
        if the protocol `is_frozen` only for the probe.
        """
        x = self.clones.x.unflatten(0, self.clones.shape)
        self.clones = Particles(self.clones.motion, x[population].expand(_WITNESSES, -1, -1), 1)
        before = self.depth().median()
        # A gain that grows with time shows only over a stretch as long as all the rounds before.
        early, late = self.run(4 * _STEPS), self.run((24 if is_frozen else 4) * _STEPS)
        gain, noise = late.mean(), 3 * late.std() / len(late) ** 0.5
        lasts = gain - noise > margin and gain + noise > 0.7 * early.mean()
        if is_frozen:
            lasts = lasts and gain - noise < early.mean() / 0.9
        return gain.expand_as(late), (self.depth() > 0.5 * before) & lasts

    def fastest(self, gain: Tensor, suspects: Tensor, horizon: float | None, what: str) -> Hazard:
        """The suspect population that grows fastest."""
        best, own = int(gain.where(suspects, -math.inf).argmax()), self.guide.rate
        rates = f"weight grows at about {own + float(gain[best]):.3g} against its own {own:.3g}"
        cause = f"the flow missed {what} near {{}}, where {rates}"
        return Hazard(
            _unseen_growth(float(gain[best]), horizon), cause, self.place_of(best).tolist()
        )

    def place_of(self, population: int) -> Tensor:
        """Its clone that pays most."""
        clones = self.clones.x.unflatten(0, self.clones.shape)[population]
        return clones[self.clones.weight_rate[population].argmax()]


@dataclass(kw_only=True)
class _Held(FarClones):
    """Clones are discounted for the time since they were last paid, and refunded when they return.

    That changes which of them are kept, but not the growth rate. `pay` is each group's reward,
    beyond the flow's `rate`.
    """

    rate: float
    pay: Tensor
    debt: Tensor

    def move(self, particles: Particles, step: Step) -> None:
        before = self.debt.flatten()[particles.parents].view(particles.shape)
        super().move(particles, step)
        is_paid = particles.weight_rate - self.rate > _PAID_SHARE * self.pay
        self.debt = (before + _DISCOUNT * self.pay * step.dt).masked_fill(is_paid, 0.0)
        particles.log_weights = particles.log_weights + before - self.debt


class _HeldProbe(_CloneProbe):
    """Populations that stay at a reward from which the drift sweeps plain clones away.

    A state that barely outgrows the bulk keeps only a small share of its clones at the reward, so
    plain ones die out there.
    """

    def __init__(self, guide: Guide, richest: Tensor, pace: float) -> None:
        # Clones from far out along a reward's ridge would gain on their way in, and prove nothing.
        centre, width = guide.bulk
        distances = ((richest - centre) / width).norm(dim=1)
        near = richest[distances <= 2 * distances[-1]].flip(0)
        starts = near[
            torch.linspace(0, len(near) - 1, _HELD_POPULATIONS, device=near.device).long()
        ]
        # A tail that rises in time leaves little residual, and may still be far too low.
        guide = replace(guide, velocity=None) if isinstance(guide, BackwardGuide) else guide
        clones = max(_REWARD_CLONES, min(_HELD_CLONES, _HELD_NUMBERS // starts.numel()))
        super().__init__(guide, starts, clones, pace)
        pay = (self.clones.weight_rate[:, :1] - guide.rate).clamp_min(0)
        debt, self._starts = torch.zeros_like(self.clones.log_weights), starts
        self._model = _Held(**vars(self._model), rate=guide.rate, pay=pay, debt=debt)

    def lasting_gain(self, search: RewardSearch, is_unknown: bool) -> tuple[Tensor, Tensor]:
        """The most by which each population may outgrow the flow, and which of them may.

        Among many coordinates, one that is five widths out hardly lowers ln p below the samples'
        range. So a reward of which the flow knows nothing counts at any depth.
        """
        gains, stays, longest = [], [], 0.3 / self.guide.fastest_rate()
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
            if block > 4 and self.dt < longest / 2 and _is_fading(gains, suspects):
                # The steps were sized for a reward that the clones are only sliding down from.
                self.dt = min(longest, 4 * self.dt)
                return self.lasting_gain(search, is_unknown)
            if is_clear or not (suspects & stays[-1]).any():
                break
        return gain, suspects

    def place_of(self, population: int) -> Tensor:
        return self._starts[population]


def _is_fading(gains: list[Tensor], suspects: Tensor) -> bool:
    """Whether there are suspects, and all gained far less in the last half than just before."""
    rows, count = torch.stack(gains)[:, suspects], len(gains)
    earlier, later = rows[count // 4 : count // 2].mean(0), rows[count // 2 :].mean(0)
    return bool(suspects.any() and (later < 0.8 * earlier).all())


def _unseen_growth(gain: float, horizon: float | None) -> float:
    """What a state that outgrows the flow by `gain` adds to the SCGF, or at most to ln Z."""
    if horizon is None:
        return gain
    return _log_one_plus(LOG_FOLLOWED + gain * horizon) - _log_one_plus(LOG_FOLLOWED)


def _log_one_plus(log_share: float) -> float:
    return max(0.0, log_share) + math.log1p(math.exp(-abs(log_share)))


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
        _CloneProbe(guide, starts, _CLONES, guide.fastest_rate()),
        x.new_zeros(_POPULATIONS),
    )
    for round_ in range(_ROUNDS):
        gain = probe.run(_STEPS << max(0, round_ - 1))
        previous, depth = depth, probe.depth()
        suspects = (depth > 0) & (gain > margin)
        # The first round's gain is that of the way in, not of where it leads.
        if not (suspects if round_ else depth > 0).any():
            return Hazard()
        kept = probe.narrow(gain.where(depth > 0, -math.inf), _STEPS << round_)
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
    residual, unknown = _residual(guide, torch.cat([rewards.x, rewards.richest])), 1.0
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
    probe = _CloneProbe(guide, torch.cat([likeliest, richest]), _REWARD_CLONES, pace)
    log_h = torch.zeros_like(probe.clones.log_totals())
    # Under a protocol that is held still only for the probe, clones in the bulk may gain too.
    bulk = guide.cloud(_WITNESSES, 4)[0]
    usual = _CloneProbe(guide, bulk, _REWARD_CLONES, pace) if is_frozen else None
    for round_ in range(_ROUNDS):
        steps = _STEPS << max(0, round_ - 1)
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
    log_mass = _log_mass(search, rewards) + math.log(max(unknown, 1e-30))
    # A surprise of size s is met with a chance of about mass / s, and a few meetings measure it.
    # Steering makes it likelier, and each meeting as much less of an outlier.
    log_favour = min(log_gain, float(guide.log_favour(likeliest).median()))
    meetings = visits * math.exp(min(50.0, log_mass - log_gain + 2 * log_favour)) / rewards.sizes
    log_missed = float((-meetings / MEETINGS).logsumexp(0)) - math.log(len(meetings))
    log_share = log_mass + log_gain + log_missed + math.log(horizon or 1.0)
    allowance = _log_one_plus(log_share)
    if not suspects.any():
        probe = _HeldProbe(guide, rewards.richest, pace)
        gain, suspects = probe.lasting_gain(search, unknown > 0.5)
    if not suspects.any():
        cause = "the tilt acts near {}, a region too rare for the flow's samples to follow"
        return Hazard(allowance, cause, rewards.x[rewards.depths.argmin()].tolist())
    state = probe.fastest(gain, suspects, horizon, "a reward")
    least = 0.0 if horizon is None else allowance
    return Hazard(max(state.allowance, least), state.cause, state.x)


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
    allowance = _log_one_plus(float(log_shares.logsumexp(0)) - math.log(len(sizes)))
    return Hazard(allowance, cause, rewards.x[log_shares.argmax()].tolist())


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
