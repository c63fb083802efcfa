"""`solve`: a run from Python."""

import os
import signal
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import normflows
from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger

from ..errors import InputError, Interrupted
from ..inputs.config_files import continued_config
from ..inputs.numbers import as_list
from ..inputs.settings import Settings
from ..inputs.validation import nested, validated
from ..model.declarations import System
from ..model.registry import build_system
from ..problem import split_flow
from ..results.result import Result
from .runner import run


def solve(
    system: System | str,
    lam: float | None = None,
    t_end: float | None = None,
    *,
    flow: normflows.NormalizingFlow | dict[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: str | os.PathLike[str] | None = None,
    logger: Logger | Sequence[Logger] | None = None,
    callbacks: Sequence[Callback] = (),
    progress: bool = False,
    **settings: Any,
) -> Result:
    """Compute Z_t(λ) = <exp(-λ O_t)> up to `t_end`, or with `steady=True` the SCGF.

    Args:
        system: A `System`, or the name of a registered one, with `params={...}`.
        lam: The tilt λ.
        t_end: The horizon.
        flow: A normflows model to evolve in place, or the `flow` section of the settings.
        out: A directory for the run's files and its W&B run. Without one nothing is written.
        resume: The directory of a run to continue.
        logger: Lightning loggers to receive the history.
        callbacks: Further Lightning callbacks.
        progress: Whether to show a progress bar.
        settings: Any other key of a config, such as `method`, `tolerance`, `seed` or `tdvp={...}`.

    Raises:
        InputError: If a setting or the system is faulty. A result that cannot be trusted is
            returned, with the status "unreliable".
    """
    if not isinstance(system, System | str):
        raise InputError(
            f"system: expected a System or a registered name, got {type(system).__name__}"
        )
    model, section = split_flow(flow)
    named = {"lam": lam, "t_end": t_end, "flow": section, "out": None if out is None else str(out)}
    tree = nested(
        {key: value for key, value in named.items() if value is not None} | settings, "solve"
    )
    if "plugin" in tree:
        tree["plugin"] = [str(file) for file in as_list(tree["plugin"])]
    directory = None if resume is None else Path(resume).expanduser()
    if directory is not None:
        tree = continued_config(directory, {**tree, "system": getattr(system, "name", system)})
    if isinstance(system, str):
        system, checked = system_of(validated({**tree, "system": system}))
    elif "params" in settings:
        raise InputError("params apply to a system given by name; this System is already built")
    else:
        checked = validated({**tree, "system": system.name, "params": system.params})
    try:
        return run(
            system,
            checked,
            store=out is not None or directory is not None,
            resume=directory,
            model=model,
            loggers=as_list(logger),
            callbacks=callbacks,
            show_progress=progress,
        )
    except Interrupted as stop:
        # The run is saved; now let the signal do what the caller expects of it.
        signal.raise_signal(stop.signal_number)
        raise KeyboardInterrupt from None


def system_of(settings: Settings) -> tuple[System, Settings]:
    """The system that the settings name, and the settings with its parameters spelled out."""
    files = tuple(str(Path(file).expanduser().resolve()) for file in settings.plugin)
    system = build_system(settings.system, settings.params, files)
    return system, settings.model_copy(
        update={"system": system.name, "params": system.params, "plugin": files}
    )
