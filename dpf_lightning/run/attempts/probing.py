"""Looking for what neither the flow nor its particles can see. A piece is one probe."""

import math

from ...estimate.goals import scale_of
from ...estimate.probes.clone_probe import Hazard
from ...estimate.probes.divergence import divergence_warning, unchecked_divergence
from ...estimate.probes.unseen import probes_of
from ...solvers.endings import Ending
from ...structure.conserved import stays_on_a_surface
from ..state import Attempt, Run, Stored

_ON_A_SURFACE = "paths stay on a surface, so no probe looked for missed states"


class Probes(Attempt):
    def __init__(self, run: Run, stored: Stored | None) -> None:
        super().__init__(run, stored)
        assessment = run.assessment
        is_still = assessment.stationary and not assessment.trajectory.cycle
        self._probes = probes_of(assessment.trajectory, is_still, assessment.findings.visits)
        self._made: int = stored["made"] if stored else 0
        self._largest = Hazard(*stored["largest"]) if stored else Hazard()

    def advance(self) -> Ending | None:
        findings = self.run.assessment.findings
        self._made += 1
        if self._made == 1:
            ending = self._look_far_out()
            findings.unseen = None if ending is None else 0.0
            return ending
        found = self.problem.reduction.first(self._probes[self._made - 2]())
        self._largest = max(self._largest, found, key=lambda hazard: hazard.allowance)
        return self._allow_for(self._largest) if self._made > len(self._probes) else None

    @property
    def share_done(self) -> float:
        return self._made / (1 + len(self._probes))

    def _look_far_out(self) -> Ending | None:
        findings, trajectory = self.run.assessment.findings, self.run.assessment.trajectory
        assert findings.log_z is not None
        # Without a tilt no region pays, and Z is one however the density spreads.
        if self.run.settings.lam == 0 and not self.problem.domain.walls.having("absorbing"):
            return Ending.NOT_NEEDED
        times = [share * trajectory.end for share in (0.382, 0.941)]
        if self.problem.reduction.first(stays_on_a_surface(self.problem.own_dynamics, times)):
            findings.notes.append(_ON_A_SURFACE)
            return Ending.NOT_NEEDED
        findings.notes += unchecked_divergence(trajectory)
        if warning := self.problem.reduction.first(divergence_warning(trajectory, *findings.log_z)):
            findings.doubts.append(warning)
            return Ending.DIVERGES
        return None

    def _allow_for(self, hazard: Hazard) -> Ending:
        findings, trajectory = self.run.assessment.findings, self.run.assessment.trajectory
        assert findings.log_z is not None
        settings, allowance = self.run.settings, hazard.allowance
        (value, error), duration = findings.log_z, trajectory.end if settings.steady else 1.0
        findings.log_z, findings.unseen = (
            (value, math.hypot(error, allowance * duration)),
            allowance,
        )
        if findings.scgf is not None:
            findings.scgf = findings.scgf[0], math.hypot(findings.scgf[1], allowance)
        scale = scale_of(trajectory.rate if settings.steady else value)
        if not allowance > settings.tolerance * scale / 2:
            return Ending.CLEAR
        advice = "Try a start that lies there" if settings.steady else "Try a λ closer to zero"
        findings.place = hazard.x
        findings.doubts.append(f"{hazard.describe(self.problem)}. {hazard.advice or advice}")
        return Ending.FOUND

    def state_dict(self) -> Stored:
        return {"made": self._made, "largest": tuple(self._largest)}
