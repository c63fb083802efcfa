"""Allowing for rewards that neither the flow nor its particles meet."""

import math

import torch

from ...accuracy.goals import scale_of
from ...errors import shown_place
from ...measure.rewards import Allowance, allowances_of, heaviest_tail_path
from ...runtime.sampling import CPU
from ...solvers.endings import Ending
from ..state import Attempt, Run, Stored

_IN_THE_TAILS = (
    "Z diverges: in the tails of the start, the tilt gains weight faster than the density falls. "
    "Try a start with lighter tails, or a λ of smaller size or the other sign"
)


class RareRewards(Attempt):
    """The allowance for rewards that no sample meets.

    A piece looks at one time, or at one instant.
    """

    name = "rewards"

    def __init__(self, run: Run, stored: Stored | None) -> None:
        super().__init__(run, stored)
        assessment = run.assessment
        is_still = assessment.stationary and not assessment.trajectory.cycle
        self._wanted = allowances_of(assessment.trajectory, is_still, assessment.findings.visits)
        self._made: int = stored["made"] if stored else 0
        self._largest = Allowance(*stored["largest"]) if stored else Allowance()

    def advance(self) -> Ending | None:
        if not self.run.survey.is_needed or self.run.survey.stays_on_a_surface:
            self.run.assessment.findings.unseen = 0.0
            return Ending.NOT_NEEDED
        if not self._made and self._diverges_in_the_tails():
            self.run.assessment.findings.unseen = 0.0
            self.run.assessment.findings.doubts.append(_IN_THE_TAILS)
            return Ending.DIVERGES
        found = self.problem.reduction.first(self._wanted[self._made]())
        self._largest = max(self._largest, found, key=lambda one: one.size)
        self._made += 1
        return self._allow_for(self._largest) if self._made == len(self._wanted) else None

    def _diverges_in_the_tails(self) -> bool:
        """By Markov's inequality, chance alone shows this less than once in e⁵ runs."""
        assessment = self.run.assessment
        assert assessment.findings.log_z is not None
        excess = heaviest_tail_path(assessment.trajectory) - assessment.findings.log_z[0]
        return self.problem.reduction.first(excess > 5)

    @property
    def share_done(self) -> float:
        return self._made / len(self._wanted)

    def _allow_for(self, allowance: Allowance) -> Ending:
        findings, trajectory = self.run.assessment.findings, self.run.assessment.trajectory
        assert findings.log_z is not None
        settings, size = self.run.settings, allowance.size
        (value, error), duration = findings.log_z, trajectory.end if settings.steady else 1.0
        findings.log_z, findings.unseen = (value, math.hypot(error, size * duration)), size
        if findings.scgf is not None:
            findings.scgf = findings.scgf[0], math.hypot(findings.scgf[1], size)
        scale = scale_of(trajectory.rate if settings.steady else value)
        if not size > settings.tolerance * scale / 2:
            return Ending.CLEAR
        x = self.problem.observed(torch.tensor(allowance.x, dtype=torch.float64, device=CPU))
        cause = allowance.cause.format(shown_place(x.tolist()))
        findings.doubts.append(f"{cause}. Try a λ closer to zero")
        return Ending.FOUND

    def state_dict(self) -> Stored:
        return {"made": self._made, "largest": tuple(self._largest)}
