"""An attempt that is a whole run of its own, and that may take the place of the first."""

from collections.abc import Sequence

from ...problem import Problem
from ...search.rivals import Rival
from ...solvers.solver import Progress
from ..machine import Machine
from ..state import Attempt, Stored


class SideRun(Attempt):
    """An attempt that is a whole run. A piece is one of that run's."""

    side: Machine

    def begin(
        self, problem: Problem, stored: Stored | None, leads: Sequence[Rival], moves: int
    ) -> None:
        """It shares the first run's search."""
        self.side = Machine(self.run.plan, problem, stored, leads=leads)
        self.side.run.moves, self.side.run.survey = moves, self.run.survey

    def advance_side(self) -> None:
        """Its rows would not belong to the first run's history."""
        progress = self.side.advance()
        self.run.progress = Progress(training=progress.training, visited=progress.visited)

    def state_dict(self) -> Stored:
        return self.side.state_dict()
