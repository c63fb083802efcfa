"""For a flow that cannot guide particles: no correction, and its distance from plain cloning."""

import math
from typing import Any

from ...errors import InputError
from ...reference.cloning import solve_cloning
from .base import Estimator, Measurement, Round

_NOTE = "guided particles cannot follow this flow: the error is its distance from cloning"


class CloningLogZ(Estimator):
    _distance: float | None = None

    def run(self, request: Round) -> float:
        trajectory, settings = self.trajectory, self.problem.settings
        own, t_end = (
            (trajectory.rate, None) if self.of_scgf else (trajectory.path.log_z[-1], trajectory.end)
        )
        try:
            other = solve_cloning(self.problem.system, settings.lam, t_end, seed=settings.seed)
            self._distance = math.hypot(other.value - own, other.error)
        except InputError:
            self._distance = math.inf
        return self.effort.budget

    def measurement(self) -> Measurement | None:
        if self._distance is None:
            return None
        return Measurement(0.0, 0.0, {"distance from cloning": self._distance}, notes=(_NOTE,))

    def state_dict(self) -> dict[str, Any]:
        return {"distance": self._distance}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._distance = state["distance"]


class CloningSCGF(CloningLogZ):
    of_scgf = True
