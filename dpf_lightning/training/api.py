"""`solve`: a run from Python."""

import os
import signal
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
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
from ..runtime.progress import showing
from .launching import is_first_rank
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
    progress: bool | None = None,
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
        progress: Whether to show progress. By default only on a terminal or in a notebook.
        settings: Any other key of a config, such as `method`, `tolerance`, `seed` or `tdvp={...}`.

    Raises:
        InputError: If a setting or the system is faulty. A result that cannot be trusted is
            returned, with the status "unreliable".
    """
    directory = None if resume is None else Path(resume).expanduser()
    named = {"lam": lam, "t_end": t_end, "out": None if out is None else str(out)}
    system, checked, model = requested(system, flow, named, settings, directory)
    with showing(wanted=progress if is_first_rank(checked.trainer) else False), signal_passed_on():
        return run(
            system,
            checked,
            store=out is not None or directory is not None,
            resume=directory,
            model=model,
            loggers=as_list(logger),
            callbacks=callbacks,
        )


def requested(
    system: System | str,
    flow: normflows.NormalizingFlow | dict[str, Any] | None,
    named: dict[str, Any],
    settings: dict[str, Any],
    resume: Path | None = None,
) -> tuple[System, Settings, normflows.NormalizingFlow | None]:
    """From the arguments of a Python call. Those `named` count unless they are None."""
    if not isinstance(system, System | str):
        raise InputError(
            f"system: expected a System or a registered name, got {type(system).__name__}"
        )
    model, section = split_flow(flow)
    given = {key: value for key, value in (named | {"flow": section}).items() if value is not None}
    tree = nested(given | settings, "solve")
    if "plugin" in tree:
        tree["plugin"] = [str(file) for file in as_list(tree["plugin"])]
    if resume is not None:
        tree = continued_config(resume, {**tree, "system": getattr(system, "name", system)})
    if isinstance(system, str):
        return *system_of(validated({**tree, "system": system})), model
    if "params" in settings:
        raise InputError("params apply to a system given by name; this System is already built")
    return system, validated({**tree, "system": system.name, "params": system.params}), model


@contextmanager
def signal_passed_on() -> Iterator[None]:
    """Once the work is saved, a signal does what the caller expects of it."""
    try:
        yield
    except Interrupted as stop:
        signal.raise_signal(stop.signal_number)
        raise KeyboardInterrupt from None


def system_of(settings: Settings) -> tuple[System, Settings]:
    """The system that the settings name, and the settings with its parameters spelled out."""
    files = tuple(str(Path(file).expanduser().resolve()) for file in settings.plugin)
    system = build_system(settings.system, settings.params, files)
    return system, settings.model_copy(
        update={"system": system.name, "params": system.params, "plugin": files}
    )
