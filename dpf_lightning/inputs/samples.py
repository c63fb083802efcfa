"""Files of samples: one row for each point, one column for each coordinate."""

import math
import re
from pathlib import Path

import numpy as np

from ..errors import InputError
from .numbers import parse_number, plain_minus, refuse_comma
from .text import read_text

MAX_BYTES = 2**28


def read_samples(path: Path, dim: int) -> np.ndarray:
    """Points from a .npy file or a text table, which may have a title and a header."""
    if path.suffix.lower() == ".npy":
        try:
            return np.load(path, allow_pickle=False)
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"{path}: not a readable .npy file of numbers: {error}") from error
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path, MAX_BYTES).split("\n"), start=1):
        cells = _cells(line, dim)
        if not cells or (not rows and _is_heading(cells, dim)):
            continue
        try:
            rows.append(_row(cells, dim))
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {error}") from error
    if not rows:
        raise InputError(f"{path}: no rows of numbers found")
    # pandas names unnamed columns 0, 1, ...: that row is either a header or a sample.
    if rows[0] == list(range(dim)) and not all(v.is_integer() for row in rows[1:9] for v in row):
        first = read_text(path, MAX_BYTES).lstrip().split("\n", 1)[0]
        if _cells(first, dim) == [str(column) for column in range(dim)]:
            raise InputError(
                f"{path}, line 1: '{first}' may be a header or a sample. "
                "Name the columns, or write the sample with decimal points"
            )
    return np.array(rows)


def _cells(line: str, dim: int) -> list[str]:
    line = plain_minus(line.split("#", 1)[0]).strip()
    if ";" in line or "\t" in line:
        cells = re.split(r"[;\t]", line)
    elif "," in line and not (dim == 1 or re.search(r"\d +[-+\d]", line)):
        cells = line.split(",")
    else:
        cells = line.rstrip(",").split()
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1].strip(","):
        cells.pop()
    return cells


def _is_heading(cells: list[str], dim: int) -> bool:
    """Words, unless the line looks like a row of data with one bad cell."""
    numeric = [bool(re.fullmatch(r"[-+.,\d\ufffd]*\d[-+.,\deE]*", cell)) for cell in cells]
    has_words = any(parse_number(cell) is None for cell in cells) and not all(numeric)
    return has_words and not (len(cells) == dim and any(numeric))


def _row(cells: list[str], dim: int) -> list[float]:
    values = []
    for cell in cells:
        refuse_comma(cell)
        value = parse_number(cell)
        if value is None or not math.isfinite(value):
            raise ValueError(f"expected a finite number, got '{cell}'")
        values.append(value)
    if len(values) != dim:
        raise ValueError(
            f"expected {dim} columns, one for each coordinate, found {len(values)} "
            "(an index column or decimal commas would add some)"
        )
    return values
