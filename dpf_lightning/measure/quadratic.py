"""Corrections from clones that a quadratic left function steers."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..accuracy import calibration
from ..accuracy.effort import GROUPS, Effort
from ..control.quadratic import (
    POINTS_PER_TERM,
    ForwardGuide,
    QuadraticLeft,
    Quadratics,
    can_be_fitted,
    can_start_steered,
    fitting_points,
    regression,
    steady_steering,
)
from ..flows.path import Segment
from ..particles.motion import Cloning, fastest_rate
from ..particles.population import Particles
from ..runtime.sampling import derive_seed, normal_points
from .estimator import (
    NOT_FINITE,
    RESIDUAL_TAIL,
    STEP_BIAS,
    TWINS_COST,
    Estimator,
    Measurement,
    Round,
)
from .proposal import AlongPath, AtRest, Proposal
from .stationary import Stationary
from .trajectory import Trajectory

_MAX_STEPS, _MAX_SETTLING_LAPS = 4000, 50
_SMALLEST, _LARGEST = 16, 256
_START_POINTS = 32
# Back from an end or a break, steps begin at this share of the shortest time scale, and grow.
_FIRST_STEP, _STEP_GROWTH = 0.3, 1.7


def _without_the_flow(trajectory: Trajectory) -> Effort:
    """A step takes no Laplacian, and a divergence only of the current."""
    effort = Effort.of(trajectory.problem, trajectory.flow)
    operator, ranks = trajectory.problem.operator, trajectory.problem.reduction.size
    seconds = 3 * operator.pass_seconds + 4e-7
    seconds += operator.divergence_seconds / 4 if operator.dynamics.current else 0.0
    return replace(
        effort, particle_seconds=seconds / ranks, goals=replace(effort.goals, is_cheap=True)
    )


class QuadraticSCGF(Stationary):
    """ψ by clones that a quadratic left function steers."""

    needs_trial, effort_for = True, staticmethod(_without_the_flow)

    @classmethod
    def suits(cls, trajectory: Trajectory) -> bool:
        return not trajectory.cycle and can_be_fitted(trajectory.steady_guide)

    @cached_property
    def guide(self) -> ForwardGuide:
        return steady_steering(self.trajectory.steady_guide)

    @cached_property
    def proposal(self) -> Proposal:
        return AtRest(self.trajectory, self.guide)

    def is_promising(self, spread: float) -> bool:
        is_even = self.agreed(self.guide.evenness()) > calibration.STEERED_EFFECTIVE_FRACTION
        mixes = self.progress.settling_laps < _MAX_SETTLING_LAPS
        return is_even and mixes and self._spread < spread

    def measurement(self) -> Measurement | None:
        if (found := super().measurement()) is None:
            return None
        unseen = calibration.THIRD_ORDER * self._spread / 8**self.progress.halvings
        biases = found.biases | {STEP_BIAS: max(found.biases[STEP_BIAS], unseen)}
        return replace(found, value=found.value + self.guide.rate - self.flow_value, biases=biases)


class _Forwards(AlongPath):
    """Clones from the system's own start to the end of a trajectory whose guides steer forwards."""

    is_backward = False

    def start(
        self, shape: tuple[int, int], seed: int, stride: int = 1, settled: bool = False
    ) -> Particles:
        x = self.problem.dynamics.start.draw(shape[0] * shape[1], seed).to(self.first.theta)
        return self.first.starting_at(x.unflatten(0, shape), seed, stride)


class QuadraticLogZ(Estimator):
    """ln Z by clones that a quadratic left function steers.

    The flow only says where to fit l. Each round holds what those of `Finite` do.
    """

    stored, needs_trial = ("halvings", "rounds"), True
    effort_for = staticmethod(_without_the_flow)

    @classmethod
    def suits(cls, trajectory: Trajectory) -> bool:
        problem = trajectory.problem
        return not problem.roughness and can_start_steered(problem, trajectory.steady_guide)

    def __init__(self, trajectory: Trajectory) -> None:
        super().__init__(trajectory)
        self.halvings, self.rounds = 0, list[dict[str, Any]]()
        left = QuadraticTrajectory.of(trajectory)
        self._first, self._path = left.guide(0.0), _Forwards(left)
        self._offset = self.agreed(float(self._log_starts(1024, 0).mean()))

    def is_promising(self, spread: float) -> bool:
        is_even = self.agreed(self._first.evenness()) > calibration.STEERED_EFFECTIVE_FRACTION
        is_closer = self._path.residual_integral < spread * self.trajectory.end
        return is_even and is_closer and self._path.lap.steps <= _MAX_STEPS

    def run(self, request: Round) -> float:
        effort, steps = self.effort, TWINS_COST * (self._path.lap.steps << self.halvings)
        size = effort.size_within(request.seconds / 4, steps)
        if self.rounds:
            wanted = request.shortfall * sum(entry["size"] for entry in self.rounds)
            size = min(wanted, effort.size_within(request.seconds, steps))
        size = int(max(_SMALLEST, min(size, _LARGEST)))
        starts = self._log_starts(_START_POINTS * size, request.seed) - self._offset
        (fine, gap, lost), (coarse, _, also_lost) = (
            self._gains(size, request.seed, stride) for stride in (1, 2)
        )
        gather = self.problem.reduction.gather
        totals = torch.stack([gather(starts.exp() + gains) for gains in (fine, coarse)]).cpu()
        gathered = self.agreed(float(fine.mean()))
        biases = {"gap": gap, "gathered": gathered, "lost": lost + also_lost / 3}
        self.rounds.append({"size": size, "totals": totals, **biases})
        return effort.seconds(steps, size)

    def _log_starts(self, count: int, seed: int) -> Tensor:
        """Each group's ln <l> at the start, from quasi-random points, which need not move."""
        first, count, means = self._first, 2 ** math.ceil(math.log2(count)), []
        place = self.problem.dynamics.start.place
        assert place is not None
        for group in range(self.effort.groups):
            x = place(normal_points(count, first.flow.dim, derive_seed(seed, group)))
            means.append(first.left.log(x.to(first.theta)).logsumexp(0))
        return torch.stack(means) - math.log(count)

    def _gains(self, size: int, seed: int, stride: int) -> tuple[Tensor, float, float]:
        """Each group's <l (exp ∫ E dt - 1)>, the gap between two rules for ∫, and lost weight."""
        path, particles = self._path, self._path.start((self.effort.groups, size), seed, stride)
        log_left = self._first.left.log(particles.x).view(particles.shape)
        particles.log_weights = particles.log_weights + log_left - self._offset
        before = particles.log_totals().exp()
        path.run(particles, path.lap.refined(self.halvings, stride))
        lost = self.count_lost(particles.lost, particles.lost_at)
        return particles.log_totals().exp() - before, self.agreed(path.quadrature_gap), lost

    def measurement(self) -> Measurement | None:
        if not self.rounds:
            return None
        shares = np.array([entry["size"] for entry in self.rounds], dtype=float)
        totals, gap, gathered, lost = (
            sum(
                share * entry[name]
                for share, entry in zip(shares / shares.sum(), self.rounds, strict=True)
            )
            for name in ("totals", "gap", "gathered", "lost")
        )
        pooled = self.extrapolated(cast(Tensor, totals).clamp_min(1e-300).log())
        biases = pooled.biases | {
            "quadrature in time": calibration.QUADRATURE_GAP * abs(gap),
            "particles' motion": calibration.FINITE_CORRECTION * abs(gathered),
            NOT_FINITE: lost,
            RESIDUAL_TAIL: self.unseen_share * self._path.residual_integral,
        }
        value = pooled.value + self._offset - self.flow_value
        return Measurement(value, pooled.noise, biases, GROUPS * float(shares.sum()))

    def halve_steps(self) -> bool:
        can_halve = self._path.lap.steps << self.halvings + 1 <= _MAX_STEPS
        if can_halve:
            self.halvings, self.rounds = self.halvings + 1, []
        return can_halve


@dataclass(frozen=True, kw_only=True)
class QuadraticTrajectory(Trajectory):
    """A trajectory whose guides steer forwards. `solved` holds u's weights along each segment."""

    own: Trajectory
    space: Quadratics
    solved: list[Segment]

    @classmethod
    def of(cls, trajectory: Trajectory) -> "QuadraticTrajectory":
        """Galerkin's method for E = 0, in exponential Rosenbrock-Euler steps back from the end."""
        last = trajectory.guide(trajectory.end)
        z = fitting_points(last, POINTS_PER_TERM)
        space = Quadratics(last.domain, last.flow.place(last.theta, z)[0])
        weights, solved = [z.new_zeros(len(space.rows)).double()], list[Segment]()
        for segment in reversed(trajectory.segments):
            times, weights = _times_back(trajectory, segment), weights[-1:]
            for t, dt in zip(times[1:], -np.diff(times), strict=True):
                guide = trajectory.guide(t, segment.piece)
                left, x = (
                    QuadraticLeft(space, weights[-1].to(z)),
                    guide.flow.place(guide.theta, z)[0],
                )
                terms, generated, energy = left.linearised(guide, x)
                rates = regression(terms, torch.cat([generated, energy[:, None]], 1))
                rates = pad(rates.nan_to_num(0.0, 0.0, 0.0), (0, 0, 0, 1))
                step = torch.linalg.matrix_exp(dt * rates)[:-1, -1]
                weights.append(weights[-1] + step.nan_to_num(0.0).clamp(-1e6, 1e6))
            solved.append(
                Segment(times[::-1], torch.stack(weights[::-1]).cpu(), [0.0] * len(times))
            )
        parts = trajectory.problem, trajectory.flow, trajectory.path, trajectory.rate
        return cls(*parts, own=trajectory, space=space, solved=solved[::-1])

    @cached_property
    def segments(self) -> list[Segment]:
        return self.solved

    def guide(self, t: float, piece: tuple[float, float] | None = None) -> ForwardGuide:
        segment = self.segment_at(t, piece)
        own = self.own.flow_at(t, segment.piece)
        weights, change = (segment.theta(t, order).to(own.theta) for order in (0, 1))
        return ForwardGuide.beside(own, QuadraticLeft(self.space, weights, change))


def _times_back(trajectory: Trajectory, segment: Segment) -> list[float]:
    """l relaxes from a segment's end as fast as any disturbance, and then follows the protocol."""
    problem, last = trajectory.problem, trajectory.guide(segment.end, segment.piece)
    relaxation_rate = fastest_rate(Cloning(last.operator, last.t), last.cloud(64, 0)[0])
    dt = _FIRST_STEP / max(problem.reduction.mean(relaxation_rate, problem.device), 1e-30)
    times, span = [segment.end], segment.end - segment.start
    dt = max(dt, 1e-6 * span)
    longest = min(
        piece.longest_step
        for piece in problem.horizon.pieces(segment.end)
        if piece.end > segment.start
    )
    while (rest := times[-1] - segment.start) > 0:
        dt = min(dt, span / 8, max(longest, span / 64))
        times.append(segment.start if rest < 1.5 * dt else times[-1] - dt)
        dt *= _STEP_GROWTH
    return times
