"""Particles that follow an SDE, and gain weight at a rate."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.diffusion import Diffusion
from ..runtime.sampling import randn_like, random_stream
from ..smc.population import Population, rows_of
from ..smc.runner import FeynmanKac
from .motion import Motion

_COMPARED_FUNCTIONS = 128
_GONE = -1e30


class Particles(Population):
    """They hold the `drift` and the `weight_rate` of their present `motion`.

    A value that is not finite never acts as a wall in silence. The share of the weight that meets
    one is summed in `lost`, and its first place kept in `lost_at`. Likewise `escapes` sums the
    share that meets an open end of a flow's range.

    Args:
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
        super().__init__(x, random_stream(seed, "choices", device=x.device), log_weights)
        self._noise = random_stream(seed, "noise", device=x.device)
        self.stride, self.longest_stride = stride, longest_stride
        self.escapes, self.lost, self.lost_at = 0.0, 0.0, list[float]()
        self.evaluate(motion)

    def reseed(self, seed: int) -> None:
        self.stream, self._noise = (
            random_stream(seed, use, device=self.x.device) for use in ("choices", "noise")
        )

    def replace(self, motion: Motion, x: Tensor, log_weights: Tensor, seed: int) -> None:
        """Other particles (groups, size, dim) take over. What was lost so far still counts."""
        self._hold(x.flatten(0, 1), x.flatten(0, 1), log_weights)
        self.reseed(seed)
        self.evaluate(motion)

    def evaluate(self, motion: Motion) -> None:
        """Take on a motion without moving. Where it is not finite, weight counts as `lost`."""
        drift, pair = motion.drift_and_weight_rate(self.x, self.stream)
        if not (pair.sum() + drift.sum()).isfinite():
            alive = (pair.sum(0) + drift.sum(-1)).isfinite()
            drift, pair = drift.nan_to_num(0.0, 0.0, 0.0), pair.where(alive, 0.0)
            self._drop(~alive.view(self.shape), motion)
        self._take(motion, drift, pair)

    def _take(self, motion: Motion, drift: Tensor, pair: Tensor) -> None:
        self.motion, self.drift, self.weight_rate = motion, drift, pair[0].view(self.shape)
        # The variance of a noisy rate, and what it has added since the rate was drawn.
        self._noise_in_rate: tuple[Tensor, Tensor] | None = None
        if not torch.equal(pair[0], pair[1]):
            self.weight_rate = pair.mean(0).view(self.shape)
            variance = ((pair[0] - pair[1]) ** 2 / 4).view(self.shape)
            self._noise_in_rate = variance, torch.zeros_like(variance)

    @property
    def is_alive(self) -> Tensor:
        return self.log_weights > _GONE / 2

    def _drop(self, rows: Tensor, motion: Motion) -> None:
        shares = self.log_weights.softmax(-1).where(rows & self.is_alive, 0.0)
        self.lost += float(shares.nan_to_num(0.0).sum(-1).mean())
        if shares.any() and not self.lost_at:
            self.lost_at = motion.domain.wrap(self.x[shares.argmax()]).tolist()
        self.log_weights = self.log_weights.masked_fill(rows, _GONE)

    def weigh(self, duration: float | Tensor) -> None:
        rate = self.weight_rate
        if self._noise_in_rate is not None:
            # A noisy rate that acts for a time τ in all inflates the weight by exp(τ² var / 2).
            variance, exposure = self._noise_in_rate
            rate = rate - exposure - duration * variance / 2
            self._noise_in_rate = variance, exposure + duration * variance
        self.log_weights = self.log_weights + duration * rate

    def reweigh(self, log_gain: Tensor) -> None:
        """At an instant. A gain of -inf drops a particle, and one that is NaN or +inf is `lost`."""
        is_sound = (log_gain < math.inf).view(self.shape)
        self._drop(~is_sound, self.motion)
        gain = log_gain.view(self.shape).where(is_sound, 0.0)
        self.log_weights = (self.log_weights + gain).clamp_min(_GONE)

    def move(self, motion: Motion, dt: float | Tensor) -> None:
        """Heun's step, which ends at `motion`: of weak order 2, or 1 with boundaries or D(x)."""
        noise = randn_like(self.x, self._noise)
        for _ in range(self.stride - 1):
            noise += randn_like(self.x, self._noise)
        self._move_by(noise, motion, dt, self.stride)

    def _move_by(
        self, noise: Tensor, motion: Motion, dt: float | Tensor, variance: int = 1
    ) -> None:
        diffusion, obstacles = self.motion.diffusion(self.x), motion.obstacles
        kick = diffusion.root_times(noise).mul_((2 * dt / variance) ** 0.5)
        limit = self._stride_limit(diffusion, dt)

        def bounded(stride: Tensor, x: Tensor) -> Tensor:
            stride = stride if limit is None else stride.nan_to_num_(0.0).clamp_(-limit, limit)
            return obstacles.tamed(stride, x, dt * diffusion.diagonal) if obstacles else stride

        guess, moved = heun(motion, self.x, self.drift, kick, dt, bounded)
        moved.add_(kick.nan_to_num_(0.0, 0.0, 0.0))
        if not moved.sum().isfinite():
            # These stop where the drift failed, so that the place can be named.
            moved = moved.where(moved.isfinite().all(1, keepdim=True), guess)
        if obstacles:
            moved, log_gain, escaped = obstacles.cross(self.x, moved, diffusion, dt, self.stream)
            self.log_weights = self.log_weights + log_gain.view(self.shape)
            self.escapes += self.mean(escaped.view(self.shape))
        self.x = moved
        self.evaluate(motion)

    def _stride_limit(self, diffusion: Diffusion, dt: float | Tensor) -> Tensor | None:
        if self.longest_stride is None:
            return None
        return self.longest_stride * self.motion.domain.scale(self.x[:: max(1, len(self.x) // 256)])

    def correlation(self, functions: Callable[[Tensor], Tensor] | None = None) -> float:
        """How strongly the particles still correlate with their founders, beyond chance.

        Each of `functions` (n, m) is compared with itself. By default each coordinate is compared
        with all, since a current may turn one into another.
        """

        def standardised(x: Tensor) -> Tensor:
            columns = functions(x) if functions else self.motion.domain.embedded(x)[0].values
            columns = columns[:, :_COMPARED_FUNCTIONS]
            return ((columns - columns.mean(0)) / columns.std(0)).nan_to_num(0.0, 0.0, 0.0)

        rows = self.evened_rows()
        now, then = standardised(self.x[rows]), standardised(self.founders[rows])
        squares = (now.T @ then / len(now)).square()
        explained = squares.diagonal() if functions else squares.sum(1)
        chance = 1.5 * (2 * math.log(1 + len(squares)) if functions else len(squares)) / len(now)
        return float((explained.max() - chance).clamp(0, 1).sqrt())

    def _inherit(self, parents: Tensor) -> None:
        super()._inherit(parents)
        self.drift = rows_of(self.drift, parents)

        def inherited(part: Tensor) -> Tensor:
            return rows_of(part.flatten(), parents).view(self.shape)

        self.weight_rate = inherited(self.weight_rate)
        if self._noise_in_rate is not None:
            variance, exposure = map(inherited, self._noise_in_rate)
            self._noise_in_rate = variance, exposure

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        super().load_state_dict(state)
        self.evaluate(self.motion)


def heun(
    motion: Motion,
    x: Tensor,
    drift: Tensor,
    kick: Tensor,
    dt: float | Tensor,
    bounded: Callable[[Tensor, Tensor], Tensor],
) -> tuple[Tensor, Tensor]:
    """Euler's guess, and where the drift alone leads. Its strides are `bounded` at their points."""
    first = bounded(dt * drift, x)
    guess = (x + first).add_(kick)
    guess = obstacles.boundaries.fold(guess) if (obstacles := motion.obstacles) else guess
    return guess, first.add_(bounded(dt * motion.drift(guess), guess)).mul_(0.5).add_(x)


class Step(NamedTuple):
    """It ends at `motion`, and perhaps at an instant that gives each point a `log_gain`."""

    motion: Motion
    dt: float
    log_gain: Callable[[Tensor], Tensor] | None = None


class Trapezoid(FeynmanKac[Particles, Step]):
    """Heun's steps, weighed by the trapezoid rule."""

    def weigh(self, particles: Particles, step: Step) -> None:
        particles.weigh(step.dt / 2)

    def move(self, particles: Particles, step: Step) -> None:
        particles.move(step.motion, step.dt)
        particles.weigh(step.dt / 2)
        if step.log_gain is not None:
            particles.reweigh(step.log_gain(particles.x))
