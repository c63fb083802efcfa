"""The LightningModules. Each training step is one piece of a run's work."""

import itertools
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self, cast

import normflows
import torch
from lightning.pytorch import Callback, LightningModule

from ..errors import InputError
from ..inputs.config_files import plain
from ..inputs.settings import Settings
from ..inputs.validation import merged, nested, validated
from ..model.calling import full_precision
from ..model.declarations import System
from ..model.fingerprint import fingerprint
from ..model.footprint import Footprint
from ..model.registry import build_system
from ..problem import Problem
from ..results.continuation import require_same_run
from ..results.ensemble import Ensemble
from ..results.record import Record
from ..results.result import Result
from ..run.machine import Machine
from ..run.plan import whole_run
from ..run.resources import require_resources
from ..run.state import Warm
from ..run.untilted import supply_untilted_density
from ..runtime.reduction import Reduction
from ..runtime.sampling import CPU
from ..solvers.solver import Progress
from ..solvers.tdvp.evolution import Evolution
from ..solvers.tdvp.optimizer import TDVP
from ..solvers.variational.path_bound import require_invertible_diffusion
from ..storage.checkpoints import current_checkpoint
from ..storage.schema import CHECKPOINT_FORMAT
from .callbacks import HistoryRecorder, MetricsPublisher
from .watch import FailureWatch

_HANDED_BACK = "finished_run"


@dataclass(frozen=True)
class Launch:
    """A checked problem, and perhaps the checkpoint or the neighbour's flow to begin from."""

    problem: Problem
    checkpoint: dict[str, Any] | None = None
    warm: Warm | None = None


class EngineModule(LightningModule):
    """Runs under any Trainer and stops by itself; `result` then holds the answer."""

    methods: tuple[str, ...]
    machine: Machine

    @full_precision()
    def __init__(self, system: System | Launch, flow: Any = None, **settings: Any) -> None:
        super().__init__()
        if not isinstance(system, Launch):
            system = Launch(
                Problem.from_keywords(system, flow, {"method": self.methods[0], **settings})
            )
        problem = system.problem
        if problem.settings.method not in self.methods:
            raise InputError(f"{type(self).__name__} runs method {' or '.join(self.methods)}")
        if problem.settings.method == "bound":
            require_invertible_diffusion(problem)
        self.automatic_optimization = problem.settings.is_stochastic
        # DDP refuses a module without parameters, and would not follow a flow that grows. Solvers
        # that take their own steps keep ranks in step themselves.
        self.anchor = torch.nn.Parameter(
            torch.zeros(1, device="cpu"), not self.automatic_optimization
        )
        self.problem, self.record, self.progress = problem, Record(), Progress()
        self.fingerprint = fingerprint(problem.own_dynamics)
        self.footprint = Footprint(problem.own_dynamics)
        self._least_effort: tuple[int | None, int | None] | None = None
        self._last: dict[str, Any] | None = None
        self._stored: dict[str, Any] | None = None
        self._warm, self._began = system.warm, time.monotonic()
        if system.checkpoint is not None:
            self._reopen(system.checkpoint)

    def _reopen(self, checkpoint: dict[str, Any]) -> None:
        self._stored, self.record = checkpoint["engine"], Record.restored(checkpoint["record"])
        self.footprint = Footprint(self.problem.own_dynamics, checkpoint["footprint"])
        self.record.reopen()

    def start_engine(self) -> None:
        supply_untilted_density(self.problem)
        self.machine = Machine(whole_run, self.problem, self._stored, self._warm)

    @property
    def engine(self) -> Any:
        return self.machine.run.solver

    def configure_optimizers(self) -> Any:
        """It only counts steps, for a solver that owns its iterations."""
        return torch.optim.SGD([self.anchor], lr=0.0)

    @full_precision()
    def setup(self, stage: str) -> None:
        """A second `fit` goes on from where the first one stopped."""
        trainer, device = self.trainer, self.trainer.strategy.root_device
        if self._last is not None or hasattr(self, "machine"):
            self._reopen(self._last or self.checkpoint())
        self._last = None
        # Apple's GPU and others have no float64, so the run stays on the CPU there.
        self.problem.place(
            device if device.type == "cuda" else CPU, Reduction(trainer.world_size > 1)
        )
        self._began = time.monotonic()
        self.start_engine()

    def configure_callbacks(self) -> list[Callback]:
        return [FailureWatch(), HistoryRecorder(), MetricsPublisher()]

    def on_train_end(self) -> None:
        """A checkpoint needs every rank, but only one may ask for the result."""
        if self._least_effort is not None:
            loop = self.trainer.fit_loop
            loop.min_epochs, loop.epoch_loop.min_steps = self._least_effort
            self._least_effort = None
        if self.problem.reduction.size > 1:
            self._last = self.checkpoint()

    def state_dict(self, *args: Any, **options: Any) -> dict[str, Any]:  # type: ignore[override]
        """Ranks that Lightning forks, as in a notebook, hand back nothing but this."""
        state: dict[str, Any] = super().state_dict(*args, **options)
        if self._last is not None:
            state[_HANDED_BACK] = self._last
        return state

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **options: Any) -> Any:
        weights = dict(state_dict)
        if (last := weights.pop(_HANDED_BACK, None)) is not None:
            self._last, self.record = last, Record.restored(last["record"])
        return super().load_state_dict(weights, *args, **options)

    def train_dataloader(self) -> Iterator[int]:
        """There are no data: every attempt draws its own samples."""
        return itertools.count()

    @full_precision()
    def training_step(self, batch: int) -> torch.Tensor | None:
        # Through Lightning's wrapper, so that global_step counts the steps.
        is_late, machine = self._is_past_time_limit(), self.machine
        with _without_scaler(self.trainer.precision_plugin):
            self.progress = machine.cut_short() if is_late else machine.advance(self._optimizer())
        if machine.outcome is not None:
            # Nothing is left to do, whatever least effort the Trainer asks for.
            loop = self.trainer.fit_loop
            self._least_effort = loop.min_epochs, loop.epoch_loop.min_steps
            self.trainer.should_stop, loop.min_epochs, loop.epoch_loop.min_steps = True, 0, None
        return self.progress.loss

    def _optimizer(self) -> Any:
        """The solver's own. If it has none, the step is counted here."""
        if not self.automatic_optimization:
            self.optimizers().step()  # type: ignore[union-attr]

    def _is_past_time_limit(self) -> bool:
        """Alike on every rank."""
        problem, seconds = self.problem, time.monotonic() - self._began
        limit = problem.settings.time_limit
        return limit is not None and problem.reduction.mean(seconds, problem.device) > limit

    def stored_settings(self) -> dict[str, Any]:
        return dict(plain({**self.problem.settings.model_dump(), "out": None}))

    def checkpoint(self) -> dict[str, Any]:
        """Every rank must call this."""
        problem = self.problem
        return {
            "format": CHECKPOINT_FORMAT,
            "settings": self.stored_settings(),
            "fingerprint": self.fingerprint,
            "footprint": self.footprint.state_dict(),
            "periods": list(problem.domain.periods),
            "breaks": list(problem.horizon.cuts(max(self.engine.path.times, default=0.0))),
            "ghost": self.engine.problem.dynamics is not self.engine.problem.own_dynamics,
            "engine": self.machine.state_dict(),
            "record": self.record.state_dict(),
        }

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["state_dict"].pop(_HANDED_BACK, None)
        checkpoint["dpf_lightning"] = self._last or self.checkpoint()

    @full_precision()
    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own = _own_part(checkpoint, self.trainer.ckpt_path or "")
        require_same_run(own, self.stored_settings(), self.problem.own_dynamics)
        self._reopen(own)
        self.start_engine()
        # A run has no epochs. One that Lightning took for complete would keep it from going on.
        loop = checkpoint.get("loops", {}).get("fit_loop", {})
        for counts in loop.get("epoch_progress", {}).values():
            counts.update(dict.fromkeys(counts, 0))
        if batches := loop.get("epoch_loop.batch_progress"):
            batches.update(current=dict.fromkeys(batches["current"], 0), is_last_batch=False)
        checkpoint["epoch"] = 0
        if not self.automatic_optimization:
            checkpoint["optimizer_states"] = [self.configure_optimizers().state_dict()]

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path,
        system: System | None = None,
        flow: normflows.NormalizingFlow | None = None,
        map_location: Any = None,
        **settings: Any,
    ) -> Self:
        """The module of a Trainer's checkpoint, to `fit` further or to ask for its `result`.

        No plugin is imported, so pass the `system` unless its name is registered, and the `flow` if
        it was your own. `settings` may change as for `resume`. It is on the CPU until `fit`.
        """
        loaded = torch.load(checkpoint_path, map_location="cpu", weights_only=True)
        own = _own_part(loaded, checkpoint_path)
        chosen = validated(merged(own["settings"], nested(settings, "settings")))
        if system is None and chosen.system == "custom":
            raise InputError(f"{checkpoint_path} holds no functions: pass its System as system=")
        problem = Problem(system or build_system(chosen.system, chosen.params), chosen, flow)
        module = cls(Launch(problem, own))
        extends = require_same_run(own, module.stored_settings(), problem.own_dynamics)
        with full_precision():
            module.start_engine()
        if not extends:
            module.record = Record.restored(own["record"])
        return module

    @property
    def result(self) -> Result:
        if self.record.result is None:
            raise RuntimeError("the run has not finished: call Trainer.fit, without a step limit")
        problem, checkpoint = self.problem, self._last or self.checkpoint()
        ensemble = partial(Ensemble, checkpoint, problem.model, problem.system, problem.device)
        return Result(self.record.result, self.record.rows, ensemble, None, problem.system)


class TDVPModule(EngineModule):
    """Evolves a flow in physical time with the TDVP optimizer.

        module = TDVPModule(system, lam=1.0, t_end=2.0)
        Trainer(logger=..., max_epochs=1).fit(module)
        module.result.log_z

    The keywords are those of `solve`. With `method="steered"` it runs steered clones at once.
    """

    methods = ("tdvp", "steered")

    def configure_optimizers(self) -> Any:
        is_stepped = isinstance(self.engine, Evolution)
        return self.engine.optimizer if is_stepped else super().configure_optimizers()

    def _optimizer(self) -> Any:
        is_stepped = isinstance(self.trainer.optimizers[0], TDVP)
        return self.optimizers() if is_stepped else super()._optimizer()


class GlobalModule(EngineModule):
    """Trains a flow conditioned on time over the whole interval: method "global" or "bound".

    It is used as `TDVPModule` is. With a neural flow, Lightning itself optimises the parameter
    `coefficients` on the loss of `training_step`, so a subclass may bring its own optimizer.
    """

    methods = ("global", "bound")

    def start_engine(self) -> None:
        super().start_engine()
        if self.automatic_optimization:
            self.coefficients = self.engine.coefficients

    def _apply(self, fn: Callable[[torch.Tensor], torch.Tensor], recurse: bool = True) -> Self:
        """A Trainer's precision casts a module's weights, but the run keeps its own dtype."""
        own = getattr(self, "coefficients", self.anchor)

        def placed(tensor: torch.Tensor) -> torch.Tensor:
            is_own = tensor is own or tensor is own.grad
            return tensor.to(fn(tensor).device) if is_own else fn(tensor)

        return cast(Self, super()._apply(placed, recurse))

    def configure_optimizers(self) -> Any:
        if not self.automatic_optimization:
            return super().configure_optimizers()
        engine = self.engine
        schedule = torch.optim.lr_scheduler.LambdaLR(engine.optimizer, lambda _: engine.pace())
        return [engine.optimizer], [{"scheduler": schedule, "interval": "step"}]

    def training_step(self, batch: int) -> torch.Tensor | None:
        loss = super().training_step(batch)
        if loss is None and self.automatic_optimization:
            # DDP wants a gradient at every step. The flow's path is fixed by now.
            return 0 * self.coefficients.sum()
        return loss

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **options: Any) -> Any:
        """The engine's state holds the coefficients, and a module may have no engine yet."""
        weights = {name: value for name, value in state_dict.items() if name != "coefficients"}
        own = {name: value for name, value in self.named_parameters() if name == "coefficients"}
        return super().load_state_dict(weights | own, *args, **options)


@contextmanager
def _without_scaler(precision: Any) -> Iterator[None]:
    """Mixed precision would unscale gradients, of which a solver's step has none."""
    if (scaler := getattr(precision, "scaler", None)) is not None:
        precision.scaler = None
    try:
        yield
    finally:
        if scaler is not None:
            precision.scaler = scaler


def _own_part(checkpoint: Any, path: str | Path) -> dict[str, Any]:
    """Of a Trainer's checkpoint. One from a run's directory is nothing else."""
    return current_checkpoint(checkpoint.get("dpf_lightning", checkpoint), Path(path))


def module_for(
    system: System,
    settings: Settings,
    model: normflows.NormalizingFlow | None = None,
    checkpoint: dict[str, Any] | None = None,
    warm: Warm | None = None,
) -> EngineModule:
    """The module for the settings' method, once the request is known to fit and make sense."""
    require_resources(settings, getattr(system.generator, "dim", 1))
    kind = GlobalModule if settings.is_global else TDVPModule
    return kind(Launch(Problem(system, settings, model), checkpoint, warm))
