"""A weighted population of particles in independent groups."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from ..kernels.noise import Noise
from ..model.diffusion import Diffusion
from ..runtime.reduction import Reduction
from ..runtime.resampling import effective_fraction, systematic_resample
from ..runtime.sampling import derive_seed, random_stream
from .compiled import CompiledStep
from .heun import STRIDES, heun, increments, on_axes, usual_drift, usual_stride_limit
from .motion import Cloning, LeftFunction, Motion

_COMPARED_FUNCTIONS = 128
_GONE = -1e30


@dataclass(frozen=True)
class Scheme:
    """How a population takes its steps.

    Attributes:
        widths: The most that the drift moves a particle in a step, in widths of the cloud.
        is_tamed: Whether `usual_stride_limit` bounds that instead.
        noisy: The coordinates that noise moves, if not all do.
        kernels: The compiled step at a time of the protocol, if there is one.
    """

    widths: float | None = None
    is_tamed: bool = False
    noisy: Tensor | None = None
    kernels: Callable[[float], CompiledStep | None] | None = None


_UNTAMED = Scheme()
# For particles that a flow guides, and that may stray to where its tails are wrong.
GUIDED = Scheme(widths=2.0)


class Particles:
    """A weighted population in independent groups, under Heun's scheme.

    Points `x` (n, dim) with `log_weights` of the `shape` (groups, size). They hold the `drift` and
    the `weight_rate` of their present `motion`. `ancestors` is where each one's first ancestor
    stood, and `parents` the row from which it came at the last resampling.

    A value that is not finite never acts as a wall in silence. The share of the weight that meets
    one is summed in `lost`, and its first place kept in `lost_at`. Likewise `escapes` sums the
    share that meets an open end of a flow's range.

    Args:
        x: Of shape (groups, size, dim).
        log_weights: By default each group's weights sum to one.
        stride: One of `STRIDES`. Populations with one seed follow the same noise, so the
            difference between two strides shows the steps' error, and little else.
    """

    def __init__(
        self,
        motion: Motion,
        x: Tensor,
        seed: int,
        log_weights: Tensor | None = None,
        stride: int = 1,
        scheme: Scheme = _UNTAMED,
    ) -> None:
        if log_weights is None:
            log_weights = x.new_full(x.shape[:2], -math.log(x.shape[1]), dtype=torch.float64)
        self.stride, self._scheme = stride, scheme
        self.escapes, self.lost, self.lost_at = 0.0, 0.0, list[float]()
        self.replace(motion, x, log_weights.double(), seed)

    def replace(self, motion: Motion, x: Tensor, log_weights: Tensor, seed: int) -> None:
        """Other particles (groups, size, dim) take over. What was lost so far still counts."""
        self._hold(x.flatten(0, 1), x.flatten(0, 1), log_weights)
        self.reseed(seed)
        self.evaluate(motion)

    def _hold(self, x: Tensor, ancestors: Tensor, log_weights: Tensor) -> None:
        self.x, self.ancestors, self.log_weights = x, ancestors, log_weights
        self.shape = log_weights.shape[0], log_weights.shape[1]
        self.parents = self._rows = torch.arange(len(x), device=x.device)

    def reseed(self, seed: int) -> None:
        x, noisy = self.x, self._scheme.noisy
        like = x.new_empty(()).expand(len(x), x.shape[1] if noisy is None else len(noisy))
        self.stream = random_stream(seed, "choices", device=x.device)
        self._increments = increments(like, seed, self.stride)
        self._noise = Noise(derive_seed(seed, "noise"), 0, STRIDES[::-1].index(self.stride))

    def log_totals(self) -> Tensor:
        """ln of each group's total weight: its estimate of the Feynman-Kac average."""
        return self.log_weights.logsumexp(-1)

    def mean(self, values: Tensor) -> float:
        """The weighted mean of values (groups, size), averaged over the groups."""
        return float((self.log_weights.softmax(-1) * values).sum(-1).mean())

    @property
    def is_alive(self) -> Tensor:
        return self.log_weights > _GONE / 2

    def evaluate(self, motion: Motion) -> None:
        """Take on a motion without moving. Where it is not finite, weight counts as `lost`."""
        if self._scheme.kernels:
            # Sums round by the layout in memory, which a checkpoint does not keep.
            self.x = self.x.contiguous()
            self.motion, self.drift = motion, torch.zeros_like(self.x)
            if self._compiled_steps(own := cast(Cloning, motion), [own.t], None, 0.0) is not None:
                return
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

    def _drop(self, rows: Tensor, motion: Motion) -> None:
        shares = self.log_weights.softmax(-1).where(rows & self.is_alive, 0.0)
        self.lost += float(shares.nan_to_num(0.0).sum(-1).mean())
        if shares.any() and not self.lost_at:
            self.lost_at = motion.domain.wrap(self.x[shares.argmax()]).tolist()
        self.log_weights = self.log_weights.masked_fill(rows, _GONE)

    def weigh(self, duration: float | Tensor) -> None:
        """Let the weight rate act for so long."""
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
        """One step by torch, which ends at `motion`. It deals with walls and what is not finite."""
        diffusion, obstacles = self.motion.diffusion(self.x), motion.obstacles
        kick = diffusion.root_times(self._next_increment()).mul_((2 * dt) ** 0.5)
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

    def _kernel(self, t: float) -> CompiledStep | None:
        return self._scheme.kernels(t) if self._scheme.kernels else None

    def _next_increment(self) -> Tensor:
        """If there is a kernel, the noise is its own all along."""
        if (compiled := self._kernel(0.0)) is None:
            return on_axes(next(self._increments), self._scheme.noisy, self.x)
        noise = compiled.kernel.noise(len(self.x), self._taken_noise(1))
        return on_axes(noise, self._scheme.noisy, self.x)

    def _taken_noise(self, steps: int) -> Noise:
        own, self._noise = self._noise, replace(self._noise, first=self._noise.first + steps)
        return own

    def _stride_limit(self, diffusion: Diffusion, dt: float | Tensor) -> Tensor | None:
        if self._scheme.is_tamed:
            return usual_stride_limit(diffusion, dt, usual_drift(self.drift))
        if (widths := self._scheme.widths) is None:
            return None
        return widths * self.motion.domain.scale(self.x[:: max(1, len(self.x) // 256)])

    def leap(
        self,
        last: Cloning,
        times: Sequence[float],
        left: LeftFunction | None,
        dt: float,
        shares: Sequence[float],
    ) -> bool:
        """Steps by a kernel to these times, whose weight rates count for their `shares` of dt.

        `left` has the weights of all of them. False if torch must take the steps.
        """
        if (pairs := self._compiled_steps(last, times, left, dt)) is None:
            return False
        self._taken_noise(len(times))
        if len(pairs):
            durations = dt * pairs.new_tensor(shares[:-1])
            # As in `weigh`, a noisy rate must not inflate the weight.
            gain = durations @ (pairs[..., 0] + pairs[..., 1]) / 2
            gain -= durations**2 @ (pairs[..., 0] - pairs[..., 1]).square_() / 8
            self.log_weights = self.log_weights + gain.view(self.shape)
        self.weigh(dt * shares[-1])
        return True

    def _compiled_steps(
        self, last: Cloning, times: Sequence[float], left: LeftFunction | None, dt: float
    ) -> Tensor | None:
        """If they are taken, the pairs of weight rates before the last: (steps - 1, n, 2)."""
        if not ((compiled := self._kernel(last.t)) and compiled.can_step_to(last)):
            return None
        state, times = (self.x, self.drift), [cast(Cloning, self.motion).t, *times]
        x, drift, pairs = compiled(state, times, left or last.left, dt, self._noise, self.stream)
        if not math.isfinite(pairs.sum()) or compiled.fault:
            return None
        self.x = x
        self._take(last, drift, pairs[-1].T.double())
        return pairs[:-1]

    def resample(self, below: float) -> None:
        """Systematically, in the groups whose effective fraction is below this."""
        self.parents = self._rows
        if not below or not (uneven := effective_fraction(self.log_weights) < below).any():
            return
        own, uneven = self._rows.view(self.shape), uneven[:, None]
        chosen = systematic_resample(self.log_weights, self.stream) + own[:, :1]
        even = self.log_totals()[:, None] - math.log(self.shape[1])
        self.log_weights = even.where(uneven, self.log_weights)
        self.parents = parents = chosen.where(uneven, own).flatten()
        self.x, self.ancestors, self.drift = (
            _rows_of(part, parents) for part in (self.x, self.ancestors, self.drift)
        )

        def inherited(part: Tensor) -> Tensor:
            return _rows_of(part.flatten(), parents).view(self.shape)

        self.weight_rate = inherited(self.weight_rate)
        if self._noise_in_rate is not None:
            variance, exposure = map(inherited, self._noise_in_rate)
            self._noise_in_rate = variance, exposure

    def evened_rows(self) -> Tensor:
        """Rows as a resampling would pick them. It leaves out those that have lost their weight."""
        stream = random_stream("evened", device=self.x.device)
        chosen = systematic_resample(self.log_weights.nan_to_num(-1e30, -1e30, -1e30), stream)
        return (chosen + self._rows.view(self.shape)[:, :1]).flatten()

    def correlation(self, functions: Callable[[Tensor], Tensor] | None = None) -> float:
        """How strongly the particles still correlate with their ancestors, beyond chance.

        Each of `functions` (n, m) is compared with itself. By default each coordinate is compared
        with all, since a current may turn one into another.
        """

        def standardised(x: Tensor) -> Tensor:
            columns = functions(x) if functions else self.motion.domain.embedded(x)[0].values
            columns = columns[:, :_COMPARED_FUNCTIONS]
            return ((columns - columns.mean(0)) / columns.std(0)).nan_to_num(0.0, 0.0, 0.0)

        rows = self.evened_rows()
        now, then = standardised(self.x[rows]), standardised(self.ancestors[rows])
        squares = (now.T @ then / len(now)).square()
        explained = squares.diagonal() if functions else squares.sum(1)
        chance = 1.5 * (2 * math.log(1 + len(squares)) if functions else len(squares)) / len(now)
        return float((explained.max() - chance).clamp(0, 1).sqrt())

    def multiply(self, factor: int) -> None:
        """Split every particle into `factor` that share its weight. They then need a new seed."""
        copies = {
            name: part.repeat_interleave(factor, int(name == "log_weights"))
            for name, part in self.state_dict().items()
        }
        self.load_state_dict(copies | {"log_weights": copies["log_weights"] - math.log(factor)})

    def state_dict(self) -> dict[str, Tensor]:
        return {"x": self.x, "founders": self.ancestors, "log_weights": self.log_weights}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self._hold(state["x"], state["founders"], state["log_weights"])
        self.evaluate(self.motion)


def _rows_of(values: Tensor, rows: Tensor) -> Tensor:
    """values[rows] in the same layout, which plain indexing does several times more slowly."""
    if values.ndim == 2 and not values.is_contiguous():
        return values.T.index_select(1, rows).T
    return values.index_select(0, rows)


def gathered(populations: Sequence[Particles], reduction: Reduction) -> list[dict[str, Tensor]]:
    """Every rank's particles, so that one checkpoint serves them all."""
    states = (population.state_dict() for population in populations)
    return [{name: reduction.gather(part) for name, part in one.items()} for one in states]


def load_shares(
    populations: Sequence[Particles], stored: list[dict[str, Tensor]], reduction: Reduction
) -> None:
    for population, state in zip(populations, stored, strict=True):
        own = {name: part[reduction.share(len(part))] for name, part in state.items()}
        population.load_state_dict(
            {name: part.to(population.x.device) for name, part in own.items()}
        )
