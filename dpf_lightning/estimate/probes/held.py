"""Clones that are held at a reward, to measure how fast a state there would grow."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...guides.backward import BackwardGuide
from ...particles.diffusing import Particles, Step
from ...particles.plain import Cloning, FarClones
from .clone_probe import STEPS, CloneProbe
from .rewards import Rewards, RewardSearch

_POPULATIONS, _FEWEST_CLONES, _MOST_CLONES, _NUMBERS, _BLOCKS = 4, 64, 1024, 2**17, 32
# Of a reward's height: what counts as being paid, and the rate at which the others are discounted.
_PAID_SHARE, _DISCOUNT = 1 / 3, 1 / 8
# So many clones measure the drift from a start. Gaussian tails ask for a slope of one half.
_SCOUTS, _STEEPEST = 256, 1.0
# The favour ends here, or clones could go on gaining it by running away.
_MOST_LEAD = 4.0
# Fewer clones than this share at a reward, or back there after a block, are only passing through.
# Far states keep about all of their weight, and the bulk's own tails a hundredth or less.
_STAYING_SHARE, _RETURN_BLOCKS = _DISCOUNT / 4, 8


@dataclass(kw_only=True)
class _Held(FarClones):
    """Clones are discounted for the time since they were last paid, and refunded when they return.

    They are also favoured for their `lead` against the drift, since the few that are upstream have
    most of the offspring. Both change which clones are kept, but not the growth rate. `pay` is each
    group's reward, beyond the flow's `rate`.
    """

    rate: float
    pay: Tensor
    debt: Tensor
    lead: Callable[[Tensor], Tensor]

    def move(self, particles: Particles, step: Step) -> None:
        before = self.debt.flatten()[particles.parents].view(particles.shape)
        owed = before - self.lead(particles.x)
        super().move(particles, step)
        is_paid = particles.weight_rate - self.rate > _PAID_SHARE * self.pay
        self.debt = (before + _DISCOUNT * self.pay * step.dt).masked_fill(is_paid, 0.0)
        particles.log_weights = particles.log_weights + owed - self.debt + self.lead(particles.x)


def _lead(
    search: RewardSearch, rewards: Rewards, starts: Tensor, dt: float
) -> Callable[[Tensor], Tensor]:
    """The log-favour of clones, in a group for each start, for being upstream of it.

    It rises along the way from the bulk to the reward, as steeply as makes up for the drift.
    """
    origins, likeliest = search.standardised(starts), search.standardised(rewards.x)
    # The mean of the reward's points on a start's side leaves out the coordinates that are idle.
    overlaps = origins @ likeliest.T
    is_alike = (overlaps >= overlaps.amax(1, keepdim=True) / 2).double()
    ways = is_alike @ likeliest / is_alike.sum(1, keepdim=True).clamp_min(1)

    def progress(x: Tensor) -> Tensor:
        y = search.standardised(x).unflatten(0, (len(starts), -1))
        return ((y - origins[:, None]) * ways[:, None]).sum(-1).nan_to_num(0.0, 0.0, 0.0)

    motion = Cloning(search.guide.operator, search.guide.t)
    scouts = Particles(motion, starts[:, None].expand(-1, _SCOUTS, -1), 2)
    scouts.move(motion, dt)
    # The slope s that makes s · mean + s² · variance / 2 least leaves favoured clones no drift.
    variance, mean = torch.var_mean(progress(scouts.x), 1, keepdim=True)
    slopes = (-mean / variance).nan_to_num(0.0).clamp(0, _STEEPEST)
    return lambda x: (slopes * progress(x)).clamp_max(_MOST_LEAD)


class HeldProbe(CloneProbe):
    """Populations that stay at a reward from which the drift sweeps plain clones away.

    A state that barely outgrows the bulk keeps only a small share of its clones at the reward, so
    plain ones die out there.
    """

    def __init__(self, search: RewardSearch, rewards: Rewards, pace: float) -> None:
        guide, richest = search.guide, rewards.richest
        # Clones from far out along a reward's ridge would gain on their way in, and prove nothing.
        centre, width = guide.bulk
        distances = ((richest - centre) / width).norm(dim=1)
        near = richest[distances <= 2 * distances[-1]].flip(0)
        starts = near[torch.linspace(0, len(near) - 1, _POPULATIONS, device=near.device).long()]
        # A tail that rises in time leaves little residual, and may still be far too low.
        guide = replace(guide, velocity=None) if isinstance(guide, BackwardGuide) else guide
        clones = max(_FEWEST_CLONES, min(_MOST_CLONES, _NUMBERS // starts.numel()))
        super().__init__(guide, starts, clones, pace)
        pay = (self.clones.weight_rate[:, :1] - guide.rate).clamp_min(0)
        debt, self._starts = torch.zeros_like(self.clones.log_weights), starts
        lead = _lead(search, rewards, starts.to(self.clones.x), self.dt)
        self._model = _Held(**vars(self._model), rate=guide.rate, pay=pay, debt=debt, lead=lead)

    def lasting_gain(self, search: RewardSearch, is_unknown: bool) -> tuple[Tensor, Tensor]:
        """The most by which each population may outgrow the flow, and which of them may.

        Among many coordinates, one that is five widths out hardly lowers ln p below the samples'
        range. So a reward of which the flow knows nothing counts at any depth.
        """
        gains, stays, longest = [], [], 0.3 / self.guide.fastest_rate()
        for block in range(1, _BLOCKS + 1):
            gains.append(self.run(STEPS // 2))
            stayed = search.is_surprising(self.clones.x).view(self.clones.shape).double().mean(1)
            stays.append((stayed > _STAYING_SHARE) & ((self.depth() > 0) | is_unknown))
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
        # Clones that fell back into the bulk gain nothing, which no length of run could prove.
        is_in_doubt = suspects & (gain < 2 * noise)
        if is_in_doubt.any():
            suspects &= ~is_in_doubt | (self._returning_share(search) > _STAYING_SHARE)
        return gain, suspects

    def _returning_share(self, search: RewardSearch) -> Tensor:
        """Of the weight at the reward, what is there again a block later, at the flow's growth.

        The populations begin anew, since chance may have ended them.
        """
        assert isinstance(self._model, _Held)
        starts = self._starts.to(self.clones.x)[:, None].expand(*self.clones.shape, -1)
        self.clones = Particles(self.clones.motion, starts, 3)
        self._model.debt = torch.zeros_like(self._model.debt)
        clones, steps, shares = self.clones, STEPS // 2, []
        for _ in range(_RETURN_BLOCKS):
            before = clones.log_totals()
            self.run(steps)
            is_there = search.is_surprising(clones.x).view(clones.shape)
            clones.reweigh(is_there.double().log())
            share = (clones.log_totals() - before - self.guide.rate * steps * self.dt).exp()
            shares.append(share.where(clones.is_alive.any(1), 0.0))
        return torch.stack(shares[_RETURN_BLOCKS // 2 :]).mean(0)

    def place_of(self, population: int) -> Tensor:
        return self._starts[population]


def _is_fading(gains: list[Tensor], suspects: Tensor) -> bool:
    """Whether there are suspects, and all gained far less in the last half than just before."""
    rows, count = torch.stack(gains)[:, suspects], len(gains)
    earlier, later = rows[count // 4 : count // 2].mean(0), rows[count // 2 :].mean(0)
    return bool(suspects.any() and (later < 0.8 * earlier).all())
