"""Running an estimator in rounds, until its error is small enough or its budget is spent."""

import math
from dataclasses import replace
from typing import Any

from . import calibration
from .effort import ROUND_SECONDS, SPARE_SECONDS
from .estimators import ESTIMATORS
from .estimators.base import POPULATION_BIAS, STEP_BIAS, Measurement, Round
from .goals import scale_of
from .guide import Trajectory

_MAX_HALVINGS, _HOPELESS = 3, 200


class Driver:
    """A `quick` one stops at the first measurement. Seconds are nominal."""

    def __init__(self, name: str, trajectory: Trajectory, quick: bool = False) -> None:
        self.name, self.estimator, self.quick = name, ESTIMATORS[name](trajectory), quick
        self.flow_value = trajectory.rate if self.estimator.of_scgf else trajectory.path.log_z[-1]
        self.goals, self.budget = self.estimator.effort.goals, self.estimator.effort.budget
        if not trajectory.flow.normalized and not self.estimator.of_scgf:
            # ln Z is then the sum of two measurements, which share its tolerance.
            self.goals = replace(self.goals, tolerance=self.goals.tolerance / math.sqrt(2))
        self.rounds, self.halvings, self.seconds, self.done = 0, 0, 0.0, False

    def advance(self) -> None:
        self.seconds += self.estimator.run(self._next_round())
        self.rounds += 1
        found = self.measurement()
        if found is None:
            return
        if not self.quick and self._needs_shorter_steps(found) and self.estimator.halve_steps():
            self.halvings += 1
        else:
            self.done = self.quick or self._is_enough(found)

    def measurement(self) -> Measurement | None:
        found = self.estimator.measurement()
        if found is None:
            return None
        rounding = calibration.rounding(self.estimator.problem.dtype) * scale_of(self.flow_value)
        return replace(found, biases=found.biases | {"rounding": rounding})

    def aim(self, found: Measurement) -> float:
        return self.goals.aim * scale_of(self.flow_value + found.value)

    def _is_safe(self, error: float, found: Measurement) -> bool:
        return error <= self.goals.tolerance * scale_of(self.flow_value + found.value) / 2

    def _next_round(self) -> Round:
        seed, found = self.estimator.problem.seed(self.name, self.rounds), self.measurement()
        is_late = self.seconds > self.budget / 3
        if found is None:
            return Round(seed, ROUND_SECONDS, 1.0, is_late)
        seconds = ROUND_SECONDS / (3 if self._is_safe(found.error, found) else 1)
        lost = found.biases.get(POPULATION_BIAS, 0.0) / self.aim(found)
        return Round(
            seed, seconds, 1.2 * max((found.noise / self.aim(found)) ** 2, lost) - 1, is_late
        )

    def _is_enough(self, found: Measurement) -> bool:
        # Far beyond the aim, particles are lost and more of them would not help.
        lost = found.biases.get(POPULATION_BIAS, 0.0)
        falling = math.hypot(found.noise, lost if lost < _HOPELESS * self.aim(found) else 0.0)
        is_improving = found.error > self.aim(found) and falling > found.bias / 2
        is_spare = self.seconds >= SPARE_SECONDS and self._is_safe(found.error, found)
        return not is_improving or is_spare or self.seconds >= self.budget

    def _needs_shorter_steps(self, found: Measurement) -> bool:
        """Whether the steps, not the noise, limit the result, and are worth halving."""
        bias = found.biases.get(STEP_BIAS, 0.0)
        if self.halvings >= _MAX_HALVINGS or self.seconds > self.budget / 4:
            return False
        is_worth_it = self.seconds < SPARE_SECONDS or not self._is_safe(2 * bias, found)
        return is_worth_it and bias > max(self.aim(found), found.noise) / 1.5

    def state_dict(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "ranks": self.estimator.problem.reduction.size,
            "rounds": self.rounds,
            "halvings": self.halvings,
            "seconds": self.seconds,
            "done": self.done,
            "estimator": self.estimator.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Another number of ranks has other groups, and starts the measurement afresh."""
        if state["ranks"] == self.estimator.problem.reduction.size:
            self.rounds, self.halvings = state["rounds"], state["halvings"]
            self.seconds, self.done = state["seconds"], state["done"]
            self.estimator.load_state_dict(state["estimator"])
