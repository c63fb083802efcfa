"""A system's declarations as checked, callable fields."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..coordinates.boundaries import Boundaries, Boundary
from ..coordinates.domain import Domain
from ..errors import PluginError
from ..inputs.numbers import as_list
from ..runtime.remarks import remark
from ..runtime.sampling import CPU, normal_points
from .arguments import read_function
from .calling import PluginFunction
from .declarations import (
    Absorbing,
    EntropyProduction,
    Generator,
    Observable,
    System,
    declared_number,
)
from .derivatives import gradient
from .diffusion import Diffusion, constant_diffusion
from .entropy import BathEntropy
from .instants import Instants, Term
from .noise import Function, Noise
from .potential import Jumps, Potential
from .power import Changes
from .scans.bends import Scan, is_noiseless
from .scans.protocol import Protocol, just_after, same_time, telling_times
from .starts.initial import Start, resolve_start
from .starts.products import POINT_SHARE


class Dynamics:
    """f, D, a, g and the start. Points have shape (n, dim) and times are floats.

    Once it is checked, `remarks` says what was assumed in reading the plugin and its files.
    The `span` is the time within which the protocol shows all that it will ever do.
    """

    remarks: tuple[str, ...] = ()
    # The time whose functions stand for all late ones, if `look_ahead` chose one.
    limit: float | None = None
    density: PluginFunction | None
    current: PluginFunction | None

    def __init__(self, system: System, horizon: float | None = None) -> None:
        generator, observable = system.generator, system.observable
        is_declared = isinstance(observable, Observable | EntropyProduction)
        if not isinstance(generator, Generator) or not is_declared:
            raise PluginError("expected System(generator=Generator(…), observable=Observable(…))")
        self.dim, self._name = generator.dim, system.name
        self.breaks = tuple(t for t in generator.breaks if t > 0)
        self.cycle, self.horizon = generator.cycle, horizon
        self.domain = Domain(generator.periods, _declared_walls(generator))
        self.span = self.cycle or horizon or 1.0
        self._early = min(horizon or 1.0, 1.0)
        self._read_generator(generator)
        self.start: Start = resolve_start(system.initial, self.domain, self.natural_variance)
        if isinstance(observable, EntropyProduction):
            self._read_observable(self._entropy(observable))
            self.instants = Instants(are_open=observable.total)
        else:
            self._read_observable(observable)
        self._declared: Dynamics | None = None
        self._written: Dynamics | None = None

    @property
    def declared(self) -> "Dynamics":
        """Without the system's entropy."""
        return self._declared or self

    @property
    def as_written(self) -> "Dynamics":
        """What the plugin itself gives: also before any limit took the protocol's place."""
        return self._written or self.declared

    def look_ahead(self, watched: float) -> None:
        """For a steady run, whose answer is that of the protocol's limit.

        One that comes late, or is only approached, takes its place from the time `watched` on.
        """
        if (limit := self.protocol.late_limit(self.horizon)) is not None:
            self._written, self.limit = copy.copy(self), limit
            late = torch.tensor(limit, dtype=torch.float64, device=CPU)

            def held(own: PluginFunction) -> PluginFunction:
                def function(x: Tensor, t: Tensor) -> Tensor:
                    return own.at(x, t.where(t < watched, late) if watched else late)

                return PluginFunction(function, own.label, own.rank)

            for name in ("drift", "density", "current", "diffusion_field"):
                setattr(self, name, (own := getattr(self, name)) and held(own))
            self.breaks = (*(t for t in self.breaks if t < watched), *[watched] * bool(watched))
            del self.protocol
        if 0 < (rest := self.protocol.constant_from(self.horizon)) < math.inf:
            self.span = max(self.span, 2 * rest)

    def add_system_entropy(self, slope: Function, rate: Function) -> None:
        """Add ln p(x_0, 0) - ln p(x_t, t) as -∫ d ln p, given ∇ln p and ∂_t ln p."""

        def less(own: PluginFunction | None, part: Function) -> Function:
            return lambda x, t: (0.0 if own is None else own.at(x, t)) - part(x, t)

        self._declared = declared = copy.copy(self.declared)
        self.density = PluginFunction(less(declared.density, rate), "total entropy", 0)
        self.current = PluginFunction(less(declared.current, slope), "total entropy", 1)

    def _reading(self, declared: object, name: str, rank: int) -> Function:
        reading = read_function(declared, name, rank, self.dim, self._early)
        if reading.doubt:
            remark(f"plugin '{self._name}': {reading.doubt}")
        return reading.call

    def _function(self, declared: object, name: str, rank: int) -> PluginFunction:
        return PluginFunction(self._reading(declared, name, rank), name, rank)

    def _read_generator(self, generator: Generator) -> None:
        drift, diffusion = self._function(generator.drift, "drift", 1), generator.diffusion
        self.drift, self.diffusion_field = drift, None
        if generator.noise is not None:
            noise = Noise(self._reading(generator.noise, "noise", 2), self.dim)
            x = (
                normal_points(7, self.dim, 0, quasi=False)
                * torch.logspace(0, 6, 7, device=CPU)[:, None]
            )
            times = [self._early / 2, *telling_times(self.horizon)]
            if (diffusion := noise.constant_diffusion(self.domain.wrap(x), times)) is None:
                self.diffusion_field = PluginFunction(noise.diffusion, "noise", 2)
            if diffusion is None and generator.calculus == "stratonovich":
                self.drift = PluginFunction(
                    lambda x, t: drift.at(x, t) + noise.ito_drift(x, t), "drift", 1
                )
        elif callable(diffusion):
            self.diffusion_field = self._function(diffusion, "diffusion", 2)
        if self.diffusion_field is None:
            self._constant = constant_diffusion(diffusion, self.dim)
            self._converted: dict[tuple[torch.dtype, torch.device], Diffusion] = {}

    def _entropy(self, declared: EntropyProduction) -> Observable:
        if declared.total and (self.start.log_prob is None or self.start.points):
            raise PluginError(
                "EntropyProduction(total=True) needs the start's density, not a point or samples"
            )
        x, diffusion = self.points[:5], self.diffusion_field or Diffusion(self._constant)
        times = [share * self._early for share in (0.382, 0.941)]
        bath = BathEntropy(self.drift, diffusion, as_list(declared.odd), x, times)
        return Observable(bath.density if bath.has_density else None, bath.current)

    def _read_observable(self, observable: Observable) -> None:
        if all(term is None for term in vars(observable).values()):
            raise PluginError("observable: expected a density, a current, or a term at an instant")
        self.density, self.current = (
            None if declared is None else self._function(declared, name, rank)
            for declared, name, rank in (
                (observable.density, "density", 0),
                (observable.current, "current", 1),
            )
        )
        initial, final = (
            [] if declared is None else [self._function(declared, name, 0)]
            for declared, name in (
                (observable.initial, "initial term"),
                (observable.final, "final"),
            )
        )
        # The potential whose jumps are counted, with what was found of its changes.
        self.worked: dict[Potential, Changes] = {}
        own = Instants()
        if isinstance(jumps := observable.impulses, Jumps):
            self.worked[jumps.potential] = self.changes_of(jumps.potential)
            own = self.worked[jumps.potential].jumps()
        elif observable.impulses is not None:
            own = Instants(impulses=self._impulses(observable.impulses))
        initial, final = [*initial, *own.initial], [*final, *own.final]
        self.instants = Instants(initial, own.impulses, final, self.cycle)

    def _impulses(self, declared: object) -> list[Term]:
        if not isinstance(declared, Mapping):
            raise PluginError(
                "impulses: expected a function for each time, as in {0.5: lambda x: x[..., 0]}"
            )
        terms = []
        for key, function in declared.items():
            if not 0 <= (t := declared_number("impulses", key)) <= (self.cycle or math.inf):
                within = f"from 0 to the cycle, {self.cycle:g}" if self.cycle else "of 0 or more"
                raise PluginError(f"impulses: expected times {within}, got {t:g}")
            terms.append(Term(t, self._function(function, f"impulse at t = {t:g}", 0)))
        return sorted(terms, key=lambda term: term.t)

    def changes_of(self, potential: Potential) -> Changes:
        near = self.start.draw(11 if self.dim == 13 else 13, 0)
        return Changes(potential, near, self.points, self.breaks, self.cycle, self.horizon)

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
        segments = self.sampled_segments(4)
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
        times = [t for t, _ in pairs]
        walls = [self._as_approached(wall, x[:8], times) for wall in walls]
        reachable = Domain(self.domain.periods, walls)
        return Boundaries([*walls, *Scan(reachable, x).bends(self.functions, pairs)])

    def _as_approached(self, wall: Boundary, x: Tensor, times: list[float]) -> Boundary:
        """The wall, with what the drift does to the density next to it."""
        near, nearer = (
            torch.cat([self._repulsion(wall, x, t, share * wall.length) for t in times])
            for share in (1e-6, 1e-8)
        )
        if wall.role == "natural":
            return replace(wall, diverges=bool((near < 0.999).any()))
        # A weak one lets paths reach the wall, which may then absorb them.
        least, repulsion = 0.999 if wall.role == "absorbing" else 0.01, float(nearer.mean())
        if repulsion > least and ((torch.cat([near, nearer]) / repulsion - 1).abs() < 1e-3).all():
            return replace(wall, role="repelling", repulsion=round(repulsion, 5))
        return wall

    def _repulsion(self, wall: Boundary, x: Tensor, t: float, height: float) -> Tensor:
        place = wall.position + wall.inward * height
        near = x.index_fill(1, torch.tensor(wall.axis, device=CPU), place)
        noise = self.diffusion(near, t).diagonal[..., wall.axis]
        return wall.inward * self.drift(near, t)[:, wall.axis].detach() * height / noise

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
    def points(self) -> Tensor:
        """A few, in the start and further out, since a protocol may act only away from it."""
        x = self.start.draw(8, 0)
        if self.start.points:
            x = x.mean(0) + (x - x.mean(0)) / POINT_SHARE**0.5 / 3
        spread = x.new_tensor([1, 1, 1, 1, 2, 3, 5, 10])[:, None] * (x - x.mean(0))
        return self.domain.wrap(x.mean(0) + spread)

    @cached_property
    def protocol(self) -> Protocol:
        return self.protocol_at(self.points)

    def protocol_at(self, x: Tensor) -> Protocol:
        """Its pieces also end at the observable's instants."""
        cuts = [term.t or self.cycle for term in self.instants.impulses]
        others = (t for t in self.breaks if not any(same_time(t, cut or 0.0) for cut in cuts))
        breaks = tuple(sorted({*others, *filter(None, cuts)}))
        free = [axis for axis in range(self.dim) if axis not in self.domain.walls.axes]
        return Protocol(
            self.functions, x, breaks, self.cycle, self.instants.repeat, self.horizon, free
        )

    def sampled_segments(self, count: int) -> list[tuple[float, float]]:
        """Up to so many smooth intervals of the span, from the first to the last."""
        segments = self.segments(self.span)
        places = np.linspace(0, len(segments) - 1, min(count, len(segments))).round()
        return [segments[int(place)] for place in places]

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
