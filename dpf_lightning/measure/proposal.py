"""Particles whose weighted paths have the tilted law, and those that a flow guides.

A particle that starts from the flow at the last time and runs backwards traces a path. With its
weight exp ∫ r dt, that path has exactly the tilted law, however rough the flow is.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise

import numpy as np
from torch import Tensor

from ..accuracy.effort import Effort
from ..flows.guide import Guide
from ..flows.path import Segment
from ..particles.ancestry import Ancestry
from ..particles.engine import FeynmanKac, Held, advance
from ..particles.grid import Interval, Node, TimeGrid
from ..particles.motion import Cloning
from ..particles.plain import FarClones
from ..particles.population import Particles
from .initial_fit import start_ratio, uncovered_points
from .trajectory import Trajectory

# A particle's step, in units of the shortest time scale.
STEP = 0.4
# A lap of a flow at rest has so many steps, and so has an interval at least.
_LAP_STEPS = 4


class Proposal(ABC):
    """The importance sampler of a finished trajectory.

    Its particles cross the `lead_in` once, and then the `lap`: once up to a horizon, and again and
    again if it `is_steady`. A steady ensemble is followed for `margin` memories beyond a stretch.
    """

    is_backward, is_steady, margin = True, False, 2.5
    lead_in = TimeGrid()

    def __init__(self, trajectory: Trajectory, guide: Guide) -> None:
        """`guide` is the one at the last time."""
        self.trajectory, self.problem, self.guide = trajectory, trajectory.problem, guide

    @property
    @abstractmethod
    def lap(self) -> TimeGrid: ...

    @abstractmethod
    def run(
        self, particles: Particles, grid: TimeGrid, ancestry: Ancestry | None = None
    ) -> Particles: ...

    def start(
        self, shape: tuple[int, int], seed: int, stride: int = 1, settled: bool = False
    ) -> Particles:
        """`Guide.weighted_samples` explains `settled`."""
        return self.guide.particles(shape, seed, stride, settled)

    @cached_property
    def effort(self) -> Effort:
        return Effort.of(self.problem, self.trajectory.flow)

    @property
    def residual_integral(self) -> float:
        """∫ rms(r) dt over a lap."""
        return 0.0

    @property
    def leaked(self) -> float:
        """What flows through natural ends in a lap."""
        return 0.0

    @property
    def quadrature_gap(self) -> float:
        """What the trapezoid rule would have missed of the weights in the last `run`."""
        return 0.0

    def memory_of(self, particles: Particles) -> float:
        """Their correlation with their start, in what may matter."""
        return self.agreed(particles.correlation(self._slow_functions))

    @property
    def _slow_functions(self) -> Callable[[Tensor], Tensor] | None:
        """A flow with shared weights has the system's symmetries, whose motion never matters."""
        flow, theta = self.guide.flow, self.guide.theta
        return None if flow.normalized else lambda x: flow.at(theta, x).jacobian.T

    def agreed(self, value: float) -> float:
        """The mean over ranks."""
        return self.problem.reduction.mean(value, self.problem.device)


class AtRest(Proposal):
    """Particles under a guide of either kind that is held still."""

    is_steady = True

    @cached_property
    def lap(self) -> TimeGrid:
        duration = _LAP_STEPS * STEP / max(self.agreed(self.guide.fastest_rate()), 1e-30)
        return TimeGrid.even(Interval(0.0, duration), _LAP_STEPS)

    def run(
        self, particles: Particles, grid: TimeGrid, ancestry: Ancestry | None = None
    ) -> Particles:
        return advance(particles, Held(self.guide), grid, ancestry)

    @cached_property
    def residual_integral(self) -> float:
        return self.agreed(self.guide.residual_spread()) * self.lap.duration

    @cached_property
    def leaked(self) -> float:
        return self.guide.leak() * self.lap.duration


class AlongPath(Proposal, FeynmanKac):
    """Particles that a flow guides from its last density back to the start."""

    def __init__(self, trajectory: Trajectory) -> None:
        super().__init__(trajectory, trajectory.guide(trajectory.end))
        self._segments, self._gap = trajectory.segments, 0.0

    @cached_property
    def lap(self) -> TimeGrid:
        intervals, counts = list[Interval](), list[int]()
        for segment in self._segments:
            rates = self.trajectory.surveyed(segment, Guide.fastest_rate)
            steps = np.maximum(rates, self._protocol_rates(segment)) * np.diff(segment.times) / STEP
            counts += (_LAP_STEPS * np.ceil((steps / _LAP_STEPS).clip(1, 1e9))).astype(int).tolist()
            intervals += [Interval(a, b, segment.piece) for a, b in pairwise(segment.times)]
        grid = TimeGrid(intervals, counts, simpson=True)
        return grid.reversed() if self.is_backward else grid

    def _protocol_rates(self, segment: Segment) -> np.ndarray:
        """The rate that the protocol sets in each interval, even where the flow stepped over it."""
        times, rates = np.array(segment.times), np.zeros(len(segment.times) - 1)
        for piece in self.problem.horizon.pieces(segment.end):
            start, end = piece.start * (1 + 1e-9), piece.end * (1 - 1e-9)
            overlaps = (times[:-1] < end) & (times[1:] > start)
            rates[overlaps] = np.maximum(rates[overlaps], 2 * STEP / piece.longest_step)
        return rates

    def _integral(self, measure: Callable[[Guide], float]) -> float:
        surveyed = self.trajectory.surveyed
        return sum(float(np.diff(one.times) @ surveyed(one, measure)) for one in self._segments)

    @cached_property
    def residual_integral(self) -> float:
        return self._integral(Guide.residual_spread)

    @cached_property
    def leaked(self) -> float:
        has_ends = bool(self.trajectory.flow.boundaries.having("natural"))
        return self._integral(Guide.leak) if has_ends else 0.0

    @property
    def quadrature_gap(self) -> float:
        return self._gap

    def run(
        self, particles: Particles, grid: TimeGrid, ancestry: Ancestry | None = None
    ) -> Particles:
        self._gap = 0.0
        return advance(particles, self, grid, ancestry)

    def motion(self, node: Node) -> Guide:
        return self.trajectory.guide(node.t, node.interval.piece)

    def breaks_at(self, node: Node) -> bool:
        return 0 < node.t < self.trajectory.end and super().breaks_at(node)

    def weigh(self, particles: Particles, node: Node) -> None:
        self._gap += node.dt * (node.share - node.trapezoid) * particles.mean(particles.weight_rate)
        super().weigh(particles, node)

    @cached_property
    def first(self) -> Guide:
        """The guide at the start."""
        return self.trajectory.guide(0.0)

    def start_ratios(self, particles: Particles) -> Tensor:
        """What particles gain once they are back at the start, which the flow only fits."""
        ratios = start_ratio(self.first, particles.x, self.problem.start_normalizer[0])
        return ratios.view(particles.shape)

    def uncovered(self, shape: tuple[int, int], seed: int, stride: int) -> Particles | None:
        """Plain clones on the part of the start that the flow lacks, if it lacks any."""
        rest = uncovered_points(self.first, self.problem.start_normalizer[0], shape, seed)
        if rest is None or not rest[1].max() > -1e20:
            return None
        plain = Cloning(self.problem.operator, self.first.t)
        return Particles(plain, rest[0], seed + 1, rest[1], stride)

    def carry(self, clones: Particles, grid: TimeGrid, ancestry: Ancestry | None = None) -> None:
        """Those, forwards across a grid of guided particles. Both then weigh against the flow."""
        model = FarClones(self.problem.operator, bulk=self.first.bulk)
        advance(clones, model, grid.reversed(), ancestry)
        clones.log_weights = clones.log_weights - self.trajectory.path.log_z[-1]


class RoundCycle(AlongPath):
    """Particles that run backwards round the flow's last cycle, which need not close.

    At the seam each takes the ratio of the two densities.
    """

    is_steady = True

    def __init__(self, trajectory: Trajectory) -> None:
        super().__init__(trajectory)
        first = trajectory.end - (trajectory.cycle or trajectory.end) * (1 + 1e-9)
        self._segments = [part for part in trajectory.segments if part.start >= first]

    @cached_property
    def residual_integral(self) -> float:
        seam = self._seam(self.guide.cloud(256, 1)[0])
        return self._integral(Guide.residual_spread) + self.agreed(float(seam.std()))

    def breaks_at(self, node: Node) -> bool:
        return node.t in node.interval.piece

    def log_gain(self, node: Node, x: Tensor) -> Tensor | None:
        return self._seam(x) if node.t == self._segments[0].start else None

    def _seam(self, x: Tensor) -> Tensor:
        flow, first = self.guide.flow, self._segments[0]
        before = self.trajectory.guide(first.start, first.piece).theta
        ratio = flow.log_prob(self.guide.theta, x) - flow.log_prob(before, x)
        return ratio.double().nan_to_num(0.0, 0.0, 0.0)


def steady_proposal(trajectory: Trajectory) -> Proposal:
    """For the state in which a flow has ended."""
    return (
        RoundCycle(trajectory) if trajectory.cycle else AtRest(trajectory, trajectory.steady_guide)
    )
