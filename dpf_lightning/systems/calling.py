"""Calling a plugin's functions in the run's dtype and on its device."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.func import vmap
from torch.overrides import TorchFunctionMode

from ..errors import PluginError
from ..sampling import CPU

_IN_PLACE = re.compile(
    r"__setitem__|__i(add|sub|mul|truediv|div|floordiv|mod|pow|and|or)__|.*[^_]_"
)
_VIEWS = ("view_as", "reshape_as", "expand_as")
_BATCHED_NUMBERS = 2**22


@contextmanager
def default_dtype(dtype: torch.dtype) -> Iterator[None]:
    previous = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(previous)


def as_constant(value: Any, name: str) -> Tensor:
    """A number, list, array or tensor as a finite float64 tensor on the CPU."""
    try:
        tensor = torch.as_tensor(value, dtype=torch.float64, device=CPU).detach()
    except (TypeError, ValueError, RuntimeError) as error:
        raise PluginError(f"{name}: expected numbers, got {type(value).__name__}") from error
    if not tensor.isfinite().all():
        raise PluginError(f"{name}: expected finite numbers, found NaN or infinity")
    return tensor


@contextmanager
def full_precision() -> Iterator[None]:
    """Undo what a Trainer or a script did to trade digits for speed: the run has its own dtype."""
    products = torch.get_float32_matmul_precision()
    with ExitStack() as stack:
        stack.enter_context(default_dtype(torch.float32))
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        if products != "highest":
            torch.set_float32_matmul_precision("highest")
            stack.callback(torch.set_float32_matmul_precision, products)
        yield


def generic_weights(count: int, like: Tensor) -> Tensor:
    """Fixed weights under which unlike rows have unlike sums."""
    return 1 + torch.arange(count, dtype=like.dtype, device=like.device).square().sin() / 2


def _tensors(value: Any) -> list[Tensor]:
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in _tensors(item)]
    return [value] if isinstance(value, Tensor) else []


class _ConvertConstants(TorchFunctionMode):
    """Where tensors meet, moves them to the dtype and device of the function's input.

    A tensor that is written to or viewed is never replaced by a copy, which would lose the writing.
    """

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.like = like

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if len(_tensors([args, list(kwargs.values())])) < 2 or name in _VIEWS:
            return func(*args, **kwargs)
        like = self.like
        if isinstance(kwargs.get("out"), Tensor):
            like = kwargs["out"]
        elif _IN_PLACE.fullmatch(name) and isinstance(args[0], Tensor):
            like = args[0]
        return func(
            *_converted(args, like), **{key: _converted(item, like) for key, item in kwargs.items()}
        )


def _converted(value: Any, like: Tensor) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_converted(item, like) for item in value)
    if not isinstance(value, Tensor):
        return value
    # t keeps its precision, so that `if t < break` decides alike in every dtype.
    converts = value.ndim > 0 and value.is_floating_point() and like.is_floating_point()
    return value.to(like) if converts else value.to(like.device)


class _WatchedTime(Tensor):
    """A time that raises as soon as anything uses it."""

    @classmethod
    def __torch_function__(cls, *_: Any, **__: Any) -> Any:
        raise _TimeWasRead


class _TimeWasRead(BaseException):
    """Not an Exception, so that a plugin's own `except` lets it through."""


class PluginFunction:
    """A plugin's function of (x, t), whose failures name it."""

    def __init__(self, function: Callable[..., Any], label: str, rank: int) -> None:
        if not callable(function):
            raise PluginError(f"{label}: expected a function, got {type(function).__name__}")
        self.function = function
        self.label = label
        self.rank = rank
        self._converting: set[tuple[torch.dtype, torch.device]] = set()

    def __call__(self, x: Tensor, t: float) -> Tensor:
        time = torch.tensor(t, dtype=torch.float64, device=x.device)
        try:
            return self._shaped(self._evaluate(x, time), x)
        except PluginError:
            raise
        except Exception as error:
            raise PluginError(self._explain(error, x, t)) from error

    def reads_time(self, x: Tensor) -> bool:
        """False proves that the value at x is the same at all times."""
        try:
            self._evaluate(x, x.new_zeros(()).as_subclass(_WatchedTime))
        except (_TimeWasRead, Exception):
            return True
        return False

    def takes_many_times(self, x: Tensor, times: np.ndarray) -> bool:
        """Whether vmap can follow the function in t. A Python `if` on t prevents it."""
        try:
            return bool(
                np.allclose(self.over_time(x, times, True), self.over_time(x, times, False))
            )
        except Exception:
            return False

    @torch.no_grad()
    def over_time(self, x: Tensor, times: np.ndarray, batched: bool) -> np.ndarray:
        """One fixed combination of the value's entries, of shape (times, points)."""
        size = x.shape[1] ** self.rank
        mixture = generic_weights(size, x)
        if not batched:
            values = (self(x, t).reshape(len(x), -1) @ mixture for t in times.tolist())
            return torch.stack(list(values)).numpy()

        def at(time: Tensor) -> Tensor:
            value = self._shaped(self._evaluate(x, time, retry=False), x)
            return value.reshape(len(x), -1) @ mixture

        chunk = max(1, _BATCHED_NUMBERS // (x.numel() * size))
        with warnings.catch_warnings(action="ignore"):
            return vmap(at, chunk_size=chunk)(torch.from_numpy(times)).numpy()

    def _evaluate(self, x: Tensor, time: Tensor, retry: bool = True) -> Any:
        place = x.dtype, x.device
        with default_dtype(x.dtype):
            if place not in self._converting:
                try:
                    return self.function(x, time)
                except RuntimeError:
                    if not retry:
                        raise
                    self._converting.add(place)
            with x.device, _ConvertConstants(x):
                return self.function(x, time)

    def _shaped(self, value: Any, x: Tensor) -> Tensor:
        tail = (x.shape[-1],) * self.rank
        expected = f"(...{''.join(f', {size}' for size in tail)})"
        if self.rank == 0 and isinstance(value, int | float):
            value = x.new_tensor(value)
        if not isinstance(value, Tensor) or value.is_complex():
            raise PluginError(
                f"{self.label}: expected a real torch tensor of shape {expected}, got "
                f"{getattr(value, 'dtype', '')} {type(value).__name__}. Use torch, not NumPy"
            )
        shape = (*x.shape[:-1], *tail)
        # A value without the batch axes does not depend on x, unless it was summed over them.
        if value.shape not in (shape, tail):
            raise PluginError(
                f"{self.label}: expected shape {expected}, that is {shape} for x of shape "
                f"{tuple(x.shape)}, got {tuple(value.shape)}"
            )
        return value.to(x).expand(shape)

    def _explain(self, error: Exception, x: Tensor, t: float) -> str:
        message = f"{self.label} failed at t = {t:g} for x of shape {tuple(x.shape)}: {error!r}"
        if "numpy" in str(error).lower():
            return f"{message}. Torch cannot differentiate NumPy: use torch functions and tensors"
        return f"{message}. Expected torch code for x of shape (..., dim), indexed as x[..., i]"
