"""What a plugin declares: the dynamics, the observable and the start."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ..errors import PluginError
from ..inputs.numbers import as_list, as_real
from .scripted import ScriptedCopies

# A function of (x, t) or of x alone, or a constant: see `forms`.
Field = Any
# Far beyond any run's memory. A list with an entry for each coordinate would itself take long.
_MAX_DIM = 10**6
_NOISE_TYPES = ("diagonal", "scalar", "additive", "general")
_SDE_PARTS = ("f", "g", "noise_type", "sde_type")


@dataclass(frozen=True)
class Absorbing:
    """An end in `walls` at which paths stop, and count as zero."""

    position: float


End = float | Absorbing | None


class Generator:
    """The SDE dx = f(x, t) dt + sqrt(2 D(x, t)) dW, read as Ito where D depends on x.

    Args:
        dim: Number of coordinates.
        drift: f, from x of shape (..., dim) and a 0-dim t to shape (..., dim).
        diffusion: D: a number, a diagonal, a positive semidefinite matrix, or a function of
            (x, t) that returns any of these for each point.
        periods: One period for all coordinates, or a period or None for each.
        breaks: Times at which a protocol jumps or kinks.
        walls: For each coordinate None, or (low, high). An end is None, a number at which paths
            are reflected, or `Absorbing(number)`.
        cycle: The protocol's period in time. Breaks within the first cycle repeat.
        noise: σ in dx = f dt + σ dW, in place of `diffusion`: a number, a diagonal, a (dim, m)
            matrix, or a function that returns any of these. D is σσᵀ/2.
        calculus: "stratonovich" reads σ dW as σ ∘ dW.
    """

    def __init__(
        self,
        dim: int,
        drift: Field,
        diffusion: Any = None,
        periods: float | Sequence[float | None] | None = None,
        breaks: Sequence[float] = (),
        walls: Sequence[tuple[End, End] | None] | None = None,
        cycle: float | None = None,
        noise: Any = None,
        calculus: str = "ito",
    ) -> None:
        if not isinstance(dim, numbers.Integral) or isinstance(dim, bool) or dim < 1:
            raise PluginError(f"dim: expected a positive whole number, got {dim!r}")
        if dim > _MAX_DIM:
            raise PluginError(f"dim: the dimension {dim:,} is beyond the limit of {_MAX_DIM:,}")
        _require_one_noise(diffusion, noise, calculus)
        self.dim: int = int(dim)
        self.drift: Field = drift
        self.diffusion: Any = diffusion
        self.noise: Any = noise
        self.calculus: str = calculus
        self.periods: tuple[float | None, ...] = _periods(periods, self.dim)
        self.breaks: tuple[float, ...] = tuple(
            sorted({declared_number("breaks", time) for time in as_list(breaks)})
        )
        self.walls: tuple[tuple[End, End], ...] = _walls(walls, self.periods)
        self.cycle: float | None = None if cycle is None else declared_number("cycle", cycle)
        if self.cycle is not None and self.cycle <= 0:
            raise PluginError(f"cycle: expected a positive duration or None, got {cycle!r}")

    @classmethod
    def from_sde(cls, sde: Any, dim: int, **rest: Any) -> "Generator":
        """From an object in torchsde's form: f and g or f_and_g, `noise_type` and `sde_type`."""
        needed = ("noise_type", "sde_type") if hasattr(sde, "f_and_g") else _SDE_PARTS
        if missing := [name for name in needed if not hasattr(sde, name)]:
            raise PluginError(f"from_sde: expected torchsde's form, but it has no {missing[0]}")
        if sde.noise_type not in _NOISE_TYPES:
            raise PluginError(f"noise_type: expected one of {_NOISE_TYPES}, got {sde.noise_type!r}")
        copies = ScriptedCopies(sde)

        def part(name: str, x: Any, t: Any) -> Any:
            own = copies.like(x)
            return (
                getattr(own, name)(t, x) if hasattr(own, name) else own.f_and_g(t, x)[name == "g"]
            )

        def noise(x: Any, t: Any) -> Any:
            value = part("g", x, t)
            if value.shape[:2] != x.shape or (value.ndim == 2) != (sde.noise_type == "diagonal"):
                raise PluginError(
                    f"g: the shape {tuple(value.shape)} does not fit the noise_type "
                    f"'{sde.noise_type}', for y of shape {tuple(x.shape)}"
                )
            return value

        return cls(dim, lambda x, t: part("f", x, t), noise=noise, calculus=sde.sde_type, **rest)


@dataclass(frozen=True)
class Observable:
    """O_t = initial(x_0) + ∫ a(x, t) dt + ∫ g(x, t) ∘ dx + Σ impulses[s](x_s) + final(x_t, t).

    The terms at instants have shape (...). A value of +inf drops the path, and needs λ > 0.

    Args:
        density: a, of shape (...).
        current: g, of shape (..., dim); the integral is Stratonovich.
        initial: A function of the first point.
        final: A function of the last point.
        impulses: A function for each of some times s ≤ t. Within a cycle they repeat.
    """

    density: Field | None = None
    current: Field | None = None
    initial: Field | None = None
    final: Field | None = None
    impulses: Any = None


@dataclass(frozen=True)
class EntropyProduction:
    """The entropy that the bath receives, as an observable that follows from the dynamics.

    Args:
        total: Whether to add the system's own, ln p_0(x_0) - ln p_t(x_t). Then Z(1) = 1.
        odd: The coordinates that change sign under time reversal, such as momenta.
    """

    total: bool = False
    odd: Sequence[int] = ()


@dataclass(frozen=True)
class System:
    """A stochastic process, a path observable and an initial density.

    `initial` is a `Gaussian`, `Uniform()`, a torch distribution, a function that returns the
    log-density up to a constant, an array of samples, or the path of a file of samples.
    """

    generator: Generator
    observable: Observable | EntropyProduction
    initial: Any
    # The registry fills these in, so that a run can name what it solved.
    name: str = field(default="custom", kw_only=True)
    params: dict[str, Any] = field(default_factory=dict, kw_only=True)


def _require_one_noise(diffusion: Any, noise: Any, calculus: str) -> None:
    if (diffusion is None) == (noise is None):
        raise PluginError(
            f"expected either diffusion or noise, got {'neither' if noise is None else 'both'}. "
            "The noise σ gives the diffusion D = σσᵀ/2"
        )
    if calculus not in ("ito", "stratonovich"):
        raise PluginError(f"calculus: expected 'ito' or 'stratonovich', got {calculus!r}")
    if calculus == "stratonovich" and noise is None:
        raise PluginError(
            "calculus 'stratonovich' needs the noise σ, since D does not determine it"
        )


def declared_number(name: str, value: Any) -> float:
    try:
        return as_real(value)
    except ValueError as error:
        raise PluginError(f"{name}: {error}") from error


def _walls(walls: Any, periods: tuple[float | None, ...]) -> tuple[tuple[End, End], ...]:
    entries = [None] * len(periods) if walls is None else as_list(walls)
    if len(entries) != len(periods) or any(e is not None and len(as_list(e)) != 2 for e in entries):
        raise PluginError(
            f"walls: expected a list with None or (low, high) for each of the {len(periods)} "
            f"coordinates, as in [(0.0, None)], got {walls!r}"
        )
    pairs = []
    for axis, entry in enumerate(entries):
        low, high = (None, None) if entry is None else map(_end, as_list(entry), (-1, 1))
        places = [
            end.position if isinstance(end, Absorbing) else end
            for end in (low, high)
            if end is not None
        ]
        if places and periods[axis] is not None:
            raise PluginError(f"walls: coordinate {axis} is periodic, and cannot have a wall")
        if len(places) == 2 and places[0] >= places[1]:
            raise PluginError(f"walls: expected low < high for coordinate {axis}, got {entry!r}")
        pairs.append((low, high))
    return tuple(pairs)


def _end(end: Any, side: int) -> End:
    if isinstance(end, Absorbing):
        return Absorbing(declared_number("walls", end.position))
    return None if end is None or end == side * math.inf else declared_number("walls", end)


def _periods(periods: Any, dim: int) -> tuple[float | None, ...]:
    is_list = isinstance(periods, list | tuple) or getattr(periods, "ndim", 0) > 0
    entries = as_list(periods) if is_list else [periods] * dim
    if len(entries) != dim:
        raise PluginError(f"periods: expected one number or {dim} entries, got {len(entries)}")
    values = tuple(
        None if entry is None else declared_number("periods", entry) for entry in entries
    )
    if any(value is not None and value <= 0 for value in values):
        raise PluginError(f"periods: expected positive numbers or None, got {periods!r}")
    return values
