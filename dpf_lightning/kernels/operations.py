"""What each of torch's operations means for single numbers, by its name in ATen."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .program import PRODUCT, SUM

# Those that the C library has for whole vectors; and those that are instructions of the processor.
LIBRARY = ("exp", "expm1", "log", "log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin",
           "acos", "atan", "asinh", "erf", "erfc")  # fmt: skip
BINARY_LIBRARY = ("pow", "atan2", "hypot")
BUILT_IN = ("sqrt", "fabs", "floor", "ceil", "trunc", "rint", "fma")

# As in torch, these pass on what is not a number.
LARGER, SMALLER = ("({0} " + sign + " {1}) | ({0} != {0}) ? {0} : {1}" for sign in "><")
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}

# In C, for the operation's arguments in their order. Truth values are ones and zeros.
FORMULAS = {
    **{name: name + "({0})" for name in (*LIBRARY, "sqrt", "floor", "ceil", "trunc")},
    **{name: name + "({0}, {1})" for name in BINARY_LIBRARY},
    **{name: "{0} " + sign + " {1} ? 1 : 0" for name, sign in _COMPARISONS.items()},
    # Where it underflows, the library leaves its vectors.
    "exp": "exp({0} < UNDERFLOW ? UNDERFLOW : {0}) * ({0} < UNDERFLOW ? 0 : 1)",
    "add": "{0} + {2} * {1}",
    "sub": "{0} - {2} * {1}",
    "rsub": "{1} - {2} * {0}",
    "mul": PRODUCT,
    "div": "{0} / {1}",
    "neg": "-{0}",
    "abs": "fabs({0})",
    "round": "rint({0})",
    "reciprocal": "1 / {0}",
    "rsqrt": "1 / sqrt({0})",
    # Exact, but on the wrong side of zero if the quotient was rounded up to a whole number.
    "remainder": "WITH_SIGN_OF({1}, fma(-floor({0} / {1}), {1}, {0}), fabs({1}))",
    "fmod": "WITH_SIGN_OF({0}, fma(-trunc({0} / {1}), {1}, {0}), fabs({1}))",
    "addcmul": "{0} + {3} * {1} * {2}",
    "addcdiv": "{0} + {3} * {1} / {2}",
    "lerp": "{0} + {2} * ({1} - {0})",
    "sign": "{0} > 0 ? 1 : {0} < 0 ? -1 : 0",
    "sgn": "{0} > 0 ? 1 : {0} < 0 ? -1 : 0",
    "relu": "{0} < 0 ? 0 : {0}",
    "maximum": LARGER,
    "minimum": SMALLER,
    "clamp_min": "{1} > {0} ? {1} : {0}",
    "clamp_max": "{1} < {0} ? {1} : {0}",
    "where": "{0} != 0 ? {1} : {2}",
    "masked_fill": "{1} != 0 ? {2} : {0}",
    "isnan": "{0} != {0} ? 1 : 0",
    "logical_not": "{0} != 0 ? 0 : 1",
    "logical_and": "({0} != 0) & ({1} != 0) ? 1 : 0",
    "logical_or": "({0} != 0) | ({1} != 0) ? 1 : 0",
    "tanh_backward": "{0} * (1 - {1} * {1})",
    "sigmoid_backward": "{0} * (1 - {1}) * {1}",
    "threshold_backward": "{1} <= {2} ? 0 : {0}",
}
FOLDS = {"sum": SUM, "prod": PRODUCT, "amax": LARGER, "amin": SMALLER}

# These only rearrange numbers and zeros, and so can be done to the ids instead.
MOVES = {
    "cat", "stack", "clone", "copy", "repeat", "roll", "flip", "constant_pad_nd", "index", "gather",
    "index_select", "index_put", "index_copy", "index_fill", "scatter", "tril", "triu",
    "diag_embed", "slice_backward", "select_backward", "diagonal_backward",
    "replication_pad1d", "reflection_pad1d",
}  # fmt: skip


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, Tensor) or abs(exponent) > 16 or 2 * exponent % 1:
        return NotImplemented
    whole, half = divmod(int(abs(2 * exponent)), 2)
    result = base.sqrt() if half else base if whole else torch.ones_like(base)
    for _ in range(whole + half - 1):
        result = result * base
    return result.reciprocal() if exponent < 0 else result.clone()


def _divided(a: Tensor, b: Any, rounding_mode: str | None = None) -> Any:
    if rounding_mode != "floor":
        return (
            NotImplemented if rounding_mode is None else (a / b).trunc().to(torch.result_type(a, b))
        )
    return ((a - a % b) / b).round().to(torch.result_type(a, b))


def _clamped(x: Tensor, low: Any, high: Any) -> Tensor:
    x = x if low is None else x.clamp_min(low)
    return x if high is None else x.clamp_max(high)


def _finite(x: Tensor, nan: float | None, above: float | None, below: float | None) -> Tensor:
    limits = torch.finfo(x.dtype)
    x = x.masked_fill(x > limits.max, limits.max if above is None else above)
    x = x.masked_fill(x < limits.min, limits.min if below is None else below)
    return x.masked_fill(x != x, nan or 0.0)


def _product(a: Tensor, b: Tensor) -> Tensor:
    return (a[..., None, :] * b.mT[..., None, :, :]).sum(-1)


def _softmax(x: Tensor, dim: int, *_: object) -> Tensor:
    shares = (x - x.amax(dim, True)).exp()
    return shares * shares.sum(dim, True).reciprocal()


def _log_sum(x: Tensor, dim: list[int], keepdim: bool) -> Tensor:
    top = x.amax(dim, True).nan_to_num(0.0, 0.0, 0.0)
    return ((x - top).exp().sum(dim, True).log() + top).sum(dim, keepdim)


def _mean(x: Tensor, dim: list[int] | None = None, keepdim: Any = False, *_: object) -> Tensor:
    total = x.sum(dim, bool(keepdim))
    return total * (total.numel() / x.numel())


def _running_sum(x: Tensor, dim: int, *_: object) -> Tensor:
    return (x.movedim(dim, -1) @ x.new_ones([x.shape[dim]] * 2).triu()).movedim(-1, dim)


def _norm(x: Tensor, order: float, dim: list[int] | None, keepdim: bool, *_: object) -> Any:
    return (x * x).sum(dim, keepdim).sqrt() if order == 2 else NotImplemented


def _softplus(x: Tensor, beta: float, threshold: float) -> Tensor:
    return x.where(beta * x > threshold, (beta * x).clamp_max(threshold).exp().log1p() / beta)


def _cross(a: Tensor, b: Tensor, dim: int) -> Tensor:
    return a.roll(-1, dim) * b.roll(1, dim) - a.roll(1, dim) * b.roll(-1, dim)


def _on_truths(operation: Callable[..., Tensor]) -> Callable[..., Any]:
    return lambda *parts: operation(*parts) if parts[0].dtype == torch.bool else NotImplemented


# In terms of other operations, with all arguments in their order. Some decline certain arguments.
REWRITES: dict[str, Callable[..., Any]] = {
    "pow": _power,
    "div": _divided,
    "floor_divide": lambda a, b: _divided(a, b, "floor"),
    "clamp": _clamped,
    "nan_to_num": _finite,
    "mm": _product,
    "bmm": _product,
    "mv": lambda a, b: (a * b).sum(-1),
    "dot": lambda a, b: (a * b).sum(),
    "addmm": lambda c, a, b, beta, alpha: beta * c + alpha * (a @ b),
    "_softmax": _softmax,
    "logsumexp": _log_sum,
    "mean": _mean,
    "cumsum": _running_sum,
    "linalg_vector_norm": _norm,
    "linalg_cross": _cross,
    "sigmoid": lambda x: (1 + (-x).exp()).reciprocal(),
    "softplus": _softplus,
    "softplus_backward": lambda gradient, x, beta, _: gradient * (beta * x).sigmoid(),
    "fill": lambda x, value: x.new_zeros(x.shape) + value,
    "zero": lambda x: x.new_zeros(x.shape),
    "bitwise_not": _on_truths(torch.logical_not),
    "bitwise_and": _on_truths(torch.logical_and),
    "bitwise_or": _on_truths(torch.logical_or),
}
