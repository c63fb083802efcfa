"""Calling a plugin's functions in the run's dtype and on its device."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..errors import PluginError
from ..sampling import CPU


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


class _ConvertConstants(TorchFunctionMode):
    """Moves the tensors that a function closes over to the dtype and device of its input."""

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.like = like

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        keywords = {key: self._convert(value) for key, value in (kwargs or {}).items()}
        return func(*self._convert(args), **keywords)

    def _convert(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(self._convert(item) for item in value)
        if not isinstance(value, Tensor):
            return value
        # t keeps its precision, so that `if t < break` decides alike in every dtype.
        keeps_dtype = value.ndim == 0 or not value.is_floating_point()
        return value.to(self.like.device) if keeps_dtype else value.to(self.like)


class PluginFunction:
    """A plugin's function of (x, t), whose failures name it."""

    def __init__(self, function: Callable[..., Any], label: str, rank: int) -> None:
        if not callable(function):
            raise PluginError(f"{label}: expected a function, got {type(function).__name__}")
        self.function = function
        self.label = label
        self.rank = rank
        self._needs_conversion = False

    def __call__(self, x: Tensor, t: float) -> Tensor:
        time = torch.tensor(t, dtype=torch.float64, device=x.device)
        try:
            with default_dtype(x.dtype):
                value = self._evaluate(x, time)
        except Exception as error:
            raise PluginError(self._explain(error, x, t)) from error
        return self._shaped(value, x)

    def _evaluate(self, x: Tensor, time: Tensor) -> Any:
        if not self._needs_conversion:
            try:
                return self.function(x, time)
            except RuntimeError:
                self._needs_conversion = True
        with _ConvertConstants(x):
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
