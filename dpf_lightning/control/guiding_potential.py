"""Leading clones into a rare set, of which an infinite final term shows only what lies inside.

Rays from the centre of the plain clones find the set. A point's *gap* is the share of its ray that
it still lacks. In training, a dropped path loses weight in proportion to its gap, and ever more
steeply until enough clones arrive. The measurement takes the true term.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..coordinates.domain import Domain
from ..model.instants import Instant

# Rays are searched at these multiples of a point's distance, nearest first, and then bisected.
_STRETCHES = sorted((2 ** (k / 4) for k in range(-4, 33)), key=lambda s: abs(1 - 1 / s))
_BISECTIONS = 12
# ln of the weight that a path keeps if it only just misses the set.
_LOG_MISSED = -1.0
# The share of the clones that should arrive.
_ARRIVING = 0.4
# A lap raises the strength by these factors: if the network lags far behind, and if not at all.
_SLOWEST, _FASTEST, _STRONGEST = 1.1, 1.6, 1e4
# The variance of the weights at which a network counts as lagging by half.
_LAGGING = 6.0
# A part of the set matters if it is at most this many times as far as the nearest.
_FARTHER = 4.0


class Landings(NamedTuple):
    """Where rays enter the set. The gap is zero inside it, and one if the ray misses it."""

    x: Tensor
    gaps: Tensor


@dataclass(frozen=True)
class GuidingPotential:
    """A soft stand-in for an `instant` that drops paths, of this `strength` for a whole gap."""

    instant: Instant
    domain: Domain
    centre: Tensor
    strength: float = 8.0

    def keeps(self, x: Tensor) -> Tensor:
        return (self.instant(self.domain.wrap(x.flatten(0, -2))) < math.inf).view(x.shape[:-1])

    def landings(self, x: Tensor) -> Landings:
        centre, stretches = self.centre.to(x), x.new_tensor(_STRETCHES)
        rays, periods = x - centre, x.new_tensor([one or 0.0 for one in self.domain.periods])
        rays = rays - periods * (rays / periods).nan_to_num(0.0, 0.0, 0.0).round()
        meets, first = self.keeps(centre + stretches[:, None, None] * rays).max(0)
        inner, outer = stretches[first], torch.ones_like(x[:, 0])
        for _ in range(_BISECTIONS):
            is_kept = self.keeps(centre + (middle := (inner + outer) / 2)[:, None] * rays)
            inner, outer = middle.where(is_kept, inner), outer.where(is_kept, middle)
        return Landings(centre + inner[:, None] * rays, (1 - 1 / inner).abs().where(meets, 1.0))

    def log_gain(self, true_gain: Tensor, x: Tensor) -> Tensor:
        least = true_gain.nan_to_num(0.0, 0.0, 0.0).min().clamp_max(0)
        missed = least + _LOG_MISSED - self.strength * self.landings(x).gaps
        return true_gain.where(true_gain != -math.inf, missed)

    def wants_more(self, x: Tensor) -> bool:
        """Whether too few of these clones arrive, and a steeper potential could bring more."""
        gaps = self.landings(x).gaps
        is_rare = (gaps == 0).double().mean() < _ARRIVING
        return bool(is_rare and gaps.min() < 1 and self.strength < _STRONGEST)

    def stronger(self, variance: float) -> "GuidingPotential":
        factor = _SLOWEST + (_FASTEST - _SLOWEST) / (1 + variance / _LAGGING)
        return replace(self, strength=self.strength * factor)

    def near_parts(self, x: Tensor) -> Tensor:
        """Points on the set's edge, where it comes nearest to the plain clones x."""
        landed, gaps = self.landings(x)
        return landed[1 - gaps > (1 - gaps.min()) / _FARTHER]

    def missed_part(self, plain: Tensor, steered: Tensor) -> Tensor | None:
        """A near point of the set from which no line within it leads to any steered clone."""
        parts, arrived = self.near_parts(plain), steered[self.keeps(steered)]
        if not len(parts) or not len(arrived):
            return None
        centre, arrived = self.centre.to(plain), arrived[:: max(1, len(arrived) // 32)]
        shares = torch.linspace(0.1, 0.9, 9).to(plain)[:, None, None]
        # Further out, a line passes round what a set encloses.
        for part in parts:
            lines = part.lerp(arrived, shares) - centre
            if not any(self.keeps(centre + far * lines).all(0).any() for far in (1, 2)):
                return part
        return None
