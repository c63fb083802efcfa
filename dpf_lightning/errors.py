"""The errors that the package raises on purpose."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A setting, file or plugin cannot be used. The message names the cause."""


class PluginError(InputError):
    """A plugin declares something that the solvers cannot use."""


class NumericalError(ArithmeticError):
    """A computation left the range in which its result means anything."""


class Interrupted(BaseException):
    """A signal stopped a run, after its checkpoint was written."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.signal_number = signal_number


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence offering the closest known name, or all of them."""
    names = sorted(known)
    close = difflib.get_close_matches(name.lower(), names, n=1, cutoff=0.6)
    if close:
        return f"Did you mean '{close[0]}'?"
    return f"Known: {', '.join(names)}." if names else "There are none."
