"""From flags and config files to settings. Imports no torch, so that mistakes show at once."""

import os
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..inputs.config_files import continued_config, find_config, read_config
from ..inputs.numbers import as_reals, positive_count
from ..inputs.settings import Settings
from ..inputs.validation import merged, validated

DEFAULT_CONFIG = "ou_jarzynski"
_TRUE, _FALSE = ("true", "yes", "on", "1"), ("false", "no", "off", "0")


def _combined(flags: dict[str, Any]) -> tuple[dict[str, Any], str | None]:
    """The flags over their config, and that config's name."""
    flags = dict(flags)
    name = flags.pop("config", None)
    if name is None:
        return flags, None
    path = find_config(name)
    base = read_config(path)
    # A horizon on the command line replaces the file's, and so does a system with its parameters.
    if "t_end" in flags and "steady" not in flags:
        base.pop("steady", None)
    if str(flags.get("steady")).lower() in _TRUE and "t_end" not in flags:
        base.pop("t_end", None)
    if "system" in flags and str(flags["system"]).lower() != str(base.get("system")).lower():
        base.pop("params", None)
    return merged(base, flags), str(path)


def _require_system(tree: dict[str, Any], source: str | None) -> None:
    if not tree.get("system"):
        validated({"lam": 0, "t_end": 1, **tree}, source)
        raise InputError(
            f"{source + ': ' if source else ''}system is required: `systems` lists the names"
        )


def fit_request(flags: dict[str, Any]) -> tuple[Settings, Path | None]:
    """The settings, and the directory to resume if there is one."""
    flags = dict(flags)
    resume = flags.pop("resume", None)
    if resume is None and not flags.keys() & {"config", "system", "plugin"}:
        flags["config"] = DEFAULT_CONFIG
    tree, source = _combined(flags)
    directory = None if resume is None else Path(resume).expanduser()
    if directory is not None:
        if tree.get("out") and Path(tree["out"]).expanduser().resolve() != directory.resolve():
            raise InputError("--resume continues a run in its own directory: leave out --out")
        tree = continued_config(directory, tree)
    _require_system(tree, source)
    return validated(merged(tree, _launcher_layout(flags)), source), directory


def _launcher_layout(flags: dict[str, Any]) -> dict[str, Any]:
    """torchrun has already decided how many ranks there are."""
    if "TORCHELASTIC_RUN_ID" not in os.environ or "devices" in flags.get("trainer", {}):
        return {}
    devices = int(os.environ["LOCAL_WORLD_SIZE"])
    return {"trainer": {"devices": devices, "num_nodes": int(os.environ["WORLD_SIZE"]) // devices}}


def sweep_request(flags: dict[str, Any]) -> tuple[Settings, list[float], int | None, bool]:
    """The settings, the list of λ, the number of workers, and whether to add λ."""
    if "lam" in flags or "resume" in flags:
        raise InputError(
            "sweep takes --lams, and continues by itself when --out holds the same sweep"
        )
    tree, source = _combined(flags)
    lams, workers = tree.pop("lams", None), tree.pop("workers", None)
    refine = str(tree.pop("refine", True)).lower()
    if refine not in _TRUE + _FALSE:
        raise InputError(f"refine: expected true or false, got '{refine}'")
    _require_system(tree, source)
    if lams is None:
        raise InputError(
            'lams is required: a list such as "[-1, 0, 1]", or a range first:last:count'
        )
    try:
        values = as_reals(lams)
    except ValueError as error:
        raise InputError(
            f"{source + ': ' if source and 'lams' not in flags else ''}lams: {error}"
        ) from None
    settings = validated({"steady": tree.get("t_end") is None, **tree, "lam": 0}, source)
    count = None if workers is None else positive_count("workers", workers)
    return settings, values, count, refine in _TRUE
