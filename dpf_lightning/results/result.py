"""A finished run, in memory or reopened from its directory."""

import logging
import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import normflows
import torch
from torch import Tensor

from ..errors import InputError
from ..fluctuations.paths import tilted_paths
from ..inputs.numbers import as_real, positive_count, positive_real
from ..model.calling import default_dtype, full_precision
from ..model.declarations import System
from ..model.registry import available, build_system
from ..runtime.progress import showing
from ..runtime.threads import ThreadShare
from ..storage.checkpoints import final_checkpoint
from ..storage.files import read_csv, read_json
from .checks import DEFAULT_CLONES, Check, checked
from .ensemble import NEEDS_SYSTEM, Ensemble
from .pictures import run_figure
from .record import Row
from .reports import LEAST_SHOWN, as_html, run_report
from .summary import FIELDS, RESULT_FORMAT, Summary, headline, is_sound

if TYPE_CHECKING:
    from matplotlib.figure import Figure

logger = logging.getLogger(__name__)


class Result(Summary):
    """The fields of result.json as attributes, the history, and the tilted ensemble.

    Check `status` before using a number: if it is "unreliable", `warnings` says why.
    """

    def __init__(
        self,
        values: dict[str, Any],
        rows: list[Row],
        ensemble: Callable[[], Ensemble],
        directory: Path | None,
        system: System | str | None = None,
    ) -> None:
        super().__init__(values, rows, directory)
        self._open_ensemble, self._system = ensemble, system

    def check(self, clones: int = DEFAULT_CLONES) -> Check:
        """Compute the answer again, by a method that shares no numerics with the flow.

        Args:
            clones: The size of each population, if only cloning can serve.
        """
        system, settings = self._system, self._ensemble.settings
        if system is None and self.system not in available():
            raise InputError(NEEDS_SYSTEM.format(self.system))
        if not isinstance(system, System):
            system = build_system(system or self.system, settings.params, ())
        with showing("check"), ThreadShare():
            return checked(self, system, settings, positive_count("clones", clones))

    def plot(self) -> "Figure":
        """ln Z and the moments against time."""
        return run_figure(self)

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

        with showing("expect"), ThreadShare():
            found = self._guide.expectations(columns)
        value, error = (part.cpu().view(shapes[0]) for part in found)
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
        with showing("control force"), ThreadShare():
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
        with showing("paths"), ThreadShare():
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
            answer = f"log_z≥{value:.8g}, within about {max(error, LEAST_SHOWN):.2g}"
        method = self.method + " by clones" * ("steered" in self.details and self.method == "tdvp")
        status = self.status if self.status == "ok" else f"{self.status}: {self.warnings[0]}"
        subject = f"{self.system}, lam={self.lam:g}, {method}, t={self.t_end:g}"
        return f"Result({subject}, {answer}, {status})"

    def _repr_html_(self) -> str:
        return as_html(run_report(self))


def _real(name: str, value: Any) -> float:
    try:
        return as_real(value.item() if isinstance(value, Tensor) and not value.ndim else value)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from error


def _seed(seed: int | None) -> int:
    return int(torch.randint(2**62, (), device="cpu")) if seed is None else seed


def load_run(
    directory: str | os.PathLike[str],
    flow: normflows.NormalizingFlow | None = None,
    *,
    system: System | str | None = None,
) -> Result:
    path = Path(directory).expanduser()
    if not (path / "result.json").is_file():
        unfinished = (path / "config.yaml").is_file()
        raise InputError(
            f"{path} holds an unfinished run: continue it with fit --resume"
            if unfinished
            else f"{path} is not a run directory: it has no result.json"
        )
    values = read_json(path / "result.json", RESULT_FORMAT)
    if missing := [name for name in FIELDS if name not in values]:
        raise InputError(f"{path / 'result.json'}: has no {', '.join(missing)}")

    def ensemble() -> Ensemble:
        return Ensemble(final_checkpoint(path, values["t_end"]), flow, system)

    return Result(values, read_csv(path / "history.csv"), ensemble, path, system)
