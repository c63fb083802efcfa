"""Looking for phases and routes that the run has missed, and going there."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...estimate.goals import scale_of
from ...fluctuations.histories import histories_of
from ...model.scans.protocol import just_before
from ...model.tilt import TiltedOperator
from ...particles.plain import Cloning
from ...runtime.sampling import CPU
from ...search.region import Region
from ...search.rivals import Rival, Trial, outside
from ...search.route_trials import RouteJudge, contenders
from ...search.steady_trials import SteadyJudge
from ...search.timing import place_at
from ...solvers.endings import Ending
from ...solvers.solver import Outcome, Progress
from ...solvers.tdvp.evolution import Evolution
from ...steering.trajectory import CloneTrajectory
from ..machine import Machine
from ..state import Attempt, Run, Stored

Answer = tuple[float, float]
# Of an ensemble: the points that a checkpoint keeps.
_KEPT = 256
# A route whose part of ln Z lies so far below another's is left to the next search.
_LOG_MINOR = 10.0
# Of the answer's scale: more than the rate of a flow or a trial is off.
_FAR_BETTER = 0.1
_SAMPLES, _NUMBERS, _TIMES, _MOST_STEPS = 1024, 2**16, 17, 4000


class Climb(Attempt):
    """A weight without a bound ends the run before its first step."""

    def advance(self) -> Ending:
        if doubt := self.problem.reduction.first(self.run.survey.divergence):
            self.solver.end_with(Ending.DIVERGES, doubt)
        return self.solver.ending or Ending.CLEAR


def _plain(run: Run, x: Tensor) -> Tensor:
    return x[..., : run.problem.domain.dim].detach().to(CPU, torch.float64)


def _sample_count(run: Run) -> int:
    return max(256, min(_SAMPLES, _NUMBERS // run.problem.domain.dim))


def _ensemble(run: Run) -> Tensor:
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
    """A piece is one trial. What they find becomes the run's `rivals`."""

    def __init__(self, run: Run, stored: Stored | None) -> None:
        super().__init__(run, stored)
        self._made: int = stored["made"] if stored else 0
        self._found = [Rival.restored(one) for one in stored["found"]] if stored else []

    @cached_property
    def _trials(self) -> list[Trial]:
        run, trajectory = self.run, self.run.assessment.trajectory
        weight, tops = run.survey.weight, run.survey.tops
        if run.settings.steady:
            x = _ensemble(run)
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
        histories = histories_of(trajectory)
        steps = self.problem.reduction.first(histories.steps(0) if histories.can_run else math.inf)

        def paths(multiple: int) -> tuple[np.ndarray, Tensor]:
            if steps > _MOST_STEPS:
                times = np.linspace(0, trajectory.end, _TIMES)
                return times, densities(times, multiple * count)
            seed = self.problem.seed("routes")
            batch = histories.fresh(multiple * count // 2, seed, 0, _TIMES, 0.0, stride=2)
            is_kept = batch.log_weights[0] > batch.log_weights[0].max() - 10
            return batch.times, _plain(run, batch.x[0, is_kept])

        return RouteJudge(weight, paths, log_z, self._found, bool(run.leads)).trials(tops)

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


class Follow(Attempt):
    """Clones learn the routes that were scouted. Only if they cannot is the run begun as usual."""

    def __init__(self, run: Run, stored: Stored | None) -> None:
        super().__init__(run, stored)
        problem = self.problem.for_steering(cumulants=False)
        self._side = Machine(
            run.plan,
            problem,
            stored,
            leads=[] if stored else problem.reduction.first(run.survey.leads),
        )
        self._side.run.moves, self._side.run.survey = 1, run.survey

    def advance(self) -> Ending | None:
        run, side = self.run, self._side
        progress = side.advance()
        run.progress = Progress(training=progress.training, visited=progress.visited)
        if side.outcome is None:
            return None
        if not (side.run.solver.ending and side.run.solver.ending.has_arrived):
            return Ending.DECLINED
        run.adopt(side.run)
        log_z = side.outcome.answer[0]
        led = (
            replace(one, value=log_z + one.value, is_open=False)
            for one in run.leads
            if one.floor == -math.inf
        )
        run.rivals = [*led, *(side.run.rivals or [])]
        run.progress = run.solver.history()
        return Ending.WON

    def status(self, activity: str) -> str:
        return f"{activity}: {self._side.run.solver.status}"

    def cut_short(self) -> Outcome:
        return self._side.run.cut_short()

    def state_dict(self) -> Stored:
        return self._side.state_dict()


class Move(Attempt):
    """Whole runs that are led to the rivals. If one finds more weight, it takes this run's place.

    A steady one begins in a rival's phase: with a flow if that stays there, and else with clones.
    At a finite time, clones learn all routes together.
    """

    def __init__(self, run: Run, stored: Stored | None) -> None:
        super().__init__(run, stored)
        self._has_won: bool = stored["has_won"] if stored else False
        self._begin(stored and stored["by_flow"], stored and stored["side"])

    def _begin(self, by_flow: Any = None, stored: Stored | None = None) -> None:
        run, settings = self.run, self.run.settings
        self._leads = run.open_rivals[:1] if settings.steady else run.open_rivals
        if by_flow is None:
            # On a circle a flow has a shape from the first.
            is_at_rest = settings.steady and not self.problem.domain.bounded
            by_flow = (
                is_at_rest and isinstance(run.solver, Evolution) and settings.flow.kind == "auto"
            )
        side = self.problem.for_tdvp if by_flow else self.problem.for_steering
        leads = self._leads if settings.steady else [*run.leads, *self._leads]
        self._by_flow, self._side = (
            by_flow,
            Machine(run.plan, side(cumulants=False), stored, leads=leads),
        )
        self._side.run.moves, self._side.run.survey = run.moves + 1, run.survey

    def advance(self) -> Ending | None:
        side, run = self._side, self.run
        progress, own = side.advance(), run.own_verdict().answer
        run.progress = Progress(training=progress.training, visited=progress.visited)
        if self._by_flow and any(entry.name == "grow" for entry in side.log):
            # A phase that a Gaussian does not serve is found sooner by clones than by a shape.
            self._begin(by_flow=False)
            return None
        found = side.outcome.answer if side.outcome else side.run.so_far()
        is_hopeless = run.settings.steady and found and _excess(found, own) < -5
        if found is None or not self.problem.reduction.first(bool(side.outcome or is_hopeless)):
            return None
        if not run.settings.steady:
            self._compare_routes(found, own)
        elif not self._compare_phases(found, own):
            self._begin(by_flow=False)
            return None
        if run.can_move:
            self._begin()
            return None
        # Its own answer was only a first measurement.
        return Ending.WON if self._has_won else Ending.AGAIN

    @property
    def _has_arrived(self) -> bool:
        ending = self._side.run.solver.ending
        return bool(ending and ending.has_arrived)

    def _compare_phases(self, found: Answer, own: Answer) -> bool:
        """False if a flow has left the phase, so that nothing is known of it yet."""
        run, rival, first = self.run, self._leads[0], self.problem.reduction.first
        cloud = first(_ensemble(self._side.run)) if self._has_arrived else rival.cloud
        has_stayed = self._has_arrived and rival.holds(run.survey.weight, cloud)
        is_better = self._has_arrived and _excess(found, own) > (0 if rival.has_run else 3)
        # Particles that leak into a far better phase cannot measure the one that they leave.
        rate, is_sure = run.assessment.trajectory.rate, rival.is_running or rival.floor > -math.inf
        has_outrun = self._has_arrived and is_sure and not is_better and found[1] < own[1]
        has_outrun &= found[0] - 3 * found[1] > rate + _FAR_BETTER * scale_of(rate)
        is_better |= has_outrun
        if self._by_flow and not (has_stayed or is_better):
            return False
        rival.is_open = False
        # No trial has bounded a running state. Only one that gave way by degrees is ruled out.
        if rival.is_running and self._side.run.solver.ending is not Ending.LOST:
            rival.floor = math.inf
        if has_stayed or is_better:
            rival.value, rival.error, rival.has_run, rival.cloud = *found, True, cloud[:_KEPT]
        others = [one for one in run.rivals or [] if one is not rival]
        others = first(outside(run.survey.weight, cloud, others)) if rival.has_run else others
        if not is_better:
            is_told = rival.has_run or rival.floor > own[0]
            run.rivals = [rival] * is_told + others
            return True
        home = replace(rival, cloud=first(_ensemble(run))[:_KEPT], value=own[0], error=own[1])
        if has_outrun:
            home = replace(
                home, value=rate, error=_FAR_BETTER * scale_of(rate), floor=-math.inf, has_run=False
            )
        for other in others:
            other.is_open &= _excess((other.value, other.error), found) > -4
        self._adopt([home, *others])
        return True

    def _compare_routes(self, found: Answer, own: Answer) -> None:
        """The run's own answer stands if it agrees, and so closely that it holds those routes."""
        shares = sum(math.exp(min(0.0, rival.value - found[0])) for rival in self._leads)
        for rival in self._leads:
            rival.is_open = False
        if abs(_excess(found, own)) < 3 and shares > 6 * math.hypot(found[1], own[1]):
            self.run.rivals = []
        elif _excess(found, own) < 0 or not self._has_arrived:
            # Whatever the trial's noise, the run must not pass for one that has them.
            for rival in self._leads:
                rival.floor = math.inf
        else:
            self._adopt([*self._leads, *(self._side.run.rivals or [])])

    def _adopt(self, rivals: list[Rival]) -> None:
        run, self._has_won = self.run, True
        run.adopt(self._side.run)
        run.rivals, run.progress = rivals, run.solver.history()

    def status(self, activity: str) -> str:
        found = self._side.run.so_far()
        text = self._side.run.solver.status if found is None else f"{found[0]:.6g} ± {found[1]:.1e}"
        return f"{activity}: {text}"

    def state_dict(self) -> Stored:
        return {"has_won": self._has_won, "by_flow": self._by_flow, "side": self._side.state_dict()}


def _excess(first: Answer, second: Answer) -> float:
    """In joint errors."""
    return (first[0] - second[0]) / (math.hypot(first[1], second[1]) + 1e-300)
