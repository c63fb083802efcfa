"""A system's declarations as checked, callable fields."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..coordinates.boundaries import Boundaries, Boundary
from ..coordinates.domain import Domain
from ..errors import PluginError
from ..runtime.remarks import remark
from ..runtime.sampling import CPU
from .arguments import read_function
from .calling import PluginFunction
from .declarations import Absorbing, Generator, Observable, System
from .derivatives import gradient
from .diffusion import Diffusion, constant_diffusion
from .scans.bends import Scan, is_noiseless
from .scans.protocol import Protocol, declared_segments, just_after
from .starts.initial import Start, resolve_start
from .starts.products import POINT_SHARE


class Dynamics:
    """f, D, a, g and the start. Points have shape (n, dim) and times are floats.

    Once it is checked, `remarks` says what was assumed in reading the plugin and its files.
    """

    remarks: tuple[str, ...] = ()

    def __init__(self, system: System, horizon: float | None = None) -> None:
        generator, observable = system.generator, system.observable
        if not isinstance(generator, Generator) or not isinstance(observable, Observable):
            raise PluginError("expected System(generator=Generator(…), observable=Observable(…))")
        if observable.density is None and observable.current is None:
            raise PluginError("observable: expected a density, a current or both")
        self.dim = generator.dim
        self.breaks = tuple(t for t in generator.breaks if t > 0)
        self.cycle, self.horizon = generator.cycle, horizon
        self.domain = Domain(generator.periods, _declared_walls(generator))

        def wrap(function: object, name: str, rank: int) -> PluginFunction:
            reading = read_function(function, name, rank, self.dim, min(horizon or 1.0, 1.0))
            if reading.doubt:
                remark(f"plugin '{system.name}': {reading.doubt}")
            return PluginFunction(reading.call, name, rank)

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
        self.start: Start = resolve_start(system.initial, self.domain, self.natural_variance)

    def natural_variance(self, point: Tensor) -> Tensor:
        """Roughly how far paths from a point spread before the drift or the horizon matters."""
        with torch.enable_grad():
            copies = point.repeat(self.dim, 1).requires_grad_()
            slopes = gradient(self.drift(copies, just_after(0.0)).diagonal(), copies).nan_to_num(
                0.0, 0.0, 0.0
            )
        rate = (
            float(torch.linalg.eigvals(slopes).abs().max())
            if self.dim <= 512
            else float(slopes.abs().max())
        )
        duration = min(self.horizon or math.inf, 1 / rate if rate else self.horizon or 1.0)
        variance = (
            2 * duration * self.diffusion(point[None], just_after(0.0)).diagonal.detach().flatten()
        )
        drift = self.drift(point[None], just_after(0.0))[0].detach()
        # A coordinate without noise inherits its spread, or at least moves.
        for _ in range(self.dim if (variance == 0).any() else 0):
            variance = variance.where(variance > 0, (duration * slopes) ** 2 @ variance)
        variance = variance.where(variance > 0, (duration * drift) ** 2 + 1e-6 * point**2)
        low, high = self.domain.walls.limits(point)
        periods = point.new_tensor([period or math.inf for period in self.domain.periods])
        return variance.where(variance > 0, 1e-12).minimum(periods.minimum(high - low) ** 2)

    @cached_property
    def boundaries(self) -> Boundaries:
        """The declared walls, and the natural ends and the bends that the plugin shows."""
        x = self.start.draw(256, 0)
        scan, noise = Scan(self.domain, x), self.diffusion_field
        segments = declared_segments(self.breaks, 0.0, self.cycle or self.horizon or 1.0)[:4]
        pairs = [(a + 0.382 * (b - a), a + 0.854 * (b - a)) for a, b in segments]
        walls = []
        for wall in self.domain.walls:
            on_wall = x.index_fill(1, torch.tensor(wall.axis, device=CPU), wall.position)
            is_natural = noise is not None and is_noiseless(
                noise, on_wall, x, wall.axis, pairs[0][0]
            )
            role = "natural" if is_natural and wall.role == "reflecting" else wall.role
            walls.append(replace(wall, role=role, length=float(scan.width[wall.axis])))
        if noise is not None:
            found = scan.natural_ends(self.drift, noise, [t for pair in pairs for t in pair])
            taken = {(wall.axis, wall.inward) for wall in walls}
            walls += [end for end in found if (end.axis, end.inward) not in taken]
        walls = [
            replace(wall, diverges=any(self._fails_feller(wall, x[:8], t) for t, _ in pairs))
            for wall in walls
        ]
        reachable = Domain(self.domain.periods, walls)
        return Boundaries([*walls, *Scan(reachable, x).bends(self.functions, pairs)])

    def _fails_feller(self, wall: Boundary, x: Tensor, t: float) -> bool:
        if wall.role != "natural":
            return False
        height = 1e-6 * wall.length
        place = wall.position + wall.inward * height
        near = x.index_fill(1, torch.tensor(wall.axis, device=CPU), place)
        slope = self.diffusion(near, t).diagonal[..., wall.axis] / height
        return bool((wall.inward * self.drift(near, t)[:, wall.axis] < 0.999 * slope).any())

    @property
    def has_walls_or_jumps(self) -> bool:
        return bool(self.domain.walls or self.boundaries.having("jump"))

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
        if self.start.points:
            x = x.mean(0) + (x - x.mean(0)) / POINT_SHARE**0.5 / 3
        # A protocol may act only away from the start.
        spread = x.new_tensor([1, 1, 1, 1, 2, 3, 5, 10])[:, None] * (x - x.mean(0))
        return Protocol(
            self.functions, self.domain.wrap(x.mean(0) + spread), self.breaks, self.cycle
        )

    def segments(self, t_end: float) -> list[tuple[float, float]]:
        """The intervals of [0, t_end] on which the protocol is smooth."""
        return [(piece.start, piece.end) for piece in self.protocol.pieces(t_end)]


def _declared_walls(generator: Generator) -> list[Boundary]:
    return [
        Boundary(axis, end.position, "absorbing", inward)
        if isinstance(end, Absorbing)
        else Boundary(axis, end, "reflecting", inward)
        for axis, ends in enumerate(generator.walls)
        for end, inward in zip(ends, (1, -1), strict=True)
        if end is not None
    ]
