"""Where a TDVP run stands, beside its flow and its optimizer."""

from dataclasses import asdict, dataclass, field
from typing import Any

from ..endings import Ending


@dataclass
class EvolutionState:
    """Where a TDVP run stands.

    `shortcut` says why the path is not the system's own, if it is not. A run may begin at an
    `origin` in another phase, and again with a wider range (`widenings`). A flow `may_miss` by any
    residual once clones with a quadratic left function have shown that they can correct it.
    """

    ending: Ending | None = None
    steps: int = 0
    rate: float = 0.0
    residual: float | None = None
    fallbacks: int = 0
    missed_steps: float = 0.0
    may_miss: bool = False
    doubts: list[str] = field(default_factory=list)
    may_grow: bool = True
    shortcut: str = ""
    widenings: int = 0
    origin: list[list[float]] | None = None

    @property
    def has_arrived(self) -> bool:
        return self.ending is not None and self.ending.has_arrived

    def stored(self) -> dict[str, Any]:
        return asdict(self) | {"ending": self.ending and self.ending.value}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "EvolutionState":
        state = cls(**stored)
        state.ending = state.ending and Ending(state.ending)
        return state
