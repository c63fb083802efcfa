"""Several runs side by side, and whether they agree."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from ..analysis.comparison import comparison_figure
from ..analysis.figures import save_figure, titled
from ..errors import InputError
from ..inputs.settings import Settings
from ..model.fingerprint import differences
from ..results.checks import allowed_gap
from ..results.reports import LEAST_SHOWN, Printed, table, with_error
from ..results.summary import Summary, bound_noise, headline, subject
from ..storage.files import write_csv
from ..training.tracking import default_group, guarded, log_figure, wandb_run

# A result does not say which tolerance it had.
_TOLERANCE = Settings.model_fields["tolerance"].default


class Difference(NamedTuple):
    """The `second` run's answer less the `first`'s. Only a bound that lies too high disagrees."""

    first: str
    second: str
    value: float
    error: float
    agrees: bool

    @property
    def in_errors(self) -> float:
        return self.value / self.error


@dataclass(frozen=True, repr=False)
class Comparison(Printed):
    """`differences` holds one for each two runs of the same problem."""

    runs: dict[str, Summary]
    differences: list[Difference]
    remarks: list[str]

    @property
    def verdict(self) -> str:
        """One of "agree", "DISAGREE" and "inconclusive"."""
        if not all(one.agrees for one in self.differences):
            return "DISAGREE"
        return "inconclusive" if self.remarks else "agree"

    @property
    def agrees(self) -> bool:
        return self.verdict == "agree"

    @property
    def rows(self) -> list[dict[str, Any]]:
        first = next(iter(self.runs))
        from_first = {one.second: one for one in self.differences if one.first == first}
        return [self._row(name, from_first.get(name)) for name in self.runs]

    def _row(self, name: str, difference: Difference | None) -> dict[str, Any]:
        result = self.runs[name]
        alike = [other for other in self.runs.values() if not _how_problems_differ(result, other)]
        bounds = [other.log_z for other in alike if other.method == "bound"]
        keys = ("method", "status", "log_z", "log_z_error")
        row = {"run": name} | {key: getattr(result, key) for key in keys}
        row |= {"gap_to_bound": result.log_z - max(bounds) if bounds else None}
        row |= {"seconds": result.seconds, "peak_memory_mb": result.to_dict().get("peak_memory_mb")}
        row |= {"scgf": result.scgf, "scgf_error": result.scgf_error}
        return row | {
            "difference": difference and difference.value,
            "difference_in_errors": difference and difference.in_errors,
        }

    def plot(self) -> Figure:
        """The runs' curves, and their differences from the first with bands of one error."""
        first, histories = next(iter(self.runs.values())), {}
        for name, one in self.runs.items():
            histories[name if one.method in name else f"{name} ({one.method})"] = one.history
        errors = [bound_noise(one) for one in self.runs.values()]
        figure = comparison_figure(histories, errors, first.scgf is not None)
        return titled(figure, *subject(first))

    def __repr__(self) -> str:
        rows = [
            {
                "run": row["run"],
                "method": row["method"],
                "status": row["status"],
                "answer": ("ln Z = " if one.scgf is None else "ψ = ") + with_error(*headline(one)),
                "difference": _shown(row["difference"], ".1e"),
                "in errors": _shown(row["difference_in_errors"], "+.1f"),
                "gap_to_bound": _shown(row["gap_to_bound"], ".1e"),
                "seconds": _shown(row["seconds"], ".1f"),
                "peak MB": _shown(row["peak_memory_mb"], ".0f"),
            }
            for row, one in zip(self.rows, self.runs.values(), strict=True)
        ]
        filled = [key for key in rows[0] if any(row[key] for row in rows)]
        lines = [table([{key: row[key] for key in filled} for row in rows])]
        lines += [f"warning: {remark}" for remark in self.remarks]
        lines += [f"warning: {self._fault(one)}" for one in self.differences if not one.agrees]
        if any(one.method == "bound" for one in self.runs.values()):
            lines.append("a bound may lie any number of errors below the others")
        verdicts = {"agree": "the runs agree within their errors", "DISAGREE": "the runs DISAGREE"}
        return "\n".join([*lines, f"verdict: {verdicts.get(self.verdict, self.verdict)}"])

    def _fault(self, one: Difference) -> str:
        low, high = (one.first, one.second) if one.value > 0 else (one.second, one.first)
        above = "a lower bound" if self.runs[high].method == "bound" else high
        return (
            f"{low} lies below {above} by {abs(one.value):.2g}, "
            f"with errors of {one.error:.2g}: one of them is wrong"
        )


def _shown(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)


def compared(results: Sequence[Summary]) -> Comparison:
    if len(results) < 2:
        raise InputError("compare needs at least two runs")
    runs = dict(zip(_names(results), results, strict=True))
    (first_name, first), *others = runs.items()
    remarks = [
        f"{name} and {first_name} are runs of different problems: they differ in {', '.join(parts)}"
        for name, result in others
        if (parts := _how_problems_differ(first, result))
    ]
    remarks += [
        f"{name} is unreliable: {one.warnings[0]}"
        for name, one in runs.items()
        if one.status != "ok"
    ]
    pairs = (
        pair for pair in combinations(runs, 2) if not _how_problems_differ(*map(runs.get, pair))
    )
    return Comparison(runs, [_difference(runs, *pair) for pair in pairs], remarks)


def _names(results: Sequence[Summary]) -> list[str]:
    """Directories, or else methods. Those that repeat are numbered."""
    names = [str(one.directory or one.method) for one in results]
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name} #{k}" for k, name in enumerate(names, start=1)]


def _difference(runs: dict[str, Summary], first: str, second: str) -> Difference:
    a, b = runs[first], runs[second]
    gap = headline(b)[0] - headline(a)[0]
    error = max(math.hypot(bound_noise(a), bound_noise(b)), LEAST_SHOWN)
    is_only_a_bound = (a if gap > 0 else b).method == "bound"
    agrees = is_only_a_bound or abs(gap) <= allowed_gap(headline(a)[0], error, _TOLERANCE)
    return Difference(first, second, gap, error, agrees)


def _how_problems_differ(first: Any, second: Any) -> list[str]:
    """Steady runs may have stopped at different times."""
    horizons = [one.t_end if one.scgf is None else None for one in (first, second)]
    parts = ["lam"] * (first.lam != second.lam) + ["t_end"] * (horizons[0] != horizons[1])
    prints = [result.to_dict().get("fingerprint") for result in (first, second)]
    if prints[0] and prints[1]:
        return parts + [f"the system's {name}" for name in differences(prints[0], prints[1])]
    return parts + ["system"] * (first.system != second.system)


def write_comparison(comparison: Comparison, directory: Path, settings: Settings) -> None:
    """Its table and figure, in the directory and in W&B."""
    write_csv(directory / "compare.csv", rows := comparison.rows)
    save_figure(comparison.plot(), directory / "compare")
    config, group = {"runs": list(comparison.runs)}, default_group(settings)
    with wandb_run(settings.wandb, directory, group, "compare", config) as tracked:
        if tracked is None:
            return
        with guarded("log the comparison to W&B"):
            import wandb

            columns: list[Any] = list(rows[0])
            data = [list(row.values()) for row in rows]
            tracked.log({"table": wandb.Table(columns=columns, data=data)})
            tracked.summary["verdict"] = comparison.verdict
            log_figure(tracked, directory / "compare.png")
