"""The numbers of a finished run."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .record import Row

RESULT_FORMAT = 1
FIELDS = (
    "system", "method", "lam", "t_end", "status", "warnings", "log_z", "log_z_error",
    "scgf", "scgf_error", "mean", "cov_trace", "seconds",
)  # fmt: skip
CUMULANTS = (
    "observable_mean", "observable_mean_error", "observable_variance", "observable_variance_error",
)  # fmt: skip


class Summary:
    """The fields of result.json as attributes, and the history."""

    system: str
    method: str
    lam: float
    t_end: float
    status: str
    warnings: list[str]
    log_z: float
    log_z_error: float
    scgf: float | None
    scgf_error: float | None
    mean: list[float]
    cov_trace: float
    seconds: float
    details: dict[str, Any]
    # None, unless the run had `cumulants`.
    observable_mean: float | None
    observable_mean_error: float | None
    observable_variance: float | None
    observable_variance_error: float | None

    def __init__(self, values: dict[str, Any], rows: list[Row], directory: Path | None) -> None:
        self._values, self._rows = values, rows
        self.directory, self.details = directory, dict(values.get("details", {}))
        for name in FIELDS:
            setattr(self, name, values[name])
        for name in CUMULANTS:
            setattr(self, name, values.get(name))

    def __getattr__(self, name: str) -> Any:
        """The fields that not every result has."""
        if name not in (values := vars(self).get("_values", {})):
            raise AttributeError(f"this result has no '{name}'")
        return values[name]

    def to_dict(self) -> dict[str, Any]:
        """Everything in result.json."""
        return dict(self._values)

    @cached_property
    def history(self) -> dict[str, np.ndarray]:
        """The columns of history.csv. NaN marks a diagnostic that a row does not have."""
        columns = dict.fromkeys(key for row in self._rows for key in row)
        return {key: np.array([row.get(key, np.nan) for row in self._rows]) for key in columns}


def headline(result: Summary) -> tuple[float, float]:
    """The number that a run was asked for, and its error."""
    if result.scgf is None or result.scgf_error is None:
        return result.log_z, result.log_z_error
    return result.scgf, result.scgf_error


def is_sound(result: Summary) -> bool:
    """Whether its ln Z or SCGF can be used."""
    return result.status == "ok" or "only_cumulants_unsure" in result.details


def subject(result: Summary) -> tuple[str, float, float | None]:
    """For a figure's title: the system, λ, and the horizon unless the run is steady."""
    name = result.system + ("" if result.status == "ok" else f" ({result.status})")
    return name, result.lam, result.t_end if result.scgf is None else None


def bound_noise(result: Summary) -> float:
    """The error of a run's value as a statement of its own: for a bound, without its gap."""
    return result.details.get("bound_noise", headline(result)[1])
