"""Steered clones, in place of a flow that was lost or whose error is too large."""

from dataclasses import replace

from ... import road
from ...solvers.endings import Ending
from ...solvers.solver import Outcome
from ...solvers.steered import SteeredSolver
from ..state import Run, Stored
from .side_run import SideRun


class Steer(SideRun):
    """Steered clones in place of a flow that falls short.

    A piece is one of a whole run of method steered. If it wins, nothing of the flow is kept.
    """

    name, activity = "steer", "steered clones"

    def __init__(self, run: Run, stored: Stored | None) -> None:
        super().__init__(run, stored)
        self.begin(self.problem.for_steering(cumulants=False), stored, run.leads, run.moves)
        if stored is None and run.settings.steady:
            # Those have had their runs. Clones that began at home would find only the same.
            self.side.run.rivals = (
                run.rivals if any(one.has_run for one in run.rivals or []) else None
            )

    def advance(self) -> Ending | None:
        side, run = self.side, self.run
        self.advance_side()
        if side.outcome is None:
            return None
        own = run.own_verdict()
        if not (
            side.run.has_arrived
            and road.do_clones_win(self.problem, own.answer, side.outcome.answer)
        ):
            return Ending.DECLINED
        cause = own.doubts[0].partition(". ")[0]
        if road.is_lost(self.problem, own.answer) and run.solver.ending is not Ending.LOST:
            cause = f"the flow cannot follow, and {cause}"
        assert isinstance(side.run.solver, SteeredSolver)
        side.run.solver.notes.append(f"clones gave the answer in place of the flow ({cause})")
        run.adopt(side.run)
        return Ending.WON

    @property
    def status(self) -> str:
        """The flow's answer may be about to go."""
        return self.activity

    def cut_short(self) -> Outcome:
        outcome, found = super().cut_short(), self.side.run.so_far()
        if road.is_lost(self.problem, self.run.verdict().answer) or self.side.run.open_rivals:
            found = self.side.best_so_far().answer
        elif found and found[1] >= outcome.answer[1]:
            return outcome
        if found is None:
            return outcome
        outcome = replace(outcome, details=outcome.details | {"steered": 1.0})
        if outcome.scgf is not None:
            return replace(outcome, scgf=found[0], scgf_error=found[1])
        end = self.problem.horizon.end or outcome.t_reached
        return replace(outcome, t_reached=end, log_z=found[0], log_z_error=found[1])
