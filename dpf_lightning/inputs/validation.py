"""From loosely typed keys and values to `Settings`, or to a message that names the key."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ValidationError

from ..errors import InputError, suggestion
from .settings import CONFIG_FORMAT, Settings

_ALIASES = {"lambda": "lam", "λ": "lam", "plugins": "plugin", "lambdas": "lams"}


def canonical_name(name: str) -> str:
    """Letter case and hyphens do not matter in any name."""
    return name.strip().lower().replace("-", "_")


def canonical_key(key: str) -> str:
    name = canonical_name(key)
    return _ALIASES.get(name, name)


def nested(entries: Mapping[Any, Any], source: str) -> dict[str, Any]:
    """Entries with dotted keys expanded and spelling made canonical. Refuses a key given twice."""
    tree: dict[str, Any] = {}
    for path, value in _leaves(entries, ()):
        branch = tree
        for key in path[:-1]:
            branch = branch.setdefault(key, {})
            if not isinstance(branch, dict):
                raise InputError(f"{source}: {key} is given both as a value and as a section")
        if path[-1] in branch:
            raise InputError(f"{source}: {'.'.join(path)} is given twice")
        branch[path[-1]] = value
    return tree


def _leaves(
    entries: Mapping[Any, Any], above: tuple[str, ...]
) -> list[tuple[tuple[str, ...], Any]]:
    leaves = []
    for key, value in entries.items():
        path = above
        for part in str(key).split("."):
            # The names of a plugin's parameters are the plugin's business.
            path = (*path, part.strip() if path[:1] == ("params",) else canonical_key(part))
        is_section = len(path) == 1 and path[0] in ("params", *sections())
        if isinstance(value, Mapping) and is_section:
            leaves += _leaves(value, path)
        elif value is not None or not is_section:
            leaves.append((path, value))
    return leaves


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Two nested trees as one; `changes` wins."""
    result = dict(base)
    for key, value in changes.items():
        both = isinstance(value, dict) and isinstance(result.get(key), dict)
        result[key] = {**result[key], **value} if both else value
    return result


def sections() -> dict[str, type[BaseModel]]:
    annotations = {name: field.annotation for name, field in Settings.model_fields.items()}
    return {
        name: kind
        for name, kind in annotations.items()
        if isinstance(kind, type) and issubclass(kind, BaseModel)
    }


def setting_descriptions() -> dict[str, tuple[str, Any]]:
    """Every dotted key with its description and default."""
    described = {}
    for name, field in Settings.model_fields.items():
        section = sections().get(name)
        inner = (
            {f"{name}.{k}": f for k, f in section.model_fields.items()}
            if section
            else {name: field}
        )
        for key, entry in inner.items():
            default = None if entry.is_required() else entry.default
            described[key] = (entry.description or "version of the config format", default)
    return described


def validated(tree: Mapping[str, Any], source: str | None = None) -> Settings:
    try:
        return Settings.model_validate(tree)
    except ValidationError as error:
        problems = "; ".join(_describe(problem) for problem in error.errors())
        raise InputError(f"{source}: {problems}" if source else problems) from None


def _describe(problem: Any) -> str:
    key = ".".join(str(part) for part in problem["loc"])
    if problem["type"] == "extra_forbidden":
        known = setting_descriptions()
        elsewhere = [name for name in known if name.endswith(f".{key}")]
        hint = f"Did you mean '{elsewhere[0]}'?" if elsewhere else suggestion(key, known)
        return f"unknown key '{key}'. {hint}"
    if problem["type"] == "missing":
        return f"{key} is required"
    if key == "format":
        return (
            f"format {problem['input']} is not one that this version reads (1 to {CONFIG_FORMAT})"
        )
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] != "value_error":
        message = f"{message[0].lower()}{message[1:]}, got {problem['input']!r}"
    return f"{key}: {message}" if key else message
