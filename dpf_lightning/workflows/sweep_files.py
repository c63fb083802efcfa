"""A sweep's directory: its runs, tables and figure."""

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis import reach
from ..analysis.distribution import METHOD, Distribution, saddle_point
from ..analysis.figures import distribution_figure, save_figure, sweep_figure, titled
from ..analysis.legendre import (
    TABLE_ROWS,
    ConvexFit,
    Points,
    is_convex,
    legendre_transform,
    shape_warnings,
)
from ..errors import InputError
from ..results.result import Result, headline, is_sound, load
from ..storage.files import write_csv, write_json

SWEEP_FORMAT = 1
# The folder of the runs that a sweep adds by itself.
ADDED = "added"
RATE_COLUMNS = ("value", "rate", "rate_error")
_DISTRIBUTION_COLUMNS = ("value", "density", "density_error")
_STOPS = {
    reach.FAILED: "the runs beyond it fail",
    reach.BOUNDED: "O/t hardly changes any more, and seems to have a bound",
    reach.EXHAUSTED: "I(s) rises slowly. List further λ with --lams",
}


def run_directory(sweep: Path, lam: float) -> Path:
    return sweep / f"lam_{lam + 0.0:.12g}"


@dataclass(frozen=True)
class End:
    """The last λ that a sweep chose on one side, why it is the last, and what failed beyond it."""

    lam: float
    reason: str
    cause: str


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
    ends: list[End] = field(default_factory=list)
    falls_short: bool = False

    @property
    def is_ok(self) -> bool:
        are_sound = all(map(is_sound, self.results.values()))
        return is_convex(self.points) and are_sound and not self.failures and not self.falls_short

    @property
    def causes(self) -> dict[float, str]:
        """Why each λ that is left out of the curves is."""
        unsound = {lam: one.warnings[0] for lam, one in self.results.items() if not is_sound(one)}
        return unsound | self.failures

    @cached_property
    def distribution(self) -> Distribution | None:
        return None if self.fit is None or not self.t_end else saddle_point(self.fit, self.t_end)

    def ending_at(self, ends: list[End], cover: tuple[float, float] | None) -> "SweepSummary":
        """With the ends that the sweep chose, and the range that it was asked to cover."""
        warnings = [
            f"the sweep stops at λ = {end.lam:g}: {_STOPS[end.reason]}"
            + (f" ({end.cause})" if end.reason == reach.FAILED else "")
            for end in ends
            if end.reason != reach.COVERED
        ]
        falls_short = bool(warnings and cover) or bool(ends and self.fit is None)
        if falls_short and self.fit is not None:
            low, high = self.fit.value[[0, -1]]
            warnings.append(f"I(s) covers only {low:.6g} ≤ s ≤ {high:.6g}")
        return replace(self, warnings=self.warnings + warnings, ends=ends, falls_short=falls_short)

    @property
    def rate_table(self) -> list[list[float]]:
        if (fit := self.fit) is None:
            return []
        return np.stack([fit.value, fit.rate_function, fit.rate_function_error], 1).tolist()


def summarise_sweep(
    directory: Path,
    lams: list[float],
    t_end: float | None,
    added: list[float] | None = None,
    rows: int = TABLE_ROWS,
) -> SweepSummary:
    """`t_end` is None for a steady sweep. Only sound runs enter the curves.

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
    good = {lam: result for lam, result in results.items() if is_sound(result)}
    found = (load(file.parent) for file in (directory / ADDED).glob("lam_*/result.json"))
    extra = {
        result.lam: result
        for result in sorted(found, key=lambda result: result.lam)
        if is_sound(result)
        and result.lam not in results
        and min(good, default=0) < result.lam < max(good, default=0)
        and (added is None or result.lam in added)
    }
    used = sorted(good | extra)
    values = np.array([headline((good | extra)[lam]) for lam in used]).reshape(-1, 2)
    values /= t_end or 1.0
    slopes = {
        lam: (-one.observable_mean / (t_end or 1.0), one.observable_mean_error / (t_end or 1.0))
        for lam, one in good.items()
        if one.status == "ok"
        and one.observable_mean is not None
        and one.observable_mean_error is not None
    }
    absorbs = any("absorbs" in one.details for one in good.values())
    points = Points(np.array(used), values[:, 0], values[:, 1], slopes, absorbs)
    warnings = [f"λ = {lam:g} failed: {reason}" for lam, reason in failures.items()]
    warnings += [
        f"λ = {lam:g} is unreliable and left out: {result.warnings[0]}"
        for lam, result in results.items()
        if lam not in good
    ]
    fit = legendre_transform(points, rows)
    if fit is None:
        warnings.append("no rate function: it needs three values of ψ that do not lie on a line")
    warnings += shape_warnings(points)
    summary = SweepSummary(directory, results, failures, points, fit, warnings, t_end, extra)
    if summary.distribution is not None and summary.distribution.is_rough:
        warnings.append("P(O) is far from Gaussian: the saddle point may smooth over its peaks")
    return summary


def _row(result: Result, t_end: float | None) -> dict[str, float]:
    value, error = headline(result)
    if t_end is None:
        return {"lam": result.lam, "scgf": value, "scgf_error": error}
    rates = {"lam": result.lam, "scgf": value / t_end, "scgf_error": error / t_end}
    return rates | {"log_z": value, "log_z_error": error}


def write_summary(summary: SweepSummary, system: str) -> None:
    directory, points, fit = summary.directory, summary.points, summary.fit
    for name, results in (("scgf.csv", summary.results), ("added.csv", summary.added)):
        rows = [_row(one, summary.t_end) for one in results.values() if is_sound(one)]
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
    report["added"], report["ends"] = list(summary.added), [asdict(end) for end in summary.ends]
    report["distribution"] = _write_distribution(summary, system)
    for name in ("mean", "variance"):
        rate = getattr(fit, name, None) or (None, None)
        report[f"{name}_rate"], report[f"{name}_rate_error"] = rate
    write_json(directory / "sweep.json", report)
    figure = sweep_figure(points, fit, summary.t_end is not None)
    save_figure(titled(figure, system, t_end=summary.t_end), directory / "scgf")


def _write_distribution(summary: SweepSummary, system: str) -> dict[str, Any] | None:
    """Returns how it was obtained."""
    found, stem = summary.distribution, summary.directory / "distribution"
    if found is None:
        for kind in (".csv", ".png", ".pdf"):
            stem.with_suffix(kind).unlink(missing_ok=True)
        return None
    rows = np.stack([found.value, found.density, found.error], 1).tolist()
    table = [dict(zip(_DISTRIBUTION_COLUMNS, row, strict=True)) for row in rows]
    write_csv(stem.with_suffix(".csv"), table, _DISTRIBUTION_COLUMNS)
    lams = summary.points.lam
    title = f"{system}, λ from {lams[0]:g} to {lams[-1]:g}"
    save_figure(titled(distribution_figure(found), title, t_end=summary.t_end), stem)
    return {"method": METHOD, "mass": found.mass}
