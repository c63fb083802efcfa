"""Files of samples: one row for each point, and which columns are its coordinates."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from ..errors import InputError, suggestion
from ..runtime.remarks import remark
from .tables import parse_table
from .text import read_text

MAX_BYTES = 2**28
_COUNTER_NAME = re.compile(
    r"(|unnamed: 0|t|time|times|timestep|step|frame|index|idx|i|n|id|row|iter|iteration|sample)"
    r"([ _/]*[(\[].*|[ _/](fs|ps|ns|us|ms|s))?"
)
# Fewer rows than this can be evenly spaced, or in order, by chance.
_TELLING_ROWS = 8

Columns = Sequence[str | int] | None


def read_samples(path: Path, dim: int, columns: Columns = None) -> np.ndarray:
    """Points (n, dim) from an array or a text table.

    Without `columns`, the coordinates are what is left beside labels, a time and an index.
    """
    names: list[str | None]
    if path.suffix.lower() in (".npy", ".npz"):
        array = _read_array(path)
        place = str(path)
        names, is_text = [None] * array.shape[1], [False] * array.shape[1]

        def column(index: int) -> np.ndarray:
            return array[:, index]
    else:
        text = read_text(path, MAX_BYTES)
        table = parse_table(path, text, single_column=dim == 1)
        place = f"{path}, line {table.lines[0]}"
        names, is_text = table.names, [table.is_text(i) for i in range(len(table.names))]

        def column(index: int) -> np.ndarray:
            return np.array(table.numbers(index))

    if columns is None:
        chosen = _coordinates(path, place, dim, names, is_text, column)
    else:
        chosen = [_position(path, names, wanted) for wanted in columns]
        if len(chosen) != dim or len(set(chosen)) != dim:
            raise InputError(f"{path}: columns: expected {dim} different ones, got {list(columns)}")
    return np.stack([column(index) for index in chosen], 1)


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
