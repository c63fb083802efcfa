"""Clones on a course, steered by a network or plain."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..model.derivatives import stiffness
from ..model.instants import instant_at
from ..particles.diffusing import Particles
from ..particles.plain import Cloning
from ..particles.steered import LeftFunction, Steered
from ..runtime.sampling import derive_seed, random_stream
from ..smc.population import effective_fraction, systematic_resample
from ..smc.runner import FeynmanKac
from .course import Course, Interval
from .network import Faded, LeftNetwork
from .stepping import STRIDES, Clones, CompiledStep

# A step of the finest population, in units of the shortest time scale.
_FINE_STEP = 0.15


class _Costs(NamedTuple):
    """Nominal seconds: of any step, of each term, and for each coordinate and number of a clone."""

    step: float
    term: float
    coordinate: float
    number: float


_IN_TORCH, _COMPILED = _Costs(6e-4, 5e-4, 1.5e-8, 2.4e-9), _Costs(3.5e-4, 1e-4, 4e-9, 1.5e-9)
_NOISE_SECONDS = 4.5e-9
_CHOICES, _LOG_NEGLIGIBLE = 8, -60.0


@dataclass(frozen=True)
class Steering:
    """Without a `network` the clones are plain. They have the precision and device of `like`.

    `kernel_seconds` is what a plain clone's compiled step costs, and None if torch takes the steps.
    """

    course: Course
    network: LeftNetwork | None
    like: Tensor
    kernel_seconds: float | None = None
    # It outlasts `replace`, since a kernel serves whatever its network's weights become.
    _kernels: dict[LeftNetwork | None, CompiledStep | None] = field(default_factory=dict)

    @property
    def compiled(self) -> CompiledStep | None:
        if self.network not in self._kernels:
            own = [one for one in self.course.intervals if one.start >= 0]
            times = (self.course.time(one.end, one) for one in (own[0], own[-1]))
            first, second = map(self.motion, times)
            x = self.course.problem.own_dynamics.start.draw(64, 0).to(self.like)
            self._kernels[self.network] = CompiledStep.of(first, second, x, self._noisy)
        return self._kernels[self.network]

    @cached_property
    def _noisy(self) -> Tensor:
        """The coordinates that noise moves. A lead-in moves all."""
        dynamics = self.course.problem.own_dynamics
        is_noisy = dynamics.diffusion(dynamics.start.middle[None], self.first_time).diagonal > 0
        if dynamics.diffusion_field is not None or self.first_time < 0:
            return torch.arange(dynamics.dim, device=is_noisy.device)
        return is_noisy.nonzero()[:, 0]

    @cached_property
    def _still(self) -> LeftFunction | None:
        return self.network.at(self.course.clock([], self.like)) if self.network else None

    def left(self, t: float) -> LeftFunction | None:
        if self.network is None or not self.course.edges:
            return self._still
        return self.network.at(self.course.clock([t], self.like))

    def log_left(self, x: Tensor, t: float) -> Tensor:
        left = self.left(t)
        return x.new_zeros(len(x), dtype=torch.float64) if left is None else left.log(x)

    def motion(self, t: float, fade: tuple[float, float] | None = None) -> Cloning:
        """At a time of the protocol. `fade` is the strength of u, and its rate."""
        operator, left = self.course.operator(t), self.left(t)
        if left is None:
            return Cloning(operator, t)
        return Steered(operator, t, Faded(left, *fade) if fade else left)

    @property
    def numbers(self) -> list[int]:
        """Those of the intervals that the clones run through. Plain ones need no lead-in."""
        intervals = enumerate(self.course.intervals)
        return [number for number, one in intervals if one.start >= 0 or self.network]

    @property
    def first_time(self) -> float:
        interval = self.course.intervals[self.numbers[0]]
        return self.course.time(interval.start, interval)

    def holding(
        self, x: Tensor, seed: int, stride: int = 1, log_weights: Tensor | None = None
    ) -> Clones:
        """Clones (groups, size, dim) that stand at the beginning of a lap."""
        motion, compiled = self.motion(self.first_time), self.kernel_seconds and self.compiled
        x = x.to(self.like)
        return Clones(motion, x, seed, log_weights, stride, self._noisy, compiled or None)

    def fresh(
        self, shape: tuple[int, int], seed: int, stride: int = 1, spares: bool = False
    ) -> Clones:
        """From the start times l. `Instant.log_gain` explains `spares`.

        Without a lead-in, each is picked from several points, which costs far less than its path.
        """
        course, t = self.course, self.first_time
        is_even = t < 0 or course.repeats or not (self.network or course.instants or self.weighs)
        choices = 1 if is_even else _CHOICES
        count, stream = shape[0] * shape[1], random_stream(seed, "start", device=self.like.device)
        parts = [
            self._weighted(count, derive_seed(seed, k) if k else seed, spares)
            for k in range(choices)
        ]
        x, log_weights = (
            torch.cat([one.unflatten(0, shape) for one in own], 1)
            for own in zip(*parts, strict=True)
        )
        log_weights = log_weights - math.log(log_weights.shape[1])
        if choices > 1:
            rows = systematic_resample(log_weights, stream, shape[1])
            x = x.gather(1, rows[..., None].expand(-1, -1, x.shape[2]))
            log_weights = log_weights.logsumexp(1, True).expand(shape) - math.log(shape[1])
        return self.holding(x, seed, stride, log_weights)

    @cached_property
    def weighs(self) -> bool:
        """Whether a start that is known by its density alone gives exact, weighted points."""
        start = self.course.problem.own_dynamics.start
        if start.normalized or self.course.repeats:
            return False
        return bool(effective_fraction(start.proposal.draw(4096, 0)[1]) > 1 / _CHOICES)

    def _weighted(self, count: int, seed: int, spares: bool) -> tuple[Tensor, Tensor]:
        course, problem, t = self.course, self.course.problem, self.first_time
        start = problem.own_dynamics.start
        if self.weighs:
            x, log_weights = start.proposal.draw(count, seed)
            # The groups must not share the evenness of quasi-random points.
            order = torch.randperm(count, generator=random_stream(seed), device=x.device)
            x, log_weights = x[order], log_weights[order] - problem.start_normalizer[0]
            # The proposal reaches so far out that u means nothing there.
            log_weights = log_weights.masked_fill(log_weights < _LOG_NEGLIGIBLE, -math.inf)
        else:
            x = start.draw(count, seed)
            log_weights = torch.zeros_like(x[:, 0])
        x = x.to(self.like)
        log_weights = log_weights.to(x.device) + self.log_left(x, t)
        if t > 0 and (instant := instant_at(course.instants, 0.0)):
            log_weights += course.operator(t).log_gain(instant, x, spares)
        return x, log_weights.nan_to_num(-1e30, -1e30, -1e30)

    def log_left_after(self, x: Tensor, interval: Interval) -> Tensor:
        """The u that the weights of clones hold once they have passed through an interval."""
        t = self.course.after(interval.end)
        return x.new_zeros(len(x), dtype=torch.float64) if t is None else self.log_left(x, t)

    def schedule(self, step: float, multiple: int) -> list[int]:
        """Steps for each interval, of at most this share of its shortest time scale."""
        spans = zip(self.course.intervals, self.course.paces, strict=True)
        needed = (pace * (one.end - one.start) / step / multiple for one, pace in spans)
        return [multiple * math.ceil(min(count, 1e9) - 1e-6) for count in needed]

    def fine_schedule(self) -> list[int]:
        """For measuring. Simpson's rule needs an even count at every stride."""
        return self.schedule(_FINE_STEP, 2 * STRIDES[-1])

    def pace(self, x: Tensor, interval: Interval) -> float:
        """The inverse of the shortest time in which the surroundings of clones x change."""
        course, domain = self.course, self.course.problem.domain
        motion = self.motion(course.time(interval.end, interval))
        noise = motion.diffusion(x).diagonal.reshape(-1, x.shape[1]).mean(0)
        drift, energy = motion.drift_and_weight_rate(x, random_stream("pace"))
        speed, length = (
            drift.nan_to_num(0.0, 0.0, 0.0).square().mean(0).sqrt(),
            interval.end - interval.start,
        )
        widths, walled = domain.scale(x), course.operator(0.0).dynamics.boundaries.walls.axes
        reach = self._radii.clone()
        reach[walled] = widths[walled]
        # A cloud that is still narrow spreads quickly, but harmlessly.
        scale = widths.maximum(
            (2 * noise * length).sqrt().maximum(speed * length / 8).minimum(reach)
        )
        weighing = energy[0].nan_to_num(0.0, 0.0, 0.0).std() / x.shape[1] ** 0.5
        rates = noise / scale**2, speed / reach / 2, weighing
        found = max(stiffness(motion.drift, x, scale), *(float(part.max()) for part in rates))
        return max(found, course.protocol_pace(interval), 1e-30)

    @cached_property
    def _radii(self) -> Tensor:
        periods = self.course.problem.domain.periods
        return self.like.new_tensor([(period or math.inf) / (2 * math.pi) for period in periods])

    def seconds(self, steps: float, clones: float) -> float:
        """Nominal, on one rank."""
        operator, network = self.course.operator(0.0), self.network
        if (each := self.kernel_seconds) is None:
            costs, each = _IN_TORCH, operator.pass_seconds
            each += operator.divergence_seconds / 4 if operator.dynamics.current else 0.0
        else:
            costs, each = _COMPILED, each + _NOISE_SECONDS * len(self._noisy)
        each += costs.coordinate * (operator.dynamics.dim + 6)
        overhead = costs.step * (1 + 2 * bool(operator.dynamics.boundaries))
        if network is not None:
            each += costs.number * network.floats
            overhead += costs.term * len(network.terms) * (1 + bool(self.course.edges))
        return steps * (overhead + clones * each * self.like.element_size() / 4)


class Node(NamedTuple):
    """A step's end. Its weight rate counts for the `share` of dt, and the start's for `opening`."""

    motion: Cloning
    dt: float
    opening: float
    share: float
    resamples: bool
    log_gain: Callable[[Tensor], Tensor] | None


@dataclass
class Laps(FeynmanKac[Particles, Node]):
    """Through the intervals with these `numbers`, each in its count of steps from the `schedule`.

    With a `fading` time, u dies away by their end. The clones' weights are then free of l.
    `Instant.log_gain` explains `spares`.
    """

    steering: Steering
    schedule: Sequence[int]
    numbers: Sequence[int]
    stride: int = 1
    fading: float | None = None
    spares: bool = False

    def start(self, shape: tuple[int, int], seed: int) -> Particles:
        return self.steering.fresh(shape, seed, self.stride, self.spares)

    def times(self) -> np.ndarray:
        """The time that has passed at the beginning, and after each step."""
        intervals, lengths = self.steering.course.intervals, [0.0]
        for number in self.numbers:
            count = self.schedule[number] // self.stride
            lengths += [(intervals[number].end - intervals[number].start) / count] * count
        return np.cumsum(lengths)

    def steps(self, particles: Particles) -> Iterator[Node]:
        course, passed = self.steering.course, self.times()
        intervals, left = course.intervals, iter((passed[-1] - passed[1:]).tolist())
        remaining = whole = float(passed[-1])
        # All strides resample at the same times, and so stay together for longer.
        every = STRIDES[-1] // self.stride
        for number in self.numbers:
            interval, count = intervals[number], self.schedule[number] // self.stride
            times = np.linspace(interval.start, interval.end, count + 1).tolist()
            if (course.edges and interval.start == interval.piece[0]) or self._fade(
                remaining, whole
            ):
                particles.evaluate(self._motion(times[0], interval, remaining, whole))
            # Simpson's rule follows ∂_t u, which is a polynomial in an interval.
            inner = (4 / 3, 2 / 3) if course.edges else (1.0, 1.0)
            for step, t in enumerate(times[1:]):
                share = inner[step % 2] / (2 if step == count - 1 else 1)
                motion = self._motion(t, interval, remaining := next(left), whole)
                opening, resamples = 0.0 if step else inner[1] / 2, step % every == 0
                jump = self._jump(interval, remaining, whole) if step == count - 1 else None
                yield Node(motion, times[1] - times[0], opening, share, resamples, jump)

    def _jump(
        self, interval: Interval, remaining: float, whole: float
    ) -> Callable[[Tensor], Tensor] | None:
        """What clones gain if an interval ends at an instant: its own weight, and the jump of u."""
        steering, course = self.steering, self.steering.course
        if (instant := instant_at(course.instants, interval.end)) is None:
            return None
        strength, _ = self._fade(remaining, whole) or (1.0, 0.0)

        def log_gain(x: Tensor) -> Tensor:
            before = steering.log_left(x, course.time(interval.end, interval))
            change = steering.log_left_after(x, interval) - before
            return course.operator(0.0).log_gain(instant, x, self.spares) + strength * change

        return log_gain

    def _fade(self, remaining: float, whole: float) -> tuple[float, float] | None:
        if self.fading is None:
            return None
        total, gone = -math.expm1(-whole / self.fading), math.exp(-remaining / self.fading)
        return (1 - gone) / total, -gone / self.fading / total

    def _motion(self, t: float, interval: Interval, remaining: float, whole: float) -> Cloning:
        time = self.steering.course.time(t, interval)
        return self.steering.motion(time, self._fade(remaining, whole))

    def weigh(self, particles: Particles, step: Node) -> None:
        if step.opening:
            particles.weigh(step.dt * step.opening)

    def may_resample(self, step: Node) -> bool:
        return step.resamples

    def move(self, particles: Particles, step: Node) -> None:
        particles.move(step.motion, step.dt)
        particles.weigh(step.dt * step.share)
        if step.log_gain is not None:
            particles.reweigh(step.log_gain(particles.x))
