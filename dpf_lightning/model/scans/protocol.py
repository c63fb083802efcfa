"""How a plugin depends on time, found before any step is taken.

A step that is longer than a pulse passes over it, and no error estimate notices. So each function
is sampled densely in t, more densely where it changes quickly, and time is cut into pieces on
which a polynomial follows the samples. Solvers treat the cuts as they treat declared breaks.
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
    """

    pieces: list[Piece]
    spacing: float = 0.0
    last_change: float | None = None
    misfits: tuple[float, ...] = ()


class Protocol:
    """The dependence on t of `functions` at the points x, between declared `breaks`.

    With a `cycle`, the first one is scanned and stands for all. It is ignored if no function
    reads t, unless something else `repeats` with it.
    """

    def __init__(
        self,
        functions: Sequence[PluginFunction],
        x: Tensor,
        breaks: tuple[float, ...],
        cycle: float | None = None,
        repeats: bool = False,
    ) -> None:
        self.x, self.breaks = x, breaks
        self.functions = [function for function in functions if function.reads_time(x)]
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
            self.cycle = cycles.found_cycle(self._values, self._natural_time)

    def resolution(self, t: float, quiet_from: float | None = None) -> float:
        """The duration of the shortest feature that is sure to be seen; zero if t is never read."""
        return max(scan.spacing for scan in self._covering(t, quiet_from))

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
        """The time after which nothing changes; infinite if changes go on as far as is looked."""
        last_break = max(self.breaks, default=0.0)
        if not self.functions:
            return math.inf if self.cycle else last_break
        if self.cycle is not None:
            is_still = all(scan.last_change is None for scan in self._covering(0.0, None))
            return 0.0 if is_still and not self.breaks else math.inf
        windows = self._doublings(_FARTHEST * (time_limit or self._natural_time))[:-1]
        horizon = windows[-1][1]
        for start, end in reversed([window for window in windows if window[0] >= last_break]):
            change = self._scan(start, end, _LOOK_AHEAD * (end - start)).last_change
            if _moving(self._values(np.array([just_before(end), just_before(horizon)]))).size:
                change = end
            if change is not None:
                return math.inf if change > horizon / 4 else change
        return last_break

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
        values = self._values(times)
        moving = _moving(values)
        if not moving.size:
            return _Scan([Piece(start, end)], 1.6 * spacing)
        last_change = float(times[moving[-1] + 1])
        even, (times, values) = (times, values), self._refined(times, values)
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
        return _Scan(pieces, 1.6 * spacing, last_change, tuple(misfits.tolist()))

    def _are_batched(self, times: np.ndarray) -> list[bool]:
        if self._batched is None:
            self._batched = [
                function.takes_many_times(self.x, times) for function in self.functions
            ]
        return self._batched

    def _values(self, times: np.ndarray) -> np.ndarray:
        """One number for each function and point: (times, functions × points)."""
        columns = [
            function.over_time(self.x, times, batched)
            for function, batched in zip(self.functions, self._are_batched(times), strict=True)
        ]
        return np.nan_to_num(np.concatenate(columns, 1), posinf=0.0, neginf=0.0).clip(-1e150, 1e150)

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
    count, sides = len(times) - 4, (0, 1, 3, 4)
    offsets = {k: times[k : k + count] - times[2:-2] for k in sides}
    surprise = values[2:-2].copy()
    for k in sides:
        weight = np.prod([offsets[m] / (offsets[m] - offsets[k]) for m in sides if m != k], 0)
        surprise -= weight[:, None] * values[k : k + count]
    return surprise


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
