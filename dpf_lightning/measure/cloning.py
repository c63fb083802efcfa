"""The error of a flow that cannot guide particles: its distance from plain cloning.

It starts afresh with ever larger populations, since their bias falls only with their size.
"""

import math
from contextlib import suppress
from functools import cached_property
from typing import Any

from ..accuracy.effort import ROUND_SECONDS
from ..errors import InputError
from ..reference.cloning import FEWEST_CLONES, Batch, CloningRun
from .estimator import NOT_FINITE, POPULATION_BIAS, Estimator, Measurement, Round
from .trajectory import Trajectory

_REPEATS, _GROWTH = 8, 4
_FIRST_SECONDS, _STEP_OVERHEAD, _MOST_NUMBERS = 1.0, 5e-4, 2**22


class CloningLogZ(Estimator):
    """A flow's distance from plain cloning, in ln Z.

    `last` holds the clones, value, noise, bias and lost weight of the last size that was done.
    `size` is that of the `batches` under way, and whether it is the final one.
    """

    is_guided, corrects, stored = False, False, ("last", "size")
    last: list[float] | None = None

    def __init__(self, trajectory: Trajectory) -> None:
        super().__init__(trajectory)
        self.size, self.batches = (0, False), list[tuple[Any, ...]]()

    @cached_property
    def _plan(self) -> CloningRun | None:
        """None for a system that is too stiff."""
        problem, settings = self.problem, self.problem.settings
        t_end = None if self.of_scgf else self.trajectory.end if settings.steady else settings.t_end
        lengths = None
        with suppress(InputError):
            plan = CloningRun.of(problem.operator, t_end, settings.seed, problem.device)
            lengths = plan.horizon, plan.dt
        if (lengths := problem.reduction.first(lengths)) is None:
            return None
        # On a budget, more clones are worth more than a reference's short steps and long run.
        horizon = lengths[0] / (2 if self.of_scgf and problem.horizon.cycle is None else 1)
        return CloningRun(problem.operator, horizon, 2 * lengths[1], self.of_scgf, problem.device)

    def run(self, request: Round) -> float:
        operator, plan = self.problem.operator, self._plan
        steps = math.inf if plan is None else plan.horizon / plan.dt
        each = _REPEATS * steps * (4 * operator.pass_seconds + 1e-7)
        if plan is None or FEWEST_CLONES * each + steps * _STEP_OVERHEAD > self.effort.budget:
            self.last = [0, self.flow_value, 0.0, math.inf]
            return request.remaining
        if not self.batches:
            wanted = _GROWTH * self.last[0] if self.last else _FIRST_SECONDS / each
            # A size that leaves too little for a larger one takes all that is left.
            most = _MOST_NUMBERS / _REPEATS / operator.dynamics.dim
            largest = min(request.remaining / each, most)
            is_last = wanted * (1 + _GROWTH / 2) > largest
            self.size = max(FEWEST_CLONES, int(largest if is_last else wanted)), is_last
        clones, is_last = self.size
        # Large populations go one to a round, so that the run can be interrupted between them.
        rounds = _REPEATS if clones * each > 2 * ROUND_SECONDS else 1
        self.batches.append(tuple(plan.batch(clones, _REPEATS // rounds, request.seed)))
        if len(self.batches) < rounds:
            return 0.0
        found, self.batches = plan.estimate(clones, [Batch(*one) for one in self.batches]), []
        parts = found.value, found.noise / math.sqrt(self.problem.reduction.size), found.bias
        self.last = [clones, *map(self.agreed, parts), self.count_lost(found.lost, found.lost_at)]
        return request.remaining if is_last else clones * each + steps * _STEP_OVERHEAD

    def state_dict(self) -> dict[str, Any]:
        """Every rank's batches, so that one checkpoint serves them all."""
        return super().state_dict() | {"batches": self.problem.reduction.each(list(self.batches))}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.batches = list(state["batches"][self.problem.reduction.rank])

    def measurement(self) -> Measurement | None:
        if self.last is None or self.batches:
            return None
        _, value, noise, bias, *lost = self.last
        biases = {POPULATION_BIAS: bias, NOT_FINITE: sum(lost)}
        return Measurement(value - self.flow_value, noise, biases)


class CloningSCGF(CloningLogZ):
    """The same in ψ."""

    of_scgf = True
