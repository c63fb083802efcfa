"""Steered clones as weighted paths of the tilted ensemble: each clone's line of ancestors."""

import math
from dataclasses import replace
from functools import cached_property
from itertools import count

import torch

from ..estimate import calibration
from ..estimate.effort import CloneEffort
from ..particles.diffusing import Particles
from ..smc.collectors import Ancestry
from ..smc.runner import run_particles
from ..steering.inputs import Embedding
from ..steering.laps import Laps
from ..steering.trajectory import CloneTrajectory, fading
from .batch import Batch, evenly

_MOST_MEMORY_LAPS = 12


class CloneHistories:
    """It has the interface of `FiniteHistories`, in a steady state too."""

    margin, can_run = 1.0, True

    def __init__(self, trajectory: CloneTrajectory) -> None:
        self.trajectory, self.problem, self._best = trajectory, trajectory.problem, trajectory.best
        self._steering, self.is_steady = self._best.steering, self._best.course.repeats
        self.effort = CloneEffort.of_clones(self.problem, self._steering.seconds)

    def _model(self, numbers: list[int], halvings: int, stride: int) -> Laps:
        schedule = [steps << halvings for steps in self._steering.fine_schedule()]
        return Laps(self._steering, schedule, numbers, stride)

    def _clones(self, shape: tuple[int, int], seed: int, stride: int) -> Particles:
        if not self.is_steady:
            return self._steering.fresh(shape, seed, stride)
        total, own = shape[0] * shape[1], self._best.clones(seed)
        rows = torch.arange(total, device=own.x.device) % len(own.x)
        log_weights = own.log_weights.flatten()[rows].view(shape).log_softmax(-1)
        return self._steering.holding(own.x[rows].unflatten(0, shape), seed, stride, log_weights)

    @cached_property
    def _memory_laps(self) -> int:
        """Those after which clones have forgotten where they were, but for flat directions."""
        problem, pilot = self.problem, self._best.clones(self.problem.seed("memory"))
        embedding = Embedding(problem.domain, problem.structure.flat)
        for laps in count(1):
            run_particles(self._model(self._steering.numbers, 0, 1), pilot)
            left = pilot.correlation(
                lambda x: problem.domain.embedded(embedding.projected(x))[0][0]
            )
            left = problem.reduction.mean(left, problem.device)
            if left < calibration.FORGOTTEN or laps == _MOST_MEMORY_LAPS:
                break
        return laps

    @property
    def memory(self) -> float:
        return self._best.course.duration * (self._memory_laps if self.is_steady else 1)

    def _parts(self, duration: float) -> tuple[list[int], list[int], list[int]]:
        """The intervals before the stretch that counts, within it, and after it."""
        numbers, course = self._steering.numbers, self._best.course
        if not self.is_steady:
            lead_in = [number for number in numbers if course.intervals[number].start < 0]
            return lead_in, numbers[len(lead_in) :], []
        margin = numbers * math.ceil(self.margin * self._memory_laps)
        return margin, numbers * math.ceil(duration / course.duration - 1e-9), margin

    def steps(self, halvings: int, duration: float = 0.0) -> int:
        numbers = [number for part in self._parts(duration) for number in part]
        return len(self._model(numbers, halvings, 1).times()) - 1

    def fresh(
        self, size: int, seed: int, halvings: int, most_times: int, duration: float, stride: int = 1
    ) -> Batch:
        before, within, after = self._parts(duration)
        clones = run_particles(
            self._model(before, halvings, stride), self._clones((1, size), seed, stride)
        )
        times = self._model(within, halvings, stride).times()
        times[-1] = times[-1] if self.is_steady else self.trajectory.end
        lines = Ancestry(set(kept := evenly(times, most_times)))
        model = replace(self._model(within + after, halvings, stride), stops=set(kept))
        run_particles(model, clones, lines)
        return Batch(
            times[kept], lines.paths(), clones.log_weights, lines.founder_rows(), clones.lost
        )

    def at_the_end(self, shape: tuple[int, int], seed: int, stride: int) -> Particles:
        """Weighted points of the final tilted ensemble."""
        before, within, _ = self._parts(0.0)
        model = self._model(before + within, 0, stride)
        clones = run_particles(model, self._clones(shape, seed, stride))
        if not self.is_steady:
            return clones
        return run_particles(fading(self._best, list(model.schedule), stride), clones)
