"""Going to the phases and routes that the search has found."""

import math
from dataclasses import replace
from typing import Any

from ... import road
from ...accuracy.goals import scale_of
from ...road import Answer
from ...search.rivals import Rival, outside
from ...solvers.endings import Ending
from ...solvers.solver import Outcome
from ...solvers.tdvp.evolution import Evolution
from ..state import Run, Stored
from .flow import Grow
from .searching import steady_ensemble
from .side_run import SideRun

# Of an ensemble: the points that a checkpoint keeps.
_KEPT = 256
# Of the answer's scale: more than the rate of a flow or a trial is off.
_FAR_BETTER = 0.1


class Follow(SideRun):
    """A run that is led along the routes over a barrier.

    Clones learn the routes over a barrier. Only if they cannot is the run begun as usual.
    """

    name, activity = "follow", "another route"

    def __init__(self, run: Run, stored: Stored | None) -> None:
        super().__init__(run, stored)
        problem = self.problem.for_steering(cumulants=False)
        leads = [] if stored else problem.reduction.first(run.survey.leads)
        self.begin(problem, stored, leads, moves=1)

    def advance(self) -> Ending | None:
        run, side = self.run, self.side
        self.advance_side()
        if side.outcome is None:
            return None
        if not side.run.has_arrived:
            return Ending.DECLINED
        if side.run.assessment.findings.doubts and isinstance(run.solver, Evolution):
            # A reward that can be visited at any time has no one route, and a flow may follow it.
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

    @property
    def status(self) -> str:
        return f"{self.activity}: {self.side.run.solver.status}"

    def cut_short(self) -> Outcome:
        return self.side.best_so_far()


class Move(SideRun):
    """Whole runs that are led to the rivals. If one finds more weight, it takes this run's place.

    A steady one begins in a rival's phase: with a flow if that stays there, and else with clones.
    At a finite time, clones learn all routes together.
    """

    name, activity = "move", "another phase"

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
        self._by_flow = by_flow
        self.begin(side(cumulants=False), stored, leads, run.moves + 1)

    def advance(self) -> Ending | None:
        side, run = self.side, self.run
        self.advance_side()
        own = run.own_verdict().answer
        has_grown = any(entry.name == Grow.name for entry in side.log)
        if self._by_flow and road.leaves_a_phase_to_clones(
            self.problem, side.run.solver.flow, has_grown
        ):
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

    def _compare_phases(self, found: Answer, own: Answer) -> bool:
        """False if a flow has left the phase, so that nothing is known of it yet."""
        run, rival, first = self.run, self._leads[0], self.problem.reduction.first
        cloud = first(steady_ensemble(self.side.run)) if self.side.run.has_arrived else rival.cloud
        has_stayed = self.side.run.has_arrived and rival.holds(run.survey.weight, cloud)
        is_better = self.side.run.has_arrived and _excess(found, own) > (0 if rival.has_run else 3)
        # Particles that leak into a far better phase cannot measure the one that they leave.
        rate, is_sure = run.assessment.trajectory.rate, rival.is_running or rival.floor > -math.inf
        has_outrun = self.side.run.has_arrived and is_sure and not is_better and found[1] < own[1]
        has_outrun &= found[0] - 3 * found[1] > rate + _FAR_BETTER * scale_of(rate)
        is_better |= has_outrun
        if self._by_flow and not (has_stayed or is_better):
            return False
        rival.is_open = False
        # No trial has bounded a running state. Only one that gave way by degrees is ruled out.
        if rival.is_running and self.side.run.solver.ending is not Ending.LOST:
            rival.floor = math.inf
        if has_stayed or is_better:
            rival.value, rival.error, rival.has_run, rival.cloud = *found, True, cloud[:_KEPT]
        others = [one for one in run.rivals or [] if one is not rival]
        others = first(outside(run.survey.weight, cloud, others)) if rival.has_run else others
        if not is_better:
            is_told = rival.has_run or rival.floor > own[0]
            run.rivals = [rival] * is_told + others
            return True
        home = replace(rival, cloud=first(steady_ensemble(run))[:_KEPT], value=own[0], error=own[1])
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
        elif _excess(found, own) < 0 or not self.side.run.has_arrived:
            # Whatever the trial's noise, the run must not pass for one that has them.
            for rival in self._leads:
                rival.floor = math.inf
        else:
            self._adopt([*self._leads, *(self.side.run.rivals or [])])

    def _adopt(self, rivals: list[Rival]) -> None:
        run, self._has_won = self.run, True
        run.adopt(self.side.run)
        run.rivals, run.progress = rivals, run.solver.history()

    @property
    def status(self) -> str:
        found = self.side.run.so_far()
        text = self.side.run.solver.status if found is None else f"{found[0]:.6g} ± {found[1]:.1e}"
        return f"{self.activity}: {text}"

    def cut_short(self) -> Outcome:
        """A phase that has already measured better gives the best so far."""
        outcome, found = super().cut_short(), self.side.run.so_far()
        if found and outcome.scgf is not None and found[0] - 3 * found[1] > outcome.scgf:
            return replace(outcome, scgf=found[0], scgf_error=found[1])
        return outcome

    def state_dict(self) -> Stored:
        return {"has_won": self._has_won, "by_flow": self._by_flow, "side": self.side.state_dict()}


def _excess(first: Answer, second: Answer) -> float:
    """In joint errors."""
    return (first[0] - second[0]) / (math.hypot(first[1], second[1]) + 1e-300)
