"""Guided particles as weighted paths of the tilted ensemble.

A particle that starts from the flow at the last time and runs backwards traces a path. With its
weight exp ∫ r dt, that path has exactly the tilted law, however rough the flow is.
"""

import math
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import torch

from ..estimate import calibration
from ..estimate.effort import Effort
from ..estimate.estimators.initial_fit import point_start_error, start_ratio, uncovered_points
from ..guides.models import BackwardCycles, BackwardGuided, Steady
from ..guides.route import STEP, Route
from ..guides.trajectory import Trajectory
from ..particles.diffusing import Particles
from ..particles.plain import Cloning
from ..smc.collectors import Ancestry
from ..smc.runner import FeynmanKac, run_particles
from ..steering.trajectory import CloneTrajectory
from .batch import Batch, evenly
from .clone_histories import CloneHistories

_MOST_PILOT_STEPS = 1000


class FiniteHistories:
    """Paths from t = 0 to the trajectory's end, which is their whole duration."""

    # A steady ensemble is followed for `margin` memories beyond the stretch that counts.
    is_steady, margin = False, 2.5

    def __init__(self, trajectory: Trajectory) -> None:
        self.trajectory, self.problem = trajectory, trajectory.problem
        self.effort = Effort.of(self.problem, trajectory.flow)
        self.guide = trajectory.guide(trajectory.end)

    @cached_property
    def _route(self) -> Route:
        return Route.of(self.trajectory)

    @property
    def memory(self) -> float:
        """The time over which O's increments are correlated, or the whole duration."""
        return self.trajectory.end

    @property
    def residual(self) -> float:
        """∫ rms(r) dt: roughly the relative error of the flow's density."""
        return self._route.residual_integral

    def steps(self, halvings: int, duration: float = 0.0) -> int:
        return 2 * sum(map(sum, self._route.schedule(halvings)))

    @property
    def can_run(self) -> bool:
        return math.isfinite(self.guide.flow.costs.laplacian_passes)

    def fresh(
        self, size: int, seed: int, halvings: int, most_times: int, duration: float, stride: int = 1
    ) -> Batch:
        """One group of paths. Without a margin, particles begin where they would settle."""
        settled = self.is_steady and not self.margin
        particles = self.guide.particles((1, size), seed, stride, settled)
        return self.run(particles, seed, halvings, most_times, duration)

    def run(
        self, particles: Particles, seed: int, halvings: int, most_times: int, duration: float = 0
    ) -> Batch:
        """From particles at the last time. Only a steady state has use for a `duration`."""
        route, stride, shape = self._route, particles.stride, particles.log_weights.shape
        schedule = route.schedule(halvings)
        times = route.times(schedule, stride)
        kept = evenly(times, most_times)
        lines = Ancestry({len(times) - 1 - index for index in kept})
        run_particles(BackwardGuided(route, schedule, stride), particles, lines)
        first, log_normalizer = self.trajectory.guide(0.0), self.problem.start_normalizer[0]
        ratios = start_ratio(first, particles.x, log_normalizer).view(shape)
        parts = [(lines.paths().flip(2), particles.log_weights + ratios, lines.founder_rows())]
        rest = uncovered_points(first, log_normalizer, (shape[0], shape[1]), seed)
        if rest is not None and rest[1].max() > -1e20:
            plain, lines = Cloning(self.problem.operator, first.t), Ancestry(set(kept))
            clones = Particles(plain, rest[0], seed + 1, rest[1], stride)
            run_particles(route.clones(schedule, stride), clones, lines)
            log_weights = clones.log_weights - self.trajectory.path.log_z[-1]
            parts.append((lines.paths(), log_weights, torch.full_like(parts[0][2], -1)))
        x, log_weights, founders = (torch.cat(field, 1) for field in zip(*parts, strict=True))
        samples = self.problem.dynamics.start.samples
        doubt = particles.escapes + particles.lost + point_start_error(first, 0.0)
        doubt += 0.0 if samples is None else len(samples) ** -0.5
        return Batch(times[kept], x, log_weights, founders, doubt)


class SteadyHistories(FiniteHistories):
    """Stretches of an endless path. Particles advance in laps of two coarse steps."""

    is_steady = True

    def __init__(self, trajectory: Trajectory) -> None:
        super().__init__(trajectory)
        self.guide = (
            trajectory.guide(trajectory.end) if trajectory.cycle else trajectory.steady_guide
        )

    def _agreed(self, value: float) -> float:
        return self.problem.reduction.mean(value, self.problem.device)

    @cached_property
    def _lap(self) -> float:
        return 4 * STEP / max(self._agreed(self.guide.fastest_rate()), 1e-30)

    def _lap_times(self, halvings: int, stride: int) -> np.ndarray:
        return np.linspace(0, self._lap, (4 << halvings) // stride + 1)

    def _model(self, laps: int, halvings: int, stride: int) -> FeynmanKac[Particles, Any]:
        return Steady(
            self.guide, np.diff(self._lap_times(halvings, stride)).tolist() * laps, stride
        )

    @cached_property
    def _forgetting(self) -> tuple[int, float]:
        """The laps after which a pilot has forgotten its start, and the correlation left."""
        flow, theta = self.guide.flow, self.guide.theta
        # A flow with shared weights has the system's symmetries, whose motion never matters.
        functions = None if flow.normalized else lambda x: flow.at(theta, x).jacobian.T
        pilot = self.guide.particles((1, 512), self.problem.seed("memory"), 2, settled=True)
        for laps in count(1):
            run_particles(self._model(1, 0, 2), pilot)
            left = self._agreed(pilot.correlation(functions))
            is_late = laps * len(self._lap_times(0, 2)) > _MOST_PILOT_STEPS
            if left < calibration.FORGOTTEN or is_late:
                break
        return laps, min(max(left, calibration.FORGOTTEN), 1 - 1e-6)

    @property
    def memory(self) -> float:
        return self._forgetting[0] * self._lap

    @cached_property
    def _spread(self) -> float:
        return self._agreed(self.guide.residual_spread())

    @property
    def residual(self) -> float:
        return self._spread * self.memory / -math.log(self._forgetting[1])

    def _laps(self, duration: float) -> tuple[int, int, int]:
        """Those after the stretch, within it, and before it. With no stretch, the end counts."""
        margin = math.ceil(self.margin * self._forgetting[0])
        return margin * bool(duration), math.ceil(duration / self._lap - 1e-9), margin

    def steps(self, halvings: int, duration: float = 0.0) -> int:
        return sum(self._laps(duration)) * (len(self._lap_times(halvings, 1)) - 1)

    def run(
        self, particles: Particles, seed: int, halvings: int, most_times: int, duration: float = 0
    ) -> Batch:
        after, within, before = self._laps(duration)
        lap = self._lap_times(halvings, particles.stride)
        times = np.append(self._lap * np.arange(within)[:, None] + lap[:-1], within * self._lap)
        kept = evenly(times, most_times)
        lines = Ancestry({len(times) - 1 - index for index in kept})
        run_particles(self._model(after, halvings, particles.stride), particles)
        run_particles(self._model(within + before, halvings, particles.stride), particles, lines)
        doubt = particles.escapes + particles.lost
        doubt += self.residual * self._forgetting[1] ** self.margin
        x, founders = lines.paths().flip(2), lines.founder_rows()
        return Batch(times[kept], x, particles.log_weights, founders, doubt)


class PeriodicHistories(SteadyHistories):
    """A lap is one cycle of the protocol."""

    @cached_property
    def _route(self) -> Route:
        return Route.of_last_cycle(self.trajectory)

    @cached_property
    def _lap(self) -> float:
        return self.trajectory.cycle or self.trajectory.end

    @cached_property
    def _spread(self) -> float:
        seam = self._route.seam(self.guide, self.guide.cloud(256, 1)[0])
        return (self._route.residual_integral + self._agreed(float(seam.std()))) / self._lap

    def _lap_times(self, halvings: int, stride: int) -> np.ndarray:
        times = self._route.times(self._route.schedule(halvings), stride)
        return times - times[0]

    def _model(self, laps: int, halvings: int, stride: int) -> FeynmanKac[Particles, Any]:
        return BackwardCycles(self._route, self._route.schedule(halvings), stride, laps=laps)


Histories = FiniteHistories | CloneHistories


def histories_of(trajectory: Trajectory) -> Histories:
    if isinstance(trajectory, CloneTrajectory):
        return CloneHistories(trajectory)
    steady = PeriodicHistories if trajectory.cycle else SteadyHistories
    return (steady if trajectory.is_steady else FiniteHistories)(trajectory)
