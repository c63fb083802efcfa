"""A sweep's runs, in parallel, picking up where an earlier attempt stopped."""

import copy
import itertools
import logging
import multiprocessing
import os
import pickle
import shlex
import shutil
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from multiprocessing.connection import wait
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np
import torch
from tqdm import tqdm

from ..errors import InputError, Interrupted
from ..flows.density import Density
from ..inputs.settings import Settings
from ..model.declarations import System
from ..model.registry import plugin_modules
from ..results.ensemble import Ensemble
from ..results.result import Result, load_run
from ..results.summary import headline, is_sound
from ..run.resources import require_gpus
from ..run.state import Warm
from ..runtime.memory import available_bytes
from ..runtime.messages import report_to_stderr
from ..runtime.progress import phase, report
from ..runtime.threads import usable_cores
from ..search.rivals import Rival
from ..storage.checkpoints import load_checkpoint
from ..storage.files import make_directory, write_atomically
from ..training.api import system_of
from ..training.modules import module_for
from ..training.persistence import SignalFlag
from ..training.runner import run
from ..training.team import Team
from ..training.tracking import guarded
from .sweep_files import FOLLOWED, SweepSummary, run_directory

# Less work than this is done before a new process has imported torch.
_WORKER_SECONDS = 25.0
# In plain runs.
_CUMULANTS_COST = 2.5
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Runs:
    """What a sweep's runs take from Python. Without a `system`, the settings name one."""

    system: System | None = None
    model: Any = None
    loggers: Sequence[Any] = ()
    callbacks: Sequence[Any] = ()
    team: Team | None = None

    def system_of(self, settings: Settings) -> tuple[System, Settings]:
        return system_of(settings) if self.system is None else (self.system, settings)


@dataclass(frozen=True)
class Chain:
    """The λ that one worker solves in turn.

    They start from the runs in `solved`, or without those from the chain's earlier runs.
    """

    runs: Runs
    sweep: Path
    lams: list[float]
    solved: dict[float, Path | None] | None = None
    folder: str = ""

    def place(self, lam: float) -> Path:
        return run_directory(self.sweep / self.folder, lam)

    def neighbours(self, lam: float) -> list[Path]:
        """Nearest first."""
        earlier = {other: self.place(other) for other in self.lams[: self.lams.index(lam)]}
        places = earlier if self.solved is None else self.solved
        ordered = sorted(places, key=lambda other: abs(other - lam))
        return [place for other in ordered if (place := places[other]) and _is_finished(place)]

    @property
    def is_finished(self) -> bool:
        return all(_is_finished(self.place(lam)) for lam in self.lams)


def run_listed(
    runs: Runs, settings: Settings, directory: Path, lams: list[float], workers: int
) -> None:
    workers = min(workers, len(lams))
    _run_all(settings, [Chain(runs, directory, part) for part in _chains(lams, workers)], workers)


def run_more(
    runs: Runs,
    settings: Settings,
    summary: SweepSummary,
    lams: list[float],
    workers: int,
    folder: str = "",
) -> None:
    """Runs that start from those of `summary`, in a `folder` of the sweep's directory."""
    solved = {lam: one.directory for lam, one in (summary.results | summary.added).items()}
    plain = [
        one.seconds / (1 if one.observable_mean is None else _CUMULANTS_COST)
        for one in summary.results.values()
    ]
    seconds = len(lams) * np.median(plain) * (_CUMULANTS_COST if settings.cumulants else 1)
    busy = min(workers, len(lams)) if runs.team or seconds > _WORKER_SECONDS else 1
    parts = _chains(sorted(lams), busy)
    _run_all(
        settings, [Chain(runs, summary.directory, part, solved, folder) for part in parts], busy
    )


def follow(runs: Runs, settings: Settings, directory: Path, lam: float, neighbour: Result) -> None:
    """One more run at this λ, which begins in the neighbour's phase."""
    folder = FOLLOWED[1 if neighbour.lam > lam else -1]
    if neighbour.directory is not None and _phase_of([neighbour.directory]) is not None:
        _run_all(
            settings,
            [Chain(runs, directory, [lam], {neighbour.lam: neighbour.directory}, folder)],
            1,
        )


def _run_all(settings: Settings, chains: list[Chain], workers: int) -> None:
    chains = [chain for chain in chains if not chain.is_finished]
    if chains:
        # It compared other runs than the sweep is about to hold.
        (chains[0].sweep / "check.csv").unlink(missing_ok=True)
    if chains and (team := chains[0].runs.team):
        _run_on_ranks(settings, chains, team)
    elif workers > 1 and chains:
        _run_in_parallel(settings, chains, workers)
    else:
        count = _Count(chains)
        for chain in chains:
            _run_chain(settings, chain, count)


def _run_on_ranks(settings: Settings, chains: list[Chain], team: Team) -> None:
    count = _Count(chains)
    others = (replace(chain, runs=replace(chain.runs, team=None)) for chain in chains[1:])
    team.hand_out([pickle.dumps((settings, _pickled(chain))) for chain in others])
    _run_chain(settings, chains[0], count)
    while busy := team.busy:
        report(f"{count}, on {busy} other rank{'s' * (busy > 1)}")
        time.sleep(0.2)


def serve(team: Team, settings: Settings) -> None:
    """What every rank but the first does during a sweep."""
    if (gpu := (gpus := _gpu_names(settings))[team.local_rank % len(gpus)]) is not None:
        os.environ["CUDA_VISIBLE_DEVICES"] = gpu
    for job in team.jobs():
        own, pickled = pickle.loads(job)
        with suppress(Interrupted):
            _run_chain(own, pickle.loads(pickled))


class _Count:
    """How many of a round's runs have ended, and how long the rest may take."""

    def __init__(self, chains: list[Chain]) -> None:
        self._places = [chain.place(lam) for chain in chains for lam in chain.lams]
        self._open = [place for place in self._places if not _is_finished(place)]
        self._kind = "added runs" if any(chain.folder for chain in chains) else "runs"
        self._began = time.time()

    def __str__(self) -> str:
        ends = [self._end_of(place) for place in self._open]
        done, left = sum(end > 0 for end in ends), sum(not end for end in ends)
        text = f"{len(self._places) - left} of {len(self._places)} {self._kind}"
        if not done:
            return text
        seconds = (max(ends) - self._began) * (1 + left / done) - (time.time() - self._began)
        return f"{text}, about {tqdm.format_interval(max(0.0, seconds))} left"

    def _end_of(self, place: Path) -> float:
        """Zero if it has not ended. A report of failure may be that of an earlier sweep."""
        for name in ("result.json", "error.txt"):
            with suppress(OSError):
                if (end := (place / name).stat().st_mtime) > self._began:
                    return end
        return 0.0


def _cores() -> int:
    return len(usable_cores())


def _gpus(settings: Settings) -> int:
    return torch.cuda.device_count() if settings.trainer.accelerator != "cpu" else 0


def _gpu_names(settings: Settings) -> Sequence[str | None]:
    if _gpus(settings) and (visible := os.environ.get("CUDA_VISIBLE_DEVICES")):
        return visible.split(",")
    return [str(i) for i in range(_gpus(settings))] or [None]


def default_workers(settings: Settings, dim: int) -> int:
    if settings.trainer.devices > 1:
        return settings.trainer.devices
    room = int(available_bytes() / (1e9 * (settings.memory_gb + 1)))
    return require_gpus(settings, dim) or max(1, min(_cores(), room))


def _chains(lams: list[float], workers: int) -> list[list[float]]:
    """Neighbouring λ for each worker, mildest tilt first."""
    return [sorted(part.tolist(), key=abs) for part in np.array_split(np.array(lams), workers)]


def _is_finished(place: Path) -> bool:
    return (place / "result.json").is_file()


def _run_chain(settings: Settings, chain: Chain, count: "_Count | str" = "") -> None:
    for lam in chain.lams:
        place = chain.place(lam)
        if _is_finished(place):
            continue
        try:
            (place / "error.txt").unlink(missing_ok=True)
            own = settings.model_copy(update={"lam": lam, "out": str(place)})
            with phase(f"{count} | λ = {lam:g}"):
                result = _run_one(chain, own)
            logger.info("λ = %g: %.8g ± %.2g (%s)", lam, *headline(result), result.status)
        except Exception as error:
            logger.warning("λ = %g failed: %s", lam, error)
            with guarded("record the failure"):
                make_directory(place)
                write_atomically(place / "error.txt", f"{type(error).__name__}: {error}\n")


def _run_one(chain: Chain, settings: Settings) -> Result:
    runs, place = chain.runs, chain.place(settings.lam)
    neighbours = chain.neighbours(settings.lam) if settings.steady and runs.model is None else []
    system, settings = runs.system_of(settings)
    options: dict[str, Any] = {"loggers": runs.loggers, "callbacks": runs.callbacks}
    # A figure may cost half as much as a small run, and added runs are many.
    options |= {"model": copy.deepcopy(runs.model), "figures": [] if chain.folder else ["history"]}
    # Marks a λ whose start from a neighbour went wrong, so that a rerun does not try it again.
    cold = place.with_name(f".{place.name}.cold")
    warm = None if cold.exists() else _phase_of(neighbours)
    if warm is not None and not isinstance(warm, Rival):
        warm = warm if module_for(system, settings).problem.horizon.is_constant_after(0.0) else None
    resume = place if (place / "config.yaml").is_file() else None
    result = run(system, settings, resume=resume, warm=warm, **options)
    if is_sound(result) or warm is None or chain.folder in FOLLOWED.values():
        return result
    cold.touch()
    shutil.rmtree(place)
    return run(system, settings, **options)


def _phase_of(neighbours: list[Path]) -> Warm | None:
    """Of the first sound run that can be read: its steady flow, or what led its clones."""
    for place in neighbours:
        with suppress(InputError):
            if is_sound(load_run(place)) and (checkpoint := load_checkpoint(place)):
                flow: Density = Ensemble(checkpoint, None).flow
                leads = checkpoint["engine"]["search"]["leads"][-1:]
                return next(map(Rival.restored, leads), None) if flow.is_empirical else flow
    return None


def _worker(settings: Settings, pickled: bytes, threads: int, gpu: str | None, level: int) -> None:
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
        _run_chain(settings, pickle.loads(pickled))


def _pickled(chain: Chain) -> bytes:
    try:
        with ExitStack() as stack:
            for module in plugin_modules():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
            return bytes(cloudpickle.dumps(chain))
    except Exception as error:
        raise InputError(
            f"workers: the system cannot be sent to another process ({error}). Use workers=1"
        ) from error


@contextmanager
def _without_main() -> Iterator[None]:
    """A new process would first run the user's script again, and with it the sweep."""
    main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _run_in_parallel(settings: Settings, chains: list[Chain], workers: int) -> None:
    context, threads = multiprocessing.get_context("spawn"), max(1, _cores() // workers)
    gpus, level = _gpu_names(settings), logger.getEffectiveLevel()
    processes = [
        context.Process(target=_worker, args=(settings, _pickled(chain), threads, gpu, level))
        for chain, gpu in zip(chains, itertools.cycle(gpus))
    ]
    flag, count = SignalFlag(), _Count(chains)
    with flag.listening():
        with _without_main():
            for process in processes:
                process.start()
        while running := [process for process in processes if process.is_alive()]:
            for process in running if flag.received else []:
                process.terminate()
            report(f"{count}, on {len(running)} workers")
            wait([process.sentinel for process in running], timeout=0.2)
    if flag.received:
        logger.warning(
            "interrupted; the same command, with --out %s, continues the sweep",
            shlex.quote(str(chains[0].sweep)),
        )
        raise Interrupted(flag.received)
