"""A sweep's directory: its runs, tables and figure."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline

from ..analysis import reach
from ..analysis.distribution import METHOD, Distribution, saddle_point
from ..analysis.figures import distribution_figure, save_figure, sweep_figure, titled
from ..analysis.legendre import TABLE_ROWS, ConvexFit, Transition, legendre_transform
from ..analysis.points import Points, concave_lams, shape_warnings
from ..errors import InputError
from ..inputs.config_files import read_config
from ..inputs.numbers import as_reals
from ..inputs.validation import validated
from ..results.checks import Check
from ..results.reports import Printed, file_lines, table, with_error
from ..results.result import Result, load_run
from ..results.summary import headline, is_sound
from ..storage.files import read_json, write_csv, write_json

SWEEP_FORMAT = 1
# The folder of the runs that a sweep adds by itself.
ADDED = "added"
# Those of runs that began in the phase of their lower neighbour, or of their higher one.
FOLLOWED = {-1: "from_below", 1: "from_above"}
# A sweep that chooses its λ covers more of s, and so writes a longer table.
CHOSEN_ROWS = 4 * TABLE_ROWS - 3
_NO_FIT = "no rate function: it needs three values of ψ that do not lie on a line"
RATE_COLUMNS = ("value", "rate", "rate_error")
_DISTRIBUTION_COLUMNS = ("value", "density", "density_error")
_STOPS = {
    reach.FAILED: "the runs beyond it fail",
    reach.BOUNDED: "O/t hardly changes any more, and seems to have a bound",
    reach.EXHAUSTED: "I(s) rises slowly. List further λ with --lams",
}


def _was_followed(place: Path | None) -> bool:
    return place is not None and place.parent.name in FOLLOWED.values()


def has_moved(result: Result) -> bool:
    """Whether a whole run in another phase was set against it."""
    is_compared = any(not rival["is_rough"] for rival in result.to_dict().get("rivals", []))
    return is_compared or _was_followed(result.directory)


def run_directory(sweep: Path, lam: float) -> Path:
    return sweep / f"lam_{lam + 0.0:.12g}"


@dataclass(frozen=True)
class End:
    """The last λ that a sweep chose on one side, why it is the last, and what failed beyond it."""

    lam: float
    reason: str
    cause: str


@dataclass(frozen=True, repr=False)
class SweepSummary(Printed):
    """Runs over λ, and the rate function. Check `status`: `warnings` says what was left out.

    `results` has the runs that finished, and `failures` the reason for each other λ. `added` has
    the sound runs at λ that were not asked for. They enter `points` and `fit`.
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
    is_kept: bool = True

    @property
    def lams(self) -> np.ndarray:
        """Those that were listed or chosen, and whose runs are sound."""
        return np.array(sorted(lam for lam, one in self.results.items() if is_sound(one)))

    @property
    def values(self) -> np.ndarray:
        """ψ at each of the `lams`, or with a horizon ln Z."""
        return np.array([headline(self.results[lam])[0] for lam in self.lams])

    @property
    def errors(self) -> np.ndarray:
        return np.array([headline(self.results[lam])[1] for lam in self.lams])

    @property
    def status(self) -> str:
        return "ok" if self.is_ok else "unreliable"

    @property
    def transitions(self) -> list[Transition]:
        """The kinks of ψ."""
        return self.fit.transitions if self.fit else []

    def rate_function(self, s: Any) -> tuple[Any, Any]:
        """I(s) and its error, at a value of s = O/t or at an array of them."""
        if (fit := self.fit) is None:
            raise InputError(_NO_FIT)
        s, (low, high) = np.asarray(s, float), fit.value[[0, -1]]
        if not ((low <= s) & (s <= high)).all():
            raise InputError(f"s: this sweep covers {low:.6g} to {high:.6g}. List further λ")
        rate = CubicSpline(fit.value, fit.rate_function)(s).clip(0)
        error = np.interp(s, fit.value, fit.rate_function_error)
        return (rate, error) if s.ndim else (float(rate), float(error))

    def plot(self, checks: Sequence[Check] = ()) -> Figure:
        """The SCGF and the rate function, over the references of any `checks` of its runs."""
        usable = [one for one in checks if one.result.status == "ok" and not one.reference.warnings]
        reference = None
        if usable:
            values = np.array([(one.reference.value, one.reference.error) for one in usable])
            values, lams = (
                values / (self.t_end or 1.0),
                np.array([one.result.lam for one in usable]),
            )
            points = Points(
                lams,
                values[:, 0],
                values[:, 1],
                absorbs=self.points.absorbs,
                may_kink=self.points.may_kink,
            )
            reference = usable[0].reference.method, points, legendre_transform(points)
        figure = sweep_figure(self.points, self.fit, self.t_end is not None, reference)
        return titled(figure, self.name, t_end=self.t_end)

    @property
    def name(self) -> str:
        return next((one.system for one in self.results.values()), "")

    def __repr__(self) -> str:
        return _report(self)

    @property
    def is_ok(self) -> bool:
        are_sound = all(map(is_sound, self.results.values()))
        return are_sound and not (concave_lams(self.points) or self.failures or self.falls_short)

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
    load: Callable[[Path], Result] = load_run,
) -> SweepSummary:
    """`t_end` is None for a steady sweep. Only sound runs enter the curves.

    `added` limits which of the added runs count; by default, all within the range.
    """

    def largest(result: Result) -> Result:
        """Of the runs at its λ. Within their errors they found the same phase."""
        for place in (run_directory(directory / one, result.lam) for one in FOLLOWED.values()):
            if (place / "result.json").is_file() and is_sound(other := load(place)):
                (value, error), (own, own_error) = headline(other), headline(result)
                result = other if value - own > 3 * math.hypot(error, own_error) else result
        return result

    results, failures = {}, {}
    for lam in lams:
        try:
            results[lam] = largest(load(run_directory(directory, lam)))
        except InputError:
            report = run_directory(directory, lam) / "error.txt"
            text = report.read_text(encoding="utf-8") if report.is_file() else "it did not finish"
            failures[lam] = text.strip()
    good = {lam: result for lam, result in results.items() if is_sound(result)}
    found = (largest(load(file.parent)) for file in (directory / ADDED).glob("lam_*/result.json"))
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
    sure = {lam: one.to_dict() for lam, one in good.items() if one.status == "ok"}
    slopes, curvatures = (
        {
            lam: (sign * one[name] / (t_end or 1.0), one[f"{name}_error"] / (t_end or 1.0))
            for lam, one in sure.items()
            if one.get(f"{name}_error") is not None
        }
        for sign, name in ((-1, "observable_mean"), (1, "observable_variance"))
    )
    absorbs = any("absorbs" in one.details for one in good.values())
    points = Points(
        np.array(used), values[:, 0], values[:, 1], slopes, absorbs, curvatures, t_end is None
    )
    warnings = [f"λ = {lam:g} failed: {reason}" for lam, reason in failures.items()]
    warnings += [
        f"λ = {lam:g} is unreliable and left out: {result.warnings[0]}"
        for lam, result in results.items()
        if lam not in good
    ]
    fit = legendre_transform(points, rows)
    if fit is None:
        warnings.append(_NO_FIT)
    warnings += shape_warnings(points)
    summary = SweepSummary(directory, results, failures, points, fit, warnings, t_end, extra)
    if summary.distribution is not None and summary.distribution.is_rough:
        warnings.append("P(O) is far from Gaussian: the saddle point may smooth over its peaks")
    return summary


def stored_sweep(directory: Path) -> tuple[dict[str, object], list[float]]:
    """The settings of a sweep's runs, but for λ, and its list of λ."""
    tree = read_config(directory / "sweep.yaml")
    return tree, as_reals(tree.pop("lams", []))


def reopened_sweep(directory: Path, load: Callable[[Path], Result] = load_run) -> SweepSummary:
    """One that was interrupted has the runs that it finished."""
    tree, lams = stored_sweep(directory)
    settings, report = validated({**tree, "lam": 0}), directory / "sweep.json"
    stored = read_json(report, SWEEP_FORMAT) if report.is_file() else {}
    ends = [End(**end) for end in stored.get("ends", [])]
    t_end, rows = None if settings.steady else settings.t_end, CHOSEN_ROWS if ends else TABLE_ROWS
    summary = summarise_sweep(directory, lams, t_end, rows=rows, load=load)
    warnings = list(dict.fromkeys([*summary.warnings, *stored.get("warnings", [])]))
    falls_short = stored.get("status", "ok") != "ok"
    return replace(summary, warnings=warnings, ends=ends, falls_short=falls_short)


def _report(summary: SweepSummary) -> str:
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
        place = "rate_function.csv" if summary.is_kept else "rate_function(s)"
        lines.append(f"I(s), for s = O/t from {low:.4g} to {high:.4g}: see {place}")
    for kink in summary.transitions:
        lines.append(
            f"phases cross at λ = {with_error(kink.lam, kink.lam_error)}, so I(s) is straight "
            f"from {kink.values[0]:.4g} to {kink.values[1]:.4g}"
        )
    if summary.distribution is not None:
        lines.append("P(O), by the saddle-point approximation: see distribution.csv")
    lines += [f"warning: {warning}" for warning in summary.warnings]
    return "\n".join(lines + file_lines(summary.directory) * summary.is_kept)


def _row(result: Result, t_end: float | None) -> dict[str, float]:
    value, error = headline(result)
    if t_end is None:
        return {"lam": result.lam, "scgf": value, "scgf_error": error}
    rates = {"lam": result.lam, "scgf": value / t_end, "scgf_error": error / t_end}
    return rates | {"log_z": value, "log_z_error": error}


def _place_of(summary: SweepSummary, lam: float) -> str:
    """Of the run that counts, within the sweep's directory."""
    result = summary.results.get(lam)
    place = (result and result.directory) or run_directory(summary.directory, lam)
    return f"{place.parent.name}/{place.name}" if _was_followed(place) else place.name


def write_summary(summary: SweepSummary) -> None:
    directory, fit = summary.directory, summary.fit
    both = dict(sorted((summary.results | summary.added).items()))
    tables = {"scgf.csv": summary.results, "added.csv": summary.added, "points.csv": both}
    for name, results in tables.items():
        rows = [_row(one, summary.t_end) for one in results.values() if is_sound(one)]
        write_csv(directory / name, rows, ("lam", "scgf", "scgf_error"))
    records = [dict(zip(RATE_COLUMNS, row, strict=True)) for row in summary.rate_table]
    write_csv(directory / "rate_function.csv", records, RATE_COLUMNS)
    statuses = {lam: result.status for lam, result in summary.results.items()}
    statuses |= dict.fromkeys(summary.failures, "failed")
    report: dict[str, Any] = {
        "format": SWEEP_FORMAT,
        "status": summary.status,
        "warnings": summary.warnings,
        "t_end": summary.t_end,
        "runs": [
            {"lam": lam, "directory": _place_of(summary, lam), "status": statuses[lam]}
            for lam in sorted(statuses)
        ],
    }
    report["added"], report["ends"] = list(summary.added), [asdict(end) for end in summary.ends]
    report["transitions"] = [asdict(kink) for kink in summary.transitions]
    report["distribution"] = _write_distribution(summary)
    for name in ("mean", "variance"):
        rate = getattr(fit, name, None) or (None, None)
        report[f"{name}_rate"], report[f"{name}_rate_error"] = rate
    write_json(directory / "sweep.json", report)
    save_figure(summary.plot(), directory / "scgf")


def _write_distribution(summary: SweepSummary) -> dict[str, Any] | None:
    """Returns how it was obtained."""
    found, stem = summary.distribution, summary.directory / "distribution"
    if found is None:
        for kind in (".csv", ".png", ".pdf"):
            stem.with_suffix(kind).unlink(missing_ok=True)
        return None
    rows = np.stack([found.value, found.density, found.error], 1).tolist()
    records = [dict(zip(_DISTRIBUTION_COLUMNS, row, strict=True)) for row in rows]
    write_csv(stem.with_suffix(".csv"), records, _DISTRIBUTION_COLUMNS)
    lams = summary.points.lam
    title = f"{summary.name}, λ from {lams[0]:g} to {lams[-1]:g}"
    save_figure(titled(distribution_figure(found), title, t_end=summary.t_end), stem)
    return {"method": METHOD, "mass": found.mass}
