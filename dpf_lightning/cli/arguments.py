"""The command line as positional words and a tree of keys. Imports no torch.

Flags are a config's keys, and plugins add their own, so they cannot be declared to argparse.
"""

import re
from typing import Any

from ..errors import InputError, suggestion
from ..inputs.config_files import parse_yaml
from ..inputs.parameters import null_for
from ..inputs.validation import canonical_key, nested

# Word processors turn a flag's two hyphens into a dash.
_FLAG = re.compile(
    r"(?:--|[\u2013\u2014]-?(?=[^\W\d_]))(?P<key>[^=\s]+)(?:=(?P<value>.*))?", re.DOTALL
)
_SWITCHES = ("steady", "cumulants", "remove_bias", "tdvp.cg_accelerated")
_REPEATABLE = ("plugin",)
_TEXT = ("out", "config", "resume", "plugin", "lams", "cover")


def parse(words: list[str]) -> tuple[list[str], dict[str, Any]]:
    positional: list[str] = []
    flags: dict[str, Any] = {}
    remaining = list(words)
    while remaining:
        word = remaining.pop(0)
        if not (match := _FLAG.fullmatch(word)):
            positional.append(word)
            continue
        key = match["key"]
        key = key if key.lower().startswith("params.") else canonical_key(key)
        value = match["value"]
        if value is None and remaining and not _FLAG.fullmatch(remaining[0]):
            value = remaining.pop(0)
        # An unquoted list arrives in pieces.
        while (
            key in ("lams", "cover") and value and remaining and not _FLAG.fullmatch(remaining[0])
        ):
            value += f" {remaining.pop(0)}"
        if value is None and key not in _SWITCHES:
            raise InputError(f"--{key} needs a value")
        if key in _REPEATABLE:
            flags.setdefault(key, []).append(value)
        elif key in flags:
            raise InputError(f"--{key} is given twice")
        else:
            flags[key] = "true" if value is None else _structured(key, value)
    return positional, nested(flags, "command line")


def _structured(key: str, value: str) -> Any:
    if key in _TEXT:
        return value
    if value.lstrip().startswith(("[", "{")):
        return parse_yaml(value, f"--{key}")
    return null_for(key, value) if value.lower() in ("null", "none") else value


def require_only(flags: dict[str, Any], allowed: tuple[str, ...], command: str) -> None:
    for key in flags:
        if key not in allowed:
            raise InputError(f"{command} has no flag --{key}. {suggestion(key, allowed)}")


def require_count(positional: list[str], count: int, usage: str) -> None:
    if len(positional) > count:
        raise InputError(f"unexpected argument '{positional[count]}'. Usage: {usage}")
    if len(positional) < count:
        raise InputError(f"an argument is missing. Usage: {usage}")
