"""Clones on a course, steered by a network or plain."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.derivatives import stiffness
from ..model.instants import instant_at
from ..particles.compiled import CompiledStep
from ..particles.grid import Interval, TimeGrid
from ..particles.heun import STRIDES
from ..particles.motion import Cloning
from ..particles.population import Particles, Scheme
from ..runtime.sampling import CPU, random_stream
from .course import Course
from .networks.network import Faded, LearnedLeft, LeftNetwork

# A step of the finest population, in units of the shortest time scale.
_FINE_STEP = 0.15


class _Costs(NamedTuple):
    """Nominal seconds: of any step, of each term, and for each coordinate and number of a clone."""

    step: float
    term: float
    coordinate: float
    number: float


_IN_TORCH, _COMPILED = _Costs(6e-4, 5e-4, 1.5e-8, 2.4e-9), _Costs(1e-4, 4e-5, 8e-10, 9e-10)
_NOISE_SECONDS = 9e-10
_CACHED_BYTES = 2**19


@dataclass(frozen=True)
class Steering:
    """A course, and the network that steers clones along it.

    Without a `network` the clones are plain. They have the precision and device of `like`.
    `kernel_seconds` is what a plain clone's compiled step costs, and None if torch takes the steps.
    """

    course: Course
    network: LeftNetwork | None
    like: Tensor
    kernel_seconds: float | None = None
    # It outlasts `replace`, since a kernel serves whatever its network's weights become.
    _kernels: dict[tuple[LeftNetwork | None, bool], CompiledStep | str] = field(
        default_factory=dict
    )

    def compiled(self, leads_in: bool = False) -> CompiledStep | None:
        if (key := (self.network, leads_in)) not in self._kernels:
            own = [one for one in self.course.intervals if (one.start < 0) == leads_in]
            times = (self.course.time(one.end, one) for one in (own[0], own[-1]))
            first, second = map(self.motion, times)
            x = self.course.problem.own_dynamics.start.draw(64, 0).to(self.like)
            self._kernels[key] = CompiledStep.of(first, second, x, self._noisy)
        return None if isinstance(found := self._kernels[key], str) else found

    @property
    def has_faulty_kernel(self) -> bool:
        return any(not isinstance(one, str) and one.fault for one in self._kernels.values())

    @property
    def slowness(self) -> str:
        """Why the clones' steps are several times slower than compiled ones can be, if they are."""
        if not self.kernel_seconds and self.compiled() and not self.has_faulty_kernel:
            return "they were not compiled earlier in this run"
        for leads_in in {False, self.first_time < 0}:
            own = self.compiled(leads_in)
            if own is None or own.fault:
                cause = own.fault if own else self._kernels[self.network, leads_in]
                return f"they are not compiled: {cause}"
        return own.kernel.slowness if own else ""

    def _kernel_at(self, t: float) -> CompiledStep | None:
        """A lead-in has its own, but takes its noise from the course's."""
        own = self.compiled() if self.kernel_seconds else None
        return own and (self.compiled(leads_in=True) if t < 0 else own)

    @property
    def longest_leap(self) -> int:
        """The most steps that clones take at once. Their weights must stay in the cache."""
        own = self._kernel_at(0.0) if self.course.edges else None
        return max(1, _CACHED_BYTES // own.kernel.shared_bytes) if own else _CACHED_BYTES

    @cached_property
    def _noisy(self) -> Tensor:
        """The coordinates that noise moves. A lead-in moves all."""
        dynamics = self.course.problem.own_dynamics
        axes = torch.arange(dynamics.dim, device=CPU)
        if dynamics.diffusion_field is not None or self.first_time < 0:
            return axes
        return axes[dynamics.diffusion(axes.double()[None], 0.0).diagonal > 0]

    @cached_property
    def _still(self) -> LearnedLeft | None:
        return self.network.at(self.course.clock([], self.like)) if self.network else None

    def left(self, *times: float) -> LearnedLeft | None:
        if self.network is None or not self.course.edges:
            return self._still
        return self.network.at(self.course.clock(list(times), self.like))

    def log_left(self, x: Tensor, t: float) -> Tensor:
        left = self.left(t)
        return x.new_zeros(len(x), dtype=torch.float64) if left is None else left.log(x)

    def motion(self, t: float, fade: tuple[float, float] | None = None) -> Cloning:
        """At a time of the protocol. `fade` is the strength of u, and its rate."""
        operator, left = self.course.operator(t), self.left(t)
        return Cloning(operator, t, Faded(left, *fade) if left and fade else left)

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
    ) -> Particles:
        """Clones (groups, size, dim) that stand at the beginning of a lap."""
        motion, x = self.motion(self.first_time), x.to(self.like)
        scheme = Scheme(is_tamed=True, noisy=self._noisy, kernels=self._kernel_at)
        return Particles(motion, x, seed, log_weights, stride, scheme)

    def fresh(
        self, shape: tuple[int, int], seed: int, stride: int = 1, spares: bool = False
    ) -> Particles:
        """From the start times l. `Instant.log_gain` explains `spares`."""
        course, t = self.course, self.first_time
        instant = instant_at(course.instants, 0.0) if t > 0 else None

        def log_weight(x: Tensor) -> Tensor:
            gain = 0.0 if instant is None else course.log_gain(instant, x, spares)
            return self.log_left(x, t) + gain

        # A lead-in makes the weights even, and a steady state forgets them.
        is_even = t < 0 or course.repeats or not (self.network or instant)
        x, log_weights = course.source.drawn(shape, seed, log_weight, self.like, is_even)
        return self.holding(x, seed, stride, log_weights)

    def log_left_after(self, x: Tensor, interval: Interval) -> Tensor:
        """The u that the weights of clones hold once they have passed through an interval."""
        t = self.course.after(interval.end)
        return x.new_zeros(len(x), dtype=torch.float64) if t is None else self.log_left(x, t)

    def fine_grid(self) -> TimeGrid:
        """A lap for measuring. Simpson's rule needs an even count at every stride."""
        return self.course.grid(_FINE_STEP, 2 * STRIDES[-1]).part(self.numbers)

    def relaxation_rate(self, x: Tensor, interval: Interval) -> float:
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
        return max(found, course.protocol_rate(interval), course.led_rate(interval), 1e-30)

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
