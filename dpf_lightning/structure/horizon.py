"""How far a run goes in time: to a given end, to a steady state, or to a repeating cycle."""

import math
from dataclasses import dataclass
from functools import cached_property

from ..inputs.settings import Settings
from ..model.scans.protocol import Piece, Protocol
from .found import Structure

_FOR_EVER = 1e12


@dataclass(frozen=True)
class Horizon:
    """A steady run looks for the SCGF, and its `t_end` is at most a limit.

    Attributes:
        end: The time at which ln Z is asked for, or None.
        cycle: For a steady run, the period of a protocol that repeats.
    """

    protocol: Protocol
    is_steady: bool
    t_end: float | None
    constant_from: float
    cycle: float | None

    @classmethod
    def of(cls, settings: Settings, protocol: Protocol, structure: Structure) -> "Horizon":
        found = structure.constant_from, structure.cycle
        return cls(protocol, settings.steady, settings.t_end, *found)

    @property
    def end(self) -> float | None:
        return None if self.is_steady else self.t_end

    def is_constant_after(self, t: float) -> bool:
        return t >= self.constant_from

    def is_relaxing(self, t: float) -> bool:
        """Whether all that is left at time t is to reach a steady state, by whatever way."""
        return self.is_steady and self.is_constant_after(t)

    def is_reached(self, t: float) -> bool:
        return self.t_end is not None and t >= self.t_end

    @property
    def never_repeats(self) -> bool:
        return self.is_steady and math.isinf(self.constant_from) and self.cycle is None

    def pieces(self, t: float) -> list[Piece]:
        """The protocol's smooth pieces, from 0 to t or beyond."""
        return self.protocol.pieces(*self._reach(t))

    def cuts(self, t: float) -> tuple[float, ...]:
        """The times before t at which one piece ends and the next begins."""
        return tuple(piece.start for piece in self.pieces(t)[1:] if piece.start < t)

    def resolution(self, t: float) -> float:
        """The shortest feature in time that a run up to t is sure to have seen, or zero."""
        return self.protocol.resolution(*self._reach(t))

    def unseen(self, t: float) -> list[str]:
        """What the scans of a run up to t could not see, as notes."""
        notes, protocol = [], self.protocol
        if cause := protocol.blindness(*self._reach(t)):
            notes.append(
                f"the protocol could only be sampled ({cause}), so a pulse shorter than "
                f"{self.resolution(t):.1g} may have been missed. Declare breaks around any"
            )
        is_open = self.is_steady and protocol.functions and not self.cycle
        if is_open and (seen := protocol.outlook(self.t_end).seen) < _FOR_EVER:
            notes.append(
                f"the protocol is not defined far beyond t = {seen:.1g}, and was not seen there"
            )
        return notes

    @cached_property
    def stationary_from(self) -> float:
        """The time from which a steady run's late average means something. It may be infinite."""
        return self.protocol.stationary_from(self.t_end) if self.never_repeats else 0.0

    def _reach(self, t: float) -> tuple[float, float | None]:
        if self.end is None:
            return t, self.constant_from
        # The optimizer alone may be stepped on beyond the horizon.
        return (t, math.inf) if t > self.end else (self.end, None)
