"""How a plugin depends on time, found before any step is taken.

A step that is longer than a pulse passes over it, and no error estimate notices. So each function
is sampled densely in t, beside the switches that its trace shows, and more densely where it changes
quickly. Time is then cut into pieces on which a polynomial follows the samples. Solvers treat the
cuts as they treat declared breaks.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev
from torch import Tensor

from ...runtime.reduction import Reduction
from ..calling import PluginFunction
from . import cycles
from .outlook import Outlook, outlook, stationary_from, travels
from .switches import Switches

# Evenly spaced times in one scan, for functions that take all times at once and for the others.
_BATCHED_TIMES, _SINGLE_TIMES = 2**15, 2**12
_BATCHED_NUMBERS = 2**23
_ADDED_TIMES = 2**12
_DEGREE = 24
# Misfits that count as a feature, relative to a function's range. A protocol with features
# everywhere, such as a long table, takes the first level that leaves few enough pieces.
_LEVELS = (1e-6, 1e-4, 1e-2)
_MANY_PIECES = 64
_FITTED_TIMES = 512
# A cell this narrow, relative to its time, holds a jump.
_JUMP = 2e-14
# A run without a horizon is scanned in doublings of time, from this fraction of its natural time,
# and looked over up to this multiple, with samples this many times sparser.
_FIRST_DOUBLING, _FARTHEST, _LOOK_AHEAD = 1 / 16, 512, 8


@dataclass(frozen=True)
class Piece:
    """An interval on which a polynomial of this degree in t follows every function."""

    start: float
    end: float
    degree: int = 0

    @property
    def longest_step(self) -> float:
        """A step that meets every bend of such a polynomial."""
        return 1.5 * (self.end - self.start) / self.degree if self.degree > 1 else math.inf


@dataclass(frozen=True)
class _Scan:
    """`spacing` is the widest gap between samples. Nothing changes after `last_change`.

    If only rough pieces could be found, `misfits` holds each function's distance from them.
    `blindness` says why a feature between the samples could have gone unseen.
    """

    pieces: list[Piece]
    spacing: float = 0.0
    last_change: float | None = None
    misfits: tuple[float, ...] = ()
    blindness: str = ""


class Protocol:
    """The dependence on t of `functions` at the points x, between declared `breaks`.

    With a `cycle`, the first one is scanned and stands for all. It is ignored if no function
    reads t, unless something else `repeats` with it. No function is called beyond a `horizon`.
    Along the `free` axes there are no walls.
    """

    def __init__(
        self,
        functions: Sequence[PluginFunction],
        x: Tensor,
        breaks: tuple[float, ...],
        cycle: float | None = None,
        repeats: bool = False,
        horizon: float | None = None,
        free: Sequence[int] = (),
    ) -> None:
        self.x, self.breaks, self._all, self._free = x, breaks, list(functions), free
        times = telling_times(horizon)
        self.functions = [function for function in functions if function.reads_time(x, times)]
        self._switches, self._outlooks = Switches(self.functions, x[:1]), dict[float, Outlook]()
        self.cycle = cycle if self.functions or repeats else None
        self._batched: list[bool] | None = None
        self._natural_time = max(breaks, default=0.0) or 1.0
        self._scans: dict[tuple[float, float, float], _Scan] = {}
        self._reduction = Reduction()

    def agree(self, reduction: Reduction) -> None:
        """Take rank 0's scans, now and from here on."""
        self._scans, self.cycle = reduction.first((self._scans, self.cycle))
        self._reduction = reduction

    def pieces(self, t: float, quiet_from: float | None = None) -> list[Piece]:
        """The smooth pieces from 0 to t.

        For a run without a horizon they reach beyond t, and `quiet_from` is `constant_from()`.
        """
        pieces = [piece for scan in self._covering(t, quiet_from) for piece in scan.pieces]
        if self.cycle is None:
            return pieces
        pieces = [
            Piece(turn * self.cycle + piece.start, turn * self.cycle + piece.end, piece.degree)
            for turn in range(int(t / self.cycle) + 2)
            for piece in pieces
        ]
        # Sums round differently, and neighbours must share their edge exactly.
        pieces = [
            replace(piece, end=later.start) for piece, later in itertools.pairwise(pieces)
        ] + pieces[-1:]
        if quiet_from is not None:
            return pieces
        *earlier, last = (
            piece for piece in pieces if piece.start < t and not same_time(piece.start, t)
        )
        return [*earlier, replace(last, end=t)]

    def mismatch(self, cycle: float) -> float:
        """By what share of its spread the protocol differs from itself one cycle later."""
        return cycles.mismatch(self._values, cycle) if self.functions else 0.0

    def recognise_cycle(self) -> None:
        if self.cycle is None and not self.breaks:
            found = cycles.found_cycle(self._values, self._natural_time)
            self.cycle = found if found and self.lasts(found) else None

    def lasts(self, cycle: float) -> bool:
        """Whether the first cycles stand for all later ones."""
        return not self.functions or stationary_from(self._signal, 16 * cycle, [0.0]) == 0

    def stationary_from(self, time_limit: float | None = None) -> float:
        """From when it goes on alike: at rest, on average, or in a moving frame. Maybe never."""
        if self.cycle or math.isfinite(rest := self.constant_from(time_limit)):
            return 0.0 if self.cycle else rest
        times = [start for start, _ in self._near(time_limit)]
        moving = (t for t in times[1::2] if travels(self._all, self.x, self._free, t))
        return next(moving, None) or stationary_from(self._signal, times[-1], times)

    def resolution(self, t: float, quiet_from: float | None = None) -> float:
        """The length of the shortest feature that is sure to be seen; zero if a trace sees all."""
        scans = self._covering(t, quiet_from)
        return max(scan.spacing if scan.blindness else 0.0 for scan in scans)

    def blindness(self, t: float, quiet_from: float | None = None) -> str:
        """Why the `resolution` is not zero."""
        return next((one.blindness for one in self._covering(t, quiet_from) if one.blindness), "")

    def roughness(self, function: PluginFunction | None, t: float) -> float:
        """The rms by which a function departs from its pieces, as a long table's slope does."""
        if function is None or function not in self.functions:
            return 0.0
        scans, place = self._covering(t, None), self.functions.index(function)
        return max(scan.misfits[place] if scan.misfits else 0.0 for scan in scans)

    def last_change_before(self, horizon: float) -> float:
        """As `constant_from`, without a look beyond the horizon."""
        if self.cycle is not None:
            return self.constant_from()
        changes = [scan.last_change or 0.0 for scan in self._covering(horizon, None)]
        return max([*changes, *(t for t in self.breaks if t < horizon)])

    def constant_from(self, time_limit: float | None = None) -> float:
        """The time after which nothing changes; infinite if a run could not wait for that."""
        last_break = max(self.breaks, default=0.0)
        if not self.functions:
            return math.inf if self.cycle else last_break
        if self.cycle is not None:
            is_still = all(scan.last_change is None for scan in self._covering(0.0, None))
            return 0.0 if is_still and not self.breaks else math.inf
        if self.outlook(time_limit).changes:
            return math.inf
        windows = self._near(time_limit)
        horizon = windows[-1][1]
        for start, end in reversed([window for window in windows if window[0] >= last_break]):
            change = self._scan(start, end, _LOOK_AHEAD * (end - start)).last_change
            if _moving(self._values(np.array([just_before(end), just_before(horizon)]))).size:
                change = end
            if change is not None:
                return math.inf if change > horizon / 4 or self._has_left(change) else change
        return last_break

    def late_limit(self, time_limit: float | None = None) -> float | None:
        """For a protocol that comes to rest late, or only converges: a time at which it has."""
        if not self.functions or self.cycle or math.isfinite(self.constant_from(time_limit)):
            return None
        limit = self.outlook(time_limit).limit
        return None if limit is None or self._has_left(limit) else limit

    def outlook(self, time_limit: float | None = None) -> Outlook:
        if (near := self._near(time_limit)[-1][1]) not in self._outlooks:
            self._outlooks[near] = outlook(self._signal, self._switches.between, near)
        return self._outlooks[near]

    def _has_left(self, t: float) -> bool:
        """Whether it is still by time t only since what it drags along has left the points."""
        times = t / 8.0 ** np.arange(1, 6)
        return any(travels(self.functions, self.x, self._free, one) for one in times.tolist())

    def _near(self, time_limit: float | None) -> list[tuple[float, float]]:
        return self._doublings(_FARTHEST * (time_limit or self._natural_time))[:-1]

    def _covering(self, t: float, quiet_from: float | None) -> list[_Scan]:
        if self.cycle is not None:
            breaks = tuple(sorted({time % self.cycle for time in self.breaks}))
            return [
                self._scan(*part, self.cycle) for part in declared_segments(breaks, 0.0, self.cycle)
            ]
        if quiet_from is None or not self.functions:
            end = t if quiet_from is None else math.inf
            return [self._scan(*part, t) for part in declared_segments(self.breaks, 0.0, end)]
        return [
            self._scan(*part, (end - start) * (_LOOK_AHEAD if start >= quiet_from else 1))
            for start, end in self._doublings(t)
            for part in declared_segments(self.breaks, start, end)
        ]

    def _doublings(self, t: float) -> list[tuple[float, float]]:
        edges = [0.0, _FIRST_DOUBLING * self._natural_time]
        while edges[-1] <= just_after(t):
            edges.append(2 * edges[-1])
        return list(itertools.pairwise(edges))

    def _scan(self, start: float, end: float, duration: float) -> _Scan:
        """`duration` is that of the whole over which a full set of samples is spread."""
        if not self.functions:
            return _Scan([Piece(start, end)])
        if (start, end, duration) not in self._scans:
            self._scans[start, end, duration] = self._reduction.first(
                self._scanned(start, end, duration)
            )
        return self._scans[start, end, duration]

    def _scanned(self, start: float, end: float, duration: float) -> _Scan:
        count = _SINGLE_TIMES
        if all(self._are_batched(np.linspace(start, end, 5)[1:-1])):
            rank = max(function.rank for function in self.functions)
            numbers = len(self.x) * self.x.shape[1] ** max(1, rank)
            count = min(_BATCHED_TIMES, max(count, _BATCHED_NUMBERS // numbers))
        count = max(4 * _DEGREE, math.ceil(count * (end - start) / duration))
        spacing = (end - start) / count
        # Uneven enough that a train of pulses cannot fall between all of the samples.
        times = start + spacing * (np.arange(count + 1) + 0.3 * np.sin(np.arange(count + 1) ** 2))
        times[0], times[-1] = just_after(start), just_before(end)
        even = times, self._values(times)
        (times, values), blindness = self._with_switches(*even), self._switches.blindness
        moving = _moving(values)
        if not moving.size:
            return _Scan([Piece(start, end)], 1.6 * spacing, blindness=blindness)
        last_change = float(times[moving[-1] + 1])
        times, values = self._refined(times, values)
        for level in _LEVELS:
            scaled = values / _allowance(values, level)
            if pieces := _partition(times, scaled, insist=level == _LEVELS[-1]):
                break
        edges = itertools.pairwise([start, *(piece.end for piece in pieces[:-1]), end])
        # Only the finest level can vouch that a piece is constant.
        degrees = [max(piece.degree, int(level > _LEVELS[0])) for piece in pieces]
        pieces = [Piece(*ends, degree) for ends, degree in zip(edges, degrees, strict=True)]
        misfits = _misfits(*even, pieces) if level > _LEVELS[0] else np.zeros(0)
        # The first half of the points lie within the start.
        misfits = misfits.reshape(-1, len(self.x))[:, : len(self.x) // 2].mean(1)
        return _Scan(pieces, 1.6 * spacing, last_change, tuple(misfits.tolist()), blindness)

    def _with_switches(
        self, times: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Adds the samples beside switches that show a jump, or what the others do not foretell."""
        self._switches.blindness = ""
        extra = np.setdiff1d(self._switches.between(times[0], times[-1]), times)
        if not len(extra):
            return times, values
        found, cells = self._values(extra), np.searchsorted(times, extra)
        around = (cells - 2).clip(0, len(times) - 4) + np.arange(4)[:, None]
        allowance = _allowance(np.concatenate([values, found]), _LEVELS[0])
        is_new = np.abs(found - _cubic(times[around], values[around], extra)) > allowance
        # The cubic also fails beside a kink, which refining will find.
        low, high = np.sort([values[cells - 1], values[cells]], 0)
        is_smooth = np.pad(np.abs(_surprise(times, values)) <= allowance, ((2, 2), (0, 0)), "edge")
        is_outside = np.abs(2 * found - low - high) > 1.5 * (high - low)
        kept = (is_new & (is_smooth[cells] | is_outside)).any(1)
        # The switch's other side spares refining its search.
        is_pair = np.diff(extra) < 1e-11 * extra[1:]
        kept[1:] |= is_pair & (np.abs(np.diff(found, axis=0)) > allowance).any(1)
        kept |= np.r_[kept[1:] & is_pair, False] | np.r_[False, kept[:-1] & is_pair]
        cells = cells[kept]
        return np.insert(times, cells, extra[kept]), np.insert(values, cells, found[kept], 0)

    def _are_batched(self, times: np.ndarray) -> list[bool]:
        if self._batched is None:
            self._batched = [
                function.takes_many_times(self.x, times) for function in self.functions
            ]
        return self._batched

    def _signal(self, times: np.ndarray) -> np.ndarray:
        """One number for each function and point: (times, functions × points)."""
        columns = [
            function.over_time(self.x, times, batched)
            for function, batched in zip(self.functions, self._are_batched(times), strict=True)
        ]
        return np.concatenate(columns, 1)

    def _values(self, times: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self._signal(times), posinf=0.0, neginf=0.0).clip(-1e150, 1e150)

    def _refined(self, times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Halve the cells around every sample that its neighbours do not predict."""
        limit, shortest = len(times) + _ADDED_TIMES, 1e-9 * (times[-1] - times[0]) * _JUMP
        while len(times) < limit:
            misfit = (np.abs(_surprise(times, values)) / _allowance(values, _LEVELS[0])).max(1)
            at_samples = np.pad(misfit, 2, "edge")
            at_cells = np.maximum(at_samples[1:], at_samples[:-1])
            at_cells[np.diff(times) < np.maximum(_JUMP * times[1:], shortest)] = 0
            cells = np.flatnonzero(at_cells > 1)
            if not len(cells):
                break
            cells = np.sort(cells[np.argsort(-at_cells[cells])[: _ADDED_TIMES // 16]])
            middles = (times[cells] + times[cells + 1]) / 2
            times = np.insert(times, cells + 1, middles)
            values = np.insert(values, cells + 1, self._values(middles), 0)
        return times, values


def _moving(values: np.ndarray) -> np.ndarray:
    """The rows that differ from the last."""
    return np.flatnonzero((np.abs(values - values[-1]) > 1e-9 * np.abs(values).max(0)).any(1))


def _allowance(values: np.ndarray, level: float) -> np.ndarray:
    return level * np.ptp(values, axis=0) + 1e-11 * np.abs(values).max(0) + 1e-300


def _surprise(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each inner sample minus the cubic through two samples on either side of it."""
    around = np.arange(len(times) - 4) + np.array([[0], [1], [3], [4]])
    return values[2:-2] - _cubic(times[around], values[around], times[2:-2])


def _cubic(times: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Through times (4, n) and their values (4, n, columns), at n other times."""
    offsets, total = times - at, np.zeros_like(values[0])
    for k in range(4):
        weight = np.prod([offsets[m] / (offsets[m] - offsets[k]) for m in range(4) if m != k], 0)
        total += weight[:, None] * values[k]
    return total


def _partition(times: np.ndarray, values: np.ndarray, insist: bool) -> list[Piece]:
    """The longest pieces on which a polynomial misses `values` by less than one.

    Empty if they are many, unless the caller has to `insist`.
    """
    pieces: list[Piece] = []
    first, last = 0, len(times) - 1

    def fits(end: int, degree: int = _DEGREE) -> bool:
        return _is_polynomial(times[first : end + 1], values[first : end + 1], degree)

    while first < last:
        if len(pieces) >= _MANY_PIECES and not insist:
            return []
        good, bad = (last, last) if not pieces and fits(last) else (first + 1, last + 1)
        while bad - good > 1:
            end = min((good + bad) // 2, first + 4 * (good - first) + _DEGREE)
            good, bad = (end, bad) if fits(end) else (good, end)
        degree = next((low for low in (0, 1, 4, 12) if fits(good, low)), _DEGREE)
        # The cells that close in on a jump need no piece of their own.
        if times[good] - times[first] > 1e-10 * times[-1]:
            pieces.append(Piece(float(times[first]), float(times[good]), degree))
        first = good
    return pieces


def _misfits(times: np.ndarray, values: np.ndarray, pieces: list[Piece]) -> np.ndarray:
    squares = np.zeros(values.shape[1])
    for piece in pieces:
        rows = (times > piece.start) & (times < piece.end)
        if rows.sum() > 2 * _DEGREE:
            position = 2 * (times[rows] - piece.start) / (piece.end - piece.start) - 1
            table = chebyshev.chebvander(position, piece.degree)
            fit = table @ np.linalg.lstsq(table, values[rows], rcond=None)[0]
            squares += np.square(fit - values[rows]).sum(0)
    return np.sqrt(squares / len(times))


def _is_polynomial(times: np.ndarray, values: np.ndarray, degree: int) -> bool:
    if len(times) < 3:
        return degree > 0
    position = 2 * (times - times[0]) / (times[-1] - times[0]) - 1
    # Samples crowd at jumps. The fit uses an even choice of them, and must then meet them all.
    nodes = -np.cos(np.linspace(0, np.pi, _FITTED_TIMES))
    chosen = np.unique(np.searchsorted(position, nodes).clip(0, len(times) - 1))
    table = chebyshev.chebvander(position, min(degree, len(chosen) // 2))
    values = values - values[0]
    coefficients = np.linalg.lstsq(table[chosen], values[chosen], rcond=None)[0]
    return bool(np.abs(table @ coefficients - values).max() <= 1)


def telling_times(horizon: float | None) -> list[float]:
    """A few, early and late, at which to test a claim that something never changes."""
    return [share * (horizon or 1e4) for share in (1e-7, 3.7e-5, 0.0137, 0.382, 0.941)]


def declared_segments(
    breaks: tuple[float, ...], start: float, end: float
) -> list[tuple[float, float]]:
    inner = [t for t in breaks if start < t < end and not same_time(t, end)]
    return list(itertools.pairwise([start, *inner, end]))


def same_time(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-12)


def just_after(t: float) -> float:
    """A time on the later side of a break at t, however the plugin compares."""
    return t * (1 + 1e-13) + 1e-300


def just_before(t: float) -> float:
    return t * (1 - 1e-13)


def inside(t: float, start: float, end: float) -> float:
    """t, moved off the ends of an interval, where the protocol may jump."""
    return min(max(t, just_after(start)), just_before(end))
