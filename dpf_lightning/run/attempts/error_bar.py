"""Measuring what the flow got wrong. A piece is one round of an estimator."""

import math

from ...accuracy.goals import scale_of
from ...measure.estimators import ESTIMATORS, first_suited
from ...solvers.endings import Ending
from ..state import Attempt

_UNKNOWN_MASS = "the flow's total mass could not be measured, so its ln Z and log_prob mean nothing"


class _Measuring(Attempt):
    @property
    def share_done(self) -> float | None:
        driver = self.run.assessment.driver
        return driver.share_done if driver else 0.0


class CorrectSCGF(_Measuring):
    """The measurement of ψ."""

    name = "scgf"

    def advance(self) -> Ending | None:
        assessment = self.run.assessment
        assessment.findings.scgf = assessment.corrected(assessment.estimator)
        return assessment.findings.scgf and Ending.DONE


class Normalize(_Measuring):
    """The measurement of ln ∫p, for a flow that is not normalised."""

    name = "normalization"

    def advance(self) -> Ending | None:
        assessment = self.run.assessment
        if (found := assessment.measured("normalization")) is None:
            return None
        assessment.findings.normalization = found.value, found.error
        return Ending.DONE


class CorrectLogZ(_Measuring):
    """The measurement of ln Z."""

    name = "log_z"

    def advance(self) -> Ending | None:
        assessment = self.run.assessment
        findings, trajectory = assessment.findings, assessment.trajectory
        own = trajectory.path.log_z[-1]
        if findings.normalization is not None and findings.normalization[1] >= scale_of(own):
            findings.log_z = own, findings.normalization[1]
            findings.notes.append(_UNKNOWN_MASS)
            return Ending.LOST
        if findings.scgf is not None and assessment.has_lost_scgf:
            findings.log_z = own, max(scale_of(own), findings.scgf[1] * trajectory.end)
            return Ending.LOST
        name = self._beside_an_scgf() if assessment.stationary else assessment.estimator
        findings.log_z = assessment.corrected(name)
        return findings.log_z and Ending.DONE

    def _beside_an_scgf(self) -> str:
        """Steered clones, if they gave the SCGF and can start here too."""
        assessment = self.run.assessment
        if assessment.driver is not None:
            return assessment.driver.name
        was_steered = ESTIMATORS[assessment.estimator].needs_trial
        if was_steered and (name := first_suited(assessment.trajectory, False, on_trial=True)):
            if assessment.driver_of(name).estimator.is_promising(math.inf):
                return name
            assessment.driver = None
        return assessment.usual_estimator(of_scgf=False)
