"""The space that a system lives on: a product of kinds of coordinate."""

from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from ..runtime.placing import placed
from .basis import Basis, Derivatives
from .boundaries import Boundaries, Boundary
from .circles import Circles
from .intervals import Intervals, Span
from .kind import Kind
from .lines import Lines

Part = TypeVar("Part", bound=Basis, covariant=True)


def kinds_of(periods: tuple[float | None, ...], without: Collection[int] = ()) -> list[Kind]:
    """The one place that turns declarations into kinds. Stored flows rely on this order."""
    axes = [axis for axis in range(len(periods)) if axis not in without]
    periodic = {axis: period for axis in axes if (period := periods[axis]) is not None}
    others = [axis for axis in axes if axis not in periodic]
    return [Circles(list(periodic), list(periodic.values())), Lines(others)]


class Axes(Generic[Part]):
    """Coordinates in *standard order*: kind by kind, and the bounded kinds first.

    `positions` holds each coordinate's place in that order.
    """

    def __init__(self, kinds: Iterable[Part]) -> None:
        self.kinds = tuple(kind for kind in kinds if len(kind))
        self.bounded = [axis for kind in self.kinds if kind.bounded for axis in kind.axes]
        self.unbounded = [axis for kind in self.kinds if not kind.bounded for axis in kind.axes]
        self.standard_kinds = [kind for kind in self.kinds for _ in kind.axes]
        self.dim = len(self.standard_kinds)
        self.positions = sorted(range(self.dim), key=(self.bounded + self.unbounded).__getitem__)

    @property
    def intervals(self) -> Intervals | None:
        return self.kinds[0] if isinstance(self.kinds[0], Intervals) else None

    def kind_of(self, axis: int) -> Part:
        return self.standard_kinds[self.positions[axis]]

    def blocks(self, first: int = 0, count: int | None = None) -> Iterator[tuple[Part, slice]]:
        """Of `count` coordinates from `first` on in standard order, the part of each kind."""
        start, count = -first, self.dim if count is None else count
        for kind in self.kinds:
            if (part := slice(max(start, 0), min(start + len(kind), count))).start < part.stop:
                yield kind, part
            start += len(kind)

    def standard(self, attribute: Callable[[Part], Tensor | float], like: Tensor) -> Tensor:
        """An attribute of the kinds for each coordinate, in standard order."""
        convert = partial(torch.as_tensor, dtype=like.dtype, device=like.device)
        return torch.cat([convert(attribute(kind)).expand(len(kind)) for kind in self.kinds])


class Domain(Axes[Kind]):
    """Points x have shape (..., dim). A coordinate between `walls` still counts as a line."""

    def __init__(self, periods: tuple[float | None, ...], walls: Iterable[Boundary] = ()) -> None:
        super().__init__(kinds_of(periods))
        self.periods, self.walls = periods, Boundaries(walls)

    def with_spans(self, spans: list[Span]) -> Axes[Any]:
        """The axes of a flow that treats some coordinates as intervals."""
        if not spans:
            return self
        intervals = Intervals(spans, self.dim)
        return Axes([intervals, *kinds_of(self.periods, intervals.axes)])

    def _each(self, function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        """function(kind, its columns of each argument), with the columns put back in place."""
        if len(self.kinds) == 1:
            return function(self.kinds[0], *arguments)
        parts = [function(kind, *(x[..., kind.axes] for x in arguments)) for kind in self.kinds]
        return torch.cat(parts, -1)[..., self.positions]

    def wrap(self, x: Tensor) -> Tensor:
        return self.walls.fold(self._each(lambda kind, own: kind.wrap(own), x))

    def centre(self, x: Tensor) -> Tensor:
        return self._each(lambda kind, own: kind.centre(own), x)

    def scale(self, x: Tensor) -> Tensor:
        """The width of a cloud (n, dim) in each coordinate."""
        widths = self._each(lambda kind, own: own.minimum(placed(kind.widest, own)), x.std(0))
        return widths.clamp_min(torch.finfo(x.dtype).tiny ** 0.25)

    @cached_property
    def _middle(self) -> Tensor:
        return torch.cat([kind.middle for kind in self.kinds])[self.positions]

    @cached_property
    def log_volume(self) -> float:
        """Of the bounded coordinates' ranges."""
        bounded = [kind for kind in self.kinds if kind.bounded]
        return -sum(float((kind.units.log() + kind.log_base_height).sum()) for kind in bounded)

    def from_normal(self, z: Tensor, centre: Tensor | None = None) -> Tensor:
        """See `Kind.from_normal`. The centre defaults to the middle of each range."""
        centre = self._middle.to(z) if centre is None else centre
        return self._each(lambda kind, *own: kind.from_normal(*own)[0], z, centre)

    def log_stretch(self, z: Tensor) -> Tensor:
        """ln |∂x/∂z| of `from_normal`."""
        return self._each(lambda kind, own: kind.from_normal(own, own)[1], z).sum(-1)

    def to_normal(self, x: Tensor, centre: Tensor | None = None) -> Tensor:
        centre = self._middle.to(x) if centre is None else centre
        return self._each(lambda kind, *own: kind.to_normal(*own), x, centre)

    def waves(self, x: Tensor) -> Tensor:
        """The cosines, then the sines, of the phases of the periodic coordinates."""
        phases = x[..., self.bounded] * self._phase_units.to(x)
        return torch.cat([phases.cos(), phases.sin()], -1)

    @cached_property
    def _phase_units(self) -> Tensor:
        return torch.cat([kind.units for kind in self.kinds if kind.bounded])

    def circular_moments(self, waves: Tensor, errors: Tensor | None = None) -> dict[str, Any]:
        """From the means of `waves`: each angle's mean direction, and the length of that mean."""
        (cos, sin), units = waves.chunk(2), self._phase_units.to(waves)
        length = cos.hypot(sin)
        moments = {"circular_mean": sin.atan2(cos) % (2 * torch.pi) / units, "resultant": length}
        if errors is not None:
            error = errors.view(2, -1).amax(0)
            turn = (error / (length - error).clamp_min(1e-300)).clamp_max(torch.pi)
            moments |= {"circular_mean_error": turn / units, "resultant_error": error}
        return {name: values.tolist() for name, values in moments.items()}

    def embedded(self, x: Tensor) -> tuple[Derivatives, list[int]]:
        """Smooth functions (n, m) that tell points (n, dim) apart, and the coordinate of each."""
        parts = [kind.embedded(x[:, kind.axes]) for kind in self.kinds]
        axes = [
            axis
            for kind, part in zip(self.kinds, parts, strict=True)
            for axis in kind.axes * (part.values.shape[1] // len(kind))
        ]
        return Derivatives(*(torch.cat(field, 1) for field in zip(*parts, strict=True))), axes
