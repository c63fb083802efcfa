"""The times at which a plugin may do something sudden, read from what it does with t.

A pulse can fall between any samples of a function. But inside the function, t - 700.3 changes sign
on the coarsest grid. So every intermediate value is followed to where it comes nearest to zero.
"""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ...kernels.tape import Replay, Tape
from ..calling import PluginFunction

_GRID, _MOST_TAPES = 1024, 32
# Each zoom narrows a bracket fourfold, and all of them together to rounding.
_ZOOM_POINTS, _ZOOMS = 9, 24
# Of the brackets that are zoomed into, times the levels that each then costs.
_MOST_NUMBERS = 2**18
# Relative to its time: how far to either side of a switch a sample lies.
_BESIDE = 3e-13


class Switches:
    """Of `functions` at the point x. `blindness` says why some may go unseen, if so."""

    def __init__(self, functions: Sequence[PluginFunction], x: Tensor) -> None:
        self._x, self.blindness = x, ""
        self._tapes: dict[PluginFunction, list[Tape]] = {function: [] for function in functions}

    def between(self, start: float, end: float) -> np.ndarray:
        """Times on both sides of each switch, in order."""
        found = [np.zeros(0)]
        for function in self._tapes:
            try:
                found.append(self._of(function, np.linspace(start, end, _GRID)))
            except RuntimeError:
                self._blind(function, "torch cannot take it at many times at once")
        return np.unique(np.concatenate(found))

    def _blind(self, function: PluginFunction, cause: str) -> None:
        self.blindness = self.blindness or f"{function.label.rpartition(': ')[2]}: {cause}"

    def _of(self, function: PluginFunction, grid: np.ndarray) -> np.ndarray:
        """Each way through the function's branches has a tape of its own."""
        tapes, found = self._tapes[function], np.zeros(0)
        for count in range(_MOST_TAPES):
            if count == len(tapes):
                times = np.concatenate([grid, found])
                for tape in tapes:
                    times = times[~tape.replay(times).holds] if len(times) else times
                if not len(times):
                    return found
                tapes.append(function.tape(self._x, float(times[0])))
            switches = self._switches(function, tapes[count], grid)
            beside = np.concatenate([switches * (1 - _BESIDE), switches * (1 + _BESIDE)])
            found = np.concatenate([found, beside[(grid[0] < beside) & (beside < grid[-1])]])
            if tapes[count].fault:
                self._blind(function, tapes[count].fault)
        self._blind(function, "it has too many branches")
        return found

    def _switches(self, function: PluginFunction, tape: Tape, grid: np.ndarray) -> np.ndarray:
        replay = tape.replay(grid)
        cells, columns = _brackets(replay.levels)
        if len(cells) > (most := _MOST_NUMBERS // replay.levels.shape[1]):
            self._blind(function, "it switches too often")
            # What happens rarely is what samples miss.
            rarest = np.argsort(np.bincount(columns)[columns], kind="stable")[:most]
            cells, columns = cells[rarest], columns[rarest]
        low, high = grid[np.maximum(cells - 1, 0)], grid[np.minimum(cells + 1, len(grid) - 1)]
        # A level that dips may cross zero twice, so its bracket is entered from both ends.
        ends = replay.levels[np.searchsorted(grid, [low, high]), columns]
        dips = ends[0] * ends[1] > 0
        low, high = np.r_[low, high[dips]], np.r_[high, low[dips]]
        columns, rows = np.r_[columns, columns[dips]], np.arange(len(low))
        for _ in range(_ZOOMS if len(cells) else 0):
            times = np.linspace(low, high, _ZOOM_POINTS, axis=1)
            levels = tape.replay(times.ravel()).levels.reshape(*times.shape, -1)[rows, :, columns]
            nearest = _nearest_to_zero(levels)
            low = times[rows, np.maximum(nearest - 1, 0)]
            high = times[rows, np.minimum(nearest + 1, _ZOOM_POINTS - 1)]
        return np.concatenate([(low + high) / 2, *_table_crossings(replay, grid)])


def _brackets(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns at which a level changes its sign, or dips towards zero."""
    sizes = np.nan_to_num(np.abs(levels), nan=np.inf)
    inner = sizes[1:-1]
    dips = np.pad((inner < sizes[:-2] * (1 - 1e-12)) & (inner < sizes[2:]), ((1, 1), (0, 0)))
    signs = np.sign(levels)
    turns = np.pad(
        (signs[:-1] * signs[1:] < 0) | ((signs[:-1] == 0) ^ (signs[1:] == 0)), ((0, 1), (0, 0))
    )
    rows, columns = np.nonzero(turns | (dips & ~np.roll(turns, 1, 0)))
    # Levels that are multiples of each other come to zero at one time.
    around = sizes[(rows + np.array([[-1], [0], [1]])).clip(0, len(sizes) - 1), columns]
    with np.errstate(invalid="ignore"):
        shapes = np.vstack([rows, (around / around.sum(0)).round(12)])
    distinct = np.unique(shapes, axis=1, return_index=True)[1]
    return rows[distinct], columns[distinct]


def _nearest_to_zero(levels: np.ndarray) -> np.ndarray:
    """For each row: where the sign first changes, or else where the size is least."""
    turns = np.sign(levels[:, :-1]) != np.sign(levels[:, 1:])
    return np.where(
        turns.any(1), turns.argmax(1), np.nan_to_num(np.abs(levels), nan=np.inf).argmin(1)
    )


def _table_crossings(replay: Replay, grid: np.ndarray) -> list[np.ndarray]:
    """Where a key passes the entries of a table, if it moves evenly within each cell."""
    found = []
    for keys, table in replay.searches:
        places = np.searchsorted(table, keys)
        for cell in np.flatnonzero(np.diff(places)):
            passed = table[slice(*sorted(places[cell : cell + 2]))]
            shares = (passed - keys[cell]) / (keys[cell + 1] - keys[cell])
            found.append(grid[cell] + shares * (grid[cell + 1] - grid[cell]))
    return found
