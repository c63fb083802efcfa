"""Plain cloning, in place of a flow whose error is too large. A piece is one round."""

import math

from ...solvers.endings import Ending
from ..state import Attempt

_FELL_BACK = (
    "the value is from plain cloning, which did better than the flow. Its error covers the "
    "population's bias, but no region that clones never reach. Moments and samples are the flow's"
)


class CloningInstead(Attempt):
    def advance(self) -> Ending | None:
        assessment, findings = self.run.assessment, self.run.assessment.findings
        driver = assessment.driver_of("cloning_scgf" if assessment.stationary else "cloning")
        driver.advance()
        if driver.found is None or assessment.answer is None:
            return None
        found, (value, error) = driver.found, assessment.answer
        # With more clones the noise falls as the root of the work, and the bias as the work.
        share = min(1.0, driver.seconds / driver.budget)
        promise = math.hypot(found.noise * share**0.5, found.bias * share)
        if not driver.done and promise < error:
            return None
        assessment.driver, answer = None, driver.estimator.flow_value + found.value
        # Clones that disagree with the flow have probably missed a region that it follows.
        agrees = abs(answer - value) < 3 * math.hypot(error, found.error)
        if not (found.error < error and (agrees or assessment.is_lost(value, error))):
            return Ending.DECLINED
        total = math.hypot(found.error, findings.unseen or 0.0)
        setattr(findings, "scgf" if assessment.stationary else "log_z", (answer, total))
        findings.doubts, findings.by_cloning = [_FELL_BACK], True
        return Ending.WON
