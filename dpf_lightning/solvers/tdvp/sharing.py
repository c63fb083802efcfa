"""A trial run, by which shared weights show that they can follow a system."""

from dataclasses import asdict
from typing import Any

from ...accuracy.goals import Goals
from ...errors import NumericalError
from ...flows.building import flow_state, restored_flow
from ...flows.density import Density
from ...problem import Problem
from ...road import SETTLING_STEPS, WALKER_STEPS, is_hopeless
from .start import starting_flow
from .steady import Settling
from .stepper import Policy, Stepper, StepState


def has_choice(problem: Problem) -> bool:
    """Whether a flow that couples all pairs could take the place of shared weights."""
    dim, flow = problem.dynamics.dim, problem.settings.flow
    fits = flow.kind == "auto" and 2 * dim * (dim + 1) <= flow.max_parameters
    return fits and problem.structure.interactions is not None


def proven_flow(problem: Problem) -> Density:
    """The starting flow for one who follows no plan, and so cannot pause for a trial."""
    follows = None if has_choice(problem) else True
    trial = TrialRun(problem) if follows is None else None
    while trial and (follows := trial.advance()) is None:
        pass
    return starting_flow(problem, shares=follows)


class TrialRun:
    """The first steps of a flow with shared weights, taken on trial."""

    def __init__(self, problem: Problem, stored: dict[str, Any] | None = None) -> None:
        self._problem, self._state, self._settling = problem, StepState(), Settling()
        if stored is None:
            self._flow = starting_flow(problem)
        else:
            self._flow = restored_flow(stored["flow"], problem.flow_context).to(problem.device)
            self._state = StepState.restored(stored["step"], problem.device)
            self._settling = Settling(**stored["settling"])
        self._stepper = Stepper(problem, self._flow)

    def advance(self) -> bool | None:
        """One step. At the end: whether the residual stayed within reach of guided particles."""
        return self._problem.reduction.first(self._step())

    def _step(self) -> bool | None:
        problem, flow = self._problem, self._flow
        try:
            self._state, step = self._stepper.step(self._state, Policy())
        except NumericalError:
            return False
        if is_hopeless(problem, step, self._state.steps):
            is_early = self._state.steps < WALKER_STEPS and not problem.horizon.is_reached(step.t)
            return None if is_early else False
        goals, horizon = Goals.of(problem, flow), problem.horizon
        has_settled = horizon.is_steady and self._settling.is_stationary(step, goals, flow)
        is_over = self._state.steps >= SETTLING_STEPS or horizon.is_reached(step.t)
        return True if has_settled or is_over else None

    def state_dict(self) -> dict[str, Any]:
        steps = {"step": asdict(self._state), "settling": asdict(self._settling)}
        return {"flow": flow_state(self._flow), **steps}
