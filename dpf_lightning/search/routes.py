"""The tops among paths in time: routes up to a horizon, or paths that repeat with a cycle."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..model.scans.protocol import just_before
from ..runtime.sampling import random_stream
from .gates import opened
from .paths import Paths, with_cuts
from .steady import Found, Points, far_guesses
from .switches import combined_routes
from .timing import refined, scored
from .weight import PathWeight, Top, affordable

_GUESSES, _SEGMENTS, _COMBINATIONS, _KEPT, _STAYS = (8, 48), 10, 4, 12, 8


def routes(weight: PathWeight) -> Found:
    """Each guess goes to a far place at some time, and stays there or comes back."""
    problem, horizon = weight.problem, weight.problem.horizon
    stream, end = (
        random_stream(problem.settings.seed, "routes"),
        horizon.end or horizon.cycle or 0.0,
    )
    times = with_cuts(weight, np.linspace(0, end, _SEGMENTS + 1).tolist())
    count = affordable(weight.points / len(times) / 2, _GUESSES)
    shares = (0.941, 0.382) if weight.dynamics.protocol.functions else (0.941,)
    states = [Points(weight, just_before(one * end)).found(_COMBINATIONS).tops for one in shares]
    places = _places(weight, count, states, stream)
    chances, knots = (
        torch.rand(4, count, 1, 1, generator=stream, device=places.device).to(places),
        places.new_tensor(times)[:, None] / end,
    )
    origins = weight.standardised(weight.dynamics.start.draw(count, problem.settings.seed))[:, None]
    if horizon.is_steady:
        periods = places.new_tensor([period or 0.0 for period in weight.domain.periods])
        first = places[:, None] + knots * (4 * chances[0] - 2).trunc() * periods / weight.widths
    else:
        there = (
            (knots - chances[0] ** 4 * 0.9)
            / (0.02 + 0.98 * chances[1] ** 2 * (1 - chances[0] ** 4))
        ).clamp(0, 1)
        there = there / there[:, -1:].clamp_min(1e-3)
        if not weight.dynamics.instants.final:
            there = there * (1 - (chances[2] < 0.3) * ((knots - 0.6) / 0.4).clamp(0, 1))
        detour = 4 * chances[3] * weight.near(count, 5)[:, None] * (math.pi * there).sin()
        # The first guess stays at home.
        there[0], detour[0] = (knots > 0), 0.0
        first = torch.lerp(origins, places[:, None], there) + detour
    found = Paths(weight, times, first).climbed()
    if len(tops := distinct_routes(weight, found.tops)) > 1 and found.escape is None:
        # Those that were still on their way will merge.
        found = Paths(
            weight, times, weight.standardised(torch.stack([top.x for top in tops]))
        ).climbed()
    tops = distinct_routes(weight, found.tops)
    if horizon.is_steady or not tops or found.escape is not None:
        return Found(tops, found.escape)
    return Found(_with_stays(weight, tops, states, just_before(shares[0] * end)))


def _with_stays(
    weight: PathWeight, tops: list[Top], states: list[list[Top]], t: float
) -> list[Top]:
    """Few knots may not find the way to a place where it pays to stay, so straight ways are added.

    All are then scored on finer knots. The one of least action is kept, however little it gains.
    """
    start, end = weight.dynamics.start, tops[0].times[-1]
    origin = weight.centre if start.log_prob and not start.points else tops[0].x[0]
    places = origin, *(top.x[0] for own in states for top in own[:_STAYS])
    ways = (torch.stack([origin, place, place]) for place in places)
    straight = [replace(tops[0], x=x, times=[0.0, end / 2, end]) for x in ways]
    if weight.dynamics.instants.final:
        # On the way to where the final term pays, each may be a halt.
        halts = (torch.cat([one.x, tops[0].x[-1:].expand(2, -1)]) for one in straight[1:])
        straight += [replace(tops[0], x=x, times=np.linspace(0, end, 5).tolist()) for x in [*halts]]
    if len(tops) == 1 and all(len(distinct_routes(weight, [*tops, one])) == 1 for one in straight):
        return tops
    # Ways to one place differ little in score, and many merge once they are climbed.
    improved = refined if weight.dynamics.instants.final else scored
    every = (improved(weight, top) for top in (*tops, *straight))
    if not (tops := [top for top in every if math.isfinite(top.score)]):
        return []
    home = min(tops, key=lambda top: top.action)
    tops = sorted(tops + combined_routes(weight, home, states[0], t), key=lambda top: -top.score)
    return distinct_routes(weight, [*distinct_routes(weight, tops)[: _KEPT - 1], home])


def _places(
    weight: PathWeight, count: int, states: list[list[Top]], stream: torch.Generator
) -> Tensor:
    """The start, places where it would pay to stay, those beyond gates, and random ones."""
    stays = [weight.standardised(top.x) for tops in states for top in tops[: max(2, count // 6)]]
    instants = weight.dynamics.instants.of_run(weight.problem.horizon.end)
    y = weight.near(count * 2 // 3, 6)
    gated = opened(weight, lambda x: [instant(x) for instant in instants[-4:]], y, stream)
    both = torch.cat([0 * weight.near(1, 0), *stays * 2, far_guesses(weight, count, stream)])
    return torch.cat([both[: count - len(gated)], gated])


def distinct_routes(weight: PathWeight, tops: list[Top]) -> list[Top]:
    """A route is a curve, whenever it is travelled."""
    kept: list[tuple[Top, Tensor]] = []
    for top in tops:
        shares = top.x.new_tensor([0.0, 1 / 3, 2 / 3])[:, None, None]
        curve = torch.cat([top.x[:-1].lerp(top.x[1:], shares).flatten(0, 1), top.x[-1:]])
        curve = weight.features(curve)
        gaps = (torch.cdist(curve, other) for _, other in kept)
        if all(max(gap.amin(0).max(), gap.amin(1).max(), gap[-1, -1]) > 2 for gap in gaps):
            kept.append((top, curve))
        if len(kept) == _KEPT:
            break
    return [top for top, _ in kept]
