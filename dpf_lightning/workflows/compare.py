"""Several runs side by side."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..analysis.figures import history_figure, save_figure
from ..errors import InputError
from ..inputs.config_files import stored_config
from ..inputs.settings import WandbSettings
from ..inputs.validation import validated
from ..model.fingerprint import differences
from ..results.result import Result, bound_noise, load
from ..storage.files import unused_directory, write_csv
from ..training.tracking import default_group, guarded, log_figure, wandb_run


@dataclass(frozen=True)
class Comparison:
    directory: Path
    rows: list[dict[str, Any]]
    remarks: list[str]
    violations: list[str]


def compare(directories: list[Path], out: str | None, wandb: dict[str, Any]) -> Comparison:
    """`wandb` overrides the W&B settings of the first run."""
    if len(directories) < 2:
        raise InputError("compare needs at least two run directories")
    runs = {str(directory): load(directory) for directory in directories}
    stored = stored_config(directories[0])
    settings = validated({**stored, "wandb": {**stored.get("wandb", {}), **wandb}})
    (first_name, first), *others = runs.items()
    remarks = [
        f"{name} and {first_name} are runs of different problems: they differ in {', '.join(parts)}"
        for name, result in others
        if (parts := _how_problems_differ(first, result))
    ]
    rows, violations = [], []
    for name, result in runs.items():
        alike = [other for other in runs.values() if not _how_problems_differ(result, other)]
        bounds = [other for other in alike if other.method == "bound"]
        best = max(bounds, key=lambda other: other.log_z, default=None)
        gap = None if best is None else result.log_z - best.log_z
        rows.append(
            {"run": name, "method": result.method, "status": result.status, "log_z": result.log_z}
            | {"log_z_error": result.log_z_error, "gap_to_bound": gap, "seconds": result.seconds}
            | {"peak_memory_mb": result.to_dict().get("peak_memory_mb")}
        )
        if best is not None and gap is not None and result.method != "bound":
            errors = math.hypot(result.log_z_error, bound_noise(best))
            if gap < -3 * errors - 1e-12:
                violations.append(
                    f"{name} lies below a lower bound by {-gap:.2g}, "
                    f"with errors of {errors:.2g}: one of them is wrong"
                )
    directory = unused_directory(out, f"{first.system}-compare")
    write_csv(directory / "compare.csv", rows)
    histories = {
        f"{Path(name).name} ({result.method})": result.history for name, result in runs.items()
    }
    if len(histories) < len(runs):
        histories = {name: result.history for name, result in runs.items()}
    save_figure(history_figure(histories), directory / "compare")
    comparison = Comparison(directory, rows, remarks, violations)
    _publish(comparison, settings.wandb, default_group(settings))
    return comparison


def _how_problems_differ(first: Result, second: Result) -> list[str]:
    parts = [name for name in ("lam", "t_end") if getattr(first, name) != getattr(second, name)]
    prints = [result.to_dict().get("fingerprint") for result in (first, second)]
    if prints[0] and prints[1]:
        return parts + [f"the system's {name}" for name in differences(prints[0], prints[1])]
    return parts + ["system"] * (first.system != second.system)


def _publish(comparison: Comparison, settings: WandbSettings, group: str) -> None:
    config = {"runs": [row["run"] for row in comparison.rows]}
    with wandb_run(settings, comparison.directory, group, "compare", config) as tracked:
        if tracked is None:
            return
        with guarded("log the comparison to W&B"):
            import wandb

            columns: list[Any] = list(comparison.rows[0])
            data = [list(row.values()) for row in comparison.rows]
            tracked.log({"table": wandb.Table(columns=columns, data=data)})
            log_figure(tracked, comparison.directory / "compare.png")
