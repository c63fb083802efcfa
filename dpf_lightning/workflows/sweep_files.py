"""A sweep's directory: its runs, tables and figure."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis.figures import save_figure, sweep_figure
from ..analysis.legendre import ConvexFit, Points, legendre_transform, shape_warnings
from ..errors import InputError
from ..storage import write_csv, write_json
from ..training.result import Result, headline, load

SWEEP_FORMAT = 1
# The folder of the runs that a sweep adds by itself.
ADDED = "added"
RATE_COLUMNS = ("value", "rate", "rate_error")


def run_directory(sweep: Path, lam: float) -> Path:
    return sweep / f"lam_{lam + 0.0:.12g}"


@dataclass(frozen=True)
class SweepSummary:
    """`results` has the runs that finished, and `failures` the reason for each other λ.

    `added` has the sound runs at λ that were not asked for. They enter `points` and `fit`.
    """

    directory: Path
    results: dict[float, Result]
    failures: dict[float, str]
    points: Points
    fit: ConvexFit | None
    warnings: list[str]
    t_end: float | None
    added: dict[float, Result]

    @property
    def is_ok(self) -> bool:
        is_convex = not any("not convex" in warning for warning in self.warnings)
        are_sound = all(one.status == "ok" for one in self.results.values())
        return is_convex and are_sound and not self.failures

    @property
    def rate_table(self) -> list[list[float]]:
        if (fit := self.fit) is None:
            return []
        return np.stack([fit.value, fit.rate_function, fit.rate_function_error], 1).tolist()


def summarise_sweep(
    directory: Path, lams: list[float], t_end: float | None, added: list[float] | None = None
) -> SweepSummary:
    """`t_end` is None for a steady sweep. Only runs whose status is ok enter the curves.

    `added` limits which of the added runs count; by default, all within the range.
    """
    results, failures = {}, {}
    for lam in lams:
        try:
            results[lam] = load(run_directory(directory, lam))
        except InputError:
            report = run_directory(directory, lam) / "error.txt"
            text = report.read_text(encoding="utf-8") if report.is_file() else "it did not finish"
            failures[lam] = text.strip()
    good = {lam: result for lam, result in results.items() if result.status == "ok"}
    found = (load(file.parent) for file in (directory / ADDED).glob("lam_*/result.json"))
    extra = {
        result.lam: result
        for result in sorted(found, key=lambda result: result.lam)
        if result.status == "ok"
        and result.lam not in results
        and min(good, default=0) < result.lam < max(good, default=0)
        and (added is None or result.lam in added)
    }
    used = sorted(good | extra)
    values = np.array([headline((good | extra)[lam]) for lam in used]).reshape(-1, 2)
    values /= t_end or 1.0
    points = Points(np.array(used), values[:, 0], values[:, 1])
    warnings = [f"λ = {lam:g} failed: {reason}" for lam, reason in failures.items()]
    warnings += [
        f"λ = {lam:g} is unreliable and left out: {result.warnings[0]}"
        for lam, result in results.items()
        if lam not in good
    ]
    fit = legendre_transform(points)
    if fit is None:
        warnings.append("no rate function: it needs three values of ψ that do not lie on a line")
    return SweepSummary(
        directory, results, failures, points, fit, warnings + shape_warnings(points), t_end, extra
    )


def _row(result: Result, t_end: float | None) -> dict[str, float]:
    value, error = headline(result)
    if t_end is None:
        return {"lam": result.lam, "scgf": value, "scgf_error": error}
    rates = {"lam": result.lam, "scgf": value / t_end, "scgf_error": error / t_end}
    return rates | {"log_z": value, "log_z_error": error}


def write_summary(summary: SweepSummary) -> None:
    directory, points, fit = summary.directory, summary.points, summary.fit
    for name, results in (("scgf.csv", summary.results), ("added.csv", summary.added)):
        rows = [_row(one, summary.t_end) for one in results.values() if one.status == "ok"]
        write_csv(directory / name, rows, ("lam", "scgf", "scgf_error"))
    table = [dict(zip(RATE_COLUMNS, row, strict=True)) for row in summary.rate_table]
    write_csv(directory / "rate_function.csv", table, RATE_COLUMNS)
    statuses = {lam: result.status for lam, result in summary.results.items()}
    statuses |= dict.fromkeys(summary.failures, "failed")
    report: dict[str, Any] = {
        "format": SWEEP_FORMAT,
        "status": "ok" if summary.is_ok else "unreliable",
        "warnings": summary.warnings,
        "t_end": summary.t_end,
        "runs": [
            {"lam": lam, "directory": run_directory(directory, lam).name, "status": statuses[lam]}
            for lam in sorted(statuses)
        ],
    }
    report["added"] = list(summary.added)
    for name in ("mean", "variance"):
        rate = getattr(fit, name, None) or (None, None)
        report[f"{name}_rate"], report[f"{name}_rate_error"] = rate
    write_json(directory / "sweep.json", report)
    save_figure(sweep_figure(points, fit, summary.t_end is not None), directory / "scgf")
