"""A plugin's parameters, converted to the types that its signature asks for."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from pydantic import TypeAdapter

from ..errors import InputError, suggestion
from .numbers import as_count, as_real, parse_number, refuse_comma

_CONVERTERS: dict[str, Callable[[Any], Any]] = {
    "float": as_real,
    "int": as_count,
    "bool": TypeAdapter(bool).validate_python,
    "str": str,
}
_VARIADIC = (inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL)


class _NoneOrText(str):
    """An unquoted `none`, which is a word to a parameter that takes text."""


def null_for(key: str, word: str) -> Any:
    """What a word for nothing means under a dotted key."""
    is_parameter = key.lower().startswith("params.")
    return _NoneOrText(word) if is_parameter and word.lower() == "none" else None


def bind_parameters(
    system: str, factory: Callable[..., Any], given: Mapping[str, Any]
) -> dict[str, Any]:
    """The given values, and the defaults that a config file can hold."""
    signature = inspect.signature(factory).parameters
    named = {name: entry for name, entry in signature.items() if entry.kind not in _VARIADIC}
    takes_any = any(entry.kind is entry.VAR_KEYWORD for entry in signature.values())
    bound: dict[str, Any] = {}
    for key, value in given.items():
        alike = [name for name in named if name.lower() == key.lower().replace("-", "_")]
        name = alike[0] if len(alike) == 1 and key not in named else key
        if name not in named and not takes_any:
            raise InputError(
                f"system '{system}' has no parameter '{key}'. {suggestion(key, named)}"
            )
        if name in bound:
            raise InputError(f"params.{name} is given twice, in different spellings")
        try:
            bound[name] = _convert(value, named.get(name))
        except ValueError as error:
            raise InputError(f"params.{name} of system '{system}': {error}") from error
    for name, entry in named.items():
        if name not in bound and entry.default is entry.empty:
            raise InputError(f"system '{system}' needs a value for params.{name}")
        if name not in bound and isinstance(entry.default, int | float | str | None):
            bound[name] = entry.default
    return bound


def _convert(value: Any, parameter: inspect.Parameter | None) -> Any:
    if parameter is None:
        return _infer(value)
    annotation, default = parameter.annotation, parameter.default
    kind = str(getattr(annotation, "__name__", annotation))
    if isinstance(value, _NoneOrText):
        takes_text = default is not None and (kind == "str" or isinstance(default, str))
        is_optional = "None" in str(annotation) or "Optional" in str(annotation)
        value = str(value) if takes_text and (not is_optional or value == default) else None
    # A stored config spells out the defaults, which need not obey their annotations.
    if isinstance(default, int | float | str | None) and repr(value) == repr(default):
        return default
    if value is None and isinstance(default, str):
        return None
    if annotation is not parameter.empty:
        return _CONVERTERS.get(kind, _infer)(value)
    if isinstance(default, bool | str):
        return _CONVERTERS[type(default).__name__](value)
    if isinstance(default, int | float) and isinstance(value, int | float | str):
        # Without an annotation, `k=1` does not promise that k is whole.
        number = as_real(value)
        return int(number) if isinstance(default, int) and number.is_integer() else number
    return _infer(value)


def _infer(value: Any) -> Any:
    if isinstance(value, list):
        return [_infer(item) for item in value]
    if isinstance(value, dict):
        return {key: _infer(item) for key, item in value.items()}
    if isinstance(value, _NoneOrText):
        return None
    if not isinstance(value, str):
        return value
    refuse_comma(value)
    if parse_number(value) is None:
        return {"true": True, "false": False}.get(value.lower(), value)
    return as_count(value) if value.strip().lstrip("+-").isdigit() else as_real(value)
