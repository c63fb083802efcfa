"""Bringing a flow from the start to the end, and the changes to it after which it begins again."""

import logging

from ...errors import NumericalError
from ...road import SETTLING_STEPS
from ...solvers.endings import Ending
from ...solvers.solver import Progress
from ...solvers.tdvp.evolution import Evolution
from ...solvers.tdvp.sharing import TrialRun, has_choice
from .. import budgets
from ..state import Attempt, Run, Stored

_FAILURES = Ending.LOST, Ending.FAILED, Ending.DIVERGES
logger = logging.getLogger(__name__)


class SharingTrial(Attempt):
    """A trial of shared weights.

    Where all pairs could be coupled instead, shared weights must first prove themselves.
    """

    name, activity = "sharing_trial", "trying shared weights"

    def __init__(self, run: Run, stored: Stored | None) -> None:
        super().__init__(run, stored)
        self._trial = TrialRun(self.problem, stored)

    def advance(self) -> Ending | None:
        self.solver.shares = follows = self._trial.advance()
        return None if follows is None else Ending.WON if follows else Ending.LOST

    def state_dict(self) -> Stored:
        return self._trial.state_dict()


class Train(Attempt):
    """A solver's training. A piece is one of its steps."""

    name, activity = "train", "training"

    def __init__(self, run: Run, stored: Stored | None) -> None:
        super().__init__(run, stored)
        interactions = self.problem.structure.interactions
        if interactions and self.solver.shares is not False and self.problem.reduction.rank == 0:
            logger.info("structure found: %s", interactions)

    def advance(self) -> Ending | None:
        self.run.progress = self.run.solver.advance(self.run.optimizer)
        return self.run.solver.ending

    @property
    def status(self) -> str:
        return f"{self.activity} {self.run.solver.status}"


class Evolve(Train):
    """A flow's TDVP steps, within the budgets for a Gaussian and for a wider range."""

    name, activity = "evolve", "evolving"
    solver: Evolution

    @property
    def _is_on_trial(self) -> bool:
        """Shared weights that fail early give way to a flow that couples all pairs."""
        solver = self.solver
        is_new = solver.shares is None and not solver.warm and solver.state.steps <= SETTLING_STEPS
        return is_new and has_choice(self.problem) and not solver.flow.normalized

    def advance(self) -> Ending | None:
        ending, state = super().advance(), self.solver.state
        if ending in _FAILURES and self._is_on_trial:
            self.solver.shares = False
            return Ending.AGAIN
        if ending is Ending.OUT_OF_RANGE and state.widenings >= budgets.WIDENINGS:
            reached = self.solver.optimizer.t
            self.solver.give_up(
                NumericalError(f"the density spreads without limit by t = {reached:.6g}")
            )
        elif ending is None and not state.may_grow and state.steps >= budgets.GAUSSIAN_STEPS:
            self.solver.end_with(Ending.BUDGET_SPENT)
        return self.solver.ending


class Unshare(Attempt):
    """Couples all pairs, in place of the shared weights that could not follow."""

    name, activity = "unshare", "starting again"

    def advance(self) -> Ending:
        self.solver.begin_again()
        self.run.progress = Progress(began_again=True)
        return Ending.AGAIN


class Widen(Attempt):
    """Doubles the range that the density has left."""

    name, activity = "widen", "starting again"
    solver: Evolution

    def advance(self) -> Ending:
        self.solver.begin_again(widenings=self.solver.state.widenings + 1)
        self.run.progress = Progress(began_again=True)
        return Ending.AGAIN


class Grow(Attempt):
    """Gives a shape to a flow that was held Gaussian."""

    name, activity = "grow", "growing"

    def advance(self) -> Ending:
        was_corrected = self.run.assessment.findings.estimator is not None
        self.run.progress = self.solver.allow_shape()
        if isinstance(self.solver, Evolution):
            self.solver.state.may_miss = was_corrected
        return Ending.AGAIN
