"""What a trained bound is worth."""

from ...solvers.endings import Ending
from ...solvers.variational.path_bound import PathBound
from ..machine import Machine
from ..state import Attempt, Run, Stored


class BoundNoise(Attempt):
    """The bound's own sampling error.

    A piece is one evaluation on fresh samples.
    """

    name = "bound_noise"
    solver: PathBound

    def advance(self) -> Ending | None:
        return Ending.DONE if self.solver.measure() else None


class BoundGap(Attempt):
    """The distance of the bound from ln Z.

    A bound says nothing of its own gap, so a whole TDVP run estimates ln Z itself.
    """

    name, activity = "bound_gap", "the bound's gap"
    solver: PathBound

    def __init__(self, run: Run, stored: Stored | None) -> None:
        super().__init__(run, stored)
        self._other = Machine(run.plan, self.problem.for_tdvp(), stored)

    def advance(self) -> Ending | None:
        self._other.advance()
        if (found := self._other.outcome) is None:
            return None
        self.solver.estimate = found.log_z, found.log_z_error, found.doubts
        return Ending.DONE

    def state_dict(self) -> Stored:
        return self._other.state_dict()
