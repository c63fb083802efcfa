"""One run from start to finish: directory, Trainer, W&B and the final files."""

import json
import logging
import shlex
import shutil
import tempfile
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import filelock
import normflows
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import Logger, WandbLogger
from lightning.pytorch.plugins.environments import ClusterEnvironment

from ..errors import InputError, Interrupted
from ..inputs.config_files import config_text
from ..inputs.settings import Settings
from ..model.calling import full_precision
from ..model.declarations import System
from ..model.scans.protocol import same_time
from ..problem import Problem
from ..results.continuation import require_same_run
from ..results.ensemble import Ensemble
from ..results.record import FIRST_COLUMNS, Record
from ..results.result import Result
from ..results.summary import subject
from ..run.resources import uses_gpu
from ..run.state import Warm
from ..runtime.progress import report
from ..runtime.threads import ThreadShare
from ..storage.checkpoints import load_checkpoint, save_checkpoint
from ..storage.files import unused_directory, write_atomically, write_csv, write_json
from .launching import is_first_rank, launched
from .modules import EngineModule, module_for
from .persistence import Checkpointer, SignalFlag
from .tracking import default_group, guarded, log_figure, wandb_run

_FIGURES = ("history", "density", "paths")
logger = logging.getLogger(__name__)


def run(
    system: System,
    settings: Settings,
    *,
    store: bool = True,
    resume: Path | None = None,
    model: normflows.NormalizingFlow | None = None,
    warm: Warm | None = None,
    loggers: Sequence[Logger] = (),
    callbacks: Sequence[Callback] = (),
    figures: Collection[str] = ("history", "density"),
) -> Result:
    """Without `store` nothing is written. Only the `figures` that are named are drawn.

    Raises `Interrupted` after saving, on a signal.
    """
    with ExitStack() as stack:
        on_gpu = uses_gpu(settings, getattr(system.generator, "dim", 1))
        cluster = stack.enter_context(launched(settings.trainer, on_gpu))
        checkpoint = None if resume is None else load_checkpoint(resume)
        stack.enter_context(ThreadShare())
        report("checking the system" if resume is None else "reopening the run")
        module = module_for(system, settings, model, checkpoint, warm)
        extends = checkpoint is not None and require_same_run(
            checkpoint, module.stored_settings(), module.problem.own_dynamics
        )
        directory = None
        if store and is_first_rank(settings.trainer):
            stem = f"{settings.system}-{settings.method}-lam{settings.lam:g}"
            advice = ", or continue it with --resume"
            directory = resume or unused_directory(settings.out, stem, advice)
        if directory is not None:
            stack.enter_context(_locked(directory))
        if directory is not None and resume is None:
            stack.enter_context(_removed_if_refused(directory))
        if checkpoint is not None and checkpoint["record"]["result"] is not None and not extends:
            return _finish(checkpoint, directory, module.problem, figures, rewrite=False)
        if directory is not None:
            write_atomically(directory / "config.yaml", config_text(module.stored_settings()))
            # What describes the old result would pass for the new one.
            drawn = [f"{stem}.{kind}" for stem in _FIGURES for kind in ("png", "pdf")]
            for name in ("result.json", "check.csv", "paths.npz", *drawn):
                (directory / name).unlink(missing_ok=True)
        flag = SignalFlag()
        stack.enter_context(flag.listening())
        report("starting")
        group = default_group(settings)
        tracked = stack.enter_context(
            wandb_run(
                settings.wandb,
                directory,
                group,
                settings.method,
                module.stored_settings(),
                continues=True,
            )
        )
        saver = Checkpointer(directory, flag)
        all_loggers = [*loggers, *([WandbLogger(experiment=tracked)] if tracked else [])]
        _fit(module, cluster, on_gpu, all_loggers, [*callbacks, saver])
        report("writing the results")
        if saver.final is None:
            if directory is not None:
                logger.warning(
                    "interrupted; continue with: python -m dpf_lightning fit --resume %s",
                    shlex.quote(str(directory)),
                )
            raise Interrupted(saver.stopped_by or 2)
        result = _finish(saver.final, directory, module.problem, figures, rewrite=True)
        if "density" in figures and result.directory is not None:
            _draw_density(result, module.problem, tracked)
    if flag.received:
        raise Interrupted(flag.received)
    return result


@contextmanager
def _removed_if_refused(directory: Path) -> Iterator[None]:
    """Bad input that shows before any work must not use up the directory."""
    try:
        yield
    except InputError:
        if (directory / "config.yaml").exists() and not (directory / "checkpoints").exists():
            shutil.rmtree(directory / "wandb", ignore_errors=True)
            (directory / "config.yaml").unlink()
        raise


@contextmanager
def _locked(directory: Path) -> Iterator[None]:
    lock = filelock.FileLock(directory / ".lock")
    try:
        # A process that was just killed may need a moment to let go.
        lock.acquire(timeout=5)
    except filelock.Timeout:
        raise InputError(f"{directory} is in use by a run that is still going") from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    chatty = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    chatty += [logging.getLogger(f"{parent.name}.utilities.rank_zero") for parent in chatty]
    levels = [source.level for source in chatty]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        for source in chatty:
            source.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for source, level in zip(chatty, levels, strict=True):
                source.setLevel(level)


@full_precision()
def _fit(
    module: EngineModule,
    cluster: ClusterEnvironment,
    on_gpu: bool,
    loggers: list[Logger],
    callbacks: list[Callback],
) -> None:
    options = module.problem.settings.trainer
    # Under SLURM, Lightning would load any hpc_ckpt file that it finds in its root directory.
    with _quiet_lightning(), tempfile.TemporaryDirectory() as empty:
        trainer = Trainer(
            accelerator="cuda" if on_gpu else "cpu",
            default_root_dir=empty,
            devices=options.devices,
            num_nodes=options.num_nodes,
            strategy="auto" if options.ranks == 1 else "ddp",
            plugins=[cluster],
            logger=loggers or False,
            callbacks=callbacks,
            max_epochs=1,
            enable_progress_bar=False,
            enable_model_summary=False,
            use_distributed_sampler=False,
        )
        try:
            trainer.fit(module)
        except SystemExit as error:
            # Lightning answers Ctrl-C by ending the whole program, with the status of a failure.
            if isinstance(error.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise


def _finish(
    checkpoint: dict[str, Any],
    directory: Path | None,
    problem: Problem,
    figures: Collection[str],
    rewrite: bool,
) -> Result:
    """Write the final files; without `rewrite`, only if an interruption left them unwritten."""
    record = Record.restored(checkpoint["record"])
    assert record.result is not None
    ensemble = partial(Ensemble, checkpoint, problem.model, problem.system)
    result = Result(record.result, record.rows, ensemble, directory, problem.system)
    if directory is None or not (rewrite or not (directory / "result.json").exists()):
        return result
    # Twice, so that the fallback holds the whole ensemble too.
    with guarded("write the final checkpoint"):
        save_checkpoint(directory, checkpoint)
        save_checkpoint(directory, checkpoint)
    if "history" in figures:
        with guarded("draw the figure"):
            from ..analysis.figures import save_figure

            save_figure(result.plot(), directory / "history")
    try:
        write_csv(directory / "history.csv", record.rows, FIRST_COLUMNS)
        write_json(directory / "result.json", record.result)
    except OSError as error:
        text = json.dumps(record.result)
        logger.warning("cannot write to %s (%s). The result is:\n%s", directory, error, text)
        result.directory = None
    return result


def _draw_density(result: Result, problem: Problem, tracked: Any) -> None:
    """Of a flow that reached the run's end. One that was lost on the way shows nothing."""
    assert result.directory is not None
    with guarded("draw the density"):
        from ..analysis.densities import density_figure
        from ..analysis.figures import save_figure, titled

        last = result.times[-1]
        if not last or not same_time(last, result.t_end):
            return
        first = 0.0 if result.scgf is None else max(0.0, last - result.details.get("cycle", 0.0))
        is_smooth = "steered" not in result.details
        figure = density_figure(result, problem.domain.periods, first, last, is_smooth)
        save_figure(titled(figure, *subject(result)), result.directory / "density")
        if tracked is not None:
            log_figure(tracked, result.directory / "density.png", "density")
