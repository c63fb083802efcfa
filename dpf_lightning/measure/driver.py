"""Running an estimator in rounds, until its error is small enough or its budget is spent."""

import math
from dataclasses import replace
from typing import Any

from .. import road
from ..accuracy import calibration
from ..accuracy.effort import ROUND_SECONDS
from ..accuracy.goals import scale_of
from ..errors import not_finite_near
from .estimator import (
    ESCAPES,
    HEAVY_TAIL,
    NOT_FINITE,
    POPULATION_BIAS,
    RESIDUAL_TAIL,
    SLOW_MIXING,
    STEP_BIAS,
    Measurement,
    Round,
)
from .estimators import ESTIMATORS
from .trajectory import Trajectory

_HOPELESS, _FAR = 200, 20
# Nominal. A shorter measurement may not have settled, since laps follow only the fastest mode.
_LONG_SECONDS = 20.0


class Driver:
    """Runs an estimator in rounds, and halves its steps where they limit it.

    A `quick` one stops at the first measurement, which is `found`. Seconds are nominal. The
    `latest` measurement stands while a better one is made, which was `begun` at those seconds.
    """

    def __init__(self, name: str, trajectory: Trajectory, quick: bool = False) -> None:
        self.name, self.estimator, self.quick = name, ESTIMATORS[name](trajectory), quick
        self.goals, self.budget = self.estimator.effort.goals, self.estimator.effort.budget
        self.rounds, self.halvings, self.seconds, self.done = 0, 0, 0.0, False
        self.found: Measurement | None = None
        self.latest: Measurement | None = None
        self.begun = 0.0
        self._first = trajectory.problem.reduction.first

    def advance(self) -> None:
        before, had_one = self.seconds, self.found is not None
        self.seconds += self._first(self.estimator.run(self._next_round()))
        self.rounds += 1
        if (found := self._measure()) is None:
            self.begun = before if had_one else self.begun
            if self.quick and self.seconds > ROUND_SECONDS and self.estimator.effort.may_yield:
                # Particles that settle so slowly are on their way to another phase.
                self.found, self.done = Measurement(0.0, scale_of(self.estimator.flow_value)), True
            return
        if self.quick or self._yields(found):
            self.done = True
        elif self._needs_shorter_steps(found) and self.estimator.halve_steps():
            self.halvings, self.found, self.begun = self.halvings + 1, None, self.seconds
        else:
            self.done = self._is_enough(found)

    def _yields(self, found: Measurement) -> bool:
        """To steered clones, if a safe error is far off or the flow's residual rules it out."""
        value = self.estimator.flow_value + found.value
        tail = found.biases.get(RESIDUAL_TAIL, 0.0)
        rest = replace(found, biases=found.biases | {STEP_BIAS: 0.0}).error
        rest *= self.seconds > ROUND_SECONDS / 2
        is_far = road.rules_out_the_flow(self.estimator.effort, max(tail, rest / _FAR), value)
        return is_far and found.error > self.goals.tolerance * scale_of(value)

    def _measure(self) -> Measurement | None:
        self.found = found = self._first(self.estimator.measurement())
        if found is not None:
            rounding = calibration.rounding(self.estimator.problem.dtype)
            rounding *= scale_of(self.estimator.flow_value)
            notes = found.notes
            if found.biases.get(NOT_FINITE, 0.0) > found.error / 10:
                notes += (not_finite_near(self.estimator.lost_at),)
            self.found = replace(found, biases=found.biases | {"rounding": rounding}, notes=notes)
            self.latest = self.found
        return self.found

    def aim(self, found: Measurement) -> float:
        return self.goals.aim * scale_of(self.estimator.flow_value + found.value)

    @property
    def share_done(self) -> float:
        """Roughly: of the work that a safe error needs, or else of the budget."""
        spent, found = self.seconds / self.budget, self.found
        if found is None:
            return spent
        safe = self.goals.safe * scale_of(self.estimator.flow_value + found.value)
        needed = self.seconds * (found.noise / safe) ** 2
        return max(spent, self.seconds / max(needed, self.estimator.effort.spare))

    def _is_safe(self, error: float, found: Measurement) -> bool:
        return error <= self.goals.safe * scale_of(self.estimator.flow_value + found.value)

    def _next_round(self) -> Round:
        seed, found = self.estimator.problem.seed(self.name, self.rounds), self.found
        is_brief = self.quick if found is None else self._is_safe(found.error, found)
        seconds, shortfall = ROUND_SECONDS / (3 if is_brief else 1), 1.0
        if found is not None:
            missed = (
                found.biases.get(name, 0.0) for name in (POPULATION_BIAS, HEAVY_TAIL, ESCAPES)
            )
            lost = math.hypot(*missed) / self.aim(found)
            shortfall = 1.2 * max((found.noise / self.aim(found)) ** 2, lost) - 1
        return Round(seed, seconds, shortfall, self.budget - self.seconds)

    def _is_enough(self, found: Measurement) -> bool:
        # Far beyond the aim, guided particles are lost and more of them would not help.
        lost = found.biases.get(POPULATION_BIAS, 0.0)
        is_lost = lost >= _HOPELESS * self.aim(found) and self.estimator.is_guided
        # In a steady state only larger groups lower it, and for those it may be too late.
        is_lost |= self.estimator.of_scgf and self.seconds > self.budget / 3
        # Clones that have nearly settled need only more time.
        unsettled = found.biases.get(SLOW_MIXING, 0.0) * (not self.estimator.is_guided)
        unsettled *= unsettled < _HOPELESS * self.aim(found) or self.seconds < _LONG_SECONDS
        tail = found.biases.get(HEAVY_TAIL, 0.0) + found.biases.get(ESCAPES, 0.0)
        # A step's bias that chance may explain is not halved, but measured better.
        step = found.biases.get(STEP_BIAS, 0.0)
        chance = step * (step <= self._first(self.estimator.chance_bias(found)))
        falling = math.hypot(found.noise, 0.0 if is_lost else lost, unsettled, tail, chance)
        is_improving = found.error > self.aim(found) and falling > found.bias / 2
        # The margin guards against noise. A long measurement does not pay it for allowances too.
        share = 0.5 if self.goals.margin < 1 and self.seconds > _LONG_SECONDS else 1.0
        is_safe = self._is_safe(max(found.noise, share * found.error), found)
        is_spare = self.seconds >= self.estimator.effort.spare and is_safe
        tolerance = self.goals.tolerance * scale_of(self.estimator.flow_value + found.value)
        spent = self.seconds - self.begun
        noise = found.noise * (spent / (self.budget - self.begun)) ** 0.5
        # Biases are measured on the same particles, and so much of them may be noise too.
        bias = max(0.0, found.bias - found.noise)
        patience = road.patience(self.estimator.effort, noise / tolerance, bias / tolerance)
        return not is_improving or is_spare or spent >= patience or self.seconds >= self.budget

    def _needs_shorter_steps(self, found: Measurement) -> bool:
        """Whether the steps, not the noise, limit the result, and are worth halving."""
        bias = found.biases.get(STEP_BIAS, 0.0)
        if self.halvings >= self.estimator.most_halvings or self.seconds > self.budget / 4:
            return False
        is_worth_it = self.seconds < self.estimator.effort.extra or not self._is_safe(
            2 * bias, found
        )
        return is_worth_it and bias > max(self.aim(found), found.noise) / 1.5

    def state_dict(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "ranks": self.estimator.problem.reduction.size,
            "rounds": self.rounds,
            "halvings": self.halvings,
            "seconds": self.seconds,
            "begun": self.begun,
            "done": self.done,
            "estimator": self.estimator.state_dict(),
            "lost_at": self.estimator.lost_at,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Another number of ranks has other groups, and starts the measurement afresh."""
        if state["ranks"] == self.estimator.problem.reduction.size:
            self.rounds, self.halvings = state["rounds"], state["halvings"]
            self.seconds, self.done = state["seconds"], state["done"]
            self.begun = state["begun"]
            self.estimator.load_state_dict(state["estimator"])
            self.estimator.lost_at = state["lost_at"]
            self._measure()
