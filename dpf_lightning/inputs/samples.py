"""Files of samples: one row for each point, and which columns are its coordinates."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from ..errors import InputError, suggestion
from ..runtime.remarks import remark
from ..storage.text import read_text
from .tables import parse_table

MAX_BYTES = 2**28
_COUNTER_NAME = re.compile(
    r"(|unnamed: 0|t|time|times|timestep|step|frame|index|idx|i|n|id|row|iter|iteration|sample)"
    r"([ _/]*[(\[].*|[ _/](fs|ps|ns|us|ms|s))?"
)
# What a table's function may be a function of, the likelier first.
_ARGUMENTS = (
    re.compile(r"(t|time|times|zeit|temps|tau)([ _/]*[(\[].*|[ _/](fs|ps|ns|us|ms|s|min|h))?"),
    re.compile(r"(x|q|r|z|pos|position|distance|coordinate|angle|theta|phi)([ _/(\[].*)?"),
)
_NUMBERED = re.compile(r"(\D*)(\d+)(\D*)")
# Fewer rows than this can be evenly spaced, or in order, by chance.
_TELLING_ROWS = 8

Columns = Sequence[str | int] | None


def read_samples(path: Path, dim: int, columns: Columns = None) -> np.ndarray:
    """Points (n, dim) from an array or a text table.

    Without `columns`, the coordinates are what is left beside labels, a time and an index.
    """
    found = _Columns(path, single_column=dim == 1)
    if columns is None:
        chosen = _coordinates(path, found.place, dim, found.names, found.is_text, found.numbers)
    else:
        chosen = [_position(path, found.names, wanted) for wanted in columns]
        if len(chosen) != dim or len(set(chosen)) != dim:
            raise InputError(f"{path}: columns: expected {dim} different ones, got {list(columns)}")
    return np.stack([found.numbers(index) for index in chosen], 1)


def read_columns(path: Path, columns: Columns) -> np.ndarray:
    """Two or more, of shape (rows, columns). By default the file's only two that hold numbers."""
    found = _Columns(path, single_column=False)
    chosen = [index for index, is_text in enumerate(found.is_text) if not is_text]
    if columns is not None:
        chosen = [_position(path, found.names, wanted) for wanted in columns]
    if len(chosen) < 2 or (columns is None and len(chosen) > 2):
        raise InputError(
            f"{found.place}: expected a column of points and one of values, found {len(chosen)}. "
            "To choose them, write Table.read(path, columns=[...])"
        )
    if columns is None and all(found.names[index] for index in chosen):
        chosen = _points_first(found, chosen)
    return np.stack([found.numbers(index) for index in chosen], 1)


def _points_first(found: "_Columns", pair: list[int]) -> list[int]:
    """By their names, or else by which of them could be points at all."""
    names = [str(found.names[index]) for index in pair]
    for pattern in _ARGUMENTS:
        first, second = (bool(pattern.fullmatch(name.lower())) for name in names)
        if first != second:
            return pair if first else pair[::-1]
    if (np.diff(found.numbers(pair[1])) > 0).all():
        raise InputError(
            f"{found.place}: it is not clear whether {names[1]!r} is a function of {names[0]!r}, "
            f"or the reverse. Name the points first, as in Table.read(path, columns={names!r})"
        )
    return pair


class _Columns:
    """Of an array or a text table. `place` names the file and its first line of numbers."""

    names: list[str | None]
    numbers: Callable[[int], np.ndarray]

    def __init__(self, path: Path, single_column: bool) -> None:
        if path.suffix.lower() in (".npy", ".npz"):
            array = _read_array(path)
            self.place, self.names = str(path), [None] * array.shape[1]
            self.is_text, self.numbers = [False] * array.shape[1], lambda index: array[:, index]
        else:
            table = parse_table(path, read_text(path, MAX_BYTES), single_column=single_column)
            self.place, self.names = f"{path}, line {table.lines[0]}", table.names
            self.is_text = [table.is_text(index) for index in range(len(table.names))]
            self.numbers = lambda index: np.array(table.numbers(index))


def _read_array(path: Path) -> np.ndarray:
    try:
        array = np.load(path, allow_pickle=False)
        if not isinstance(array, np.ndarray):
            with array as archive:
                if len(archive.files) != 1:
                    raise ValueError(f"expected one array, found {', '.join(archive.files)}")
                array = archive[archive.files[0]]
        if array.ndim not in (1, 2) or array.dtype.kind not in "fiu":
            raise ValueError(
                f"expected rows of numbers, found {array.dtype} of shape {array.shape}"
            )
    except (OSError, ValueError, EOFError, BadZipFile) as error:
        raise InputError(
            f"{path}: not a readable {path.suffix} file of numbers: {error}"
        ) from error
    return array[:, None] if array.ndim == 1 else array


def _position(path: Path, names: list[str | None], wanted: str | int) -> int:
    if isinstance(wanted, str):
        if names.count(wanted) != 1:
            known = [name for name in names if name]
            problem = "several columns are" if wanted in names else "no column is"
            raise InputError(f"{path}: {problem} named '{wanted}'. {suggestion(wanted, known)}")
        return names.index(wanted)
    if type(wanted) is not int:
        raise InputError(f"{path}: columns: expected names or positions, got {wanted!r}")
    if not -len(names) <= wanted < len(names):
        raise InputError(f"{path}: has columns 0 to {len(names) - 1}, and no column {wanted}")
    return wanted % len(names)


def _coordinates(
    path: Path,
    place: str,
    dim: int,
    names: list[str | None],
    is_text: list[bool],
    column: Callable[[int], np.ndarray],
) -> list[int]:
    numeric = [index for index, text in enumerate(is_text) if not text]
    counters = [i for i in numeric if len(numeric) > 1 and _is_counter(names[i], column(i))]
    left = [index for index in numeric if index not in counters]

    def listed(indices: list[int]) -> str:
        return ", ".join(repr(names[i]) if names[i] else f"column {i}" for i in indices)

    if len(left) == dim:
        left = [left[place] for place in _order_of([names[index] or "" for index in left])]
        if len(names) > dim or (dim > 1 and any(names)):
            remark(
                f"{path}: the coordinates are taken from {listed(left)}, in this order. "
                "To choose them, write Samples(path, columns=[...])"
            )
        return left
    found = f"{len(left)} ({listed(left)})" if left else "none"
    aside = f", beside a time or index ({listed(counters)})" if counters else ""
    raise InputError(
        f"{place}: expected {dim} columns, one for each coordinate, found {found}{aside}. "
        "To choose them, write Samples(path, columns=[...])"
    )


def _order_of(names: list[str]) -> list[int]:
    """Names such as x, y, z or q1, q2, q10 have an order. Any others keep the file's."""
    names, places = [name.lower() for name in names], range(len(names))
    if sorted(names) == ["x", "y", "z"][: len(names)]:
        return sorted(places, key=names.__getitem__)
    parts = [match.groups() for name in names if (match := _NUMBERED.fullmatch(name))]
    is_series = len(parts) == len(names) and len({(stem, end) for stem, _, end in parts}) == 1
    return sorted(places, key=lambda place: int(parts[place][1]) if is_series else place)


def _is_counter(name: str | None, values: np.ndarray) -> bool:
    """Whether a column is a time or an index: by its name and order, or by its even steps."""
    steps = np.diff(values)
    if name is not None and _COUNTER_NAME.fullmatch(name.lower()):
        # A restarted run goes back in time, and a shuffled frame keeps its index.
        is_whole = bool((values == values.round()).all())
        if is_whole or name == "time" or np.mean(steps >= 0) >= 0.9:
            return True
    if len(values) < _TELLING_ROWS:
        return False
    usual = np.median(steps)
    return bool(usual > 0 and np.mean(np.abs(steps - usual) <= 0.02 * usual) >= 0.9)
