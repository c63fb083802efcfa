"""What every method offers to the code that drives it. Nothing here knows Lightning."""

import math
import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from torch import Tensor

from ..accuracy.goals import scale_of
from ..flows.building import flow_state
from ..flows.path import Path
from ..measure.assessment import Assessment, Findings
from ..problem import Problem
from .endings import Ending


@dataclass(frozen=True)
class Snapshot:
    """One row of the history: `values` has t, log_z, rate and diagnostics, `theta` the flow."""

    values: dict[str, float | None]
    theta: Tensor
    final: bool = False


@dataclass(frozen=True)
class Progress:
    """What one call of `advance` produced: rows in physical time, and values of a training step.

    If the run `began_again`, the earlier rows are void. A training step has no rows, and tells in
    `visited` where its density was, as times with points. If it gives a `loss`, the launcher must
    take a step of the solver's `optimizer` on it, with the gradient averaged over the ranks.
    """

    snapshots: list[Snapshot] = field(default_factory=list)
    training: dict[str, float] = field(default_factory=dict)
    began_again: bool = False
    visited: list[tuple[float, Tensor]] = field(default_factory=list)
    loss: Tensor | None = None


@dataclass(frozen=True)
class Outcome:
    """A solver's answer, with its errors.

    `doubts` make a result unreliable; `notes` only inform. `fields` join result.json.
    """

    t_reached: float
    log_z: float
    log_z_error: float
    scgf: float | None = None
    scgf_error: float | None = None
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)
    fields: dict[str, Any] = field(default_factory=dict)

    @property
    def answer(self) -> tuple[float, float]:
        """The number that was asked for, and its error."""
        if self.scgf is None or self.scgf_error is None:
            return self.log_z, self.log_z_error
        return self.scgf, self.scgf_error

    def finite(self) -> "Outcome":
        """The same, but unreliable and with the largest float in place of NaN or infinity."""
        names = ("log_z", "log_z_error", "scgf", "scgf_error")
        broken: dict[str, Any] = {
            name: sys.float_info.max
            for name in names
            if not math.isfinite(getattr(self, name) or 0)
        }
        doubts = ("the numbers overflowed: Z may diverge", *self.doubts) if broken else self.doubts
        details = {key: value for key, value in self.details.items() if math.isfinite(value)}
        return replace(self, doubts=doubts, details=details, **broken)


class Solver(ABC):
    """Carries a flow to its end in short, repeatable pieces, and can be saved between them.

    Attributes:
        is_assessed: Whether particles correct its flow. If so it gives an `assessment`.
        shares: Whether shared weights have proved themselves, or None before any trial.
        warm: Whether it began from another run's final density.
        was_extended: Whether it was stored with limits that have since been raised.
    """

    flow: Any
    path: Path
    is_assessed: ClassVar[bool] = True
    warm = was_extended = False

    def __init__(self, problem: Problem, stored: dict[str, Any] | None) -> None:
        self.problem = problem
        self.shares: bool | None = None if stored is None else stored["shares"]

    @abstractmethod
    def advance(self, optimizer: Any = None) -> Progress:
        """Do one piece. `optimizer` is its own, if a launcher has wrapped it to count its steps."""

    @property
    @abstractmethod
    def ending(self) -> Ending | None: ...

    @property
    def status(self) -> str:
        """For the display: how far it is."""
        return ""

    @property
    def could_gain_from_a_shape(self) -> bool:
        """Whether it ended with a flow that was held Gaussian. `allow_shape` then lets it grow."""
        return False

    def assessment(self) -> Assessment:
        """A fresh one, of the flow as it ended."""
        raise NotImplementedError

    @abstractmethod
    def verdict(self, findings: Findings | None) -> Outcome: ...

    def cut_short(self, found: tuple[float, float] | None) -> Outcome:
        """At the time limit. `found` is the answer so far, if its error has been measured."""
        raise NotImplementedError

    def history(self) -> Progress:
        """The rows before the last ones, for a run that adopts it."""
        return Progress(began_again=True)

    @abstractmethod
    def last_rows(self, outcome: Outcome) -> Progress:
        """What completes the history."""

    @abstractmethod
    def cloud(self, snapshot: Snapshot) -> tuple[Tensor, Tensor]:
        """This rank's points and log-weights, for the moments of a snapshot."""

    @abstractmethod
    def parameters(self) -> Tensor:
        """Everything that is being optimised, as one vector."""

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values only. Every rank must call it."""
        path = self.path.state_dict()
        return {"flow": flow_state(self.flow), "path": path, "shares": self.shares}


def tolerance_doubts(
    name: str, value: float, error: float, tolerance: float, advice: str
) -> list[str]:
    if error <= tolerance * scale_of(value):
        return []
    return [
        f"the tolerance was not reached: the error of {name} is {error:.2g}, against "
        f"{tolerance * scale_of(value):.2g}. {advice}"
    ]
