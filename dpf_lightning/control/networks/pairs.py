"""The term of u for identical particles that interact in pairs.

With d the separation of two particles, and h their other inputs, such as a heading or a velocity:

    Σ_{i<j} Σ_units exp(-m·d²) [c + e·(h_i + h_j) + h_i·C h_j + d·B (h_i - h_j)]

On a circle, d is sin(kd) / k and d² is 2 (1 - cos kd) / k². All but m are sums over a basis in
time. D must be constant and diagonal.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ...runtime.sampling import CPU
from .inputs import Embedding, Inputs, rows_at
from .patches import Patches
from .terms import Clock, Jet, Term, Weights, zeros

# The units' first ranges lie between these multiples of the distance to a nearest neighbour.
_RANGES = (0.5, 1.5)
# The numbers that a pair takes: for itself, and for each unit.
_PAIR_FLOATS, _UNIT_FLOATS = 9, 6


class Pairs(Term):
    """A sum over all pairs of identical particles.

    Tensors of pairs have the shape (times, components, pairs · n).
    """

    ends: Tensor
    axes: Tensor
    rows: Tensor
    products: Tensor
    ranges: Tensor
    centre: Tensor
    widths: Tensor
    size: Tensor

    def __init__(self, embedding: Embedding, patches: Patches, units: int, functions: int) -> None:
        super().__init__(embedding, patches, units, functions)
        members, flat = torch.tensor(patches.members, device=CPU).T, embedding.flat
        inner = [
            [embedding.rows_of[axis] for axis in axes.tolist()]
            for component, axes in enumerate(members)
            if component not in patches.positions and (flat is None or flat[:, axes].norm() < 1e-6)
        ]
        rows = [row for own in inner for row in zip(*own, strict=True)]
        axes, count = members[patches.positions], members.shape[1]
        self._periods = [embedding.domain.periods[axis] for axis in axes[:, 0].tolist()]
        buffers = {
            "ends": torch.triu_indices(count, count, 1),
            "axes": axes,
            "rows": torch.tensor(rows, dtype=torch.long).view(len(rows), count),
            "products": torch.triu_indices(len(rows), len(rows)),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value.to(CPU), persistent=False)
        shapes: dict[str, tuple[int, ...]] = {
            "ranges": (units, len(axes)),
            "centre": (len(rows),),
            "widths": (len(rows),),
            "size": (),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.ones(shape, device=CPU))
        self.log_ranges = zeros(units, len(axes))
        self.even = zeros(max(1, functions), units, 1 + len(rows) + self.products.shape[1])
        self.odd = zeros(max(1, functions), units, len(axes), len(rows))

    @property
    def floats(self) -> int:
        return self.ends.shape[1] * (_PAIR_FLOATS + _UNIT_FLOATS * self.units)

    def initialize(self, inputs: Inputs, size: float, stream: torch.Generator) -> None:
        h, count = rows_at(inputs.values, self.rows), self.axes.shape[1]
        if len(self.rows):
            self.centre.copy_(h.mean((0, 2, 3)))
            self.widths.copy_(h.std((0, 2, 3)).clamp_min(1e-30))
        few = Inputs(self.embedding, inputs.x[:, :: max(1, inputs.x.shape[1] // 64)])
        squares = self._separations(few)[2].unflatten(2, (self.ends.shape[1], -1))
        # Components may have different units.
        spreads = squares.mean((0, 2, 3)).sqrt().clamp_min(1e-30)
        distances = (squares / spreads[:, None, None] ** 2).sum(1).sqrt()
        nearest = distances.kthvalue(count // 2, 1).values.median()
        multiples = spreads.new_tensor(np.geomspace(*_RANGES, self.units))
        self.ranges.copy_(multiples[:, None] * nearest.clamp_min(1e-3) * spreads)
        self.size.fill_(size / count**0.5)

    def weights(self, clock: Clock) -> Weights:
        weights = {"metric": (self.ranges * self.log_ranges.exp()) ** -2 / 2}
        for suffix, basis in {"": clock.basis, "_rate": clock.rates}.items():
            if basis is not None:
                weights["even" + suffix] = torch.tensordot(basis * self.size, self.even, 1)
                odd = torch.tensordot(basis * self.size, self.odd, 1)
                weights["odd" + suffix] = odd / self.ranges[..., None]
        return weights

    def _at_ends(self, own: Tensor) -> list[Tensor]:
        """From (times, components, particles, n) to those of each pair's two particles."""
        return [own.index_select(2, end).flatten(2) for end in self.ends]

    def _to_particles(self, first: Tensor, second: Tensor) -> Tensor:
        first, second = (part.unflatten(2, (self.ends.shape[1], -1)) for part in (first, second))
        total = first.new_zeros(*first.shape[:2], self.axes.shape[1], first.shape[3])
        return total.index_add(2, self.ends[0], first).index_add(2, self.ends[1], second)

    def _separations(self, inputs: Inputs) -> tuple[Tensor, Tensor, Tensor]:
        """d, its derivative, and d²."""
        parts = []
        for axes, period in zip(self.axes, self._periods, strict=True):
            x = inputs.x.mT.index_select(1, axes)[:, None]
            if period is None:
                d = torch.sub(*self._at_ends(x))
                parts.append((d, torch.ones_like(d), d * d))
            else:
                k = 2 * math.pi / period
                (c, cos), (s, sin) = self._at_ends((k * x).cos()), self._at_ends((k * x).sin())
                slope = c * cos + s * sin
                parts.append(((s * cos - c * sin) / k, slope, (1 - slope) * (2 / k**2)))
        d, slope, square = (torch.cat(part, 1) for part in zip(*parts, strict=True))
        return d, slope, square

    def jet(self, weights: Weights, inputs: Inputs, order: int) -> Jet:
        (d, slope, square), metric = self._separations(inputs), weights["metric"]
        h = rows_at(inputs.values, self.rows)
        first, second = self._at_ends((h - self.centre[:, None, None]) / self.widths[:, None, None])
        bells, gap = (-metric @ square).exp(), first - second
        a, b = ([side.index_select(1, one) for one in self.products] for side in (first, second))
        even = torch.cat([first + second, a[0] * b[1] + a[1] * b[0]], 1)

        def units(suffix: str) -> tuple[Tensor, Tensor]:
            """Their values, and for each component what multiplies d in them."""
            own, odd = weights["even" + suffix], weights["odd" + suffix]
            odd = (odd.flatten(1, 2) @ gap).unflatten(1, odd.shape[1:3]) * bells[:, :, None]
            return bells * (own[..., :1] + own[..., 1:] @ even) + (odd * d[:, None]).sum(2), odd

        def summed(parts: Tensor) -> Tensor:
            return parts.sum(1).unflatten(1, (self.ends.shape[1], -1)).sum(1)

        values, odd = units("")
        falling, along = metric.T @ values, odd.sum(1)
        pull = slope * along - 2 * d * falling
        by_axes = self._to_particles(pull, -pull).flatten(1, 2)
        by_x = torch.zeros_like(inputs.x.mT).index_add(1, self.axes.flatten(), by_axes).mT
        source: Tensor | float = 0.0
        if order >= 2:
            bent = d * (metric.T.square() @ values) - slope * (metric[..., None] * odd).sum(1)
            turning = d.new_tensor(
                [(2 * math.pi / (one or math.inf)) ** 2 for one in self._periods]
            )
            bends = d * (4 * bent - turning[:, None] * along) - 2 * slope * falling
            source = summed(bends * (2 * inputs.own_noise[self.axes[:, :1]]))
            source = source + summed(units("_rate")[0]) if "even_rate" in weights else source
        by_rows = self._by_rows(weights, inputs, bells, d, first, second)
        return Jet(summed(values) if order == 0 else 0.0, by_rows, source, by_x)

    def _by_rows(
        self, weights: Weights, inputs: Inputs, bells: Tensor, d: Tensor, *sides: Tensor
    ) -> Tensor:
        total, count = torch.zeros_like(inputs.values), len(self.rows)
        if not count:
            return total
        shares = weights["even"][..., 1:].mT @ bells
        odd = weights["odd"].flatten(2).mT @ bells
        odd = (odd.unflatten(1, (-1, count)) * d[:, :, None]).sum(1)
        ends = []
        for other, sign in zip(reversed(sides), (1, -1), strict=True):
            own = shares[:, :count] + sign * odd
            for here, there in (self.products, self.products.flip(0)):
                own = own.index_add(1, here, shares[:, count:] * other.index_select(1, there))
            ends.append(own)
        by_inputs = self._to_particles(*ends) / self.widths[:, None, None]
        return total.index_add(1, self.rows.flatten(), by_inputs.flatten(1, 2))
