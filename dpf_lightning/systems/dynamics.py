"""A system's declarations as checked, callable fields."""

from functools import cached_property

import torch
from torch import Tensor

from ..coordinates.domain import Domain
from ..errors import PluginError
from .calling import PluginFunction
from .declarations import Generator, Observable, System
from .diffusion import Diffusion, constant_diffusion
from .initial import Start, resolve_start
from .protocol import Protocol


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
            return Diffusion(self.diffusion_field(self.domain.wrap(x), t))
        key = (x.dtype, x.device)
        if key not in self._converted:
            self._converted[key] = Diffusion(self._constant.to(x))
        return self._converted[key]

    @cached_property
    def protocol(self) -> Protocol:
        x = self.start.draw(8, 0)
        # A protocol may act only away from the start.
        spread = x.new_tensor([1, 1, 1, 1, 2, 3, 5, 10])[:, None] * (x - x.mean(0))
        return Protocol(self.functions, self.domain.wrap(x.mean(0) + spread), self.breaks)

    def segments(self, t_end: float) -> list[tuple[float, float]]:
        """The intervals of [0, t_end] on which the protocol is smooth."""
        return [(piece.start, piece.end) for piece in self.protocol.pieces(t_end)]
