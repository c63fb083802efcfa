"""The errors that the package raises on purpose."""

import difflib
from collections.abc import Iterable, Sequence

_RUNAWAY = 1e10


class InputError(ValueError):
    """A setting, file or plugin cannot be used. The message names the cause."""


class PluginError(InputError):
    """A plugin declares something that the solvers cannot use."""


class NumericalError(ArithmeticError):
    """A computation left the range in which its result means anything."""


class NotFinite(NumericalError):
    """It met NaN or infinity."""


class OutOfSteps(NumericalError):
    """It has taken all the steps that the settings allow."""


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


def shown_place(x: Sequence[float]) -> str:
    return f"x = ({', '.join([f'{value:.3g}' for value in x[:6]] + ['…'] * (len(x) > 6))})"


def has_run_away(x: Sequence[float]) -> bool:
    return not all(abs(value) < _RUNAWAY for value in x)


def not_finite_near(x: Sequence[float]) -> str:
    if has_run_away(x):
        return "some paths ran off to infinity"
    return (
        f"the drift or the observable is not finite near {shown_place(x)}. If paths must not go "
        "there, declare a wall"
    )
