"""What may change when a stored run goes on."""

from collections.abc import Mapping
from typing import Any

from ..errors import InputError
from ..inputs.config_files import plain
from ..inputs.validation import validated
from ..model.dynamics import Dynamics
from ..model.fingerprint import differences, fingerprint
from ..model.footprint import changed_parts

# These change where or how long a run works, but not what it computes.
INCIDENTAL = (
    "plugin",
    "out",
    "checkpoint_seconds",
    "memory_gb",
    "time_limit",
    "trainer.",
    "wandb.",
)
_EXTENSIONS = ("t_end", "tdvp.max_steps")


def _flat(settings: Mapping[str, Any]) -> dict[str, Any]:
    # Validation fills in the settings that an older version did not store.
    tree = plain(validated(settings).model_dump())
    flat = {key: value for key, value in tree.items() if not isinstance(value, dict)}
    sections = {key: value for key, value in tree.items() if isinstance(value, dict)}
    return flat | {
        f"{name}.{key}": value for name, part in sections.items() for key, value in part.items()
    }


def changed_settings(
    before: Mapping[str, Any], after: Mapping[str, Any]
) -> dict[str, tuple[Any, Any]]:
    """The settings that differ and matter, with both values."""
    old, new = _flat(before), _flat(after)
    return {
        key: (old.get(key), new.get(key))
        for key in {**old, **new}
        if old.get(key) != new.get(key) and not key.startswith(INCIDENTAL)
    }


def describe_changes(changes: Mapping[str, tuple[Any, Any]]) -> str:
    return "; ".join(f"{key} was {old} and is now {new}" for key, (old, new) in changes.items())


def require_same_run(
    checkpoint: Mapping[str, Any], settings: Mapping[str, Any], dynamics: Dynamics
) -> bool:
    """Refuse anything but a continuation of the stored run. True if there is more to do."""
    changes = changed_settings(checkpoint["settings"], settings)
    refused = {
        key: (old, new)
        for key, (old, new) in changes.items()
        if (key, new) != ("cumulants", True)
        and (
            key not in _EXTENSIONS
            or settings["method"] != "tdvp"
            or old is None
            or (new is not None and new < old)
        )
    }
    if refused:
        raise InputError(
            f"cannot resume: {describe_changes(refused)}. "
            "Only a tdvp run's t_end and tdvp.max_steps may grow, and cumulants be added; "
            "start a new run for anything else"
        )
    require_same_system(checkpoint, dynamics, settings["system"])
    details = (checkpoint["record"]["result"] or {}).get("details", {})
    return bool(changes) or "cut_short" in details


def require_same_system(stored: Mapping[str, Any], dynamics: Dynamics, name: str) -> None:
    """`stored` is a checkpoint, or else result.json, which has no footprint."""
    parts = differences(stored["fingerprint"], fingerprint(dynamics))
    if not parts and "footprint" in stored:
        parts = changed_parts(stored["footprint"], dynamics)
    if parts:
        raise InputError(
            f"system '{name}' has changed since this run was made, in its {', '.join(parts)}"
        )
