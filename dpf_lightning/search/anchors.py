"""Points in a phase or along a route, at which a left function is fitted before clones go there."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..model.scans.protocol import just_before
from ..runtime.sampling import CPU
from .coordinates import Coordinates
from .pulled import pull_at
from .rivals import Rival
from .timing import place_at
from .weight import PathWeight, Top

_COUNT = 96
# Before t = 0, the times at which the way to a route's beginning is cut.
_LEAD_IN = (-6.0, -2.0, -1.0, -0.4)
# Anchors are early or late by up to so many passages.
_PASSAGES = 4.0


class Anchors(NamedTuple):
    """Points along a route or in a phase, and the pull at each.

    Both have the shape (times, n, dim).
    """

    x: Tensor
    pulls: Tensor


def shuffled(anchors: Anchors, found: Coordinates, stream: torch.Generator) -> Anchors:
    """Independent switches turn at independent times."""
    x, pulls = anchors
    for axis, step in zip(found.axes, found.switches, strict=False):
        order = torch.randperm(x.shape[1], generator=stream, device=CPU)
        x = x + ((x[:, order] - x) @ axis)[..., None] * step
        pulls = pulls + ((pulls[:, order] - pulls) @ step)[..., None] * axis
    return Anchors(x, pulls)


def in_a_phase(
    weight: PathWeight, rival: Rival, times: np.ndarray, stream: torch.Generator
) -> Anchors:
    top, cloud, cycle = rival.top, rival.cloud, weight.problem.horizon.cycle
    x = cloud[torch.randint(len(cloud), (len(times), _COUNT), generator=stream, device=CPU)]
    x = x + (place_at(top, times) - top.x[0])[:, None] if cycle else x
    pulls = torch.stack([pull_at(top, t, cycle).p for t in times.tolist()])
    return Anchors(weight.domain.wrap(x), pulls[:, None].expand_as(x))


def along_a_route(
    weight: PathWeight, top: Top, times: np.ndarray, stream: torch.Generator
) -> Anchors:
    """Most are early or late. Only points all along a passage at one time show why it pays."""
    fades = top.x.new_tensor(_LEAD_IN).exp()[:, None]
    knots = torch.cat([weight.centre.lerp(top.x[0], fades), top.x])
    edges, now = knots.new_tensor([*_LEAD_IN, *top.times]), knots.new_tensor(times)[:, None]
    lengths = weight.lengths(knots.diff(dim=0)) + 1e-100
    reach = _PASSAGES * (now > 0).to(now) * lengths.sum() ** 2 / (lengths**2 / edges.diff()).sum()
    near = lengths * ((edges[:-1] <= now + reach) & (edges[1:] >= now - reach))
    is_on_time = (edges[:-1] < now) & (edges[1:] >= now * (1 - 1e-12))
    chances = 2 * near / near.sum(1, True) + is_on_time
    rows = torch.multinomial(chances, _COUNT, True, generator=stream)
    shares = torch.rand(*rows.shape, 1, generator=stream, dtype=knots.dtype, device=CPU)
    x = knots[rows].lerp(knots[rows + 1], shares).transpose(0, 1)
    x = x + weight.spread(x, [just_before(max(t, 1e-9)) for t in times.tolist()], stream)[0]
    pulls = torch.cat([fades * top.pull[0], top.pull])[rows]
    return Anchors(weight.domain.wrap(x.transpose(0, 1)), pulls)
