"""Which argument of a plugin's function is the state, and which the time.

Names decide where they can. Otherwise each reading is tried, and the choice is remarked on unless
it was the only one that runs or makes no difference.
"""

import inspect
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import PluginError
from ..runtime.sampling import CPU
from .calling import PluginFunction, generic_weights
from .scripted import ScriptedCopies

_TIME_NAMES = ("t", "time", "_t", "t_")
# As often a length, a speed or a relaxation time.
_AMBIGUOUS_NAMES = ("s", "tau", "τ", "_")
_STATE_NAMES = ("x", "y", "z", "q", "r", "xs", "_x", "state", "pos", "position", "positions")
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


@dataclass(frozen=True)
class Reading:
    """A function as f(x, t). `doubt` says how it is read, if that may not be what was meant.

    One that `needs_x` gives way to the other reading, if only that one depends on x.
    """

    call: Callable[[Tensor, Tensor], Any]
    doubt: str | None = None
    needs_x: bool = False


def read_function(declared: Any, label: str, rank: int, dim: int, t: float) -> Reading:
    """From a constant, or a function of x, of t, or of both. It is not called after time t."""
    if isinstance(declared, numbers.Real | list | tuple | np.ndarray | Tensor):
        return Reading(lambda x, t: declared)
    if not callable(declared):
        raise PluginError(
            f"{label}: expected a function such as lambda x, t: -x, got {type(declared).__name__}"
        )
    options = _options(declared)
    if len(options) > 1:
        options = [_by_evidence(options, rank, dim, t)]
    return Reading(options[0].call, options[0].doubt and f"{label}: {options[0].doubt}")


def _options(declared: Callable[..., Any]) -> list[Reading]:
    """The readings that the signature leaves open, the likeliest first."""
    written = declared.forward if isinstance(declared, torch.nn.Module) else declared
    declared = ScriptedCopies(declared) if isinstance(declared, torch.nn.Module) else declared
    try:
        signature = inspect.signature(written)
    except (TypeError, ValueError):
        return [Reading(declared), Reading(lambda x, t: declared(x))]
    parameters = list(signature.parameters.values())
    named = [one for one in parameters if one.kind in _POSITIONAL]
    if len(named) < 2 and any(one.kind is one.VAR_POSITIONAL for one in parameters):
        return [Reading(declared), Reading(lambda x, t: declared(x))]
    if len(named) > 1 and _is_an_input(named[0], named[1]):
        return _orders(declared, named[0].name, named[1].name)
    later = [one.name for one in parameters[1:] if one.name in _TIME_NAMES]
    if later:
        return [Reading(lambda x, t: declared(x, **{later[0]: t}))]
    if named and named[0].name in _TIME_NAMES:
        doubt = f"its argument {named[0].name} is given {{}}. To settle this, write lambda x, t"
        return [
            Reading(lambda x, t: declared(t), doubt.format("the time")),
            Reading(lambda x, t: declared(x), doubt.format("the state")),
        ]
    if len(named) > 1 and _could_hold_the_time(named[1].default):
        return _time_or_constant(declared, named[1])
    return [Reading(lambda x, t: declared(x))]


def _is_an_input(first: inspect.Parameter, second: inspect.Parameter) -> bool:
    is_state = first.name in _TIME_NAMES and second.name in _STATE_NAMES
    return second.default is second.empty or second.name in _TIME_NAMES or is_state


def _could_hold_the_time(default: Any) -> bool:
    if isinstance(default, Tensor):
        return default.ndim == 0
    return default is None or (isinstance(default, numbers.Real) and not isinstance(default, bool))


def _orders(declared: Callable[..., Any], first: str, second: str) -> list[Reading]:
    def reading(call: Callable[..., Any], state: str, time: str) -> Reading:
        is_plain = time in _TIME_NAMES and state not in ("s", "tau", "τ")
        is_plain |= time in _AMBIGUOUS_NAMES and state in _STATE_NAMES
        doubt = f"{state} is given the state and {time} the time. To settle this, name them x and t"
        return Reading(call) if is_plain else Reading(call, doubt, state not in _STATE_NAMES)

    if second in _TIME_NAMES:
        return [Reading(declared)]
    usual = reading(declared, first, second)
    turned = reading(lambda x, t: declared(t, x), second, first)
    if first in _STATE_NAMES:
        # The rival shows whether the second argument is used at all.
        return [usual, Reading(lambda x, t: declared(x, t / 2))] if usual.doubt else [usual]
    if first in _TIME_NAMES and second in _STATE_NAMES:
        return [turned]
    return [turned, usual] if first in _TIME_NAMES or second in _STATE_NAMES else [usual, turned]


def _time_or_constant(declared: Callable[..., Any], second: inspect.Parameter) -> list[Reading]:
    """In `lambda x, k=2.0`, k is probably a constant. A time would default to zero, or to None."""
    name, default = second.name, second.default
    as_time = Reading(
        declared,
        f"its second argument, {name}, is given the time. If it is a constant, put t before it. "
        "If not, name it t",
    )
    as_constant = Reading(
        lambda x, t: declared(x),
        f"its second argument, {name}, keeps its default {default}, and is not given the time. "
        "If it is the time, name it t. If not, put t before it",
    )
    return [as_time, as_constant] if default is None or default == 0 else [as_constant, as_time]


def _by_evidence(options: list[Reading], rank: int, dim: int, t: float) -> Reading:
    """The first of two readings, unless only the second runs, or only the second depends on x."""
    count = 5 if dim == 3 else 3
    x = generic_weights(count * dim, torch.zeros((), dtype=torch.float64, device=CPU)) - 0.4
    first, second = (_values(one, rank, x.view(count, dim), t) for one in options)
    if first is None or second is None:
        return Reading(options[first is None and second is not None].call)
    if torch.equal(first, second):
        return Reading(options[0].call)
    return options[options[0].needs_x and _ignores_x(first) and not _ignores_x(second)]


def _values(reading: Reading, rank: int, x: Tensor, t: float) -> Tensor | None:
    """Of shape (points, times, ...), or None if the reading fails."""
    function = PluginFunction(reading.call, "", rank)
    try:
        values = [function(x.clone(), share * t).detach() for share in (0.382, 0.941)]
    except PluginError:
        return None
    return torch.stack(values, 1).nan_to_num()


def _ignores_x(values: Tensor) -> bool:
    return bool((values == values[:1]).all())
