"""What the commands print."""

import math
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..training.result import Result, bound_noise, headline
from ..workflows.check import Check
from ..workflows.compare import Comparison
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
    if result.scgf is not None:
        lines.append(f"  ψ = {with_error(*headline(result))}")
    details, at = result.details, f"at t = {result.t_end:.6g}"
    if result.method != "bound":
        lines.append(f"  ln Z = {with_error(result.log_z, result.log_z_error)} {at}")
    else:
        lines.append(
            f"  ln Z ≥ {with_error(result.log_z, bound_noise(result))} {at}, a lower bound"
        )
    if "gap" in details:
        gap = with_error(details["gap"], details["gap_error"])
        lines.append(f"  estimated gap from the bound up to ln Z = {gap}")
    if "time_resolution" in details:
        shortest = details["time_resolution"]
        lines.append(f"  the protocol was examined for features as short as {shortest:.1e}")
    mean = ", ".join([f"{value:.6g}" for value in result.mean[:4]] + ["…"] * (len(result.mean) > 4))
    lines.append(f"  mean = ({mean}), covariance trace = {result.cov_trace:.6g}")
    lines += [
        f"  {'note' if result.status == 'ok' else 'warning'}: {warning}"
        for warning in result.warnings
    ]
    return "\n".join(lines + (_files(result.directory) if result.directory else []))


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
    lines += [f"warning: {warning}" for warning in summary.warnings]
    return "\n".join(lines + _files(summary.directory))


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
