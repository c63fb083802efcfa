"""Running an estimator in rounds, until its error is small enough or its budget is spent."""

from dataclasses import replace
from typing import Any

from . import calibration
from .effort import ROUND_SECONDS, SPARE_SECONDS
from .estimators import ESTIMATORS
from .estimators.base import STEP_BIAS, Measurement, Round
from .goals import scale_of
from .guide import Trajectory

_MAX_HALVINGS = 3


class Driver:
    """A `quick` one stops at the first measurement. Seconds are nominal."""

    def __init__(self, name: str, trajectory: Trajectory, quick: bool = False) -> None:
        self.name, self.estimator, self.quick = name, ESTIMATORS[name](trajectory), quick
        self.flow_value = trajectory.rate if self.estimator.of_scgf else trajectory.path.log_z[-1]
        self.goals, self.budget = self.estimator.effort.goals, self.estimator.effort.budget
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
        return Round(seed, seconds, 1.2 * (found.noise / self.aim(found)) ** 2 - 1, is_late)

    def _is_enough(self, found: Measurement) -> bool:
        is_improving = found.error > self.aim(found) and found.noise > found.bias / 2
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
