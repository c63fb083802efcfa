"""Text tables as programs write them: CSV of any dialect, PLUMED's COLVAR and GROMACS' .xvg.

Every line is a comment, a title, the header or a row, and any doubt is an error: no row is ever
dropped or invented.
"""

import csv
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError
from .numbers import COMMA_NUMBER, parse_number, plain_minus, refuse_comma

_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|N/A|NV\b|[A-ZÄÖÜ]{3,}[!?])")
_OVERFLOWED_CELL = re.compile(r"#{3,}\s*[,;\t]\s*[-+.\d#]")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_NUMBER_LIKE = re.compile(r"[-+.,\d]*\d[-+.,\deE]*")
_XVG_LEGEND = re.compile(r'@\s*s(\d+)\s+legend\s+"(.*)"')
# The separator is read off this many lines from the end, where no title can be.
_SNIFFED_LINES = 200


@dataclass(frozen=True)
class Table:
    """Rows of equal length, with their line numbers. A column without a name has None."""

    path: Path
    names: list[str | None]
    lines: list[int]
    rows: list[list[str]]
    decimal_comma: bool

    def is_text(self, column: int) -> bool:
        """Whether a column holds labels alone."""
        return not any(
            _is_numeric(row[column]) or _SPREADSHEET_ERROR.match(row[column]) for row in self.rows
        )

    def numbers(self, column: int) -> list[float]:
        values = []
        for line, row in zip(self.lines, self.rows, strict=True):
            try:
                values.append(self._number(row[column]))
            except ValueError as error:
                raise InputError(f"{self.path}, line {line}: {error}") from error
        return values

    def _number(self, cell: str) -> float:
        if _SPREADSHEET_ERROR.match(cell):
            raise ValueError(f"'{cell}' is a spreadsheet error. Mend or remove that row")
        if self.decimal_comma:
            cell = cell.replace(",", ".")
        refuse_comma(cell)
        value = parse_number(cell)
        if value is None or not math.isfinite(value):
            raise ValueError(f"expected a finite number, got '{cell}'")
        return value


def parse_table(path: Path, text: str, single_column: bool) -> Table:
    """With `single_column`, a comma between two numbers may be a decimal one."""
    lines, declared = _content(path, text)
    separator = _separator([line for _, line in lines], single_column)
    split = [(number, _cells(line, separator)) for number, line in lines]
    split = [(number, cells) for number, cells in split if any(cells)]
    first = next((i for i, (_, cells) in enumerate(split) if _is_row(cells, split[-1][1])), None)
    if first is None:
        raise InputError(f"{path}: no rows of numbers found")
    header = _header([cells for _, cells in split[:first]])
    if _may_be_header(path, split[first:], has_header=header is not None):
        header, first = split[first][1], first + 1
    numbers, rows = [number for number, _ in split[first:]], [cells for _, cells in split[first:]]
    width = _width(path, numbers, rows, header)
    rows = [(cells + [""] * width)[:width] for cells in rows]
    names = _names(header or declared(width), width, rows)
    if separator == "," and width == 2 and names[1] is None and _are_split_decimals(rows):
        raise InputError(
            f"{path}, line {numbers[0]}: '{','.join(rows[0])}' is ambiguous: it may be one number "
            "with a decimal comma, or two. Name both columns in a header, or write decimal points"
        )
    is_clear = separator in (";", "\t", " ") or (header is not None and len(header) == 1)
    return Table(path, names, numbers, rows, is_clear and _has_decimal_commas(rows))


def _content(
    path: Path, text: str
) -> tuple[list[tuple[int, str]], Callable[[int], list[str] | None]]:
    """The lines without comments, and a function from a width to the names that comments give."""
    lines: list[tuple[int, str]] = []
    fields: list[str] = []
    remark: list[str] = []
    legends: dict[int, str] | None = {} if ".xvg" in path.name.lower() else None
    for number, raw in enumerate(plain_minus(text).split("\n"), start=1):
        line = raw.strip(" ")
        if line.startswith("#! FIELDS"):
            if fields and line.split()[2:] != fields:
                raise InputError(f"{path}, line {number}: the FIELDS differ from the earlier ones")
            fields = line.split()[2:]
        elif line.startswith("@"):
            legends = legends or {}
            if legend := _XVG_LEGEND.match(line):
                legends[int(legend[1])] = legend[2]
        elif _SPREADSHEET_ERROR.search(line.split("# ", 1)[0]) or _OVERFLOWED_CELL.match(line):
            lines.append((number, line))
        elif line.startswith(("#", "%")):
            # NumPy writes a header as the last comment before the rows.
            remark = remark if lines else re.split(r"\s*[,;]\s*|\s+", line.lstrip("#% "))
        elif not re.fullmatch(r"&?|sep=.", line.strip()):
            lines.append((number, line if '"' in line else line.split("#", 1)[0].rstrip(" ")))

    def names(width: int) -> list[str] | None:
        if legends is not None:
            return ["time", *(legends.get(i, f"s{i}") for i in range(width - 1))]
        if fields and len(fields) != width:
            raise InputError(f"{path}: has {width} columns, but {len(fields)} FIELDS")
        return fields or (remark if len(remark) == width else None)

    return lines, names


def _separator(lines: list[str], single_column: bool) -> str:
    """A space stands for any white space, and the empty string for no separator at all."""
    last = [re.sub(r'"[^"]*"', "0", line).strip() for line in lines[-_SNIFFED_LINES:]]
    last = [line for line in last if re.search(r"\d", line)][-20:]
    for mark in (";", "\t"):
        if 2 * sum(mark in line for line in last) > len(last):
            return mark
    if 2 * sum(bool(re.search(r"\d +[-+.\d]", line)) for line in last) > len(last):
        return " "
    has_pair_of_names = any(
        "," in line.strip(",") and re.search(r"[^-+,\d\seE]", line) for line in lines[:8]
    )
    are_decimals = all(COMMA_NUMBER.fullmatch(line) or "," not in line for line in last[1:])
    if single_column and are_decimals and not has_pair_of_names:
        return ""
    return "," if any("," in line for line in last) else " "


def _cells(line: str, separator: str) -> list[str]:
    if not separator:
        return [line.strip().strip('",')]
    line = line.replace("\t", " ").strip() if separator == " " else line
    cells = (
        line.split(separator)
        if '"' not in line
        else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    )
    cells = [cell.strip().strip("'") for cell in cells]
    return [cell for cell in cells if cell.strip(",")] if separator == " " else cells


def _is_numeric(cell: str) -> bool:
    return parse_number(cell) is not None or bool(_NUMBER_LIKE.fullmatch(cell))


def _is_row(cells: list[str], last_row: list[str]) -> bool:
    """Whether a line is data, if perhaps with a bad cell, rather than a title or a header."""
    if any(_SPREADSHEET_ERROR.match(cell) for cell in cells):
        return True
    filled, known = ([cell for cell in row if cell] for row in (cells, last_row))
    numeric = sum(map(_is_numeric, filled))
    is_like_last = len(cells) == len(last_row) or numeric >= sum(map(_is_numeric, known))
    return numeric == len(filled) or (numeric > 0 and is_like_last)


def _header(lines: list[list[str]]) -> list[str] | None:
    """The last of the lines above the rows, unless that holds the units of the one before."""
    if len(lines) < 2 or len(lines[-2]) != len(lines[-1]) or not all(lines[-2]):
        return lines[-1] if lines else None
    filled = [cell for cell in lines[-1] if cell]
    are_units = len(set(filled)) < len(filled) or all(cell[0] in "([" for cell in filled)
    return lines[-2 if are_units else -1]


def _may_be_header(path: Path, rows: list[tuple[int, list[str]]], has_header: bool) -> bool:
    """True for pandas' numbered columns. Refuses whole numbers that may be names or a count."""
    (line, cells), later = rows[0], [cell for _, cells in rows[1:33] for cell in cells if cell]
    filled = [cell for cell in cells if cell]
    if has_header or not later or not all(cell.isdigit() for cell in filled):
        return False
    whole = [int(cell) for cell in filled]
    are_labels = whole in (list(range(len(whole))), list(range(1, len(whole) + 1)))
    if are_labels and not cells[0]:
        return True
    is_count = whole[0] == len(rows) - 1 and len(whole) <= 2
    has_decimals = 2 * sum(cell.lstrip("-").isdigit() for cell in later) <= len(later)
    if (are_labels or is_count) and has_decimals:
        raise InputError(
            f"{path}, line {line}: '{' '.join(filled)}' may be a "
            f"{'count of the rows' if is_count else 'header'} or a sample. Remove the line, name "
            "the columns, or write the sample with decimal points"
        )
    return False


def _width(path: Path, numbers: list[int], rows: list[list[str]], header: list[str] | None) -> int:
    """The number of columns. Only a header can allow a row to end early, before its labels."""
    lengths = [max(i for i, cell in enumerate(cells) if cell) + 1 for cells in rows]
    width = max(lengths)
    if header is not None and len(header) >= width:
        return width
    usual = max(set(lengths), key=lengths.count)
    for number, cells, length in zip(numbers, rows, lengths, strict=True):
        if any(map(_is_numeric, cells[usual:])) or (length < usual and len(cells) < usual):
            raise InputError(f"{path}, line {number}: has {length} columns, and the others {usual}")
    return width


def _names(header: list[str] | None, width: int, rows: list[list[str]]) -> list[str | None]:
    if header is None:
        return [None] * width
    if len(header) >= width and not any(header[width + 1 :]):
        return [*header[:width]]
    # R leaves out the name of its column of row numbers.
    if len(header) == width - 1 and len({row[0] for row in rows}) == len(rows) > 1 and width > 2:
        return ["", *header]
    return [None] * width


def _are_split_decimals(rows: list[list[str]]) -> bool:
    return all(COMMA_NUMBER.fullmatch(",".join(row)) or not row[1] for row in rows)


def _has_decimal_commas(rows: list[list[str]]) -> bool:
    """Whether commas mark decimals: no number has a point, and not all could mark thousands."""
    numeric = [cell for row in rows for cell in row if _is_numeric(cell)]
    commas = [cell for cell in numeric if "," in cell]
    return not any("." in cell for cell in numeric) and not all(map(_THOUSANDS.fullmatch, commas))
