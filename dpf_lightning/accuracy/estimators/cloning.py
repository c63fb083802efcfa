"""For a flow that cannot guide particles, or guides them badly: plain cloning.

Each round starts afresh with larger populations, since their bias falls only with their size.
"""

import math
from contextlib import suppress
from functools import cached_property

from ...errors import InputError
from ...reference.cloning import FEWEST_CLONES, Plan
from .base import NOT_FINITE, POPULATION_BIAS, Estimator, Measurement, Round

_REPEATS, _GROWTH = 8, 4
_FIRST_SECONDS, _STEP_OVERHEAD, _MOST_NUMBERS = 1.0, 5e-4, 2**22


class CloningLogZ(Estimator):
    """`last` holds the latest round's clones, value, noise, bias and lost weight."""

    is_guided, stored = False, ("last",)
    last: list[float] | None = None

    @cached_property
    def _plan(self) -> Plan | None:
        """None for a system that is too stiff."""
        problem, settings = self.problem, self.problem.settings
        t_end = None if self.of_scgf else self.trajectory.end if settings.steady else settings.t_end
        lengths = None
        with suppress(InputError):
            plan = Plan.of(problem.operator, t_end, settings.seed, problem.device)
            lengths = plan.horizon, plan.dt
        if (lengths := problem.reduction.first(lengths)) is None:
            return None
        # On a budget, more clones are worth more than a reference's short steps and long run.
        horizon = lengths[0] / (2 if self.of_scgf and problem.cycle is None else 1)
        return Plan(problem.operator, horizon, 2 * lengths[1], self.of_scgf, problem.device)

    def run(self, request: Round) -> float:
        operator, plan = self.problem.operator, self._plan
        steps = math.inf if plan is None else plan.horizon / plan.dt
        each = _REPEATS * steps * (4 * operator.pass_seconds + 1e-7)
        if plan is None or FEWEST_CLONES * each + steps * _STEP_OVERHEAD > self.effort.budget:
            self.last = [0, self.flow_value, 0.0, math.inf]
            return request.remaining
        wanted = _GROWTH * self.last[0] if self.last else _FIRST_SECONDS / each
        # A round that leaves too little for a larger one takes all that is left.
        largest = min(request.remaining / each, _MOST_NUMBERS / _REPEATS / operator.dynamics.dim)
        is_last = wanted * (1 + _GROWTH / 2) > largest
        clones = max(FEWEST_CLONES, int(largest if is_last else wanted))
        found = plan.run(clones, _REPEATS, request.seed)
        parts = found.value, found.noise / math.sqrt(self.problem.reduction.size), found.bias
        self.last = [clones, *map(self.agreed, parts), self.count_lost(found.lost, found.lost_at)]
        return request.remaining if is_last else clones * each + steps * _STEP_OVERHEAD

    def measurement(self) -> Measurement | None:
        if self.last is None:
            return None
        _, value, noise, bias, *lost = self.last
        biases = {POPULATION_BIAS: bias, NOT_FINITE: sum(lost)}
        return Measurement(value - self.flow_value, noise, biases)


class CloningSCGF(CloningLogZ):
    of_scgf = True
