"""A system's declarations as checked, callable fields."""

import itertools
import math

import torch
from torch import Tensor

from ..errors import PluginError
from .calling import PluginFunction
from .declarations import Generator, Observable, System
from .diffusion import Diffusion, constant_diffusion
from .domain import Domain
from .initial import Start, resolve_start


class Dynamics:
    """f, D, a, g and the start. Points have shape (n, dim) and times are floats."""

    def __init__(self, system: System) -> None:
        generator, observable = system.generator, system.observable
        if not isinstance(generator, Generator) or not isinstance(observable, Observable):
            raise PluginError("expected System(generator=Generator(…), observable=Observable(…))")
        if observable.density is None and observable.current is None:
            raise PluginError("observable: expected a density, a current or both")
        self.dim = generator.dim
        self.breaks = tuple(t for t in generator.breaks if t > 0)
        self.domain = Domain(generator.periods)
        self.start: Start = resolve_start(system.initial, self.domain)

        def wrap(function: object, name: str, rank: int) -> PluginFunction:
            return PluginFunction(function, f"plugin '{system.name}': {name}", rank)  # type: ignore[arg-type]

        self.drift = wrap(generator.drift, "drift", 1)
        self.density, self.current, self.diffusion_field = None, None, None
        if observable.density is not None:
            self.density = wrap(observable.density, "density", 0)
        if observable.current is not None:
            self.current = wrap(observable.current, "current", 1)
        if callable(generator.diffusion):
            self.diffusion_field = wrap(generator.diffusion, "diffusion", 2)
        else:
            self._constant = constant_diffusion(generator.diffusion, self.dim)
            self._converted: dict[tuple[torch.dtype, torch.device], Diffusion] = {}

    @property
    def functions(self) -> list[PluginFunction]:
        declared = (self.drift, self.density, self.current, self.diffusion_field)
        return [function for function in declared if function is not None]

    def diffusion(self, x: Tensor, t: float) -> Diffusion:
        if self.diffusion_field is not None:
            return Diffusion(self.diffusion_field(x, t))
        key = (x.dtype, x.device)
        if key not in self._converted:
            self._converted[key] = Diffusion(self._constant.to(x))
        return self._converted[key]

    def segments(self, t_end: float) -> list[tuple[float, float]]:
        """The intervals of [0, t_end] on which the protocol is smooth."""
        edges = [0.0, *(t for t in self.breaks if t < t_end and not same_time(t, t_end)), t_end]
        return list(itertools.pairwise(edges))

    def changes_after(self, x: Tensor, t: float, scale: float) -> bool:
        """Whether any field at x differs between t and some later times."""
        later = [t + scale * math.e**power for power in range(-4, 7)]
        later += [just_after(time) for time in self.breaks if time > t]
        return self._changes(x, t, later)

    def changes_within(self, x: Tensor, start: float, end: float) -> bool:
        """Whether any field at x changes between two breaks."""
        times = [start + (end - start) * (k * 0.6180339887 % 1) for k in range(1, 65)]
        return self._changes(x, just_after(start), times)

    def _changes(self, x: Tensor, t: float, times: list[float]) -> bool:
        return any(
            not torch.allclose(function(x, time), function(x, t), rtol=1e-9, atol=0)
            for function in self.functions
            for time in times
        )


def same_time(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-12)


def just_after(t: float) -> float:
    """A time on the later side of a break at t, however the plugin compares."""
    return t * (1 + 1e-13) + 1e-300


def inside(t: float, start: float, end: float) -> float:
    """t, moved off the ends of an interval, where the protocol may jump."""
    return min(max(t, just_after(start)), end * (1 - 1e-13))
