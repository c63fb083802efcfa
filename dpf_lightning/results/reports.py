"""Results as text, for the terminal and for notebooks."""

import html
import math
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .summary import Summary, bound_noise, headline

# An error below this is only rounding.
LEAST_SHOWN = 1e-12


class Printed:
    """A notebook shows it as a terminal does."""

    def _repr_html_(self) -> str:
        return as_html(repr(self))


def as_html(text: str) -> str:
    return f'<pre style="white-space: pre-wrap">{html.escape(text)}</pre>'


def with_error(value: float, error: float) -> str:
    """The value to the second digit of its error."""
    if not math.isfinite(value + error) or abs(value) + error > 1e9:
        return f"{value:.6g} ± {error:.2g}"
    error = max(error, LEAST_SHOWN)
    decimals = min(12, max(0, 1 - math.floor(math.log10(error))))
    return f"{value:.{decimals}f} ± {error:.1e}"


def table(rows: Sequence[dict[str, Any]]) -> str:
    def cell(value: Any) -> str:
        return "" if value is None else f"{value:.8g}" if isinstance(value, float) else str(value)

    lines = [list(rows[0]), *([cell(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def file_lines(directory: Path) -> list[str]:
    lines = [f"files: {directory}"]
    depths = ("*/" * depth + "wandb/offline-run-*" for depth in range(3))
    patterns = [pattern for pattern in depths if any(directory.glob(pattern))]
    if patterns:
        runs = " ".join(f"{shlex.quote(str(directory))}/{pattern}" for pattern in patterns)
        lines.append(f"W&B logged offline. To upload: wandb login && wandb sync {runs}")
    return lines


def run_report(result: Summary) -> str:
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
    return "\n".join(lines + (file_lines(result.directory) if result.directory else []))


def _answers(result: Summary) -> list[str]:
    details, at = result.details, f"at t = {result.t_end:.6g}"
    log_z = with_error(result.log_z, result.log_z_error)
    if result.scgf is not None:
        lines = [
            f"ψ = {with_error(*headline(result))}, the SCGF: the growth rate of ln <exp(-λ O)>"
        ]
        is_known = result.log_z_error < max(1.0, abs(result.log_z))
        return lines + [f"ln Z = {log_z} {at}, where the run stopped"] * is_known
    if result.method != "bound":
        return [f"ln Z = {log_z} {at}, for Z = <exp(-λ O)>"]
    # Digits beyond its gap say nothing of ln Z, however exactly the bound itself is known.
    noise = max(bound_noise(result), result.log_z_error / 100)
    lines = [f"ln Z ≥ {with_error(result.log_z, noise)} {at}, a lower bound"]
    if "gap" in details:
        gap = with_error(details["gap"], details["gap_error"])
        lines.append(f"estimated gap from the bound up to ln Z = {gap}")
    return lines


def _cumulants(result: Summary) -> list[str]:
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


def _moments(result: Summary) -> list[str]:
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
