"""Choosing the length of a time step."""

import math
from dataclasses import dataclass

from ...accuracy.calibration import rounding
from ...accuracy.goals import Goals, scale_of
from ...flows.density import Density
from ...model.scans.protocol import Piece, same_time
from ...problem import Problem
from .integrator import TrialStep
from .projection import Projection

_MIN_STEPS, _MANY_STEPS, _HASTE = 16, 100, 5.0
# In tolerances.
_TAIL_ERROR = 3.0
# A leap's second iteration relative to its length, and that length for each coordinate.
_NONLINEARITY, _LONGEST_NEWTON_STEP = 0.2, 0.5


@dataclass(frozen=True)
class Controller:
    """The control of one step from time t: an I controller for an embedded error of order 2.

    `relative_error`, if set, says that all that is left is to reach a steady state, by whatever
    way, and is the error allowed relative to the step's own change. A step that `is_newton`
    only has to stay where its linearisation holds.
    """

    problem: Problem
    flow: Density
    t: float
    log_z: float
    relative_error: float | None = None
    is_newton: bool = False
    steps: int = 0

    @property
    def goals(self) -> Goals:
        return Goals.of(self.problem, self.flow)

    def log_z_scale(self, rate: float) -> float:
        """About the size of the final ln Z, erring low so that tolerances err tight."""
        t, t_end = self.t, self.problem.settings.t_end
        remaining = 0.0 if t_end is None else min(max(t_end - t, 0.0), 3 * t + t_end / 10)
        return scale_of(self.log_z + rate * remaining)

    def first_dt(self, speed: float, rate: float) -> float:
        pace, stop = max(speed / math.sqrt(self.flow.dim), 1e-3 * abs(rate)), self._stop()
        return min(0.01 / pace if pace else math.inf, stop / 64 if stop < math.inf else 0.01)

    def end_of_step(self, dt: float) -> float:
        """Where a step of about dt ends: never past a stop, nor just short of one."""
        settings, t, stop = self.problem.settings, self.t, self._stop()
        if settings.tdvp.dt is not None:
            return stop if t + dt * (1 + 1e-6) >= stop else t + dt
        dt = min(dt, self._piece().longest_step)
        if end := self.problem.horizon.end:
            dt = min(dt, end / _MIN_STEPS)
        elif t > 0:
            dt = min(dt, t / 3)
        return stop if t + dt * (1 + 1e-9) >= stop else t + min(dt, (stop - t) / 2)

    def error(self, attempt: TrialStep, start: Projection, dt: float) -> float:
        """The step's error in units of what is allowed: in the Fisher norm, ln Z and the tails."""
        if self.problem.settings.tdvp.dt is not None:
            return 0.0
        flow, root, least = self.flow, math.sqrt(self.flow.dim), rounding(self.problem.dtype)
        if self.is_newton:
            return self._newton_error(attempt, start)
        shape = allowed = self.goals.step(flow.has_exact_fisher)
        # Guided particles pay for each step of a cycle or a long path, and mend what it gets wrong.
        if self.problem.horizon.cycle:
            shape = allowed = _HASTE * allowed
        elif flow.dim == 1 and not flow.has_exact_fisher and self.relative_error is None:
            shape = allowed = allowed * min(_HASTE, max(1.0, self.steps / _MANY_STEPS) ** 2)
        if self.relative_error is not None:
            # Only the end state matters; but steps at the edge of stability would never settle.
            allowed = min(20 * allowed, 0.02)
            shape = min(allowed, self.relative_error * start.norm(attempt.change) / root)
        elif flow.boundaries and self.t < (self.problem.settings.t_end or math.inf) / _MIN_STEPS:
            # Without an affine layer a narrow start is dear to follow, and it is soon forgotten.
            shape = 20 * self.goals.step(False)
        elif not flow.has_exact_fisher:
            # No step need be much more exact than the projection that it follows.
            shape = min(10 * allowed, max(allowed, 0.5 * (start.residual or 0.0) * dt / root))
        tails = 1.0
        if flow.emphasis < 1 and self.relative_error is None:
            # While the bulk rests, what will outweigh it may be growing in the tails.
            tails = min(1.0, max(_TAIL_ERROR * self.goals.tolerance, start.norm(attempt.change)))
        errors = [
            start.distance(attempt.change, attempt.change_error) / root / max(shape, least),
            attempt.log_z_error / self.log_z_scale(start.rate) / max(allowed, least),
            flow.tail_change(attempt.change_error) / tails,
        ]
        if flow.longest_change < math.inf:
            errors.append((start.norm(attempt.change) / flow.longest_change) ** 2)
        return max(errors) if all(map(math.isfinite, errors)) else math.inf

    def _newton_error(self, attempt: TrialStep, start: Projection) -> float:
        length = start.norm(attempt.change)
        errors = [
            start.norm(attempt.change_error) / max(_NONLINEARITY * length, 1e-7),
            (length / _LONGEST_NEWTON_STEP) ** 2 / self.flow.dim,
            self.flow.tail_change(attempt.change_error),
        ]
        return max(errors) if all(map(math.isfinite, errors)) else math.inf

    def _piece(self) -> Piece:
        """The smooth piece of the protocol that the step lies in."""
        t = self.t * (1 + 2e-12)
        return next(piece for piece in self.problem.horizon.pieces(t) if piece.end > t)

    def _stop(self) -> float:
        t_end = self.problem.settings.t_end
        end = t_end if t_end is not None and t_end > self.t else math.inf
        stops = (self._piece().end, *self.problem.settings.save_times)
        ahead = [t for t in stops if t > self.t and not same_time(t, self.t)]
        return min([end, *(t for t in ahead if not same_time(t, end))])


def resized(dt: float, error: float) -> float:
    """The next step size, after an error of this many tolerances."""
    if not math.isfinite(error):
        return dt / 5
    return dt * min(3.0, max(0.2, 0.85 / math.sqrt(max(error, 1e-12))))
