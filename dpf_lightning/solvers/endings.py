"""Why an attempt ended."""

from enum import StrEnum, auto


class Ending(StrEnum):
    """Why an attempt ended.

    Checkpoints and result.json hold the values.
    """

    # A flow that arrived.
    HORIZON = auto()
    STATIONARY = auto()
    PERIODIC = auto()
    AVERAGED = auto()
    # A flow that did not. One that is lost leaves the answer to plain cloning.
    UNSETTLED = auto()
    LOST = auto()
    OUT_OF_RANGE = auto()
    BUDGET_SPENT = auto()
    # Nothing mends these.
    DIVERGES = auto()
    OUT_OF_STEPS = auto()
    FAILED = auto()
    # Of checks, trials and measurements.
    CLEAR = auto()
    FOUND = auto()
    NOT_NEEDED = auto()
    WON = auto()
    DECLINED = auto()
    DONE = auto()
    # The plan goes back to its first row.
    AGAIN = auto()

    @property
    def has_arrived(self) -> bool:
        """Whether the flow's last density is the one that was asked for."""
        return self in (Ending.HORIZON, Ending.STATIONARY, Ending.PERIODIC, Ending.AVERAGED)

    @property
    def is_fatal(self) -> bool:
        return self in (Ending.DIVERGES, Ending.OUT_OF_STEPS, Ending.FAILED)
