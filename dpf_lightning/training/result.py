"""A finished run, in memory or reopened from its directory."""

import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import normflows
import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..inputs.numbers import as_real, positive_count
from ..storage import read_csv, read_json
from .checkpoints import load_checkpoint
from .ensemble import Ensemble
from .record import Row

RESULT_FORMAT = 1
_FIELDS = (
    "system", "method", "lam", "t_end", "status", "warnings", "log_z", "log_z_error",
    "scgf", "scgf_error", "mean", "cov_trace", "seconds",
)  # fmt: skip


class Result:
    """The fields of result.json as attributes, the history, and the tilted ensemble.

    Check `status` before using a number: if it is "unreliable", `warnings` says why.
    """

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
    details: dict[str, float]

    def __init__(
        self,
        values: dict[str, Any],
        rows: list[Row],
        ensemble: Callable[[], Ensemble],
        directory: Path | None,
    ) -> None:
        self._values, self._rows, self._open_ensemble = values, rows, ensemble
        self.directory, self.details = directory, dict(values.get("details", {}))
        for name in _FIELDS:
            setattr(self, name, values[name])

    def to_dict(self) -> dict[str, Any]:
        """Everything in result.json."""
        return dict(self._values)

    @cached_property
    def history(self) -> dict[str, np.ndarray]:
        """The columns of history.csv. NaN marks a diagnostic that a row does not have."""
        columns = dict.fromkeys(key for row in self._rows for key in row)
        return {key: np.array([row.get(key, np.nan) for row in self._rows]) for key in columns}

    @property
    def times(self) -> list[float]:
        """The times at which the flow was saved. Between them it is interpolated."""
        return list(self._ensemble.path.times)

    def sample(self, n: int, t: float | None = None, seed: int | None = None) -> Tensor:
        """n points (n, dim) from the tilted ensemble at time t, by default the last.

        Without a `seed` they follow torch's global random state.
        """
        count = positive_count("n", n)
        seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
        return self._ensemble.sample(count, self._time(t), seed)

    def log_prob(self, x: Any, t: float | None = None) -> Tensor:
        """ln of the normalised tilted density at x (..., dim) and time t, by default the last."""
        points, dim = torch.as_tensor(x, dtype=torch.float64, device="cpu"), len(self.mean)
        if points.shape[-1:] != (dim,):
            raise InputError(f"x: expected shape (..., {dim}), got {tuple(points.shape)}")
        values = self._ensemble.log_prob(points.reshape(-1, dim), self._time(t))
        return values.view(points.shape[:-1])

    @cached_property
    def _ensemble(self) -> Ensemble:
        return self._open_ensemble()

    def _time(self, t: float | None) -> float:
        last = self._ensemble.path.times[-1]
        try:
            time = last if t is None else as_real(t)
        except ValueError as error:
            raise InputError(f"t: {error}") from error
        if not 0 <= time <= last * (1 + 1e-7):
            raise InputError(f"t: this run covers 0 to {last:g}, not {time:g}")
        return min(time, last)

    def __repr__(self) -> str:
        value, error = headline(self)
        answer = f"{'log_z' if self.scgf is None else 'scgf'}={value:.8g} ± {error:.2g}"
        if self.method == "bound":
            answer = f"log_z≥{value:.8g}, within about {error:.2g}"
        return f"Result({self.system}, lam={self.lam:g}, {answer}, {self.status})"


def headline(result: Result) -> tuple[float, float]:
    """The number that a run was asked for, and its error."""
    if result.scgf is None or result.scgf_error is None:
        return result.log_z, result.log_z_error
    return result.scgf, result.scgf_error


def bound_noise(result: Result) -> float:
    """The error of a run's value as a statement of its own: for a bound, without its gap."""
    return result.details.get("bound_noise", headline(result)[1])


def load(
    directory: str | os.PathLike[str], flow: normflows.NormalizingFlow | None = None
) -> Result:
    """Reopen a finished run. No plugin is imported and no stored code is run.

    Args:
        directory: The run's directory.
        flow: To sample a run that used your own normflows model, a model of the same form.
    """
    path = Path(directory).expanduser()
    if not (path / "result.json").is_file():
        unfinished = (path / "config.yaml").is_file()
        raise InputError(
            f"{path} holds an unfinished run: continue it with fit --resume"
            if unfinished
            else f"{path} is not a run directory: it has no result.json"
        )
    values = read_json(path / "result.json", RESULT_FORMAT)
    if missing := [name for name in _FIELDS if name not in values]:
        raise InputError(f"{path / 'result.json'}: has no {', '.join(missing)}")

    def ensemble() -> Ensemble:
        checkpoint = load_checkpoint(path)
        if checkpoint is None:
            raise InputError(f"{path} has no checkpoint, which sampling needs")
        return Ensemble(checkpoint, flow)

    return Result(values, read_csv(path / "history.csv"), ensemble, path)
