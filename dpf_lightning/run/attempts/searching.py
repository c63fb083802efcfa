"""Looking for phases and routes that the run has missed."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...accuracy.effort import GROUPS
from ...fluctuations.histories import Histories
from ...measure.clouds import CloneTrajectory
from ...model.scans.protocol import just_before
from ...model.tilt import TiltedOperator
from ...particles.motion import Cloning
from ...runtime.sampling import CPU
from ...search.region import Region
from ...search.rivals import Rival, Trial, outside
from ...search.route_trials import RouteJudge, contenders
from ...search.steady_trials import SteadyJudge
from ...search.timing import place_at
from ...solvers.endings import Ending
from ..state import Attempt, Run, Stored

# A route whose part of ln Z lies so far below another's is left to the next search.
_LOG_MINOR = 10.0
_SAMPLES, _NUMBERS, _TIMES, _MOST_STEPS = 1024, 2**16, 17, 4000
# For the run's own paths: nominal seconds, the fewest, and the least factor for a second look.
_PATHS_SECONDS, _LEAST_PATHS, _LEAST_MULTIPLE = 2.0, 96, 8


class Climb(Attempt):
    """The search for tops, before the first step.

    A weight without a bound ends the run before its first step.
    """

    name, activity = "climb", "searching"

    def advance(self) -> Ending:
        if doubt := self.problem.reduction.first(self.run.survey.divergence):
            self.solver.end_with(Ending.DIVERGES, doubt)
        return self.solver.ending or Ending.CLEAR


def _plain(run: Run, x: Tensor) -> Tensor:
    return x[..., : run.problem.domain.dim].detach().to(CPU, torch.float64)


def _sample_count(run: Run) -> int:
    return max(256, min(_SAMPLES, _NUMBERS // run.problem.domain.dim))


def steady_ensemble(run: Run) -> Tensor:
    """Samples of a steady run: its steered clones, or else its last density."""
    trajectory = run.assessment.trajectory
    if isinstance(trajectory, CloneTrajectory):
        return _plain(run, trajectory.best.points)
    guide = trajectory.guide(trajectory.end) if trajectory.cycle else trajectory.steady_guide
    return _plain(run, guide.cloud(_sample_count(run), 1)[0])


def _velocity(run: Run, x: Tensor) -> Tensor:
    """The mean drift of that ensemble."""
    trajectory, problem = run.assessment.trajectory, run.solver.problem
    if isinstance(trajectory, CloneTrajectory):
        steering = trajectory.best.steering
        return _plain(run, steering.motion(steering.first_time).drift(x.to(steering.like))).nanmean(
            0
        )
    operator = TiltedOperator(problem.own_dynamics, problem.settings.lam)
    return Cloning(operator, just_before(trajectory.end)).drift(x).nanmean(0)


class Judge(Attempt):
    """The trials of the tops that lie outside the ensemble.

    A piece is one trial. What they find becomes the run's `rivals`.
    """

    name, activity = "judge", "searching"

    def __init__(self, run: Run, stored: Stored | None) -> None:
        super().__init__(run, stored)
        self._made: int = stored["made"] if stored else 0
        self._found = [Rival.restored(one) for one in stored["found"]] if stored else []

    @cached_property
    def _trials(self) -> list[Trial]:
        run, trajectory = self.run, self.run.assessment.trajectory
        weight, tops = run.survey.weight, run.survey.tops
        if run.settings.steady:
            x = steady_ensemble(run)
            return SteadyJudge(weight, x, _velocity(run, x), trajectory.rate).trials(tops)
        if len(tops) == 1:
            return []
        log_z, count = trajectory.path.log_z[-1], _sample_count(run)

        def densities(times: np.ndarray, count: int = count) -> Tensor:
            guides = (trajectory.guide(just_before(t)) for t in times.tolist())
            return _plain(run, torch.stack([guide.cloud(count, 1)[0] for guide in guides], 1))

        # Paths are dear. A lone route needs none if the run's densities hold it.
        if len(contenders(tops)) == 1:
            times = trajectory.end * np.array([0.3, 0.65, 1.0])
            pairs = zip(densities(times).unbind(1), place_at(tops[0], times)[:, None], strict=True)
            if self.problem.reduction.first(
                all(Region(weight, x).distance(at) <= 1 for x, at in pairs)
            ):
                return []
        is_guided = not isinstance(trajectory, CloneTrajectory)
        histories = Histories(run.assessment.for_particles if is_guided else trajectory)
        steps = self.problem.reduction.first(histories.steps(0) if histories.can_run else math.inf)

        def regions(multiple: int) -> tuple[np.ndarray, list[Region]]:
            # Half of the samples serve for paths, which take steps of twice the length.
            affordable = 2 * GROUPS * histories.proposal.effort.size_within(_PATHS_SECONDS, steps)
            affordable = self.problem.reduction.first(int(affordable))
            multiple = min(multiple, max(_LEAST_MULTIPLE, 2 * affordable // count))
            size = multiple * count // 2
            size = min(size, max(_LEAST_PATHS * multiple, affordable)) if is_guided else size
            # Until its end, a density does not hold the route that clones were led along.
            if steps > _MOST_STEPS and not run.leads:
                times = np.linspace(0, trajectory.end, _TIMES)
                return times, [
                    Region(weight, x) for x in densities(times, multiple * count).unbind(1)
                ]
            seed = self.problem.seed("routes")
            batch = histories.fresh(size, seed, 0, _TIMES, 0.0, stride=2)
            is_kept = batch.log_weights[0] > batch.log_weights[0].max() - 10
            found = [Region(weight, x) for x in _plain(run, batch.x[0, is_kept]).unbind(1)]
            # Paths with few ancestors show no edge, and would seem to hold any route.
            for number, region in enumerate(found):
                if not (region.is_known or run.leads):
                    found[number] = Region(weight, densities(batch.times[[number]])[:, 0])
            return batch.times, found

        return RouteJudge(weight, regions, log_z, self._found, bool(run.leads)).trials(tops)

    def advance(self) -> Ending | None:
        run, first = self.run, self.problem.reduction.first
        survey = run.survey
        if not first(bool(survey.tops or survey.divergence)):
            run.rivals = []
            return Ending.NOT_NEEDED
        if doubt := first(survey.divergence):
            run.rivals = []
            run.assessment.findings.doubts.append(doubt)
            return Ending.DIVERGES
        # Every rank draws its paths, but the first one's trials count.
        trials, is_first = self._trials, self.problem.reduction.rank == 0
        if self._made < first(len(trials)):
            found = first(trials[self._made]() if is_first else None)
            self._made += 1
            self._found += [found] if found else []
        if self._made < first(len(trials)):
            return None
        run.rivals, left = [], sorted(self._found, key=lambda rival: -rival.value)
        if not run.settings.steady:
            left = [rival for rival in left if rival.value > left[0].value - _LOG_MINOR]
        while left:
            # Clones from several tops may have settled in one phase.
            run.rivals.append(best := left.pop(0))
            left = first(outside(survey.weight, best.cloud, left)) if run.settings.steady else left
        return Ending.FOUND if run.open_rivals else Ending.CLEAR

    def state_dict(self) -> Stored:
        return {"made": self._made, "found": [rival.stored() for rival in self._found]}
