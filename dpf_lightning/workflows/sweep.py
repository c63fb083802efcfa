"""Runs over λ, listed or chosen, and what follows from them together."""

import math
from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from ..analysis.legendre import TABLE_ROWS, wanted_lams
from ..analysis.points import concave_lams, kinked_gaps
from ..analysis.reach import Reach
from ..errors import InputError
from ..fluctuations.paths import rough_spread
from ..inputs.config_files import config_text
from ..inputs.settings import Settings
from ..inputs.validation import validated
from ..model.declarations import System
from ..model.dynamics import Dynamics
from ..results.checks import require_unchanged
from ..results.continuation import changed_settings, describe_changes
from ..results.ensemble import Ensemble
from ..results.result import Result, load_run
from ..run.resources import require_gpus
from ..runtime.progress import report
from ..storage.checkpoints import load_checkpoint
from ..storage.files import unused_directory, write_atomically
from ..training.modules import module_for
from ..training.tracking import default_group, guarded, log_figure, wandb_run
from .sweep_files import (
    ADDED,
    CHOSEN_ROWS,
    RATE_COLUMNS,
    End,
    SweepSummary,
    has_moved,
    stored_sweep,
    summarise_sweep,
    write_summary,
)
from .sweep_runs import Runs, default_workers, follow, run_listed, run_more

_REFINEMENTS, _MOST_ADDED = 5, 32


def run_sweep(
    settings: Settings,
    lams: list[float] | None,
    workers: int | None = None,
    refine: bool = True,
    cover: tuple[float, float] | None = None,
    runs: Runs | None = None,
) -> SweepSummary:
    """`settings.lam` is ignored. A sweep that is already in `settings.out` is continued.

    Without `lams` it chooses them, to `cover` a range of O/t if one is given. To `refine` is to add
    the λ that the rate function, the mean and the variance need.
    """
    chooses = lams is None
    lams = sorted({float(f"{lam + 0.0:.12g}") for lam in ([0.0] if lams is None else lams)})
    if not lams:
        raise InputError("lams: expected at least one value of λ")
    runs = runs or Runs()
    if settings.trainer.num_nodes > 1 and not runs.team:
        raise InputError("trainer.num_nodes: start the command `sweep` with srun or torchrun")
    if runs.team and workers not in (None, runs.team.size):
        raise InputError(f"workers: the launcher's {runs.team.size} ranks are the workers")
    system, settings = runs.system_of(settings.model_copy(update={"lam": lams[0]}))
    dim = getattr(system.generator, "dim", 1)
    require_gpus(settings, dim)
    workers = runs.team.size if runs.team else workers or default_workers(settings, dim)
    single = settings.trainer.model_copy(update={"devices": 1, "num_nodes": 1})
    grouped = settings.wandb.model_copy(update={"group": default_group(settings, "sweep")})
    settings = settings.model_copy(update={"trainer": single, "wandb": grouped})
    module = module_for(system, settings, runs.model)
    directory = _claim(runs, settings, module.stored_settings(), module.problem.own_dynamics)
    _write_config(directory, module.stored_settings(), lams)
    t_end, ends = None if settings.steady else settings.t_end, list[End]()
    run_listed(runs, settings, directory, lams, workers)
    if chooses:
        lams, ends = _explore(runs, system, settings, directory, workers, cover)
        _write_config(directory, module.stored_settings(), lams)
    if refine or settings.steady:
        summary = _followed(runs, settings, summarise_sweep(directory, lams, t_end, []), [])
        if refine:
            _refine(runs, settings, summary, workers)
    report("the rate function and its figures")
    rows, load = (
        CHOSEN_ROWS if chooses else TABLE_ROWS,
        partial(load_run, flow=runs.model, system=system),
    )
    summary = summarise_sweep(directory, lams, t_end, rows=rows, load=load)
    if summary.fit and (gaps := wanted_lams(summary.points, summary.fit, settings.tolerance)):
        summary.warnings.append(
            f"the λ are too sparse near {gaps[0]:g} for the tolerance, so the errors of I(s), the "
            "mean and the variance are themselves rough. List more λ there"
        )
    summary = summary.ending_at(ends, cover)
    write_summary(summary)
    _publish(settings, summary)
    return summary


def _explore(
    runs: Runs,
    system: System,
    settings: Settings,
    directory: Path,
    workers: int,
    cover: tuple[float, float] | None,
) -> tuple[list[float], list[End]]:
    """Outwards from the run at λ = 0. Returns the λ that could be solved, and both ends."""
    t_end, lams, failed = None if settings.steady else settings.t_end, [0.0], dict[float, str]()
    summary = summarise_sweep(directory, lams, t_end, [])
    if not len(summary.points.lam):
        return lams, []
    reach = Reach.of(*_scales(system, settings, summary.results[0.0]), settings.steady, cover)
    while True:
        steps = [reach.next_lam(side, summary.points, summary.fit, [*failed]) for side in (-1, 1)]
        if not (wanted := [step for step in steps if not isinstance(step, str)]):
            break
        run_more(runs, settings, summary, wanted, workers)
        failed |= summarise_sweep(directory, wanted, t_end, []).causes
        lams = sorted({*lams, *wanted} - {*failed})
        summary = summarise_sweep(directory, lams, t_end, [])
    ends = []
    for side, lam, reason in zip((-1, 1), (lams[0], lams[-1]), steps, strict=True):
        nearest = min((other for other in failed if side * other > 0), key=abs, default=None)
        cause = "" if nearest is None else f"at λ = {nearest:g}, {failed[nearest]}"
        ends.append(End(lam, str(reason), cause))
    return lams, ends


def _scales(system: System, settings: Settings, centre: Result) -> tuple[float | None, float]:
    """The spread of O over the untilted process's memory, and that memory."""
    assert centre.directory is not None
    variance, memory, spread = centre.observable_variance, centre.t_end, None
    with suppress(InputError):
        if checkpoint := load_checkpoint(centre.directory):
            histories = Ensemble(checkpoint, None, system).histories
            memory, spread = histories.memory, rough_spread(histories)
    if variance and variance > 2 * (centre.observable_variance_error or 0.0):
        spread = math.sqrt(variance * (memory if settings.steady else 1.0))
    return spread, memory


def _refine(runs: Runs, settings: Settings, summary: SweepSummary, workers: int) -> None:
    """Rounds of added runs. Each follows from earlier ones alone, so that a rerun repeats it."""
    lams, tried = sorted({*summary.results, *summary.failures}), list[float]()
    plain = settings.model_copy(update={"cumulants": False})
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
        run_more(runs, plain, summary, wanted, workers, ADDED)
        tried += wanted
        summary = summarise_sweep(summary.directory, lams, summary.t_end, tried)
        summary = _followed(runs, plain, summary, tried)


def _followed(
    runs: Runs, settings: Settings, summary: SweepSummary, added: list[float]
) -> SweepSummary:
    """Each branch goes on from both sides, for as long as it is the larger."""
    lams, tried = sorted({*summary.results, *summary.failures}), set[tuple[float, float]]()
    while settings.steady and (pairs := _in_doubt(summary) - tried):
        for lam, neighbour in sorted(pairs):
            beside = (summary.results | summary.added)[neighbour]
            follow(runs, settings, summary.directory, lam, beside)
        summary, tried = summarise_sweep(summary.directory, lams, None, added), tried | pairs
    return summary


def _in_doubt(summary: SweepSummary) -> set[tuple[float, float]]:
    """Each λ whose run may have missed a neighbour's phase, with that neighbour."""
    every, points, pairs = summary.results | summary.added, summary.points, set()
    concave, kinked = concave_lams(points), kinked_gaps(points)
    for gap in pairwise(points.lam.tolist()):
        for lam, neighbour in (gap, gap[::-1]):
            # A run that lists a rival has judged the other side itself.
            is_blind = not (every[lam].to_dict().get("rivals") or has_moved(every[lam]))
            is_at_a_change = gap in kinked or has_moved(every[neighbour])
            if lam and ((is_blind and is_at_a_change) or {*gap} & {*concave}):
                pairs.add((lam, neighbour))
    return pairs


def _claim(runs: Runs, settings: Settings, stored: dict[str, object], dynamics: Dynamics) -> Path:
    out = None if settings.out is None else Path(settings.out).expanduser()
    if out is not None and (out / "sweep.yaml").is_file():
        earlier = validated(
            {**stored_sweep(out)[0], "lam": settings.lam, "plugin": settings.plugin}
        )
        changes = changed_settings(runs.system_of(earlier)[1].model_dump(), stored)
        # Runs with slopes and runs without them make one curve.
        changes.pop("cumulants", None)
        if changes:
            raise InputError(f"out: {out} holds another sweep: {describe_changes(changes)}")
        for finished in out.glob("lam_*/result.json"):
            require_unchanged(load_run(finished.parent), dynamics)
        return out
    return unused_directory(settings.out, f"{settings.system}-sweep")


def _write_config(directory: Path, stored: dict[str, object], lams: list[float]) -> None:
    entries = {key: value for key, value in stored.items() if key != "lam"}
    write_atomically(directory / "sweep.yaml", config_text({**entries, "lams": lams}))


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
            if summary.distribution is not None:
                log_figure(tracked, summary.directory / "distribution.png", "distribution")
