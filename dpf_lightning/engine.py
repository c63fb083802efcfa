"""What every method offers to the code that drives it. Nothing here knows Lightning."""

import math
import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from .accuracy.goals import scale_of
from .accuracy.guide import Trajectory
from .accuracy.path import Path
from .problem import Problem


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
    `visited` where its density was, as times with points.
    """

    snapshots: list[Snapshot] = field(default_factory=list)
    training: dict[str, float] = field(default_factory=dict)
    began_again: bool = False
    visited: list[tuple[float, Tensor]] = field(default_factory=list)


@dataclass(frozen=True)
class Outcome:
    """`doubts` make a result unreliable; `notes` only inform. `fields` join result.json."""

    t_reached: float
    log_z: float
    log_z_error: float
    scgf: float | None = None
    scgf_error: float | None = None
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    details: dict[str, float] = field(default_factory=dict)
    fields: dict[str, Any] = field(default_factory=dict)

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


class Engine(ABC):
    """A computation that proceeds in short, repeatable pieces, and can be saved between them."""

    path: Path

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.outcome: Outcome | None = None

    @abstractmethod
    def advance(self, optimizer: Any = None) -> Progress:
        """Do one piece. The last one sets `outcome`.

        `optimizer` is the engine's own, if a launcher has wrapped it to count its steps.
        """

    @property
    @abstractmethod
    def activity(self) -> str:
        """A word or two for the progress bar."""

    def so_far(self) -> tuple[float, float] | None:
        """The answer and its error as they now stand, once there is a measurement."""
        return None

    def trajectory(self) -> Trajectory | None:
        """Once it has ended: the flow along its path, if that arrived and can guide particles."""
        return None

    def cut_short(self) -> Progress:
        """Set `outcome` to the best so far, and leave the state such that the run can go on."""
        raise NotImplementedError

    @abstractmethod
    def cloud(self, snapshot: Snapshot) -> tuple[Tensor, Tensor]:
        """This rank's points and log-weights, for the moments of a snapshot."""

    @abstractmethod
    def parameters(self) -> Tensor:
        """Everything that is being optimised, as one vector."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values only. Every rank must call it."""


def tolerance_doubts(
    name: str, value: float, error: float, tolerance: float, advice: str
) -> list[str]:
    if error <= tolerance * scale_of(value):
        return []
    return [
        f"the tolerance was not reached: the error of {name} is {error:.2g}, against "
        f"{tolerance * scale_of(value):.2g}. {advice}"
    ]
