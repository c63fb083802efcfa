"""The tilted operator, derived once for every system.

With the score s = ∇ln p, its action on a density is a transport and a growth:

    L p = -∇·(p w) + γ p,   w = f - λDg - ∇·D - D s,   γ = -λ (a + g·w)

This is ∇∇:(D p) - ∇·(f̃ p) + c p with the derivative of g moved into the transport, so the
weak force needs no derivative of the plugin and the strong force needs one divergence.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..errors import PluginError
from .derivatives import DivergenceMeter, matrix_divergence, saved_floats
from .diffusion import Diffusion
from .dynamics import Dynamics
from .instants import Instant
from .scans.protocol import just_after

# An exact divergence costs a backward pass for each coordinate. Beyond this many, one that may be
# noisy is sketched with random probes (Hutchinson's estimator).
EXACT_DIVERGENCE_PASSES = 64


@dataclass
class Fields:
    """The parts of L that do not depend on the density, at a batch of points.

    Attributes:
        transport: f - λDg - ∇·D.
        spreading: ∇·D, or None where D is constant.
        tilt_current: λg, or None.
        tilt_density: λa.
        compression: ∇·transport; of shape (2, n) if it is a pair of noisy estimates.
    """

    transport: Tensor
    diffusion: Diffusion
    spreading: Tensor | None
    tilt_current: Tensor | None
    tilt_density: Tensor
    compression: Tensor | None = None

    def velocity(self, score: Tensor) -> Tensor:
        return self.transport - self.diffusion.times(score)

    def growth(self, velocity: Tensor) -> Tensor:
        if self.tilt_current is None:
            return -self.tilt_density
        return -self.tilt_density - (self.tilt_current * velocity).sum(-1)

    def local_energy(self, score: Tensor, laplacian: Tensor) -> Tensor:
        """L p / p, from the score and D:∇∇ln p."""
        assert self.compression is not None
        velocity = self.velocity(score)
        carried = velocity if self.spreading is None else velocity - self.spreading
        return laplacian - self.compression - (carried * score).sum(-1) + self.growth(velocity)

    def tilted_drift(self) -> Tensor:
        """f̃ = f - 2λDg."""
        drift = self.transport if self.spreading is None else self.transport + self.spreading
        return drift if self.tilt_current is None else drift - self.guided_tilt()

    def guided_tilt(self) -> Tensor:
        """λDg."""
        if self.tilt_current is None:
            return torch.zeros_like(self.transport)
        return self.diffusion.times(self.tilt_current)

    def guided_drift(self, score: Tensor) -> Tensor:
        """2∇·D + 2D s - f̃: the drift, backwards in time, of particles guided by the density."""
        drift = 2 * self.diffusion.times(score) - self.tilted_drift()
        return drift if self.spreading is None else drift + 2 * self.spreading


class TiltedOperator:
    def __init__(
        self,
        dynamics: Dynamics,
        lam: float,
        colours: list[int] | None = None,
        modes: Tensor | None = None,
        exact_passes: int = EXACT_DIVERGENCE_PASSES,
    ) -> None:
        """Coordinates of one of the `colours` are thought not to interact, and so are `modes`."""
        self.dynamics, self.lam, self.colours, self.modes = dynamics, lam, colours, modes
        self._is_small = dynamics.dim <= exact_passes
        self._transport_meter = DivergenceMeter(colours, modes)
        self._current_meter = DivergenceMeter(colours, modes)

    @cached_property
    def pass_seconds(self) -> float:
        """The nominal cost of one pass through the drift at one point, from what it stores."""
        dim, x, t = self.dynamics.dim, self.dynamics.start.draw(13, 0), just_after(0.0)
        floats = 0
        # What a drift by torch.func stores cannot be counted.
        with suppress(PluginError):
            floats = saved_floats(lambda: self.dynamics.drift(x.requires_grad_(), t), len(x))
        # A dozen numbers for each coordinate are usual, and a sum over pairs keeps far more.
        return 2e-8 * dim + 4e-9 * max(0, floats - 12 * dim)

    @property
    def divergence_seconds(self) -> float:
        dim = self.dynamics.dim
        if self._is_small or self.colours is not None:
            return self.exact_divergence_seconds
        return self.pass_seconds * min(dim, 4)

    @property
    def exact_divergence_seconds(self) -> float:
        dim = self.dynamics.dim
        passes = dim if self.modes is None else min(dim, 4)
        return self.pass_seconds * (passes if self.colours is None else max(self.colours) + 3)

    def fields(self, x: Tensor, t: float, weighs: bool = True, spreads: bool = True) -> Fields:
        """Everything but the compression, and λa only if it `weighs`. Differentiable in x."""
        dynamics = self.dynamics
        x = dynamics.domain.wrap(x)
        transport, diffusion = dynamics.drift(x, t), dynamics.diffusion(x, t)
        spreading = tilt_current = None
        if spreads and (field := dynamics.diffusion_field) is not None:
            spreading = matrix_divergence(lambda points: field(points, t), x)
            transport = transport - spreading
        if dynamics.current is not None:
            tilt_current = self.lam * dynamics.current(x, t)
            transport = transport - diffusion.times(tilt_current)
        tilt_density = self._tilt_density(x, t) if weighs else x.new_zeros(len(x))
        return Fields(transport, diffusion, spreading, tilt_current, tilt_density)

    def _tilt_density(self, wrapped: Tensor, t: float) -> Tensor:
        density = self.dynamics.density
        return self.lam * density(wrapped, t) if density else wrapped.new_zeros(len(wrapped))

    def clone_fields(self, x: Tensor, t: float, weighs: bool = True) -> Fields:
        """All that f̃ and c need. Without a current that leaves out ∇·D, which is dear."""
        return self.fields(x, t, weighs, spreads=weighs and self.dynamics.current is not None)

    def strong_fields(self, x: Tensor, t: float, stream: torch.Generator | None = None) -> Fields:
        """The fields with their compression, which a stream allows to be sketched."""
        evaluated: list[Fields] = []

        def transport(points: Tensor) -> Tensor:
            # Only the first call is at x. Keeping the meter's later ones would hold dim² numbers.
            fields = self.fields(points, t, weighs=False)
            if not evaluated:
                evaluated.append(fields)
            return fields.transport

        _, compression = self._transport_meter(transport, x, self._sketching(stream))
        fields = evaluated[0]
        parts: dict[str, Any] = {
            name: part.detach() for name, part in vars(fields).items() if isinstance(part, Tensor)
        }
        # Nothing differentiates λa, so it stays out of the meter's graph.
        parts["tilt_density"] = self._tilt_density(self.dynamics.domain.wrap(x), t).detach()
        if fields.diffusion.varies:
            parts["diffusion"] = Diffusion(fields.diffusion.values.detach())
        return replace(fields, compression=compression, **parts)

    def particle_rates(
        self, x: Tensor, t: float, fields: Fields, stream: torch.Generator | None = None
    ) -> Tensor:
        """c = λ² g·Dg - λ g·f - λ D:∇g - λa, the growth rate of a particle that follows f̃.

        Of shape (2, n): two estimates, which differ where a stream lets D:∇g be sketched.
        """
        rate = fields.growth(fields.transport).expand(2, len(x))
        dynamics, current = self.dynamics, self.dynamics.current
        if current is None:
            return rate

        def flux(points: Tensor) -> Tensor:
            points = dynamics.domain.wrap(points)
            return dynamics.diffusion(points, t).times(current(points, t))

        _, outflow = self._current_meter(flux, x, self._sketching(stream))
        return rate - self.lam * outflow

    def log_gain(self, instant: Instant, x: Tensor, spares: bool = False) -> Tensor:
        return instant.log_gain(self.dynamics.domain.wrap(x), self.lam, spares)

    def is_affine(self, x: Tensor, t: float) -> bool:
        """Whether f̃ is affine, and D constant, far beyond the cloud x."""
        first, second = (x.mean(0) + 30 * (x - x.mean(0)))[: len(x) // 2 * 2].chunk(2)
        ends = [self.fields(point, t).tilted_drift() for point in (first, second)]
        middle = self.fields((first + second) / 2, t)
        bend = (ends[0] + ends[1] - 2 * middle.tilted_drift()).abs().max()
        straight = bend <= 1e3 * torch.finfo(x.dtype).eps * ends[0].abs().max() < math.inf
        spread = middle.diffusion.values
        return bool(straight) and (not middle.diffusion.varies or bool((spread == spread[0]).all()))

    def _sketching(self, stream: torch.Generator | None) -> torch.Generator | None:
        is_exact = self._is_small and self.colours is None
        return None if is_exact and self.modes is None else stream
