"""Finding where a plugin's functions jump, kink or bend sharply, and where its noise dies out.

Only planes on which one coordinate is constant count, and only those that stay in place.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from ...coordinates.boundaries import Boundaries, Boundary
from ...coordinates.domain import Domain
from ...runtime.sampling import CPU
from ..calling import PluginFunction, generic_weights

MAX_DIM, MAX_BENDS = 64, 12
_POINTS, _CHUNK_NUMBERS = 4096, 2**20
# The scan reaches this many widths of the start. A smooth bend counts within the nearer reach.
_REACH, _NEAR = 1e4, 5.0
# A cell stands out if its fourth difference is this many times those of the cells around it.
_STANDS_OUT = 30.0
# A smooth bend is sharp if at a sixteenth of a width that difference is this share of the range.
_SHARP = 0.01

Profile = Callable[[Tensor], Tensor]


class Scan:
    """Lines through the start's samples x (n, dim), on which `functions` are read."""

    def __init__(self, domain: Domain, x: Tensor) -> None:
        self.domain, self.x = domain, x
        self.centre, self.width = domain.centre(x), domain.scale(x)
        self.low, self.high = domain.walls.limits(x)

    def bends(
        self, functions: Sequence[PluginFunction], pairs: list[tuple[float, float]]
    ) -> Boundaries:
        """Those along coordinates that have few enough to be followed."""
        found = self.all_bends(functions, pairs)
        return Boundaries(one for one in found if found.axes.count(one.axis) <= MAX_BENDS)

    def all_bends(
        self, functions: Sequence[PluginFunction], pairs: list[tuple[float, float]]
    ) -> Boundaries:
        """Those that two lines agree on, at the two times of one of the `pairs`."""
        found: list[Boundary] = []
        for function in functions if self.domain.dim <= MAX_DIM else ():
            for times in pairs if function.reads_time(self.x[:2], pairs[0]) else pairs[:1]:
                found += self._shared(function, times) if self._is_rough(function, times[0]) else []
        kept: list[Boundary] = []
        for boundary in sorted(found, key=lambda boundary: boundary.role != "jump"):
            if not any(
                _coincide(boundary, other, 1e-6 if boundary.length == other.length else 1e-2)
                for other in kept
            ):
                kept.append(boundary)
        return Boundaries(kept)

    def natural_ends(
        self, drift: PluginFunction, diffusion: PluginFunction, times: list[float]
    ) -> Boundaries:
        """The nearest planes beside the start that neither noise nor drift crosses outwards."""
        ends = []
        for axis in self.domain.unbounded if self.domain.dim <= MAX_DIM else ():
            grid, width = self._grid(axis), float(self.width[axis])

            def noise(positions: Tensor, axis: int = axis) -> Tensor:
                return self._along(diffusion, times[0], 0, axis, positions)[:, axis, axis]

            first, last = self.x[:, axis].min(), self.x[:, axis].max()
            for inward, outwards in ((1, grid[grid < first].flip(0)), (-1, grid[grid > last])):
                if (position := _first_zero(noise, outwards)) is None:
                    continue
                # A double zero is found only to the root of the rounding.
                position = round(position, 6 - math.floor(math.log10(width)))
                on_plane = self.x[:8].index_fill(1, torch.tensor(axis, device=CPU), position)
                if all(
                    (inward * drift(on_plane, t)[:, axis] >= 0).all()
                    and is_noiseless(diffusion, on_plane, self.x[:8], axis, t)
                    for t in times
                ):
                    ends.append(Boundary(axis, position, "natural", inward, width))
        return Boundaries(ends)

    def _is_rough(self, function: PluginFunction, t: float) -> bool:
        """One line that moves all coordinates at once spares most systems the others."""
        if self.domain.dim <= 2:
            return True
        grids = [self._grid(axis).roll(3 * axis % 97) for axis in range(self.domain.dim)]
        values = _mixed(self._evaluate(function, t, torch.stack(grids, 1)))[128:]
        return bool(len(_spikes(values))) or any(_sharp_cells(values[_near(values, 128)]))

    def _shared(self, function: PluginFunction, times: tuple[float, float]) -> Iterator[Boundary]:
        for axis in range(self.domain.dim):
            first = self._on_line(function, times[0], 0, axis)
            second = self._on_line(function, times[1], 1, axis) if first else []
            shared = [
                boundary
                for boundary in first
                if any(_coincide(boundary, other) for other in second)
            ]
            yield from shared
            # Bends between coordinates are a pair potential's: a long search would find no more.
            if len(shared) < len(first) and axis >= 2:
                return

    def _grid(self, axis: int) -> Tensor:
        """Even on a circle, and otherwise even near the start and geometric far from it."""
        centre, width = self.centre[axis], self.width[axis]
        steps = torch.linspace(-1, 1, _POINTS, dtype=centre.dtype, device=centre.device) + 1e-5
        if period := self.domain.periods[axis]:
            return centre + 0.52 * period * steps
        low, high = (
            ((end[axis] - centre) / width).clamp(-_REACH, _REACH).asinh()
            for end in (self.low, self.high)
        )
        return centre + width * ((high + low) / 2 + 0.9999 * (high - low) / 2 * steps).sinh()

    def _along(
        self, function: PluginFunction, t: float, line: int, axis: int, positions: Tensor
    ) -> Tensor:
        points = self.x[line].repeat(len(positions), 1)
        points[:, axis] = positions
        return self._evaluate(function, t, points)

    @torch.no_grad()
    def _evaluate(self, function: PluginFunction, t: float, points: Tensor) -> Tensor:
        parts = self.domain.wrap(points).split(max(64, _CHUNK_NUMBERS // self.domain.dim**2))
        return torch.cat([function(part, t) for part in parts])

    def _on_line(self, function: PluginFunction, t: float, line: int, axis: int) -> list[Boundary]:
        def profile(positions: Tensor) -> Tensor:
            return _mixed(self._along(function, t, line, axis, positions))

        grid, width, period = self._grid(axis), float(self.width[axis]), self.domain.periods[axis]
        brackets = [(grid[cell - 2], grid[cell + 6]) for cell in _spikes(profile(grid))[:32]]
        steps = torch.arange(-16 * _NEAR, 16 * _NEAR + 1, dtype=grid.dtype, device=grid.device)
        near = self.centre[axis] + width / 16 * steps
        near = near[(near > self.low[axis]) & (near < self.high[axis])]
        for cell in _sharp_cells(profile(near)):
            if not any(near[cell] <= left <= near[cell + 4] for left, _ in brackets):
                brackets.append((near[cell], near[cell + 4]))
        boundaries = []
        for left, right in brackets:
            position, jumps, breadth = _closed_in(profile, float(left), float(right))
            if period:
                position = (position + 1e-9 * period) % period - 1e-9 * period
            boundaries.append(
                Boundary(axis, position, "jump" if jumps and function.rank else "bend", 0, width)
            )
            # A smooth bend gets pieces of its own size.
            reaches = [k * breadth for k in (4, 60) if 0 < k * breadth < width]
            for reach in reaches if self.domain.dim == 1 else reaches[:1]:
                places = (position - reach, position + reach)
                boundaries += [
                    Boundary(axis, x % period if period else x, "bend", 0, 10 * reach)
                    for x in places
                ]
        return boundaries


def is_noiseless(diffusion: PluginFunction, x: Tensor, bulk: Tensor, axis: int, t: float) -> bool:
    """Whether D vanishes along an axis at the points x, compared with those of the bulk."""
    there, usual = (diffusion(points, t)[:, axis, axis].abs().max() for points in (x, bulk))
    return bool(there <= 1e-9 * usual)


def _coincide(first: Boundary, second: Boundary, widths: float = 2e-2) -> bool:
    slack = (1e-9 if first.role == second.role == "jump" else widths) * first.length
    return first.axis == second.axis and abs(first.position - second.position) <= slack


def _mixed(values: Tensor) -> Tensor:
    flat = values.reshape(len(values), -1)
    return flat @ generic_weights(flat.shape[1], flat)


def _widest(values: Tensor, reach: int) -> Tensor:
    return torch.nn.functional.max_pool1d(values[None], 2 * reach + 1, 1, reach)[0]


def _spikes(values: Tensor) -> list[int]:
    """The cells, nearest to the middle first, at which a fourth difference stands out."""
    rough = values.diff(4).abs().nan_to_num(math.inf, math.inf)
    around = _widest(rough, 2)
    usual = torch.maximum(around.roll(7), around.roll(-7)) + 1e-12 * _widest(values.abs(), 8)[2:-2]
    cells = ((rough > _STANDS_OUT * usual + 1e-100) & (rough == _widest(rough, 4))).nonzero()[:, 0]
    cells = cells[(cells >= 2) & (cells < len(rough) - 3)]
    cells = cells[cells.diff(prepend=cells[:1] - 9) > 4]
    return cells[(cells - len(rough) // 2).abs().argsort()].tolist()


def _near(values: Tensor, dropped: int) -> slice:
    """The part of a whole grid's values that lies near the start, at a sixteenth of a width."""
    per_width, middle = _POINTS / 2 / math.asinh(_REACH), _POINTS // 2 - dropped
    reach = int(per_width * math.asinh(_NEAR / 3))
    return slice(middle - reach, middle + reach, int(per_width / 16))


def _sharp_cells(values: Tensor) -> list[int]:
    if len(values) < 8 or not values.isfinite().all():
        return []
    rough = values.diff(4).abs()
    extent = (_widest(values, 32) + _widest(-values, 32))[2:-2] + 1e-9 * values.abs().max()
    # A function that is rough all over, such as a short wave, has no place to mend.
    is_sharp = (rough > _SHARP * extent + 30 * rough.median()) & (rough == _widest(rough, 8))
    cells = is_sharp.nonzero()[:, 0]
    return cells[cells.diff(prepend=cells[:1] - 9) > 8].tolist()


def _closed_in(profile: Profile, left: float, right: float) -> tuple[float, bool, float]:
    """By magnifying: where the third derivative peaks, whether that is a jump, and its breadth.

    The breadth is zero at a jump or a kink.
    """
    extent, previous = 0.0, 0.0
    for _ in range(24):
        # Uneven ends keep a jump at a round number from falling on a point.
        points = torch.linspace(
            left, right + 1e-3 * (right - left), 41, dtype=torch.float64, device=CPU
        )
        values = profile(points).nan_to_num(0.0, 0.0, 0.0)
        rough, extent = values.diff(3).abs(), extent or float(values.max() - values.min())
        peak, cell = float(rough.max()), int(rough.argmax())
        if peak <= max(1e-13 * float(values.abs().max()), 1e-10 * extent):
            return (left + right) / 2, False, 0.0
        # Eight times closer, the third differences of a smooth function are 512 times smaller.
        if peak < previous / 400:
            spacing = float(points[1] - points[0])
            return float(points[cell] + 1.5 * spacing), False, spacing * (extent / peak) ** (1 / 3)
        if right - left < 1e-14 * abs(left):
            break
        left, right, previous = (
            float(points[max(cell - 1, 0)]),
            float(points[min(cell + 4, 40)]),
            peak,
        )
    return (left + right) / 2, True, 0.0


def _first_zero(noise: Profile, outwards: Tensor) -> float | None:
    """The first place along `outwards` at which a function that is never negative vanishes."""
    if len(outwards) < 3:
        return None
    for level in range(14):
        values = noise(outwards).nan_to_num(0.0).clamp_min(0)
        stops = (values[1:] >= values[:-1]) & (
            values[:-1] < (1e-2 * values[0] if level == 0 else math.inf)
        )
        if not stops.any():
            return None if level == 0 else float(outwards[-1])
        cell = int(stops.nonzero()[0])
        ends = float(outwards[max(cell - 1, 0)]), float(outwards[cell + 1])
        outwards = torch.linspace(*ends, 41, dtype=torch.float64, device=CPU)
    return ends[0]
