"""Calling a plugin's functions in the run's dtype and on its device."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.func import vmap
from torch.overrides import TorchFunctionMode

from ..errors import PluginError
from ..kernels.tape import Tape
from ..runtime.memory import keeping_freed_memory
from ..runtime.placing import placed
from ..runtime.sampling import CPU
from .forms import advice, numpy_operands, shaped, shown_time

_IN_PLACE = re.compile(
    r"__setitem__|__i(add|sub|mul|truediv|div|floordiv|mod|pow|and|or)__|.*[^_]_"
)
_VIEWS = ("view_as", "reshape_as", "expand_as")
_BATCHED_NUMBERS = 2**22
# Whether a function's constants are converted, and whether its x is given a gradient.
_HELPS = ((True, False), (False, True), (True, True))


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
    """Undo what a Trainer or a script did to trade digits for speed: the run has its own dtype.

    All numerical work passes through here, so it also holds on to freed memory for that long.
    """
    with ExitStack() as stack:
        stack.enter_context(keeping_freed_memory())
        stack.enter_context(default_dtype(torch.float32))
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        _multiply_exactly(stack)
        yield


def _multiply_exactly(stack: ExitStack) -> None:
    """Torch has two switches for matrix products, and refuses to read the older if they differ."""
    backends: list[Any] = [
        getattr(part, "matmul", None) for part in (torch.backends.cuda, torch.backends.mkldnn)
    ]
    switches = [backend for backend in backends if hasattr(backend, "fp32_precision")]
    inherited = getattr(torch.backends, "fp32_precision", "none")
    for switch in switches:
        if (own := switch.fp32_precision) not in ("none", "ieee"):
            stack.callback(setattr, switch, "fp32_precision", "none" if own == inherited else own)
            switch.fp32_precision = "ieee"
    if (products := torch.get_float32_matmul_precision()) != "highest":
        stack.callback(torch.set_float32_matmul_precision, products)
        torch.set_float32_matmul_precision("highest")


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
    return placed(value, like) if value.ndim else value.to(like.device)


class PluginFunction:
    """A plugin's function of (x, t), whose failures name it. t is always on the CPU."""

    def __init__(self, function: Callable[[Tensor, Tensor], Any], label: str, rank: int) -> None:
        self.function = function
        self.label = label
        self.rank = rank
        self._converting: set[tuple[torch.dtype, torch.device]] = set()
        self._differentiates = False

    def __call__(self, x: Tensor, t: float) -> Tensor:
        try:
            return self._value(x, torch.as_tensor(t, dtype=torch.float64, device=CPU))
        except PluginError:
            raise
        except Exception as error:
            raise self.failure(error, x, t) from error

    def at(self, x: Tensor, time: Tensor) -> Tensor:
        """For a function that is made of this one, and passes its own t on."""
        return self._value(x, time)

    def unaided(self, x: Tensor, time: Tensor) -> Tensor:
        """Under vmap, whose failures are no reason to try the function with other help."""
        return self._value(x, time, retry=False)

    def failure(self, error: Exception, x: Tensor, t: float) -> PluginError:
        return PluginError(
            f"{self.label} failed at t = {shown_time(t)} for x of shape {tuple(x.shape)}: "
            f"{error!r}. {advice(error)}"
        )

    def tape(self, x: Tensor, t: float) -> Tape:
        """Of all that it does with the time, at the points x."""
        self(x, t)
        return Tape(lambda time: self._value(x, time), t)

    def reads_time(self, x: Tensor, times: Sequence[float]) -> bool:
        """False if a trace shows that t is never used, and its values at these times agree."""
        try:
            first, *others = (self(x, t).detach().nan_to_num() for t in times)
            return self.tape(x, times[0]).is_used or not all(map(first.equal, others))
        except Exception:
            return True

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
            return self.unaided(x, time).reshape(len(x), -1) @ mixture

        chunk = max(1, _BATCHED_NUMBERS // (x.numel() * size))
        with warnings.catch_warnings(action="ignore"):
            return vmap(at, chunk_size=chunk)(torch.from_numpy(times)).numpy()

    def _value(self, x: Tensor, time: Tensor, retry: bool = True) -> Tensor:
        if self.rank < 2:
            return shaped(self._evaluate(x, time, retry), x, self.rank, self.label)
        # With as many points as coordinates, a diagonal for each would pass for one matrix.
        dim = x.shape[-1]
        points = x.reshape(-1, dim)
        count = len(points)
        points = torch.cat([points, points[:1]]) if count == dim else points
        values = shaped(self._evaluate(points, time, retry), points, 2, self.label)
        return values[:count].reshape(*x.shape, dim)

    def _evaluate(self, x: Tensor, time: Tensor, retry: bool = True) -> Any:
        """A function that fails is tried with each kind of help, and keeps the one that serves."""
        place = x.dtype, x.device
        own = place in self._converting, self._differentiates
        try:
            return self._helped(x, time, *own)
        except (RuntimeError, TypeError) as error:
            failure = error
        for converts, differentiates in _HELPS if retry else ():
            if (
                (converts, differentiates) != own
                and converts >= own[0]
                and differentiates >= own[1]
            ):
                try:
                    value = self._helped(x, time, converts, differentiates)
                except (RuntimeError, TypeError) as error:
                    # With all help given, what still fails is the function's own fault.
                    failure = error
                    continue
                self._converting |= {place} if converts else set()
                self._differentiates = differentiates
                return value
        raise failure

    def _helped(self, x: Tensor, time: Tensor, converts: bool, differentiates: bool) -> Any:
        with default_dtype(x.dtype):
            if not converts:
                return self._tracked(x, time, differentiates)
            with x.device, _ConvertConstants(x), numpy_operands(x):
                return self._tracked(x, time, differentiates)

    def _tracked(self, x: Tensor, time: Tensor, differentiates: bool) -> Any:
        """A function that calls autograd itself needs a graph, even where the run does not."""
        if not differentiates or (torch.is_grad_enabled() and x.requires_grad):
            return self.function(x, time)
        with torch.enable_grad():
            value = self.function(x.detach().requires_grad_(), time)
        return _detached(value)


def _detached(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_detached(part) for part in value]
    return value.detach() if isinstance(value, Tensor) else value
