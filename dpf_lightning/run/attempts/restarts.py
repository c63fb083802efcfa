"""Changes to the flow, after which the plan begins again."""

from ...solvers.endings import Ending
from ...solvers.solver import Progress
from ...solvers.tdvp.evolution import Evolution
from ..state import Attempt


class Unshare(Attempt):
    """Couples all pairs, in place of the shared weights that could not follow."""

    def advance(self) -> Ending:
        self.solver.begin_again()
        self.run.progress = Progress(began_again=True)
        return Ending.AGAIN


class Widen(Attempt):
    solver: Evolution

    def advance(self) -> Ending:
        self.solver.begin_again(widenings=self.solver.state.widenings + 1)
        self.run.progress = Progress(began_again=True)
        return Ending.AGAIN


class Grow(Attempt):
    """Gives a shape to a flow that was held Gaussian."""

    def advance(self) -> Ending:
        was_corrected = self.run.assessment.findings.estimator is not None
        self.run.progress = self.solver.allow_shape()
        if isinstance(self.solver, Evolution):
            self.solver.state.may_miss = was_corrected
        return Ending.AGAIN
