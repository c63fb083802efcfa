"""Saving a run as it goes, and stopping it cleanly on a signal."""

import logging
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint

from ..results.record import FIRST_COLUMNS
from ..storage.checkpoints import save_checkpoint
from ..storage.files import write_csv
from .callbacks import Running, StepCallback

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
logger = logging.getLogger(__name__)


class SignalFlag:
    """Handlers that only take note. Exiting inside one would leave other ranks waiting for ever."""

    def __init__(self) -> None:
        self.received = 0

    def _note(self, number: int, _: FrameType | None) -> None:
        if self.received == number == signal.SIGINT:
            raise KeyboardInterrupt
        self.received = number

    def install(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                signal.signal(number, self._note)

    @contextmanager
    def listening(self) -> Iterator[None]:
        previous = [signal.getsignal(number) for number in _SIGNALS]
        self.install()
        try:
            yield
        finally:
            if threading.current_thread() is threading.main_thread():
                for number, handler in zip(_SIGNALS, previous, strict=True):
                    signal.signal(number, handler or signal.SIG_DFL)


class Checkpointer(StepCallback, Checkpoint):
    """Lightning runs `Checkpoint` callbacks last, so the step's row is already in the record."""

    def __init__(self, directory: Path | None, flag: SignalFlag) -> None:
        self.directory, self.flag = directory, flag
        self.stopped_by = 0
        self.final: dict[str, Any] | None = None
        self._saved_at = time.perf_counter()
        self._warned = False

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        # Lightning has put in a SIGTERM handler of its own by now.
        self.flag.install()

    def after_step(self, trainer: Trainer, module: Running) -> None:
        problem = module.problem
        waited = time.perf_counter() - self._saved_at
        due = self.directory is not None and waited >= problem.settings.checkpoint_seconds
        votes = [due, *(self.flag.received == number for number in _SIGNALS)]
        agreed = problem.reduction.sum(
            torch.tensor(votes, dtype=torch.int32, device=problem.device)
        ).tolist()
        finished = module.record.result is not None
        if not finished and any(agreed[1:]):
            self.stopped_by, trainer.should_stop = int(_SIGNALS[bool(agreed[2])]), True
        if finished:
            self.final = module.checkpoint()
        elif any(agreed):
            self._save(module.checkpoint(), module)

    def _save(self, checkpoint: dict[str, Any], module: Running) -> None:
        try:
            if self.directory is not None:
                save_checkpoint(self.directory, checkpoint)
                write_csv(self.directory / "history.csv", module.record.rows, FIRST_COLUMNS)
        except OSError as error:
            if not self._warned:
                logger.warning(
                    "cannot write a checkpoint (%s); the earlier one is kept and the run goes on",
                    error,
                )
            self._warned = True
        self._saved_at = time.perf_counter()
