"""What the commands print."""

import math
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..results.result import Result, bound_noise, headline
from ..workflows.check import Check
from ..workflows.compare import Comparison
from ..workflows.paths import WrittenPaths
from ..workflows.sweep_files import SweepSummary


def with_error(value: float, error: float) -> str:
    """The value to the second digit of its error."""
    if not math.isfinite(value + error) or abs(value) + error > 1e9:
        return f"{value:.6g} ± {error:.2g}"
    decimals = min(12, max(0, 1 - math.floor(math.log10(error)))) if error else 12
    return f"{value:.{decimals}f} ± {error:.1e}"


def table(rows: Sequence[dict[str, Any]]) -> str:
    def cell(value: Any) -> str:
        return "" if value is None else f"{value:.8g}" if isinstance(value, float) else str(value)

    lines = [list(rows[0]), *([cell(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _files(directory: Path) -> list[str]:
    lines = [f"files: {directory}"]
    patterns = [
        p for p in ("wandb/offline-run-*", "*/wandb/offline-run-*") if any(directory.glob(p))
    ]
    if patterns:
        runs = " ".join(f"{shlex.quote(str(directory))}/{pattern}" for pattern in patterns)
        lines.append(f"W&B logged offline. To upload: wandb login && wandb sync {runs}")
    return lines


def run_report(result: Result) -> str:
    lines = [
        f"{result.system}, λ = {result.lam:g}, method {result.method}: "
        f"{result.status} ({result.seconds:.1f} s)"
    ]
    lines += [f"  {line}" for line in _answers(result) + _cumulants(result) + _moments(result)]
    if "time_resolution" in result.details:
        shortest = result.details["time_resolution"]
        lines.append(f"  the protocol was examined for features as short as {shortest:.1e}")
    lines += [
        f"  {'note' if result.status == 'ok' else 'warning'}: {warning}"
        for warning in result.warnings
    ]
    return "\n".join(lines + (_files(result.directory) if result.directory else []))


def _answers(result: Result) -> list[str]:
    details, at = result.details, f"at t = {result.t_end:.6g}"
    log_z = with_error(
        result.log_z, bound_noise(result) if result.method == "bound" else result.log_z_error
    )
    if result.scgf is not None:
        lines = [
            f"ψ = {with_error(*headline(result))}, the SCGF: the growth rate of ln <exp(-λ O)>"
        ]
        is_known = result.log_z_error < max(1.0, abs(result.log_z))
        return lines + [f"ln Z = {log_z} {at}, where the run stopped"] * is_known
    if result.method != "bound":
        return [f"ln Z = {log_z} {at}, for Z = <exp(-λ O)>"]
    lines = [f"ln Z ≥ {log_z} {at}, a lower bound"]
    if "gap" in details:
        gap = with_error(details["gap"], details["gap_error"])
        lines.append(f"estimated gap from the bound up to ln Z = {gap}")
    return lines


def _cumulants(result: Result) -> list[str]:
    values, unit = result.to_dict(), "" if result.scgf is None else " per unit time"
    if result.observable_mean is None:
        return ["O itself: add --cumulants true for its mean and variance"] * (
            result.method != "bound"
        )
    mean, variance = (
        with_error(values[f"observable_{name}"], values[f"observable_{name}_error"])
        for name in ("mean", "variance")
    )
    return [f"O{unit}, in the tilted ensemble: mean = {mean}, variance = {variance}"]


def _moments(result: Result) -> list[str]:
    """A plain mean of an angle depends on where its circle is cut, and so is not shown."""
    values = result.to_dict()

    def listed(name: str, places: Sequence[int]) -> str:
        errors = values.get(f"{name}_error")
        shown = [
            with_error(values[name][i], errors[i]) if errors else f"{values[name][i]:.6g}"
            for i in places[: 2 if errors else 4]
        ]
        return f"({', '.join(shown + ['…'] * (len(places) > len(shown)))})"

    angles, dim = values.get("angles", []), len(result.mean)
    when = "" if result.scgf is not None and "cycle" not in result.details else " at that time"
    lines = []
    if others := sorted(set(range(dim)) - set(angles)):
        line = f"x{when}, in the tilted ensemble: mean = {listed('mean', others)}"
        error = values.get("cov_trace_error")
        trace = with_error(result.cov_trace, error) if error else f"{result.cov_trace:.6g}"
        lines.append(line + (", without the angles" if angles else f", covariance trace = {trace}"))
    if angles:
        mean, length = (listed(name, range(len(angles))) for name in ("circular_mean", "resultant"))
        lines.append(
            f"position within the period{when}: circular mean = {mean}, "
            f"resultant = {length} (0 is uniform, 1 a point)"
        )
    return lines


def sweep_report(summary: SweepSummary) -> str:
    name = "ψ" if summary.t_end is None else "ln Z"
    rows = [
        {"λ": lam, name: with_error(*headline(result)), "status": result.status}
        for lam, result in summary.results.items()
    ]
    lines = [table(rows)] if rows else []
    if summary.added:
        lines.append(f"{len(summary.added)} values of λ were added between these: see added.csv")
    for label in ("mean", "variance"):
        if rate := getattr(summary.fit, label, None):
            lines.append(f"{label} of O per unit time: {with_error(*rate)}")
    if summary.fit is not None:
        low, high = summary.fit.value[[0, -1]]
        lines.append(f"I(s), for s = O/t from {low:.4g} to {high:.4g}: see rate_function.csv")
    if summary.distribution is not None:
        lines.append("P(O), by the saddle-point approximation: see distribution.csv")
    lines += [f"warning: {warning}" for warning in summary.warnings]
    return "\n".join(lines + _files(summary.directory))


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
    return "\n".join(lines + _files(result.directory))


def _quantity(result: Result) -> str:
    return "ψ" if result.scgf is not None else "bound" if result.method == "bound" else "ln Z"


def check_report(checks: Sequence[Check]) -> str:
    rows = [
        {
            "λ": one.result.lam,
            "quantity": _quantity(one.result),
            "result.json": with_error(*headline(one.result)),
            "reference": with_error(one.reference.value, one.reference.error),
            "by": one.reference.method,
            "verdict": one.verdict + ("" if one.result.status == "ok" else " (run is unreliable)"),
        }
        for one in checks
    ]
    remarks = [f"λ = {one.result.lam:g}: {remark}" for one in checks for remark in one.remarks]
    return "\n".join([table(rows), *remarks])


def comparison_report(comparison: Comparison) -> str:
    rounded = {
        "log_z_error": ".1e",
        "gap_to_bound": ".1e",
        "seconds": ".1f",
        "peak_memory_mb": ".0f",
    }
    rows = [
        {
            key: format(value, rounded[key]) if key in rounded and value is not None else value
            for key, value in row.items()
        }
        for row in comparison.rows
    ]
    warnings = [f"warning: {line}" for line in comparison.remarks + comparison.violations]
    return "\n".join([table(rows), *warnings, *_files(comparison.directory)])
