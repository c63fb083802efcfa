"""From flags and config files to settings. Imports no torch, so that mistakes show at once."""

import os
import re
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..inputs.config_files import continued_config, find_config, read_config
from ..inputs.numbers import as_list
from ..inputs.settings import Settings
from ..inputs.sweeps import TRUE, SweepOptions, sweep_defaults, sweep_options
from ..inputs.validation import merged, validated

DEFAULT_CONFIG = "ou_jarzynski"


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
    if str(flags.get("steady")).lower() in TRUE and "t_end" not in flags:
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
    directory = _requeued(tree) if resume is None else Path(resume).expanduser()
    if directory is not None:
        if tree.get("out") and Path(tree["out"]).expanduser().resolve() != directory.resolve():
            raise InputError("--resume continues a run in its own directory: leave out --out")
        tree = continued_config(directory, tree)
    _require_system(tree, source)
    return validated(merged(tree, _launcher_layout(flags)), source), directory


def _requeued(tree: dict[str, Any]) -> Path | None:
    """A job that SLURM starts again has the same command, and finds its own run in `out`."""
    out = Path(str(tree.get("out") or "")).expanduser()
    is_again = os.environ.get("SLURM_RESTART_COUNT", "0") not in ("", "0")
    return out if is_again and tree.get("out") and (out / "config.yaml").is_file() else None


def _launcher_layout(flags: dict[str, Any]) -> dict[str, Any]:
    """torchrun has already decided how many ranks there are."""
    if "TORCHELASTIC_RUN_ID" not in os.environ or "devices" in flags.get("trainer", {}):
        return {}
    devices = int(os.environ["LOCAL_WORLD_SIZE"])
    return {"trainer": {"devices": devices, "num_nodes": int(os.environ["WORLD_SIZE"]) // devices}}


def sweep_request(flags: dict[str, Any]) -> tuple[Settings, SweepOptions]:
    if "lam" in flags or "resume" in flags:
        raise InputError(
            "sweep takes --lams, and continues by itself when --out holds the same sweep"
        )
    tree, source = _combined(flags)
    own: list[str] = ["lams", "workers", "refine", "cover"]
    given = {key: tree.pop(key) for key in own if key in tree}
    # On the command line, either replaces both of a file's.
    if ("lams" in flags) != ("cover" in flags):
        given.pop("cover" if "lams" in flags else "lams", None)
    options = sweep_options(given, {key: source for key in given if source and key not in flags})
    _require_system(tree, source)
    defaults = sweep_defaults(tree, chooses=options.lams is None)
    return validated(
        merged({**defaults, **tree, "lam": 0}, _launcher_layout(flags)), source
    ), options


def comparison_request(flags: dict[str, Any]) -> list[Settings]:
    """One problem by each of the methods that are to be compared."""
    tree, source = _combined(flags)
    methods = tree.pop("methods", "tdvp,global")
    methods = re.findall(r"\w+", methods) if isinstance(methods, str) else as_list(methods)
    if "method" in flags or len(set(methods)) < max(2, len(methods)):
        raise InputError("methods: expected two or more that differ, as in --methods tdvp,global")
    _require_system(tree, source)
    return [validated({**tree, "method": method}, source) for method in methods]
