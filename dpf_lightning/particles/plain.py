"""Plain clones, which know nothing but the system: the cloning algorithm."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..coordinates.domain import Domain
from ..model.diffusion import Diffusion
from ..model.instants import Instant
from ..model.scans.protocol import inside, just_after
from ..model.tilt import TiltedOperator
from ..runtime.sampling import CPU
from .crossings import Obstacles
from .diffusing import Particles, Step, Trapezoid

# A substep moves a particle by this fraction of its distance from the bulk, at most.
_SUBSTEP_STRIDE = 0.2
_MAX_SUBSTEPS, _FEW_SUBSTEPS = 400, 4


@dataclass(frozen=True)
class Cloning:
    """The motion of plain clones at time t: the tilted drift f̃, and the growth rate c."""

    operator: TiltedOperator
    t: float

    @property
    def domain(self) -> Domain:
        return self.operator.dynamics.domain

    def drift(self, x: Tensor) -> Tensor:
        return self.operator.clone_fields(x, self.t, weighs=False).tilted_drift()

    def drift_and_weight_rate(self, x: Tensor, stream: torch.Generator) -> tuple[Tensor, Tensor]:
        fields = self.operator.clone_fields(x, self.t)
        return fields.tilted_drift(), self.operator.particle_rates(
            x, self.t, fields, stream
        ).double()

    def diffusion(self, x: Tensor) -> Diffusion:
        return self.operator.dynamics.diffusion(x, self.t)

    @property
    def obstacles(self) -> Obstacles | None:
        """The part -λ∇·(Dg) of c has a delta function wherever Dg jumps or ends."""
        dynamics = self.operator.dynamics
        has_flux = dynamics.current is not None
        boundaries = dynamics.boundaries.having(
            "reflecting", "absorbing", "natural", "repelling", *["jump"] * has_flux
        )
        return (
            Obstacles(boundaries, self.domain.periods, self._flux if has_flux else None, kills=True)
            if boundaries
            else None
        )

    def _flux(self, x: Tensor) -> Tensor:
        return self.operator.clone_fields(x, self.t, weighs=False).guided_tilt()


class Tick(NamedTuple):
    """A step of length dt that ends at t. Before it, the protocol may `switch` at that time.

    After it, the observable may have an `instant`.
    """

    t: float
    dt: float
    switch: float | None = None
    instant: Instant | None = None


def ticks(times: np.ndarray, start: float, end: float) -> Iterator[Tick]:
    """Across even `times`, which lie in the smooth piece of the protocol from `start` to `end`."""
    dt = float(times[1] - times[0])
    for index, t in enumerate(times[1:].tolist()):
        yield Tick(inside(t, start, end), dt, start if not index and times[0] == start else None)


@dataclass
class PlainClones(Trapezoid):
    """The `device` is that on which fresh ones start."""

    operator: TiltedOperator
    ticks: Iterable[Tick]
    device: torch.device = CPU

    def start(self, shape: tuple[int, int], seed: int) -> Particles:
        x = self.operator.dynamics.start.draw(shape[0] * shape[1], seed).view(*shape, -1)
        return Particles(Cloning(self.operator, just_after(0.0)), x.to(self.device), seed)

    def steps(self, particles: Particles) -> Iterator[Step]:
        for tick in self.ticks:
            if tick.switch is not None:
                particles.evaluate(Cloning(self.operator, just_after(tick.switch)))
            log_gain = tick.instant and partial(self.operator.log_gain, tick.instant)
            yield Step(Cloning(self.operator, tick.t), tick.dt, log_gain)


@dataclass(kw_only=True)
class FarClones(PlainClones):
    """Clones so far from the `bulk`, a centre and a width, that a whole step would overshoot.

    Once the `spare` substeps are used up, the clones that the drift sweeps hardest fall
    `behind` in time.
    """

    bulk: tuple[Tensor, Tensor]
    spare: float = math.inf
    behind: Tensor | None = None

    def weigh(self, particles: Particles, step: Step) -> None:
        """Each substep weighs for itself."""

    def move(self, particles: Particles, step: Step) -> None:
        (centre, width), reach = self.bulk, _SUBSTEP_STRIDE * particles.stride
        remaining = particles.x.new_full((len(particles.x), 1), step.dt)
        for substep in range(1, _MAX_SUBSTEPS + 1):
            distance = 2 + ((particles.x - centre) / width).abs().amax(1, keepdim=True)
            speed = (particles.drift / width).abs().amax(1, keepdim=True)
            own = remaining.minimum(reach * distance / speed).nan_to_num(step.dt)
            particles.weigh(own.view(particles.shape) / 2)
            particles.move(step.motion, own)
            particles.weigh(own.view(particles.shape) / 2)
            remaining = (remaining - own) * particles.is_alive.view(-1, 1)
            if not remaining.any() or (self.spare < 0 and substep >= _FEW_SUBSTEPS):
                break
            self.spare -= 1
        self.behind = remaining.view(particles.shape) > 0
