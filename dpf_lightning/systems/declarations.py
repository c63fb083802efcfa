"""What a plugin declares: the dynamics, the observable and the start."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..errors import PluginError
from ..inputs.numbers import as_list, as_real

Field = Callable[[Tensor, Tensor], Tensor]


class Generator:
    """The SDE dx = f(x, t) dt + sqrt(2 D(x, t)) dW, read as Ito where D depends on x.

    Args:
        dim: Number of coordinates.
        drift: f, from x of shape (..., dim) and a 0-dim t to shape (..., dim).
        diffusion: D: a number, a diagonal, a positive semidefinite matrix, or a function of
            (x, t) that returns shape (..., dim, dim).
        periods: One period for all coordinates, or a period or None for each.
        breaks: Times at which a protocol jumps or kinks.
    """

    def __init__(
        self,
        dim: int,
        drift: Field,
        diffusion: Any,
        periods: float | Sequence[float | None] | None = None,
        breaks: Sequence[float] = (),
    ) -> None:
        if not isinstance(dim, numbers.Integral) or isinstance(dim, bool) or dim < 1:
            raise PluginError(f"dim: expected a positive whole number, got {dim!r}")
        self.dim: int = int(dim)
        self.drift: Field = drift
        self.diffusion: Any = diffusion
        self.periods: tuple[float | None, ...] = _periods(periods, self.dim)
        self.breaks: tuple[float, ...] = tuple(
            sorted({_number("breaks", time) for time in as_list(breaks)})
        )


@dataclass(frozen=True)
class Observable:
    """O_t = ∫ a(x, t) dt + ∫ g(x, t) ∘ dx.

    Args:
        density: a, of shape (...).
        current: g, of shape (..., dim); the integral is Stratonovich.
    """

    density: Field | None = None
    current: Field | None = None


@dataclass(frozen=True)
class System:
    """A stochastic process, a path observable and an initial density.

    `initial` is a `Gaussian`, `Uniform()`, a torch distribution, a function that returns the
    log-density up to a constant, an array of samples, or the path of a file of samples.
    """

    generator: Generator
    observable: Observable
    initial: Any
    # The registry fills these in, so that a run can name what it solved.
    name: str = field(default="custom", kw_only=True)
    params: dict[str, Any] = field(default_factory=dict, kw_only=True)


def _number(name: str, value: Any) -> float:
    try:
        return as_real(value)
    except ValueError as error:
        raise PluginError(f"{name}: {error}") from error


def _periods(periods: Any, dim: int) -> tuple[float | None, ...]:
    is_list = isinstance(periods, list | tuple) or getattr(periods, "ndim", 0) > 0
    entries = as_list(periods) if is_list else [periods] * dim
    if len(entries) != dim:
        raise PluginError(f"periods: expected one number or {dim} entries, got {len(entries)}")
    values = tuple(None if entry is None else _number("periods", entry) for entry in entries)
    if any(value is not None and value <= 0 for value in values):
        raise PluginError(f"periods: expected positive numbers or None, got {periods!r}")
    return values
