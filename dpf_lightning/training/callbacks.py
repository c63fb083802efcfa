"""Callbacks that turn a run's progress into a history, a result and logged curves."""

import logging
import math
import sys
import time
from typing import Any, Protocol

import psutil
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import WandbLogger
from torch import Tensor

from .. import __version__
from ..model.calling import full_precision
from ..model.footprint import Footprint
from ..problem import Problem
from ..results.record import Record, Row
from ..results.summary import CUMULANTS, RESULT_FORMAT
from ..run.machine import Machine
from ..runtime.reduction import Average
from ..runtime.sampling import CPU
from ..solvers.solver import Outcome, Progress, Snapshot, Solver
from .metrics import WeightedMoments

LOGGED_MEANS = 8
_LARGEST_EXPONENT = 700.0
logger = logging.getLogger(__name__)


class Running(Protocol):
    """What the callbacks read of a module."""

    problem: Problem
    machine: Machine
    record: Record
    progress: Progress
    fingerprint: dict[str, list[float]]
    footprint: Footprint

    def checkpoint(self) -> dict[str, Any]: ...


class StepCallback(Callback):
    """A callback that acts after each piece of a run's work."""

    def after_step(self, trainer: Trainer, module: Running) -> None:
        raise NotImplementedError

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        self.after_step(trainer, pl_module)


class HistoryRecorder(StepCallback):
    """Adds moments to each snapshot, keeps the rows, and writes up the result."""

    def __init__(self) -> None:
        self._clock = time.perf_counter()

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        problem, self._clock = pl_module.problem, time.perf_counter()
        self._moments = WeightedMoments(problem.domain.dim, problem.reduction, problem.device)

    @torch.no_grad()
    @full_precision()
    def after_step(self, trainer: Trainer, module: Running) -> None:
        record, progress = module.record, module.progress
        if progress.began_again:
            record.rows.clear()
        if progress.training:
            record.training.append({"iteration": len(record.training) + 1, **progress.training})
        for t, x in progress.visited:
            module.footprint.add(t, module.problem.observed(x))
        for snapshot in progress.snapshots:
            self._moments.reset()
            cloud = module.machine.run.solver.cloud(snapshot)
            self._moments.update(*cloud)
            mean, variance = self._moments.compute()
            row = _row(snapshot, mean[:LOGGED_MEANS].tolist(), float(variance.sum()))
            record.rows.append(row | _noise(module.machine.run.solver, variance))
            module.footprint.add(snapshot.values["t"] or 0.0, cloud[0])
        now = time.perf_counter()
        record.seconds, self._clock = record.seconds + now - self._clock, now
        record.peak_memory = max(record.peak_memory, _peak_memory(module.problem.device))
        if module.machine.outcome is not None:
            moments = {"mean": mean.tolist(), "cov_trace": float(variance.sum())}
            moments |= _circular_moments(module.problem, *cloud)
            result = _result(module, module.machine.outcome, moments)
            record.result = module.problem.reduction.first(result)


def _circular_moments(problem: Problem, x: Tensor, log_weights: Tensor) -> dict[str, Any]:
    domain = problem.domain
    if not domain.bounded:
        return {}
    waves = Average(log_weights.double(), problem.reduction)(domain.waves(x.double()))
    return {"angles": domain.bounded, **domain.circular_moments(waves.nan_to_num(0.0))}


def _row(snapshot: Snapshot, mean: list[float], cov_trace: float) -> Row:
    values = {key: value for key, value in snapshot.values.items() if value is not None}
    row = {key: values.pop(key) for key in ("t", "log_z", "rate")}
    row |= {f"mean_{i}": value for i, value in enumerate(mean)} | {"cov_trace": cov_trace}
    if abs(row["log_z"]) < _LARGEST_EXPONENT:
        row["z"] = math.exp(row["log_z"])
    return {key: float(value) for key, value in (row | values).items() if math.isfinite(value)}


def _noise(solver: Solver, variance: Tensor) -> Row:
    """Roughly that of the first mean and of the trace, if moments come from random points."""
    if not (count := solver.flow.random_points):
        return {}
    errors = (variance[0] / count).sqrt(), (2 * variance.square().sum() / count).sqrt()
    pairs = zip(("mean_noise", "cov_noise"), map(float, errors), strict=True)
    return {name: error for name, error in pairs if math.isfinite(error)}


def _peak_memory(device: torch.device) -> int:
    if device.type == "cuda":
        return int(torch.cuda.max_memory_allocated(device))
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _result(module: Running, outcome: Outcome, moments: dict[str, Any]) -> dict[str, Any]:
    problem, settings = module.problem, module.problem.settings
    details = dict(outcome.details)
    if resolution := problem.horizon.resolution(outcome.t_reached):
        details["time_resolution"] = resolution
    unseen = problem.horizon.unseen(outcome.t_reached)
    if limit := problem.own_dynamics.limit:
        details["limit_from"] = limit
        unseen.append(f"the SCGF is that of the protocol's limit, as it stands at t = {limit:.0e}")
    if problem.domain.walls.having("absorbing"):
        details["absorbs"] = 1.0
    return {
        "format": RESULT_FORMAT,
        "system": settings.system,
        "method": settings.method,
        "lam": settings.lam,
        "t_end": outcome.t_reached,
        "status": "unreliable" if outcome.doubts else "ok",
        "warnings": [*outcome.doubts, *problem.own_dynamics.remarks, *outcome.notes, *unseen],
        "log_z": outcome.log_z,
        "log_z_error": outcome.log_z_error,
        "scgf": outcome.scgf,
        "scgf_error": outcome.scgf_error,
        **moments,
        **outcome.fields,
        "seconds": module.record.seconds,
        "peak_memory_mb": module.record.peak_memory / 1e6,
        "details": details,
        "version": __version__,
        "fingerprint": module.fingerprint,
    }


def logged_name(column: str) -> str:
    if column in ("t", "log_z", "z", "rate"):
        return column
    return f"moments/{column}" if column.startswith(("mean_", "cov_")) else f"solver/{column}"


class MetricsPublisher(StepCallback):
    """Sends every row to the Trainer's loggers: in W&B, against physical time.

    A resumed run sends its earlier rows too, so that its curves are whole, unless W&B has
    resumed its own run. A logger that fails is dropped, and the run goes on.
    """

    def __init__(self) -> None:
        self._rows = self._iterations = self._voided = self._stored = 0

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        def introduce(target: Any) -> None:
            target.log_hyperparams(pl_module.stored_settings())
            if isinstance(target, WandbLogger):
                target.experiment.define_metric("t")
                for name in ("log_z", "z", "rate", "moments/*", "solver/*"):
                    target.experiment.define_metric(name, step_metric="t")
                target.experiment.define_metric("train/*", step_metric="train/iteration")

        self._each_logger(trainer, introduce)
        self._stored = len(pl_module.record.rows) + len(pl_module.record.training)
        # A callback may monitor it while a run's first attempts have produced no row yet.
        trainer.callback_metrics.setdefault("log_z", torch.zeros((), device=CPU).double())

    def after_step(self, trainer: Trainer, module: Running) -> None:
        record = module.record
        if module.progress.began_again:
            self._voided, self._rows = self._voided + self._rows, 0
        entries = [
            {f"train/{key}": value for key, value in row.items()}
            for row in record.training[self._iterations :]
        ]
        entries += [
            {logged_name(key): value for key, value in row.items()}
            for row in record.rows[self._rows :]
        ]

        def publish(target: Any) -> None:
            is_continued = isinstance(target, WandbLogger) and target.experiment.resumed is True
            for step, entry in enumerate(
                entries, start=self._voided + self._rows + self._iterations
            ):
                if not (is_continued and step < self._stored):
                    target.log_metrics(entry, step=step)
            if record.result is not None and isinstance(target, WandbLogger):
                names = ("status", "warnings", "log_z_error", "scgf", "scgf_error", "seconds")
                known = [name for name in (*names, *CUMULANTS) if name in record.result]
                target.experiment.summary.update({name: record.result[name] for name in known})

        self._each_logger(trainer, publish)
        # For callbacks that monitor a name. `self.log` would round to float32, and log it twice.
        for entry in entries[-2:]:
            values = torch.tensor(list(entry.values()), dtype=torch.float64, device=CPU)
            trainer.callback_metrics.update(zip(entry, values, strict=True))
            if "train/log_z" in entry:
                trainer.callback_metrics["log_z"] = trainer.callback_metrics["train/log_z"]
        self._rows, self._iterations = len(record.rows), len(record.training)

    @staticmethod
    def _each_logger(trainer: Trainer, action: Any) -> None:
        for target in trainer.loggers if trainer.is_global_zero else []:
            try:
                action(target)
            except Exception as error:
                logger.warning(
                    "%s failed (%r); the run goes on without it", type(target).__name__, error
                )
                trainer.loggers = [other for other in trainer.loggers if other is not target]
