"""From flags and config files to settings. Imports no torch, so that mistakes show at once."""

import os
from pathlib import Path
from typing import Any, NamedTuple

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


class SweepRequest(NamedTuple):
    settings: Settings
    lams: list[float] | None
    workers: int | None
    refine: bool
    cover: tuple[float, float] | None


def sweep_request(flags: dict[str, Any]) -> SweepRequest:
    if "lam" in flags or "resume" in flags:
        raise InputError(
            "sweep takes --lams, and continues by itself when --out holds the same sweep"
        )
    tree, source = _combined(flags)
    lams, workers, cover = (tree.pop(key, None) for key in ("lams", "workers", "cover"))
    refine = str(tree.pop("refine", True)).lower()
    if refine not in _TRUE + _FALSE:
        raise InputError(f"refine: expected true or false, got '{refine}'")
    _require_system(tree, source)

    def numbers(key: str, value: Any) -> list[float]:
        try:
            return as_reals(value)
        except ValueError as error:
            where = f"{source}: " if source and key not in flags else ""
            raise InputError(f"{where}{key}: {error}") from None

    if lams is not None and cover is not None:
        if ("lams" in flags) == ("cover" in flags):
            raise InputError("give lams, or a range of O/t to cover, but not both")
        lams, cover = (lams, None) if "lams" in flags else (None, cover)
    ends = None if cover is None else numbers("cover", cover)
    if ends is not None and (len(ends) != 2 or ends[0] >= ends[1]):
        raise InputError('cover: expected the lowest and the highest O/t, such as "[-5, 5]"')
    defaults = {"steady": tree.get("t_end") is None}
    if lams is None and str(tree.get("method")).lower() != "bound":
        defaults["cumulants"] = True
    return SweepRequest(
        validated({**defaults, **tree, "lam": 0}, source),
        None if lams is None else numbers("lams", lams),
        None if workers is None else positive_count("workers", workers),
        refine in _TRUE,
        None if ends is None else (ends[0], ends[1]),
    )
