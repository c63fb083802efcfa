"""Which phases may outgrow a steady run. Clones from each top are set against clones from home.

A trial only decides whether a phase gets a run. None of its figures enters an `ok` answer.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.scans.protocol import just_after
from ..runtime.sampling import derive_seed
from .pulled import GROUPS, STEP, PulledClones, trial_shape
from .region import Region
from .rivals import STEP_BIAS, Rival, Trial
from .steady import Points
from .weight import PathWeight, Top

_MOST_TRIALS, _HOME_GUESSES = 4, 12
# A trial's rounds, in steps. The first one only settles its clones.
_ROUNDS = (40, 40, 80, 160, 320)
# The factor by which the tilt is overshot.
_OVERSHOOT = 3.0
# After so many steps of climbing, a point of a top's basin lies within so many widths of it.
_BASIN_STEPS, _BASIN = 50, 3.0
# A barrier's top keeps less than the first share of its clones. No basin of a rugged phase holds
# the second.
_BASIN_SHARES = (0.5, 0.15)
# Of a round's gain: the least that a sure phase keeps in the next, and the most that a slide does.
_LASTING, _SLIDING = 0.75, 0.6
# A few samples in another phase do not show that it has its due weight.
_STRAYS = 0.03


class _Start(NamedTuple):
    """Clones that a top pulls, and the points (n, dim) at which they begin."""

    top: Top
    x: Tensor


class _Round(NamedTuple):
    """The best groups of a trial: their `rate`, and their `gain` over clones at home.

    `distance` is how far out they lie, `noise` the gain's, and `lag` what larger groups might add.
    """

    cloud: Tensor
    distance: float
    rate: float
    gain: float
    noise: float
    lag: float


class SteadyJudge:
    """The trials of a steady run's rival phases.

    For a run whose `ensemble` (n, dim) has this mean `velocity`, and about this `rate`.
    """

    def __init__(self, weight: PathWeight, ensemble: Tensor, velocity: Tensor, rate: float) -> None:
        self._weight, self._ensemble, self._rate = weight, ensemble, rate
        self._velocity, self._home = velocity, weight.features(ensemble).mean(0)
        self._region, self._horizon = Region(weight, ensemble, _STRAYS), weight.problem.horizon
        self._points = Points(weight, just_after(self._horizon.constant_from))

    def trials(self, tops: list[Top]) -> list[Trial]:
        """Those that are to be made."""
        if not (homes := self._homes(tops)):
            return []
        home, weight, made = homes[0], self._weight, list[Trial]()
        plain, others = _Start(_released(home), self._ensemble), self._others(tops, homes)
        running = [top for top in others if self._is_running(top) and top.score > home.score]
        made += [partial(self._running, top) for top in running[:1]]
        for top in (top for top in others if not self._is_running(top)):
            made.append(partial(self._tried, _at(top), _at(home)))
            # A current may pay more if it is let flow than where the pull holds it.
            if weight.dynamics.current is not None and top.pull.any():
                made.append(partial(self._tried, _at(_released(top)), plain))
        # The ensemble's points may have climbed out of it, into a phase of its own.
        has_left = self._distance(home) > 1
        made += [partial(self._tried, _at(home), plain, only_if_sure=True)] * has_left
        if weight.problem.structure.keeps_gaussians:
            return made
        made += [partial(self._tried, _at(plain.top), plain)] * has_left
        # A running state gets its own run at a stronger tilt.
        return made if running else [*made, partial(self._overshot, plain)]

    def _homes(self, tops: list[Top]) -> list[Top]:
        """The tops that the ensemble's own points lead to, the best first."""
        if self._horizon.cycle:
            within = [top for top in tops if self._distance(top) <= 1]
            return within or sorted(tops, key=self._distance)[:1]
        guesses = self._ensemble[:: len(self._ensemble) // _HOME_GUESSES]
        found = self._points.tops_at(*self._points.climbed(self._weight.standardised(guesses)))
        found = sorted(
            (top for top in found if math.isfinite(top.score)), key=lambda top: -top.score
        )
        return [top for top in found if self._distance(top) <= 1] or found

    def _others(self, tops: list[Top], homes: list[Top]) -> list[Top]:
        others: list[Top] = []
        for top in tops:
            # What lies within the ensemble is known, unless samples have slipped past it.
            is_new = self._distance(top) > 1 or (top.score > homes[0].score and len(top.x) == 1)
            twins = (self._points.are_twins(top, one) for one in (*homes[:3], *others))
            if is_new and not self._is_among(top, homes) and not any(twins):
                others.append(top)
            if len(others) == _MOST_TRIALS:
                break
        return others

    def _is_among(self, top: Top, homes: list[Top]) -> bool:
        if len(top.x) > 1:
            return any(top is home for home in homes)
        places = self._weight.features(torch.cat([top.x, *(home.x[:1] for home in homes)]))
        return bool((places[1:] - places[0]).norm(dim=1).min() < 1)

    def _distance(self, top: Top) -> float:
        return max(map(self._region.distance, _at(top).x[:, None]))

    def _is_running(self, top: Top) -> bool:
        """Whether it winds round the angles far more quickly than the ensemble does."""
        if top.velocity is None:
            return False
        velocity = top.velocity * (top.pull[0] != 0)
        return bool(self._velocity @ velocity < velocity @ velocity / 3)

    def _running(self, top: Top) -> Rival:
        """A constant pull holds such a state far too dearly for a trial to say anything."""
        clones = self._clones(_at(top), "running")
        for steps in _ROUNDS[:3]:
            self._run([clones], steps)
        x, relaxation_rate = clones.clouds.flatten(0, 1), clones.relaxation_rate
        return Rival(
            top, x, self._home, relaxation_rate, top.score, math.inf, home_value=self._rate
        )

    def _overshot(self, plain: _Start) -> Rival | None:
        """A state that only noise makes is no top. A stronger tilt may drive clones into it."""
        clones = self._clones(plain, "overshoot", _OVERSHOOT * self._weight.lam)
        for steps in _ROUNDS[:2]:
            self._run([clones], steps)
        x = clones.particles.x[clones.particles.is_alive.flatten()]
        is_apart = len(x) > 1 and self._region.distance(*x.chunk(2)) > 1
        return self._tried(_Start(plain.top, x), plain) if is_apart else None

    def _clones(self, start: _Start, purpose: str, lam: float | None = None) -> PulledClones:
        weight, shape = self._weight, trial_shape(self._weight)
        rows = (
            torch.arange(count := shape[0] * shape[1], device=start.x.device)
            * len(start.x)
            // count
        )
        x, seed = start.x[rows].unflatten(0, shape), weight.problem.settings.seed
        return PulledClones(weight, start.top, shape, derive_seed(seed, purpose), x, lam)

    def _run(self, populations: list[PulledClones], steps: int) -> tuple[Tensor, float]:
        """One round, with the same steps for all. Returns each group's rate, and the duration."""
        relaxation_rate = max(one.measured_rate() for one in populations)
        duration, cycle = steps * STEP / relaxation_rate, self._horizon.cycle
        duration = cycle * math.ceil(duration / cycle) if cycle else duration
        before = torch.stack([one.log_totals() for one in populations])
        for one in populations:
            one.run_to(one.t + duration, relaxation_rate)
        gains = torch.stack([one.log_totals() for one in populations]) - before
        return (gains / duration).nan_to_num(-1e30, -1e30, -1e30), duration

    def _round(
        self, own: PulledClones, usual: PulledClones, steps: int, regions: list[Region]
    ) -> _Round:
        """The first one adds to the `regions` that count as home, by where its clones settle."""
        earlier = own.clouds
        (rates, references), duration = self._run([own, usual], steps)
        pairs = list(zip(own.clouds, earlier, strict=True))
        if len(regions) == 1:
            regions.append(Region(self._weight, usual.clouds.flatten(0, 1), _STRAYS))
        known = [region for region in regions if region.is_known]
        distances = [min((one.distance(*pair) for one in known), default=0.0) for pair in pairs]
        chosen = (rates.new_tensor(distances) > 1) & (rates > -1e20)
        chosen = chosen if chosen.any() else ~chosen
        best = int(rates.where(chosen, -math.inf).argmax())
        # Groups that fell into different wells must not be averaged.
        alike = Region(self._weight, own.clouds[best])
        chosen &= chosen.new_tensor([alike.distance(*pair) < 3 for pair in pairs])
        chosen[best] = True
        rate, count = float(rates[chosen].mean()), int(chosen.sum())
        spread = max(float(references.std()), float(rates[chosen].std()) if count > 1 else 0.0)
        noise, gain = spread * math.sqrt(1 / count + 1 / GROUPS), rate - float(references.mean())
        cloud = own.clouds[chosen].flatten(0, 1)
        return _Round(
            cloud,
            float(rates.new_tensor(distances)[chosen].mean()),
            rate,
            gain,
            noise,
            spread**2 * duration,
        )

    def _tried(self, start: _Start, home: _Start, only_if_sure: bool = False) -> Rival | None:
        """None if its clones rejoin the ensemble, or are still on their way there."""
        own, usual = self._clones(start, "trial"), self._clones(home, "home")
        now = self._round(own, usual, _ROUNDS[0], regions := [self._region])
        if now.distance <= 1 and now.gain <= 0:
            return None
        floor = -math.inf
        for steps in _ROUNDS[1:]:
            before, now = now, self._round(own, usual, steps, regions)
            # Both its own rate and its gain must show it: clones at home may lag.
            lowest = min(now.rate - STEP_BIAS * abs(now.rate), self._rate + 0.7 * now.gain)
            sure, floor = min(floor, lowest - 4 * now.noise), lowest - 4 * now.noise
            stays = now.distance > max(1.0, 0.6 * before.distance)
            rival = Rival(
                start.top,
                now.cloud,
                self._home,
                own.relaxation_rate,
                self._rate + now.gain,
                now.noise,
                home_value=self._rate,
            )
            # Clones that slide down from far out gain much on the way, and ever less.
            is_lasting = now.gain > _LASTING * before.gain
            if sure > self._rate and is_lasting and (stays or now.distance <= 1):
                return replace(self._unmixed(rival), floor=sure)
            if floor <= self._rate and (only_if_sure or now.distance <= 1):
                return None
            if stays and steps > _ROUNDS[1] and now.gain + 4 * now.noise + now.lag < 0:
                return replace(rival, is_open=False)
        is_sliding = max(1.0, abs(self._rate)) < now.gain < _SLIDING * before.gain
        may_last = (stays and not only_if_sure) or sure > self._rate
        return self._unmixed(rival) if may_last and not is_sliding else None

    def _unmixed(self, rival: Rival) -> Rival:
        """With the clones of one basin: its top's own, or else the best that they fell into.

        Others may sit in a well that is nearly as good, and would take very long to die out.
        """
        if len(rival.top.x) > 1:
            return rival
        y, scores = self._points.climbed(self._weight.standardised(rival.cloud), _BASIN_STEPS)
        ends = self._weight.features(self._weight.placed(y))
        are_near = (
            (ends - end).norm(dim=1) < _BASIN
            for end in (self._weight.features(rival.top.x), ends[scores.argmax()])
        )
        for is_kept, share in zip(are_near, _BASIN_SHARES, strict=True):
            if is_kept.double().mean() > share:
                return replace(rival, cloud=rival.cloud[is_kept])
        return rival


def _at(top: Top) -> _Start:
    """All round a loop, or where a cycle begins."""
    return _Start(top, top.x[:1] if top.times else top.x)


def _released(top: Top) -> Top:
    return replace(top, pull=0 * top.pull)
