"""What a function does with one number, such as the time, recorded so that it can be replayed."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.func import vmap
from torch.utils._pytree import tree_leaves, tree_map_only

from .watching import READ, Watch, address

_COMPARISONS = {
    "lt", "le", "gt", "ge", "eq", "ne", "maximum", "minimum", "clamp", "clamp_min", "clamp_max",
}  # fmt: skip
_STAIRS = {"floor", "ceil", "trunc", "frac", "round"}
_QUOTIENTS = {"remainder", "fmod", "floor_divide", "div"}
_SEARCHES = {"bucketize": (0, 1), "searchsorted": (1, 0)}
_MOST_LEVELS = 1024


class Replay(NamedTuple):
    """A tape at many times.

    Attributes:
        holds: Whether each time takes the tape's branches.
        levels: (times, levels). One comes to zero wherever a comparison turns, or a bump peaks.
        searches: For each search in a sorted table, the keys at all times, and that table.
    """

    holds: np.ndarray
    levels: np.ndarray
    searches: list[tuple[np.ndarray, np.ndarray]]


class Tape(Watch):
    """The operations of function(t) that depend on t, with all else as constants.

    A Python `if` is a *branch*. The tape holds for those t at which every branch goes the same way.
    """

    def __init__(self, function: Callable[[Tensor], Any], t: float) -> None:
        super().__init__()
        self._time = time = torch.tensor(t, dtype=torch.float64, device="cpu")
        self._storages, self._calls = {address(time)}, list[tuple[Any, Any, dict[str, Any], Any]]()
        self._branches: list[tuple[Tensor, bool]] = []
        result = self.watching(function, time)
        self.is_used = bool(
            self.fault or self.uses or any(map(self.is_traced, tree_leaves(result)))
        )

    def is_traced(self, value: object) -> bool:
        return isinstance(value, Tensor) and address(value) in self._storages

    def follow(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if not any(map(self.is_traced, tree_leaves((args, kwargs)))):
            return func(*args, **kwargs)
        # A constant may be overwritten, now or later.
        kept = tree_map_only(Tensor, lambda one: one if self.is_traced(one) else one.clone(), args)
        result = func(*args, **kwargs)
        if isinstance(result, bool) and args[0].dtype == torch.bool:
            self._branches.append((args[0], result))
        elif all(isinstance(part, Tensor) for part in tree_leaves(result)):
            self._storages |= set(map(address, tree_leaves(result))) - {0}
            self._calls.append((func, kept, kwargs, result))
        else:
            self.fault = self.fault or READ
        return result

    def replay(self, times: np.ndarray) -> Replay:
        """Raises if torch cannot take all of the times at once."""
        with warnings.catch_warnings(action="ignore"), torch.no_grad():
            holds, levels, keys = vmap(self._at)(torch.from_numpy(times))
        tables = (args[_SEARCHES[name][1]] for name, args in self._named if name in _SEARCHES)
        pairs = zip(keys, tables, strict=True)
        searches = [(key.numpy(), table.flatten().numpy()) for key, table in pairs]
        return Replay(holds.numpy(), levels.numpy(), searches)

    @property
    def _named(self) -> list[tuple[str, Any]]:
        return [(func.overloadpacket.__name__, args) for func, args, _, _ in self._calls]

    def _at(self, time: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        values, switches, others, keys = {id(self._time): time}, [], [], []

        def replayed(one: Tensor) -> Tensor:
            return values.get(id(one), one)

        for func, recorded, kwargs, result in self._calls:
            args, name = tree_map_only(Tensor, replayed, recorded), func.overloadpacket.__name__
            if func._schema.is_mutable and id(recorded[0]) not in values:
                # A constant that is written to now takes another value at each time.
                args = (args[0] + time.new_zeros((), dtype=args[0].dtype), *args[1:])
            parts = tree_leaves(func(*args, **tree_map_only(Tensor, replayed, kwargs)))
            values |= dict(zip(map(id, tree_leaves(result)), parts, strict=True))
            switches += _switches(name.rstrip("_"), args, kwargs, parts[0])
            keys += [args[_SEARCHES[name][0]].flatten()[0]] if name in _SEARCHES else []
            others += [] if func.is_view else [one for one in parts if one.is_floating_point()]
        if sum(one.numel() for one in switches) > _MOST_LEVELS:
            self.fault = self.fault or "it makes too many comparisons"
        levels = [*sorted(switches, key=Tensor.numel), *sorted(others, key=Tensor.numel), time]
        holds = torch.ones_like(time, dtype=torch.bool)
        for truth, taken in self._branches:
            holds = holds & (replayed(truth).reshape(()) == taken)
        return holds, torch.cat([one.flatten().double() for one in levels])[:_MOST_LEVELS], keys


def _switches(name: str, args: Any, kwargs: dict[str, Any], result: Tensor) -> list[Tensor]:
    """Functions that vanish where an operation jumps or kinks."""
    if name in _COMPARISONS:
        return [args[0].double() - 1.0 * other for other in args[1:] if other is not None]
    if name in _QUOTIENTS and (name != "div" or kwargs.get("rounding_mode")):
        return [(torch.pi * args[0] / args[1]).sin()]
    is_cut = name == "_to_copy" and args[0].is_floating_point() and not result.is_floating_point()
    if name in _STAIRS or is_cut:
        return [(torch.pi * (args[0] + 0.5 * (name == "round"))).sin()]
    return []
