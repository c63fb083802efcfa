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


def run_directory(sweep: Path, lam: float) -> Path:
    return sweep / f"lam_{lam + 0.0:.12g}"


@dataclass(frozen=True)
class SweepSummary:
    """`results` has the runs that finished, and `failures` the reason for each other λ."""

    directory: Path
    results: dict[float, Result]
    failures: dict[float, str]
    points: Points
    fit: ConvexFit | None
    warnings: list[str]
    t_end: float | None

    @property
    def is_ok(self) -> bool:
        convex = not any("not convex" in warning for warning in self.warnings)
        return convex and len(self.points.lam) == len(self.results) + len(self.failures)


def summarise_sweep(directory: Path, lams: list[float], t_end: float | None) -> SweepSummary:
    """`t_end` is None for a steady sweep. Only runs whose status is ok enter the curves."""
    results, failures = {}, {}
    for lam in lams:
        try:
            results[lam] = load(run_directory(directory, lam))
        except InputError:
            report = run_directory(directory, lam) / "error.txt"
            failures[lam] = (
                report.read_text(encoding="utf-8").strip()
                if report.is_file()
                else "it did not finish"
            )
    good = {lam: headline(result) for lam, result in results.items() if result.status == "ok"}
    values = np.array(list(good.values())).reshape(-1, 2) / (t_end or 1.0)
    points = Points(np.array(list(good)), values[:, 0], values[:, 1])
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
        directory, results, failures, points, fit, warnings + shape_warnings(points), t_end
    )


def write_summary(summary: SweepSummary) -> None:
    directory, points, fit = summary.directory, summary.points, summary.fit
    rows: list[dict[str, Any]] = []
    for lam, value, error in zip(
        points.lam.tolist(), points.value.tolist(), points.error.tolist(), strict=True
    ):
        rows.append({"lam": lam, "scgf": value, "scgf_error": error})
        if summary.t_end is not None:
            rows[-1] |= {
                "log_z": summary.results[lam].log_z,
                "log_z_error": summary.results[lam].log_z_error,
            }
    write_csv(directory / "scgf.csv", rows, ("lam", "scgf", "scgf_error"))
    columns = ("value", "rate", "rate_error")
    table = [] if fit is None else np.stack([fit.value, fit.rate, fit.rate_error], 1).tolist()
    write_csv(
        directory / "rate_function.csv",
        [dict(zip(columns, row, strict=True)) for row in table],
        columns,
    )
    statuses = {lam: result.status for lam, result in summary.results.items()} | dict.fromkeys(
        summary.failures, "failed"
    )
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
    for name in ("mean", "variance"):
        report[f"{name}_rate"], report[f"{name}_rate_error"] = getattr(fit, name, None) or (
            None,
            None,
        )
    write_json(directory / "sweep.json", report)
    save_figure(sweep_figure(points, fit, summary.t_end is not None), directory / "scgf")
