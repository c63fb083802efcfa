"""Runs over a list of λ, in parallel, picking up where an earlier attempt stopped."""

import itertools
import logging
import multiprocessing
import os
import shutil
import signal
import threading
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import wait
from pathlib import Path

import numpy as np
import torch

from ..analysis.legendre import wanted_lams
from ..errors import InputError, Interrupted
from ..flows.density import Density
from ..inputs.config_files import config_text, read_config
from ..inputs.numbers import as_reals
from ..inputs.settings import Settings
from ..inputs.validation import validated
from ..memory import available_bytes
from ..messages import report_to_stderr
from ..storage import make_directory, unused_directory, write_atomically
from ..training.api import system_of
from ..training.checkpoints import load_checkpoint
from ..training.continuation import changed_settings, describe_changes, require_same_system
from ..training.ensemble import Ensemble
from ..training.modules import module_for
from ..training.persistence import SignalFlag
from ..training.result import Result, headline, load
from ..training.runner import run
from ..training.tracking import default_group, guarded, log_figure, wandb_run
from .sweep_files import (
    ADDED,
    RATE_COLUMNS,
    SweepSummary,
    run_directory,
    summarise_sweep,
    write_summary,
)

_REFINEMENTS, _MOST_ADDED = 5, 32
# Less work than this is done before a new process has imported torch.
_WORKER_SECONDS = 25.0
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Chain:
    """The λ that one worker solves in turn.

    Added ones start from the runs in `solved`, and listed ones from the chain's earlier runs.
    """

    sweep: Path
    lams: list[float]
    solved: dict[float, Path | None] | None = None

    def place(self, lam: float) -> Path:
        return run_directory(self.sweep if self.solved is None else self.sweep / ADDED, lam)

    def neighbours(self, lam: float) -> list[Path]:
        """Nearest first."""
        earlier = {other: self.place(other) for other in self.lams[: self.lams.index(lam)]}
        places = earlier if self.solved is None else self.solved
        ordered = sorted(places, key=lambda other: abs(other - lam))
        return [place for other in ordered if (place := places[other]) and _is_finished(place)]

    @property
    def is_finished(self) -> bool:
        return all(_is_finished(self.place(lam)) for lam in self.lams)


def sweep(
    settings: Settings, lams: list[float], workers: int | None = None, refine: bool = True
) -> SweepSummary:
    """`settings.lam` is ignored. A sweep that is already in `settings.out` is continued.

    To `refine` is to add the λ that the rate function, the mean and the variance need.
    """
    lams = sorted({float(f"{lam + 0.0:.12g}") for lam in lams})
    if not lams:
        raise InputError("lams: expected at least one value of λ")
    if settings.trainer.num_nodes > 1:
        raise InputError("trainer.num_nodes: a sweep runs on one node")
    system, settings = system_of(settings.model_copy(update={"lam": lams[0]}))
    workers = min(len(lams), workers or _default_workers(settings))
    single = settings.trainer.model_copy(update={"devices": 1})
    grouped = settings.wandb.model_copy(update={"group": default_group(settings, "sweep")})
    settings = settings.model_copy(update={"trainer": single, "wandb": grouped})
    module = module_for(system, settings)
    directory = _claim(settings, module.stored_settings(), lams, module.fingerprint)
    t_end = None if settings.steady else settings.t_end
    _run_all(settings, [Chain(directory, chain) for chain in _chains(lams, workers)], workers)
    summary = summarise_sweep(directory, lams, t_end, [] if refine else None)
    if refine:
        _refine(settings, summary, workers)
        summary = summarise_sweep(directory, lams, t_end)
    if summary.fit and (gaps := wanted_lams(summary.points, summary.fit, settings.tolerance)):
        summary.warnings.append(
            f"the λ are too sparse near {gaps[0]:g} for the tolerance, so the errors of I(s), the "
            "mean and the variance are themselves rough. List more λ there"
        )
    write_summary(summary)
    _publish(settings, summary)
    return summary


def _run_all(settings: Settings, chains: list[Chain], workers: int) -> None:
    chains = [chain for chain in chains if not chain.is_finished]
    if chains:
        # It compared other runs than the sweep is about to hold.
        (chains[0].sweep / "check.csv").unlink(missing_ok=True)
    if workers > 1 and chains:
        _run_in_parallel(settings, chains, workers)
    else:
        for chain in chains:
            _run_chain(settings, chain)


def _refine(settings: Settings, summary: SweepSummary, workers: int) -> None:
    """Rounds of added runs. Each follows from earlier ones alone, so that a rerun repeats it."""
    lams, tried = sorted({*summary.results, *summary.failures}), list[float]()
    for _ in range(_REFINEMENTS):
        if summary.fit is None:
            return
        points = summary.points
        unsound = [lam for lam in (*lams, *tried) if lam not in points.lam]
        spoilt = set(np.searchsorted(points.lam, unsound))
        wanted = [
            lam
            for lam in wanted_lams(points, summary.fit, settings.tolerance)
            if np.searchsorted(points.lam, lam) not in spoilt
        ][: max(_MOST_ADDED, 2 * len(lams)) - len(tried)]
        if not wanted:
            return
        solved = {lam: one.directory for lam, one in (summary.results | summary.added).items()}
        seconds = len(wanted) * np.median([one.seconds for one in summary.results.values()])
        busy = min(workers, len(wanted)) if seconds > _WORKER_SECONDS else 1
        chains = [Chain(summary.directory, part, solved) for part in _chains(sorted(wanted), busy)]
        _run_all(settings, chains, busy)
        tried += wanted
        summary = summarise_sweep(summary.directory, lams, summary.t_end, tried)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _gpus(settings: Settings) -> int:
    return torch.cuda.device_count() if settings.trainer.accelerator != "cpu" else 0


def _default_workers(settings: Settings) -> int:
    if settings.trainer.devices > 1:
        return settings.trainer.devices
    room = int(available_bytes() / (1e9 * (settings.memory_gb + 1)))
    return _gpus(settings) or max(1, min(_cores(), room))


def stored_sweep(directory: Path) -> tuple[dict[str, object], list[float]]:
    """The settings of a sweep's runs, but for λ, and its list of λ."""
    tree = read_config(directory / "sweep.yaml")
    return tree, as_reals(tree.pop("lams", []))


def _claim(
    settings: Settings,
    stored: dict[str, object],
    lams: list[float],
    fingerprint: dict[str, list[float]],
) -> Path:
    out = None if settings.out is None else Path(settings.out).expanduser()
    if out is not None and (out / "sweep.yaml").is_file():
        earlier = validated(
            {**stored_sweep(out)[0], "lam": settings.lam, "plugin": settings.plugin}
        )
        if changes := changed_settings(system_of(earlier)[1].model_dump(), stored):
            raise InputError(f"out: {out} holds another sweep: {describe_changes(changes)}")
        for finished in out.glob("lam_*/result.json"):
            require_same_system(
                load(finished.parent).to_dict()["fingerprint"], fingerprint, settings.system
            )
        directory = out
    else:
        directory = unused_directory(settings.out, f"{settings.system}-sweep")
    entries = {key: value for key, value in stored.items() if key != "lam"}
    write_atomically(directory / "sweep.yaml", config_text({**entries, "lams": lams}))
    return directory


def _chains(lams: list[float], workers: int) -> list[list[float]]:
    """Neighbouring λ for each worker, mildest tilt first."""
    return [sorted(part.tolist(), key=abs) for part in np.array_split(np.array(lams), workers)]


def _is_finished(place: Path) -> bool:
    return (place / "result.json").is_file()


def _run_chain(settings: Settings, chain: Chain) -> None:
    for lam in chain.lams:
        place = chain.place(lam)
        if _is_finished(place):
            continue
        try:
            (place / "error.txt").unlink(missing_ok=True)
            own = settings.model_copy(update={"lam": lam, "out": str(place)})
            result = _run_one(own, place, chain.neighbours(lam) if settings.steady else [])
            logger.info("λ = %g: %.8g ± %.2g (%s)", lam, *headline(result), result.status)
        except Exception as error:
            logger.warning("λ = %g failed: %s", lam, error)
            with guarded("record the failure"):
                make_directory(place)
                write_atomically(place / "error.txt", f"{type(error).__name__}: {error}\n")


def _run_one(settings: Settings, place: Path, neighbours: list[Path]) -> Result:
    system, settings = system_of(settings)
    # Marks a λ whose start from a neighbour went wrong, so that a rerun does not try it again.
    cold = place.with_name(f".{place.name}.cold")
    warm = None if cold.exists() else _neighbours_flow(neighbours)
    if warm is not None and not module_for(system, settings).problem.is_autonomous_after(0.0):
        warm = None
    result = run(
        system, settings, resume=place if (place / "config.yaml").is_file() else None, warm=warm
    )
    if result.status == "ok" or warm is None:
        return result
    cold.touch()
    shutil.rmtree(place)
    return run(system, settings)


def _neighbours_flow(neighbours: list[Path]) -> Density | None:
    """The steady density of the first sound run."""
    for place in neighbours:
        if load(place).status == "ok" and (checkpoint := load_checkpoint(place)):
            flow: Density = Ensemble(checkpoint, None).flow
            return flow
    return None


def _worker(settings: Settings, chain: Chain, threads: int, gpu: str | None, level: int) -> None:
    def die_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=die_with_parent, daemon=True).start()
    # The parent passes Ctrl-C on as SIGTERM.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if gpu is not None:
        os.environ["CUDA_VISIBLE_DEVICES"] = gpu
    torch.set_num_threads(threads)
    report_to_stderr(level)
    with suppress(Interrupted):
        _run_chain(settings, chain)


def _run_in_parallel(settings: Settings, chains: list[Chain], workers: int) -> None:
    context, threads = multiprocessing.get_context("spawn"), max(1, _cores() // workers)
    gpus: list[str | None] = [str(i) for i in range(_gpus(settings))] or [None]
    if _gpus(settings) and (visible := os.environ.get("CUDA_VISIBLE_DEVICES")):
        gpus = [*visible.split(",")]
    level = logger.getEffectiveLevel()
    processes = [
        context.Process(target=_worker, args=(settings, chain, threads, gpu, level))
        for chain, gpu in zip(chains, itertools.cycle(gpus))
    ]
    flag = SignalFlag()
    with flag.listening():
        for process in processes:
            process.start()
        while running := [process for process in processes if process.is_alive()]:
            for process in running if flag.received else []:
                process.terminate()
            wait([process.sentinel for process in running], timeout=0.2)
    if flag.received:
        logger.warning(
            "interrupted; the same command, with --out %s, continues the sweep", chains[0].sweep
        )
        raise Interrupted(flag.received)


def _publish(settings: Settings, summary: SweepSummary) -> None:
    config = {
        **settings.model_dump(exclude={"lam"}),
        "lams": sorted({*summary.results, *summary.failures}),
    }
    with wandb_run(
        settings.wandb, summary.directory, default_group(settings), "sweep", config
    ) as tracked:
        if tracked is None:
            return
        with guarded("log the sweep to W&B"):
            points = summary.points
            tracked.define_metric("scgf/*", step_metric="scgf/lam")
            tracked.define_metric("rate_function/*", step_metric="rate_function/value")
            for lam, value, error in zip(points.lam, points.value, points.error, strict=True):
                if lam in summary.results:
                    tracked.log({"scgf/lam": lam, "scgf/scgf": value, "scgf/scgf_error": error})
            names = [f"rate_function/{name}" for name in RATE_COLUMNS]
            for row in summary.rate_table[::8]:
                tracked.log(dict(zip(names, row, strict=True)))
            log_figure(tracked, summary.directory / "scgf.png")
