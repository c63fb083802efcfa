"""Recomputing a run or a sweep by a method that shares no numerics with the flow."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..analysis.figures import history_figure, save_figure, sweep_figure, titled
from ..analysis.legendre import Points, legendre_transform
from ..errors import InputError
from ..estimate.goals import scale_of
from ..inputs.validation import validated
from ..model.checks import checked_dynamics
from ..reference.answer import Reference
from ..reference.choosing import independent_answer
from ..results.result import Result, bound_noise, headline, load, subject
from ..run.resources import device_for
from ..storage.checkpoints import load_checkpoint
from ..storage.files import write_csv
from ..training.tracking import guarded
from .stored import rebuilt_system, require_unchanged
from .sweep import stored_sweep
from .sweep_files import summarise_sweep

DEFAULT_CLONES = 2000
# Values disagree beyond this many combined errors, plus a hundredth of the tolerance.
_ERRORS = 4.0


@dataclass(frozen=True)
class Check:
    """`verdict` is "agrees", "DISAGREES" or "inconclusive"."""

    result: Result
    reference: Reference
    verdict: str
    remarks: tuple[str, ...]


def check(directory: Path, plugin: list[str], clones: int = DEFAULT_CLONES) -> list[Check]:
    """Check a run, or every run of a sweep, and redraw its figure with the reference."""
    if (directory / "sweep.yaml").is_file():
        checks = _check_sweep(directory, plugin, clones)
    else:
        checks = [_check_run(load(directory), plugin, clones)]
    rows = [
        dict(zip(("value", "error"), headline(one.result), strict=True))
        | {"reference": one.reference.value, "reference_error": one.reference.error}
        | {"lam": one.result.lam, "method": one.reference.method, "verdict": one.verdict}
        for one in checks
    ]
    with guarded("write check.csv"):
        write_csv(directory / "check.csv", rows, ("lam",))
    return checks


def _check_run(result: Result, plugin: list[str], clones: int) -> Check:
    assert result.directory is not None
    system, settings = rebuilt_system(
        result, plugin, "use solve_linear, solve_spectral or solve_cloning"
    )
    require_unchanged(result, checked_dynamics(system, settings.t_end))
    t_end, device = (
        None if settings.steady else settings.t_end,
        device_for(settings, system.generator.dim),
    )
    reference = independent_answer(system, settings.lam, t_end, clones, device)
    verdict, remarks = _verdict(result, reference, settings.tolerance), list(reference.warnings)
    if _was_altered(result):
        verdict = "DISAGREES"
        remarks.append("result.json differs from the result that the run's checkpoint holds")
    if reference.curves:
        with guarded("draw the figure"):
            figure = history_figure(
                {result.method: result.history}, reference.curves, reference.method
            )
            save_figure(titled(figure, *subject(result)), result.directory / "history")
    return Check(result, reference, verdict, tuple(remarks))


def _verdict(result: Result, reference: Reference, tolerance: float) -> str:
    value, error = headline(result)[0], bound_noise(result)
    if math.isinf(reference.error):
        return "inconclusive"
    excess = value - reference.value
    allowed = _ERRORS * math.hypot(error, reference.error) + tolerance / 100 * scale_of(value)
    # A bound may lie anywhere below.
    if (excess if result.method == "bound" else abs(excess)) <= allowed:
        return "inconclusive" if reference.warnings else "agrees"
    return "inconclusive" if reference.warnings and math.isfinite(reference.value) else "DISAGREES"


def _was_altered(result: Result) -> bool:
    assert result.directory is not None
    try:
        checkpoint = load_checkpoint(result.directory)
    except InputError:
        return False
    stored = checkpoint["record"]["result"] if checkpoint else None
    names = ("lam", "t_end", "log_z", "log_z_error", "scgf", "scgf_error", "mean", "cov_trace")
    return stored is not None and any(stored[name] != getattr(result, name) for name in names)


def _check_sweep(directory: Path, plugin: list[str], clones: int) -> list[Check]:
    tree, lams = stored_sweep(directory)
    settings = validated({**tree, "lam": 0})
    summary = summarise_sweep(directory, lams, None if settings.steady else settings.t_end)
    if not summary.results:
        raise InputError(f"{directory} has no finished run to check")
    checks = [_check_run(result, plugin, clones) for result in summary.results.values()]
    usable = [one for one in checks if one.result.status == "ok" and not one.reference.warnings]
    if usable:
        values = np.array([(one.reference.value, one.reference.error) for one in usable])
        values /= summary.t_end or 1.0
        solved = np.array([one.result.lam for one in usable])
        points = Points(solved, values[:, 0], values[:, 1], absorbs=summary.points.absorbs)
        reference = usable[0].reference.method, points, legendre_transform(points)
        with guarded("draw the figure"):
            figure = sweep_figure(summary.points, summary.fit, summary.t_end is not None, reference)
            save_figure(titled(figure, settings.system, t_end=summary.t_end), directory / "scgf")
    return checks
