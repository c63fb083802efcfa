"""The rare paths of a finished run, as a file and as a picture beside typical ones."""

import io
import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from ..analysis.figures import save_figure, titled
from ..analysis.path_figures import Bundle, paths_figure
from ..errors import InputError
from ..fluctuations.histories import Histories
from ..fluctuations.paths import observable_along, protocol_times, tilted_paths
from ..measure.trajectory import Trajectory
from ..model.calling import full_precision
from ..problem import Problem
from ..results.ensemble import Ensemble
from ..results.reports import file_lines
from ..results.result import Result, load_run
from ..results.summary import subject
from ..run.flow_only import evolved
from ..runtime.progress import phase, report
from ..runtime.threads import ThreadShare
from ..solvers.steered import SteeredSolver
from ..storage.checkpoints import final_checkpoint
from ..storage.files import write_atomically
from ..structure.found import needs_clones
from ..training.tracking import default_group, guarded, log_figure, wandb_run
from .stored import rebuilt_system

# Particles correct the typical paths' flow, so it may be rough.
_TYPICAL_COUNT, _TYPICAL_TOLERANCE = 200, 0.02
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class WrittenPaths:
    result: Result
    rare: Bundle
    typical: Bundle | None


@full_precision()
@torch.no_grad()
def write_paths(
    directory: Path, plugin: list[str], count: int, seed: int | None, duration: float | None
) -> WrittenPaths:
    """Without a `seed`, the run's own."""
    if (directory / "sweep.yaml").is_file():
        raise InputError(f"{directory} is a sweep: name one of its runs, lam_*")
    result = load_run(directory)
    if duration is not None and result.scgf is None:
        raise InputError("duration: only for a steady run. These paths last until t_end")
    system, settings = rebuilt_system(result, plugin, "use load(directory, system=...).paths")
    histories = Ensemble(final_checkpoint(directory, result.t_end), None, system).histories
    seed = settings.seed if seed is None else seed
    with phase("rare paths"), ThreadShare():
        rare, typical = _bundle(histories, count, seed, duration), None
    content = io.BytesIO()
    np.savez(content, times=rare.times, x=rare.x)
    write_atomically(directory / "paths.npz", content.getvalue())
    if settings.lam:
        try:
            with phase("typical paths"), ThreadShare():
                untilted = _arrived(histories.problem.beside(0.0, _TYPICAL_TOLERANCE))
                typical = _bundle(Histories(untilted), _TYPICAL_COUNT, seed + 1, rare.times[-1])
        except InputError as error:
            logger.warning("the picture has no typical paths: %s", error)
    report("drawing")
    figure = titled(paths_figure(rare, typical, settings.lam), *subject(result))
    save_figure(figure, directory / "paths")
    group, config = default_group(settings), settings.model_dump()
    with wandb_run(settings.wandb, directory, group, "paths", config) as tracked:
        if tracked is not None:
            with guarded("log the paths to W&B"):
                log_figure(tracked, directory / "paths.png", "paths")
    return WrittenPaths(result, rare, typical)


def _arrived(problem: Problem) -> Trajectory:
    if not needs_clones(problem.own_dynamics, problem.settings):
        return evolved(problem, "λ = 0")[0]
    solver = SteeredSolver(problem)
    while solver.ending is None:
        solver.advance()
    if not solver.ending.has_arrived:
        raise InputError(solver.doubts[0])
    return solver.trajectory


def _bundle(histories: Histories, count: int, seed: int, duration: float | None) -> Bundle:
    times, x = tilted_paths(histories, count, seed, duration)
    along = observable_along(
        histories.trajectory, protocol_times(histories, times.numpy()), histories.problem.like(x)
    )
    return Bundle(times.numpy(), x.numpy(), along.cpu().numpy())


def paths_report(written: WrittenPaths) -> str:
    result, (count, length, _) = written.result, written.rare.x.shape
    lines = [
        f"{result.system}, λ = {result.lam:g}: {count} equally weighted paths of the tilted "
        f"ensemble, at {length} times from 0 to {written.rare.times[-1]:.6g}"
    ]
    if result.status != "ok":
        lines.append(f"warning: the run is unreliable: {result.warnings[0]}")
    assert result.directory is not None
    lines.append("wrote paths.npz (times, x), paths.png and paths.pdf")
    return "\n".join(lines + file_lines(result.directory))
