"""Decoding the text files that users hand in."""

import gzip
import math
import zlib
from pathlib import Path

from charset_normalizer import from_bytes

from ..errors import InputError

# In any other code page, keys and numbers are spelt as in the last.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_INVISIBLE = str.maketrans({"\ufeff": "", "\u200b": "", "\xa0": " "})


def read_text(path: Path, max_bytes: int) -> str:
    """The file's text with plain newlines and spaces. A .gz file is unpacked."""
    try:
        with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
            raw = file.read(max_bytes + 1)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read: {cause}") from error
    if len(raw) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes:,} bytes")
    readings = from_bytes(raw, threshold=math.inf, cp_isolation=_ENCODINGS)
    # In a short file the library takes a minus sign for noise, and so may rank UTF-8 too low.
    text = str(min(readings, key=lambda one: one.encoding != "utf_8" or "\0" in str(one)))
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a").translate(_INVISIBLE)
