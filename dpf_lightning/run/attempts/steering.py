"""A large residual makes guided particles slow, so steered clones are tried against them."""

import math
from dataclasses import replace

from ...accuracy.goals import scale_of
from ...measure.estimator import ESCAPES
from ...measure.estimators import first_suited
from ...solvers.endings import Ending
from .. import budgets
from ..state import Attempt, Run, Stored


class SteeringTrial(Attempt):
    """A quadratic left function, set against the particles that the flow guides.

    If the clones win, the error bar goes on from their first measurement.
    """

    name, activity = "steering_trial", "trying steered clones"

    def __init__(self, run: Run, stored: Stored | None) -> None:
        super().__init__(run, stored)
        self._assessment = assessment = run.assessment
        trajectory, stationary = assessment.trajectory, assessment.stationary
        name = first_suited(trajectory, stationary, on_trial=True)
        assert name is not None
        self._name = name
        guide = trajectory.steady_guide if stationary else trajectory.guide(trajectory.end)
        # The spread of the guided particles' weight rate, which is to be beaten.
        spread = guide.residual_spread() if assessment.is_guided else math.inf
        self._spread = self.problem.reduction.mean(spread, self.problem.device)
        self._duration = 1.0 if stationary else trajectory.end
        self._residual = self._spread * self._duration
        self._scale = scale_of(guide.rate if stationary else trajectory.path.log_z[-1])

    def advance(self) -> Ending | None:
        assessment, goals = self._assessment, self._assessment.effort.goals
        if self._residual <= goals.residual * self._scale:
            return Ending.NOT_NEEDED
        trial = assessment.driver_of(name := self._name)
        if assessment.trajectory.flow.is_rough:
            return self._against_a_network(name)
        if trial.found is None and trial.estimator.is_promising(self._spread):
            trial.advance()
            return None
        if (found := trial.found) is not None:
            aim = goals.aim * self._scale
            is_quick = trial.seconds * (found.noise / aim) ** 2 < budgets.STEERED_SECONDS
            # Escapes are ruled out by a longer measurement.
            bias = replace(found, biases=found.biases | {ESCAPES: 0.0}).bias
            suffices = is_quick and bias < max(aim, found.noise / 3)
            # However many guided particles there were, their error would hold this allowance.
            allowance = trial.estimator.unseen_share * self._residual
            if self.problem.reduction.first(suffices or found.error < allowance):
                assessment.findings.estimator, assessment.findings.is_steered = name, suffices
                return Ending.WON
        assessment.driver = None
        return Ending.DECLINED

    def _against_a_network(self, name: str) -> Ending:
        """Clones cost so much less that they need only leave the tolerance within reach."""
        assessment = self._assessment
        clones, goals = assessment.driver_of(name).estimator, assessment.effort.goals
        allowed = budgets.STEERED_ALLOWANCE * goals.tolerance * self._scale / clones.unseen_share
        if self.problem.reduction.first(
            clones.is_promising(max(self._spread, allowed / self._duration))
        ):
            assessment.findings.estimator, assessment.findings.is_steered = name, True
            return Ending.WON
        assessment.driver = None
        return Ending.DECLINED
