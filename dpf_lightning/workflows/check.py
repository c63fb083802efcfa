"""The `check` command: of a stored run or sweep, with its files."""

from pathlib import Path

from ..analysis.figures import save_figure
from ..errors import InputError
from ..results.checks import DEFAULT_CLONES, Check, checked
from ..results.result import Result, load_run
from ..results.summary import headline
from ..runtime.progress import phase, report
from ..storage.files import write_csv
from ..training.tracking import guarded
from .stored import rebuilt_system
from .sweep_files import reopened_sweep


def check(directory: Path, plugin: list[str], clones: int = DEFAULT_CLONES) -> list[Check]:
    """Check a run, or every run of a sweep, and redraw its figure with the reference."""
    if (directory / "sweep.yaml").is_file():
        checks = _check_sweep(directory, plugin, clones)
    else:
        checks = [_check_run(load_run(directory), plugin, clones)]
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
    system, settings = rebuilt_system(result, plugin, "use load(directory, system=...).check()")
    found = checked(result, system, settings, clones)
    if found.reference.curves:
        report("drawing")
        with guarded("draw the figure"):
            save_figure(found.plot(), result.directory / "history")
    return found


def _check_sweep(directory: Path, plugin: list[str], clones: int) -> list[Check]:
    summary, checks = reopened_sweep(directory), []
    if not summary.results:
        raise InputError(f"{directory} has no finished run to check")
    for number, (lam, result) in enumerate(summary.results.items(), start=1):
        with phase(f"λ = {lam:g}, {number} of {len(summary.results)}"):
            checks.append(_check_run(result, plugin, clones))
    with guarded("draw the figure"):
        save_figure(summary.plot(checks), directory / "scgf")
    return checks
