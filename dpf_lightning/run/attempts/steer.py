"""Steered clones, in place of a flow that was lost or whose error is too large."""

import math
from dataclasses import replace

from ...solvers.endings import Ending
from ...solvers.solver import Outcome, Progress
from ...solvers.steered import SteeredSolver
from ..machine import Machine
from ..state import Attempt, Run, Stored


class Steer(Attempt):
    """A piece is one of a whole run of method steered. If it wins, nothing of the flow is kept."""

    def __init__(self, run: Run, stored: Stored | None) -> None:
        super().__init__(run, stored)
        self._side = Machine(
            run.plan, self.problem.for_steering(cumulants=False), stored, leads=run.leads
        )
        self._side.run.moves, self._side.run.survey = run.moves, run.survey
        if stored is None and run.settings.steady:
            # Those have had their runs. Clones that began at home would find only the same.
            self._side.run.rivals = (
                run.rivals if any(one.has_run for one in run.rivals or []) else None
            )

    def advance(self) -> Ending | None:
        side, run = self._side, self.run
        progress = side.advance()
        if side.outcome is None:
            run.progress = Progress(training=progress.training, visited=progress.visited)
            return None
        (value, error), (found, found_error) = run.own_verdict().answer, side.outcome.answer
        # Clones that disagree with the flow have probably missed a region that it follows.
        agrees = abs(found - value) < 3 * math.hypot(error, found_error)
        is_lost = run.assessment.is_lost(value, error)
        if not (side.run.solver.ending and side.run.solver.ending.has_arrived):
            return Ending.DECLINED
        if not (is_lost or (found_error < error and agrees)):
            return Ending.DECLINED
        cause = run.own_verdict().doubts[0].partition(". ")[0]
        if is_lost and run.solver.ending is not Ending.LOST:
            cause = f"the flow cannot follow, and {cause}"
        assert isinstance(side.run.solver, SteeredSolver)
        side.run.solver.notes.append(f"clones gave the answer in place of the flow ({cause})")
        run.adopt(side.run)
        return Ending.WON

    def status(self, activity: str) -> str:
        """The flow's answer may be about to go."""
        return activity

    def cut_short(self) -> Outcome:
        outcome, found = super().cut_short(), self._side.run.so_far()
        if self.run.assessment.is_lost(*self.run.verdict().answer) or self._side.run.open_rivals:
            found = self._side.best_so_far().answer
        elif found and found[1] >= outcome.answer[1]:
            return outcome
        if found is None:
            return outcome
        outcome = replace(outcome, details=outcome.details | {"steered": 1.0})
        if outcome.scgf is not None:
            return replace(outcome, scgf=found[0], scgf_error=found[1])
        end = self.problem.horizon.end or outcome.t_reached
        return replace(outcome, t_reached=end, log_z=found[0], log_z_error=found[1])

    def state_dict(self) -> Stored:
        return self._side.state_dict()
