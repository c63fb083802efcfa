"""Weighted paths of the tilted ensemble: each particle's line of ancestors."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np
import torch
from torch import Tensor

from ..accuracy import calibration
from ..measure.clouds import CloneTrajectory, SteeredClones
from ..measure.initial_fit import point_start_error
from ..measure.proposal import AlongPath, Proposal, steady_proposal
from ..measure.trajectory import Trajectory
from ..particles.ancestry import Ancestry
from ..particles.grid import TimeGrid
from ..particles.population import Particles

_PILOT_SIZE, _MOST_PILOT_STEPS = 512, 1000


@dataclass(frozen=True)
class Batch:
    """Paths x (groups, size, times, dim), in the order of time, with log-weights (groups, size).

    `ancestors` is the row of the point from which each path was grown, among those that were given,
    or -1 for paths that began in a start's tails. `misplaced` is a share of the weight that may be.
    """

    times: np.ndarray
    x: Tensor
    log_weights: Tensor
    ancestors: Tensor
    misplaced: float


class Histories:
    """The paths of a finished trajectory: whole ones, or stretches of an endless one."""

    def __init__(self, trajectory: Trajectory) -> None:
        self.trajectory, self.problem = trajectory, trajectory.problem
        self.proposal: Proposal
        if isinstance(trajectory, CloneTrajectory):
            self.proposal = SteeredClones(trajectory)
        else:
            self.proposal = (steady_proposal if trajectory.is_steady else AlongPath)(trajectory)
        self.is_steady, self.margin = self.proposal.is_steady, self.proposal.margin

    @property
    def can_run(self) -> bool:
        return math.isfinite(self.trajectory.flow.costs.laplacian_passes)

    @cached_property
    def _forgetting(self) -> tuple[int, float]:
        """The laps after which a pilot has forgotten its start, and the correlation left."""
        proposal, lap = self.proposal, self.proposal.lap.refined(0, stride=2)
        pilot = proposal.start((1, _PILOT_SIZE), self.problem.seed("memory"), 2, settled=True)
        for laps in count(1):
            left = proposal.memory_of(proposal.run(pilot, lap))
            if left < calibration.FORGOTTEN or laps * lap.steps > _MOST_PILOT_STEPS:
                break
        return laps, min(max(left, calibration.FORGOTTEN), 1 - 1e-6)

    @property
    def memory(self) -> float:
        """The time over which O's increments are correlated, or the whole duration."""
        if not self.is_steady:
            return self.trajectory.end
        return self._forgetting[0] * self.proposal.lap.duration

    @property
    def residual(self) -> float:
        """∫ rms(r) dt over the time that counts: roughly the relative error of a flow's density."""
        laps = self._forgetting[0] / -math.log(self._forgetting[1]) if self.is_steady else 1
        return laps * self.proposal.residual_integral

    def laps(self, duration: float = 0.0) -> tuple[int, int, int]:
        """Those that come before a stretch, within it, and after it. With none, the end counts."""
        if not self.is_steady:
            return 0, 1, 0
        margin = math.ceil(self.margin * self._forgetting[0])
        within = math.ceil(duration / self.proposal.lap.duration - 1e-9)
        return margin * (bool(duration) or not self.proposal.is_backward), within, margin

    def steps(self, halvings: int, duration: float = 0.0) -> int:
        proposal = self.proposal
        return proposal.lead_in.steps + sum(self.laps(duration)) * proposal.lap.steps << halvings

    def fresh(
        self, size: int, seed: int, halvings: int, most_times: int, duration: float, stride: int = 1
    ) -> Batch:
        """One group of paths. Without a margin, particles begin where they would settle."""
        particles = self.proposal.start((1, size), seed, stride, self.is_steady and not self.margin)
        return self.run(particles, seed, halvings, most_times, duration)

    def run(
        self, particles: Particles, seed: int, halvings: int, most_times: int, duration: float = 0
    ) -> Batch:
        """From fresh particles. Only a steady state has use for a `duration`."""
        proposal, (before, within, after) = self.proposal, self.laps(duration)
        lead_in, lap = (
            one.refined(halvings, particles.stride) for one in (proposal.lead_in, proposal.lap)
        )
        proposal.run(proposal.run(particles, lead_in), lap.repeated(before))
        times = (lap.reversed() if proposal.is_backward else lap).repeated(within).elapsed()
        times[-1] = times[-1] if self.is_steady else self.trajectory.end
        kept = _evenly(times, most_times)
        lines = Ancestry(len(times) - 1 - k if proposal.is_backward else k for k in kept)
        proposal.run(particles, lap.repeated(within + after), lines)
        x = lines.paths().flip(2) if proposal.is_backward else lines.paths()
        misplaced = particles.escapes + particles.lost
        batch = Batch(times[kept], x, particles.log_weights, lines.ancestor_rows(), misplaced)
        if self.is_steady:
            unsettled = self.residual * self._forgetting[1] ** self.margin
            return replace(batch, misplaced=misplaced + unsettled)
        if isinstance(proposal, AlongPath):
            return _from_the_true_start(batch, proposal, particles, lap, kept, seed)
        return batch


def _from_the_true_start(
    batch: Batch, path: AlongPath, particles: Particles, grid: TimeGrid, kept: list[int], seed: int
) -> Batch:
    """The paths of guided particles, with those of the start that the flow lacks."""
    parts = [(batch.x, batch.log_weights + path.start_ratios(particles), batch.ancestors)]
    if clones := path.uncovered(particles.shape, seed, particles.stride):
        path.carry(clones, grid, lines := Ancestry(kept))
        parts.append((lines.paths(), clones.log_weights, torch.full_like(batch.ancestors, -1)))
    x, log_weights, ancestors = (torch.cat(field, 1) for field in zip(*parts, strict=True))
    samples, misplaced = path.problem.dynamics.start.samples, point_start_error(path.first, 0.0)
    misplaced += 0.0 if samples is None else len(samples) ** -0.5
    return Batch(batch.times, x, log_weights, ancestors, batch.misplaced + misplaced)


def _evenly(times: np.ndarray, most: int) -> list[int]:
    """The indices of all times, or of at most `most` that are spread evenly and hold both ends."""
    if len(times) <= most:
        return list(range(len(times)))
    places = np.interp(np.linspace(times[0], times[-1], most), times, np.arange(len(times)))
    return sorted(set(places.round().astype(int).tolist()))
