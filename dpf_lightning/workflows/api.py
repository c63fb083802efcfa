"""`sweep`, `compare` and `load` from Python."""

import atexit
import os
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import normflows

from ..errors import InputError
from ..inputs.numbers import as_list
from ..inputs.sweeps import sweep_defaults, sweep_options
from ..model.declarations import System
from ..results.result import Result, load_run
from ..runtime.progress import showing

if TYPE_CHECKING:
    from .compare import Comparison
    from .sweep_files import SweepSummary

Place = str | os.PathLike[str]


def sweep(
    system: System | str,
    lams: Sequence[float] | None = None,
    t_end: float | None = None,
    *,
    cover: tuple[float, float] | None = None,
    refine: bool = True,
    workers: int | None = None,
    flow: normflows.NormalizingFlow | dict[str, Any] | None = None,
    out: Place | None = None,
    resume: Place | None = None,
    logger: Any = None,
    callbacks: Sequence[Any] = (),
    progress: bool | None = None,
    **settings: Any,
) -> "SweepSummary":
    """The SCGF over λ and the rate function, or with `t_end` the same from ln Z.

    Args:
        lams: By default they are chosen.
        cover: In place of `lams`, the lowest and highest O/t that the rate function must reach.
        refine: Whether to add the λ that the rate function needs.
        workers: Processes, by default one for each core or GPU. Loggers and callbacks allow one.
        out: A directory for the sweep's files and W&B runs. A sweep that is there is continued.
            Without one, files last only as long as this process.

    The other arguments are those of `solve`.
    """
    from ..training.api import requested, signal_passed_on
    from .sweep import run_sweep
    from .sweep_runs import Runs

    if "lam" in settings:
        raise InputError("lam: a sweep takes a list, lams")
    if as_list(logger) or callbacks:
        if workers not in (None, 1):
            raise InputError("workers: loggers and callbacks live in this process. Use workers=1")
        workers = 1
    options = sweep_options({"lams": lams, "cover": cover, "refine": refine, "workers": workers})
    defaults = sweep_defaults(settings | {"t_end": t_end}, chooses=lams is None)
    if not (is_kept := (out := out or resume) is not None):
        atexit.register(shutil.rmtree, out := tempfile.mkdtemp(), ignore_errors=True)
        defaults["wandb"] = {"mode": "disabled"}
    named = {"lam": 0, "t_end": t_end, "out": str(out)}
    built, checked, model = requested(system, flow, named, defaults | settings)
    runs = Runs(built, model, as_list(logger), callbacks)
    with showing("sweep", progress), signal_passed_on():
        return replace(run_sweep(checked, *options, runs), is_kept=is_kept)


def compare(*results: Result | Place) -> "Comparison":
    """Whether runs of one problem agree within their errors. Each is a result or its directory."""
    from .compare import compared

    if len(results) == 1 and isinstance(results[0], list | tuple):
        results = tuple(results[0])
    for one in results:
        if not isinstance(one, Result | str | os.PathLike):
            raise InputError(f"compare: expected results of solve, got {type(one).__name__}")
    return compared([one if isinstance(one, Result) else load_run(one) for one in results])


def load(
    directory: Place,
    flow: normflows.NormalizingFlow | None = None,
    *,
    system: System | str | None = None,
) -> Any:
    """Reopen a run as a `Result`, or a sweep. No plugin is imported, and no stored code is run.

    Args:
        directory: The run's or the sweep's.
        flow: To sample a run that used your own normflows model, a model of the same form.
        system: For `expect`, `control`, `paths` and `check`: the `System`, or its registered name.
    """
    reopen = partial(load_run, flow=flow, system=system)
    if not ((path := Path(directory).expanduser()) / "sweep.yaml").is_file():
        return reopen(path)
    from .sweep_files import reopened_sweep

    return reopened_sweep(path, reopen)
