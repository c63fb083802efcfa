"""What a TDVP run has come to, and how to say it."""

import math
import sys
from dataclasses import dataclass, replace

from ...accuracy.calibration import AVERAGED_CORRECTION
from ...accuracy.goals import scale_of
from ...flows.density import Density
from ...flows.path import Path
from ...measure.assessment import Findings
from ...measure.estimator import DENSITY, DENSITY_ADVICE, NOT_FINITE, START_BIASES
from ...problem import Problem
from ...reference.answer import NO_LIMIT
from ..endings import Ending
from ..solver import Outcome, tolerance_doubts
from .state import EvolutionState
from .steady import averaged_rate

Pair = tuple[float, float]


@dataclass(frozen=True)
class Verdict:
    """The outcome of a TDVP run, with its doubts and notes.

    A `warm` run began from a neighbour's flow.
    """

    problem: Problem
    flow: Density
    path: Path
    state: EvolutionState
    warm: bool

    @property
    def t(self) -> float:
        return self.path.times[-1]

    @property
    def log_z(self) -> float:
        return self.path.log_z[-1]

    @property
    def _doubts(self) -> list[str]:
        advice = ". Resume with a larger one" * (self.state.ending is Ending.OUT_OF_STEPS)
        return [doubt + advice for doubt in self.state.doubts]

    def cut_short(self, found: tuple[float, float] | None) -> Outcome:
        state, is_steady = self.state, self.problem.settings.steady
        stage = "before its checks" if found else "before its error was measured"
        stage = stage if state.ending else f"at t = {self.t:.6g}"
        doubts = (f"time_limit ended the run {stage}. Resume it to go on", *self._doubts)
        details = {"steps": state.steps, "parameters": self.flow.size, "cut_short": 1.0}
        log_z = found if found and not is_steady else (self.log_z, scale_of(self.log_z))
        outcome = Outcome(self.t, *log_z, doubts=doubts, details=details)
        scgf, error = found or (state.rate, scale_of(state.rate))
        return replace(outcome, scgf=scgf, scgf_error=error) if is_steady else outcome

    def final(self, findings: Findings) -> Outcome:
        settings, state, t = self.problem.settings, self.state, self.t
        assert findings.log_z is not None
        doubts = self._doubts + findings.doubts
        scgf = self._scgf(findings) if settings.steady else None
        if state.ending is Ending.UNSETTLED and math.isinf(self.problem.horizon.stationary_from):
            doubts.append(f"{NO_LIMIT}. The SCGF is only the growth rate near t = {t:.3g}")
        elif state.ending is Ending.UNSETTLED:
            doubts.append(
                f"No steady state came by t = {t:.6g}, and the SCGF is only the "
                "growth rate's late average. Try a larger t_end or tdvp.max_steps"
            )
        elif not state.doubts:
            name, answer = ("ln Z", findings.log_z) if scgf is None else ("the SCGF", scgf)
            doubts += tolerance_doubts(name, *answer, settings.tolerance, self._advice(findings))
        details: dict[str, float] = {"steps": state.steps, "parameters": self.flow.size}
        details |= {"cycle": self.problem.horizon.cycle} if self.problem.horizon.cycle else {}
        return Outcome(
            t,
            *findings.log_z,
            scgf=None if scgf is None else scgf[0],
            scgf_error=None if scgf is None else scgf[1],
            doubts=tuple(doubts),
            notes=(*self._notes(), *findings.notes),
            details=details | {"flow_log_z": self.log_z},
        )

    def _advice(self, findings: Findings) -> str:
        """For a result that missed its tolerance."""
        limit = self.problem.settings.flow.max_parameters
        sizes = [size for size, _ in self.flow.larger(sys.maxsize) if size > limit]
        if findings.largest_error in START_BIASES:
            return "Most of it comes from the start: give more samples, or its density"
        if findings.largest_error == NOT_FINITE:
            return "Most of it is the weight of paths that met values which are not finite"
        if findings.largest_error == DENSITY:
            return DENSITY_ADVICE
        if findings.doubts:
            return "See the cause above"
        if sizes:
            return f"The flow is at its limit: try flow.max_parameters {min(sizes)} or more"
        if findings.largest_error in ("flow's normalisation", "particles' noise"):
            return "Most of it is sampling noise: a smaller tolerance buys more samples"
        return "The flow cannot follow more closely. A λ closer to zero is easier"

    def _scgf(self, findings: Findings) -> tuple[float, float]:
        if findings.scgf is not None:
            return findings.scgf
        average, change = averaged_rate(self.path.times, self.path.log_z)
        if self.state.ending is Ending.UNSETTLED:
            return average, max(change, scale_of(average))
        assert findings.log_z is not None
        corrected, error = findings.log_z
        bias = 0.0 if self.warm else abs(corrected - self.log_z) + error
        unfollowed = AVERAGED_CORRECTION * bias / self.t + (self.state.residual or 0.0)
        return average, math.hypot(change, unfollowed)

    def _notes(self) -> tuple[str, ...]:
        state = self.state
        notes = {
            f"{state.fallbacks} solves fell back to an eigenvalue cut-off": state.fallbacks > 0,
            "this run began from a neighbour's density, so only its SCGF has a meaning": self.warm,
            f"{state.shortcut}, so only the SCGF has a meaning": bool(state.shortcut),
            f"structure found: {self.problem.structure.interactions}": not self.flow.normalized,
            "the density keeps moving, so the SCGF is a late average": state.ending
            is Ending.AVERAGED,
        }
        return tuple(note for note, applies in notes.items() if applies)
