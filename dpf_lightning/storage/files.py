"""Files that are either whole or absent."""

import csv
import io
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError
from .text import read_text

_MAX_JSON_BYTES = 2**26


def write_atomically(path: Path, content: bytes | str, keep_old_as: Path | None = None) -> None:
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        if keep_old_as is not None and path.exists():
            path.replace(keep_old_as)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, values: Mapping[str, Any]) -> None:
    write_atomically(path, json.dumps(values, indent=2, allow_nan=False) + "\n")


def read_json(path: Path, newest_format: int) -> dict[str, Any]:
    try:
        values = json.loads(read_text(path, _MAX_JSON_BYTES))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: not valid JSON: {error}") from error
    require_format(path, values, newest_format)
    return dict(values)


def require_format(path: Path, values: Any, newest: int) -> None:
    found = values.get("format") if isinstance(values, dict) else None
    if found not in range(1, newest + 1):
        raise InputError(f"{path}: has format {found}, and this version reads 1 to {newest}")


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]], first: Iterable[str] = ()) -> None:
    """Columns come in the order `first`, then as they appear. A missing value is an empty cell."""
    text = io.StringIO()
    columns = list(dict.fromkeys([*first, *(key for row in rows for key in row)]))
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _inert(value) for key, value in row.items()} for row in rows)
    write_atomically(path, text.getvalue())


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that begins like a formula."""
    is_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if is_formula else value


def read_csv(path: Path) -> list[dict[str, float]]:
    reader = csv.DictReader(io.StringIO(read_text(path, 2**30)))
    try:
        return [{key: float(cell) for key, cell in row.items() if cell} for row in reader]
    except (TypeError, ValueError) as error:
        raise InputError(f"{path}, line {reader.line_num}: expected numbers: {error}") from error


def make_directory(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"out: cannot make the directory {path}: {error.strerror}") from error


def fresh_directory(stem: str) -> Path:
    """A new directory runs/STEM, numbered if that name is taken."""
    make_directory(Path("runs"))
    number = 1
    while True:
        path = Path("runs") / (stem if number == 1 else f"{stem}-{number}")
        try:
            path.mkdir()
        except FileExistsError:
            number += 1
        except OSError as error:
            raise InputError(f"out: cannot make the directory {path}: {error.strerror}") from error
        else:
            return path


def unused_directory(out: str | None, stem: str, advice: str = "") -> Path:
    """`out`, which must be new or empty, or else a fresh directory."""
    if out is None:
        return fresh_directory("".join(c if c.isalnum() or c in "._-" else "_" for c in stem))
    path = Path(out).expanduser()
    if path.is_dir() and any(not entry.name.startswith(".") for entry in path.iterdir()):
        raise InputError(
            f"out: {path} is already in use, and was left as it is. Choose another{advice}"
        )
    make_directory(path)
    return path
