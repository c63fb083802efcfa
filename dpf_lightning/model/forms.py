"""The ways in which people write a function's value, each brought to one shape."""

import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import PluginError

# NumPy's functions that torch has under the same name, with the same meaning.
_SHARED_UFUNCS = (
    "add", "subtract", "multiply", "divide", "negative", "matmul", "square", "sqrt", "exp", "log",
    "sin", "cos", "tan", "sinh", "cosh", "tanh", "arctan", "arctan2", "absolute", "sign",
    "maximum", "minimum",
)  # fmt: skip
_UFUNCS = {name: getattr(torch, name) for name in _SHARED_UFUNCS} | {"power": torch.pow}
NOISE_HINT = ". For the σ of dx = f dt + σ dW, write noise=σ: the diffusion is D = σσᵀ/2"


def shaped(value: Any, x: Tensor, rank: int, label: str) -> Tensor:
    """A value as a number (rank 0), a vector or a matrix for each point of x.

    One without the batch axes does not depend on x. For a matrix, x must not be square.
    """
    value, batch, dim = as_tensor(value, x, label), x.shape[:-1], x.shape[-1]
    shape, tail = (*batch, *[dim] * rank), (dim,) * rank
    if value.shape in (shape, tail, ()) and (value.ndim or rank < 2):
        return value.expand(shape)
    if rank == 2 and value.shape in ((), batch, (*batch, 1)):
        value = value.reshape(-1, 1) if value.ndim else value
        return value.expand(x.shape).diag_embed()
    if rank == 2 and value.shape in (x.shape, (dim,)):
        return value.expand(x.shape).diag_embed()
    if dim == 1 and value.shape in (batch, x.shape):
        return value.reshape(shape)
    raise PluginError(
        f"{label}: expected shape (...{f', {dim}' * rank}), that is {shape} for x of shape "
        f"{tuple(x.shape)}, got {tuple(value.shape)}. {_cure(value, x, rank)}"
        + NOISE_HINT
        * (rank == 2 and value.ndim > x.ndim)
    )


def as_tensor(value: Any, x: Tensor, label: str) -> Tensor:
    """A list holds components, each of which may or may not depend on x."""
    if isinstance(value, list | tuple) and value:
        parts = [as_tensor(part, x, label) for part in value]
        try:
            stacked = torch.broadcast_tensors(*parts)
        except RuntimeError:
            raise PluginError(
                f"{label}: the components have the shapes {[tuple(p.shape) for p in parts]}. "
                "Give each the shape (...), as in [x[..., 1], -x[..., 0]]"
            ) from None
        return torch.stack(stacked, -2 if isinstance(value[0], list | tuple) else -1)
    if isinstance(value, numbers.Number | np.ndarray | np.bool_):
        value = torch.tensor(np.asarray(value), device=x.device)
    if not isinstance(value, Tensor) or value.is_complex():
        kind = "complex numbers" if isinstance(value, Tensor) else None
        raise PluginError(
            f"{label}: expected real numbers, got {kind or type(value).__name__}. "
            "Return a tensor, as in: return -x"
        )
    return value.to(x)


def _cure(value: Tensor, x: Tensor, rank: int) -> str:
    if value.shape == x.shape[::-1] and rank == 1:
        return "Stack components along the last axis: torch.stack([f0, f1], -1)"
    if rank == 0 and value.shape[:-1] == x.shape[:-1]:
        return "Sum over the coordinates, as in (x**2).sum(-1), or pick one, as in x[..., 0]"
    if rank == 1 and value.shape == x.shape[:-1]:
        return "Return one component for each coordinate, as in [x[..., 1], -x[..., 0]]"
    return "x holds many points: write x[..., 0] for a coordinate, not x[0]"


@contextmanager
def numpy_operands(like: Tensor) -> Iterator[None]:
    """Lets arrays meet tensors, as in x @ A or spline(t) * x, without leaving torch.

    Torch hands such an operation to NumPy before any mode sees it, so NumPy must hand it back.
    """

    def handed_back(_: Tensor, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        is_own = method == "__call__" and not options and ufunc.__name__ in _UFUNCS
        if is_own:
            tensors = [a if isinstance(a, Tensor) else like.new_tensor(a) for a in inputs]
            return _UFUNCS[ufunc.__name__](*tensors)
        arrays = [np.asarray(a) if isinstance(a, Tensor) else a for a in inputs]
        return getattr(ufunc, method)(*arrays, **options)

    is_outermost = not hasattr(Tensor, "__array_ufunc__")
    if is_outermost:
        Tensor.__array_ufunc__ = handed_back  # type: ignore[attr-defined]
    try:
        yield
    finally:
        if is_outermost:
            del Tensor.__array_ufunc__  # type: ignore[attr-defined]


def advice(error: Exception) -> str:
    """What to write instead, for an error that a plugin's function raised."""
    text = str(error).lower()
    if "cdist" in text:
        return (
            "torch.cdist has no second derivative. Write d = p[..., :, None, :] - "
            "p[..., None, :, :], and use (d**2).sum(-1)"
        )
    if "derivative for" in text and "not implemented" in text:
        return "Torch lacks that derivative: write the formula with elementary functions"
    if "numpy" in text:
        return (
            "Torch cannot differentiate NumPy. Use torch on x, as in torch.sin(x), and "
            "torch.as_tensor(A) for an array"
        )
    if "scalar outputs" in text or "return a scalar" in text:
        return "For a force from an energy U(x) of each point, write Potential(U).force"
    if "boolean value" in text:
        return "x holds many points: in place of `if`, write torch.where(x > 0, a, b)"
    if "scalar" in text:
        return (
            "x holds many points: write torch.sin(x), not math.sin(x), and a list "
            "[x[..., 1], -x[..., 0]], not torch.tensor([...])"
        )
    if isinstance(error, TypeError) and "argument" in text and "missing" in text:
        return "Expected a function of x and t, as in lambda x, t: -x"
    return "Expected torch code for x of shape (..., dim), indexed as x[..., i]"


def shown_time(t: float) -> str:
    """Times are nudged off a break, which a message must not show."""
    return f"{0.0 if abs(t) < 1e-200 else t:g}"
