"""A finished run, in memory or reopened from its directory."""

import logging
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
from ..fluctuations.paths import tilted_paths
from ..inputs.numbers import as_real, positive_count, positive_real
from ..model.calling import default_dtype, full_precision
from ..model.declarations import System
from ..storage.checkpoints import final_checkpoint
from ..storage.files import read_csv, read_json
from .ensemble import Ensemble
from .record import Row

RESULT_FORMAT = 1
_FIELDS = (
    "system", "method", "lam", "t_end", "status", "warnings", "log_z", "log_z_error",
    "scgf", "scgf_error", "mean", "cov_trace", "seconds",
)  # fmt: skip
CUMULANTS = (
    "observable_mean", "observable_mean_error", "observable_variance", "observable_variance_error",
)  # fmt: skip
logger = logging.getLogger(__name__)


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
    details: dict[str, Any]
    # None, unless the run had `cumulants`.
    observable_mean: float | None
    observable_mean_error: float | None
    observable_variance: float | None
    observable_variance_error: float | None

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
        for name in CUMULANTS:
            setattr(self, name, values.get(name))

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
        return self._ensemble.sample(positive_count("n", n), self._time(t), _seed(seed))

    def log_prob(self, x: Any, t: float | None = None) -> Tensor:
        """ln of the normalised tilted density at x (..., dim) and time t, by default the last."""
        points = self._points(x)
        values = self._ensemble.log_prob(points.reshape(-1, len(self.mean)), self._time(t))
        return values.view(points.shape[:-1])

    @full_precision()
    def expect(self, function: Callable[[Tensor], Any]) -> tuple[Any, Any]:
        """The mean of function(x) in the final tilted ensemble, and its error.

        The function takes x (n, dim). For values of shape (n,) both are floats, and for (n, ...)
        they are tensors. Unlike a mean over `sample`, it is corrected for the flow's error.
        """
        shapes = []

        def columns(x: Tensor) -> Tensor:
            with default_dtype(torch.float64):
                values = torch.as_tensor(function(x.cpu())).detach().double()
            if values.shape[:1] != x.shape[:1]:
                raise InputError(
                    f"function: expected one value or row for each of the {len(x)} points of x, "
                    f"got shape {tuple(values.shape)}. Index x as x[..., i]"
                )
            if not values.isfinite().all():
                raise InputError("function: got NaN or infinity on points of the ensemble")
            shapes.append(values.shape[1:])
            return values.reshape(len(x), -1).to(x)

        value, error = (part.cpu().view(shapes[0]) for part in self._guide.expectations(columns))
        return (value, error) if value.ndim else (float(value), float(error))

    @full_precision()
    def control(self, x: Any, t: float | None = None) -> Tensor:
        """The drift (..., dim) of the diffusion whose paths are the tilted ones, at x (..., dim).

        It is f - 2λDg + 2D∇ln h. The first call solves for h, which takes about as long as the
        run did. A steady run needs no t, unless it is driven periodically.
        """
        points, trajectory = self._points(x), self._guide.trajectory
        if t is None and (trajectory.cycle or not trajectory.is_steady):
            raise InputError("t: this control force depends on time. Call control(x, t)")
        time = _real("t", t or 0.0) if trajectory.is_steady else self._time(t)
        x = trajectory.problem.like(points.reshape(-1, len(self.mean)))
        return self._ensemble.control(x, time).cpu().view(points.shape)

    @full_precision()
    def paths(
        self, n: int, seed: int | None = None, *, duration: float | None = None
    ) -> tuple[Tensor, Tensor]:
        """Times, and n equally weighted paths (n, len(times), dim) of the tilted ensemble.

        Angles are not wrapped along a path. A steady run gives a stationary stretch that lasts at
        least `duration`; by default, several times the process's memory.
        """
        count, histories = positive_count("n", n), self._guide.histories
        if duration is not None and not histories.is_steady:
            raise InputError("duration: only for a steady run. These paths last until t_end")
        length = (
            None if duration is None else positive_real("duration", _real("duration", duration))
        )
        return tilted_paths(histories, count, _seed(seed), length)

    def _points(self, x: Any) -> Tensor:
        points, dim = torch.as_tensor(x, dtype=torch.float64, device="cpu"), len(self.mean)
        if points.shape[-1:] != (dim,):
            raise InputError(f"x: expected shape (..., {dim}), got {tuple(points.shape)}")
        return points

    @cached_property
    def _ensemble(self) -> Ensemble:
        return self._open_ensemble()

    @cached_property
    def _guide(self) -> Ensemble:
        """The ensemble, for what claims to be more exact than the flow. It warns once."""
        if not is_sound(self):
            logger.warning("this rests on a run that is unreliable: %s", self.warnings[0])
        return self._ensemble

    def _time(self, t: float | None) -> float:
        last = self._ensemble.path.times[-1]
        time = last if t is None else _real("t", t)
        if t is None and last < self.t_end * (1 - 1e-7):
            logger.warning("the flow was lost at t = %g, so this is not the final ensemble", last)
        if not 0 <= time <= last * (1 + 1e-7):
            raise InputError(f"t: this run covers 0 to {last:g}, not {time:g}")
        return min(time, last)

    def __repr__(self) -> str:
        value, error = headline(self)
        answer = f"{'log_z' if self.scgf is None else 'scgf'}={value:.8g} ± {error:.2g}"
        if self.method == "bound":
            answer = f"log_z≥{value:.8g}, within about {error:.2g}"
        return f"Result({self.system}, lam={self.lam:g}, {answer}, {self.status})"


def _real(name: str, value: Any) -> float:
    try:
        return as_real(value.item() if isinstance(value, Tensor) and not value.ndim else value)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from error


def _seed(seed: int | None) -> int:
    return int(torch.randint(2**62, (), device="cpu")) if seed is None else seed


def headline(result: Result) -> tuple[float, float]:
    """The number that a run was asked for, and its error."""
    if result.scgf is None or result.scgf_error is None:
        return result.log_z, result.log_z_error
    return result.scgf, result.scgf_error


def is_sound(result: Result) -> bool:
    """Whether its ln Z or SCGF can be used."""
    return result.status == "ok" or "only_cumulants_unsure" in result.details


def subject(result: Result) -> tuple[str, float, float | None]:
    """For a figure's title: the system, λ, and the horizon unless the run is steady."""
    name = result.system + ("" if result.status == "ok" else f" ({result.status})")
    return name, result.lam, result.t_end if result.scgf is None else None


def bound_noise(result: Result) -> float:
    """The error of a run's value as a statement of its own: for a bound, without its gap."""
    return result.details.get("bound_noise", headline(result)[1])


def load(
    directory: str | os.PathLike[str],
    flow: normflows.NormalizingFlow | None = None,
    *,
    system: System | str | None = None,
) -> Result:
    """Reopen a finished run. No plugin is imported and no stored code is run.

    Args:
        directory: The run's directory.
        flow: To sample a run that used your own normflows model, a model of the same form.
        system: For `expect`, `control` and `paths`: the run's `System`, or its registered name.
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
        return Ensemble(final_checkpoint(path, values["t_end"]), flow, system)

    return Result(values, read_csv(path / "history.csv"), ensemble, path)
