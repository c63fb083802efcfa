"""Populations of weighted particles: sequential Monte Carlo for a Feynman-Kac formula.

    dX = b(X, t) dt + sqrt(2D) dW        weight = exp ∫ r(X, t) dt

Given the tilted drift and growth rate, this is the cloning algorithm. Given those that a flow
guides, it is diffusion Monte Carlo with importance sampling.
"""

import math
from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from .coordinates.domain import Domain
from .crossings import Obstacles
from .sampling import randn_like, random_stream
from .systems.derivatives import stiffness
from .systems.diffusion import Diffusion
from .systems.tempering import effective_fraction, systematic_resample
from .systems.tilt import TiltedOperator

_RESAMPLE_BELOW = 0.6
_COMPARED_FUNCTIONS = 128
# A substep moves a particle by this fraction of its distance from the bulk, at most.
_SUBSTEP_STRIDE = 0.2
_MAX_SUBSTEPS = 400
_GONE = -1e30


class Motion(Protocol):
    """The drift b, the weight rate r and the diffusion D at one instant, for x (n, dim)."""

    @property
    def domain(self) -> Domain: ...

    def drift(self, x: Tensor) -> Tensor: ...

    def drift_and_weight_rate(self, x: Tensor, stream: torch.Generator) -> tuple[Tensor, Tensor]:
        """The rate has shape (2, n): two estimates, which differ only if it is noisy."""

    def diffusion(self, x: Tensor) -> Diffusion: ...

    @property
    def obstacles(self) -> Obstacles | None: ...


@dataclass(frozen=True)
class Cloning:
    """The motion of plain clones at time t: the tilted drift f̃, and the growth rate c."""

    operator: TiltedOperator
    t: float

    @property
    def domain(self) -> Domain:
        return self.operator.dynamics.domain

    def drift(self, x: Tensor) -> Tensor:
        return self.operator.fields(x, self.t, weighs=False).tilted_drift()

    def drift_and_weight_rate(self, x: Tensor, stream: torch.Generator) -> tuple[Tensor, Tensor]:
        fields = self.operator.fields(x, self.t)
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
        faces = dynamics.faces.having("reflecting", "absorbing", "natural", *["jump"] * has_flux)
        return (
            Obstacles(faces, self.domain.periods, self._flux if has_flux else None, kills=True)
            if faces
            else None
        )

    def _flux(self, x: Tensor) -> Tensor:
        return self.operator.fields(x, self.t, weighs=False).guided_tilt()


class Unweighted:
    """A motion without its weights, which are often most of its cost."""

    def __init__(self, motion: Motion) -> None:
        self.domain, self.drift, self.diffusion = motion.domain, motion.drift, motion.diffusion
        self.obstacles = motion.obstacles

    def drift_and_weight_rate(self, x: Tensor, stream: torch.Generator) -> tuple[Tensor, Tensor]:
        return self.drift(x), x.new_zeros(2, len(x), dtype=torch.float64)


def fastest_rate(motion: Motion, x: Tensor) -> float:
    """How quickly the drift's stiffness or the noise changes a cloud x."""
    scale = motion.domain.scale(x)
    spreading = (motion.diffusion(x).diagonal / scale**2).reshape(-1, x.shape[1]).mean(0).max()
    return max(stiffness(motion.drift, x, scale), float(spreading))


class Population:
    """Independent groups of particles, each resampled when its weights grow uneven.

    Args:
        x: The founders, of shape (groups, size, dim).
        log_weights: Of shape (groups, size). By default each group's weights sum to one.
        stride: Two populations with one seed, and strides 1 and 2, follow the same noise with
            single and double steps. Their difference shows the steps' error, and little else.
        longest_stride: The most that the drift moves a particle in a step, in widths of the cloud.
    """

    def __init__(
        self,
        motion: Motion,
        x: Tensor,
        seed: int,
        log_weights: Tensor | None = None,
        stride: int = 1,
        longest_stride: float | None = None,
    ) -> None:
        self.shape, self.x = x.shape[:2], x.flatten(0, 1)
        self.stride, self.longest_stride = stride, longest_stride
        even = x.new_full(self.shape, -math.log(self.shape[1]), dtype=torch.float64)
        self.log_weights = even if log_weights is None else log_weights.double()
        # Where each particle's first ancestor stood.
        self.founders = self.x
        # The share of the weight that has met an open end, summed over the steps.
        self.escapes = 0.0
        # Likewise the share that met a value which is not finite, and the first place of that.
        self.lost, self.lost_at = 0.0, list[float]()
        self._rows = torch.arange(len(self.x), device=x.device)
        # For each traced step, the positions after it and the rows of them that are still alive.
        self._lineages: list[tuple[Tensor, Tensor]] = []
        self._traced: Container[int] = ()
        self._steps = 0
        self.reseed(seed)
        self.evaluate(motion)

    def reseed(self, seed: int) -> None:
        self._choices, self._noise = (
            random_stream(seed, use, device=self.x.device) for use in ("choices", "noise")
        )

    def evaluate(self, motion: Motion) -> None:
        """Take on a motion without moving. Where it is not finite, weight counts as `lost`."""
        self.motion = motion
        drift, pair = motion.drift_and_weight_rate(self.x, self._choices)
        alive = (pair.sum(0) + drift.sum(-1)).isfinite()
        self._drift, pair = drift.nan_to_num(0.0, 0.0, 0.0), pair.where(alive, 0.0)
        self.weight_rate = pair.mean(0).view(self.shape)
        self._rate_variance = ((pair[0] - pair[1]) ** 2 / 4).view(self.shape)
        self._exposure = torch.zeros_like(self._rate_variance)
        if not alive.all():
            self._drop(~alive.view(self.shape))

    def _drop(self, rows: Tensor) -> None:
        shares = self.log_weights.softmax(-1).where(rows & (self.log_weights > _GONE / 2), 0.0)
        self.lost += float(shares.nan_to_num(0.0).sum(-1).mean())
        if shares.any() and not self.lost_at:
            self.lost_at = self.motion.domain.wrap(self.x[shares.argmax()]).tolist()
        self.log_weights = self.log_weights.masked_fill(rows, _GONE)

    def weigh(self, duration: float | Tensor) -> None:
        # A noisy rate that acts for a time τ in all inflates the mean weight by exp(τ² var / 2).
        added = duration * self._rate_variance
        gain = duration * (self.weight_rate - self._exposure - added / 2)
        self.log_weights, self._exposure = self.log_weights + gain, self._exposure + added

    def move(self, motion: Motion, dt: float | Tensor, resample: bool = True) -> None:
        """Heun's step, which ends at `motion`: of weak order 2, or 1 with faces or D(x)."""
        if resample:
            self.resample()
        noise = randn_like(self.x, self._noise)
        for _ in range(self.stride - 1):
            noise += randn_like(self.x, self._noise)
        diffusion, obstacles, limit = self.motion.diffusion(self.x), motion.obstacles, None
        kick = (2 * dt / self.stride) ** 0.5 * diffusion.root_times(noise)
        if self.longest_stride is not None:
            limit = self.longest_stride * motion.domain.scale(self.x[:: max(1, len(kick) // 256)])

        def bounded(stride: Tensor, x: Tensor) -> Tensor:
            stride = stride if limit is None else stride.nan_to_num(0.0).clamp(-limit, limit)
            return obstacles.tamed(stride, x, dt * diffusion.diagonal) if obstacles else stride

        first = bounded(dt * self._drift, self.x)
        guess = self.x + first + kick
        guess = obstacles.faces.fold(guess) if obstacles else guess
        second = bounded(dt * motion.drift(guess), guess)
        moved = self.x + (first + second) / 2 + kick.nan_to_num(0.0, 0.0, 0.0)
        if not moved.sum().isfinite():
            # These stop where the drift failed, so that the place can be named.
            moved = moved.where(moved.isfinite().all(1, keepdim=True), guess)
        if obstacles:
            moved, log_gain, escaped = obstacles.cross(self.x, moved, diffusion, dt, self._choices)
            self.log_weights = self.log_weights + log_gain.view(self.shape)
            self.escapes += self.mean(escaped.view(self.shape))
        self.x = moved
        self._count_step()
        self.evaluate(motion)

    def step(self, motion: Motion, dt: float, resample: bool = True) -> None:
        """Move, and weigh by the trapezoid rule."""
        self.weigh(dt / 2)
        self.move(motion, dt, resample)
        self.weigh(dt / 2)

    def step_from_afar(self, motion: Motion, dt: float, centre: Tensor, width: Tensor) -> None:
        """`step`, in substeps for particles so far from `centre` that it would overshoot."""
        self.resample()
        remaining = self.x.new_full((len(self.x), 1), dt)
        traced, steps, self._traced = self._traced, self._steps, ()
        for _ in range(_MAX_SUBSTEPS):
            distance = 2 + ((self.x - centre) / width).abs().amax(1, keepdim=True)
            speed = (self._drift / width).abs().amax(1, keepdim=True)
            own = remaining.minimum(_SUBSTEP_STRIDE * self.stride * distance / speed).nan_to_num(dt)
            self.weigh(own.view(self.shape) / 2)
            self.move(motion, own, resample=False)
            self.weigh(own.view(self.shape) / 2)
            remaining = remaining - own
            if not remaining.any():
                break
        self._traced, self._steps = traced, steps
        self._count_step()

    def log_totals(self) -> Tensor:
        """ln of each group's total weight: its estimate of ln <exp ∫ r dt>."""
        return self.log_weights.logsumexp(-1)

    def mean(self, values: Tensor) -> float:
        """The weighted mean of values (groups, size), averaged over the groups."""
        return float((self.log_weights.softmax(-1) * values).sum(-1).mean())

    def correlation(self, functions: Callable[[Tensor], Tensor] | None = None) -> float:
        """How strongly the particles still correlate with their founders, beyond chance.

        Each of `functions` (n, m) is compared with itself. By default each coordinate is compared
        with all, since a current may turn one into another.
        """

        def standardised(x: Tensor) -> Tensor:
            columns = functions(x) if functions else self.motion.domain.embedded(x)[0].values
            columns = columns[:, :_COMPARED_FUNCTIONS]
            return ((columns - columns.mean(0)) / columns.std(0)).nan_to_num(0.0, 0.0, 0.0)

        now, then = standardised(self.x), standardised(self.founders)
        squares = (now.T @ then / len(now)).square()
        explained = squares.diagonal() if functions else squares.sum(1)
        chance = 1.5 * (2 * math.log(1 + len(squares)) if functions else len(squares)) / len(now)
        return float((explained.max() - chance).clamp(0, 1).sqrt())

    def trace(self, steps: Container[int]) -> None:
        """Remember the positions now, and after these steps, counted from here."""
        self._lineages, self._traced, self._steps = [(self.x, self._rows)], steps, 0

    def _count_step(self) -> None:
        self._steps += 1
        if self._steps in self._traced:
            self._lineages.append((self.x, self._rows))

    def _ancestors(self) -> list[Tensor]:
        rows = [self._rows]
        for _, survivors in reversed(self._lineages):
            rows.append(survivors[rows[-1]])
        return rows[:0:-1]

    def paths(self) -> Tensor:
        """Each particle's traced line of ancestors, of shape (groups, size, times, dim)."""
        lines = zip(self._lineages, self._ancestors(), strict=True)
        return torch.stack([x[rows] for (x, _), rows in lines], 1).unflatten(0, self.shape)

    def founder_rows(self) -> Tensor:
        """The row in which each particle's ancestor stood when tracing began: (groups, size)."""
        return self._ancestors()[0].view(self.shape)

    def resample(self) -> Tensor:
        """Systematic resampling of the groups whose effective sample size is too small.

        Returns the row from which each particle comes.
        """
        uneven = (effective_fraction(self.log_weights) < _RESAMPLE_BELOW)[:, None]
        if not uneven.any():
            return self._rows
        own = self._rows.view(self.shape)
        chosen = systematic_resample(self.log_weights, self._choices) + own[:, :1]
        rows = chosen.where(uneven, own)
        even = self.log_totals()[:, None] - math.log(self.shape[1])
        self.log_weights = even.where(uneven, self.log_weights)
        self.weight_rate, self._rate_variance, self._exposure = (
            part.flatten()[rows] for part in (self.weight_rate, self._rate_variance, self._exposure)
        )
        rows = rows.flatten()
        self.x, self._drift = self.x[rows], self._drift[rows]
        self.founders = self.founders[rows]
        if self._lineages:
            x, survivors = self._lineages[-1]
            self._lineages[-1] = x, survivors[rows]
        return rows

    def multiply(self, factor: int) -> None:
        """Split every particle into `factor` that share its weight. Any ancestry is lost."""
        copies = {
            name: part.repeat_interleave(factor, int(name == "log_weights"))
            for name, part in self.state_dict().items()
        }
        self.load_state_dict(copies | {"log_weights": copies["log_weights"] - math.log(factor)})

    def state_dict(self) -> dict[str, Tensor]:
        return {"x": self.x, "founders": self.founders, "log_weights": self.log_weights}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self.x, self.founders = state["x"], state["founders"]
        self.log_weights = state["log_weights"]
        self.shape, self._lineages, self._traced = self.log_weights.shape, [], ()
        self._rows = torch.arange(len(self.x), device=self.x.device)
        self.evaluate(self.motion)
