"""The cumulants of O, from side runs at λ ± δ and λ ± 2δ. Each has its own error bar."""

import copy
import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any, cast

import numpy as np

from ...accuracy import calibration
from ...accuracy.goals import scale_of
from ...fluctuations.differences import Differences
from ...fluctuations.expectations import corrected_moments, expectations_of
from ...fluctuations.histories import Histories
from ...fluctuations.paths import rough_spread
from ...problem import Problem
from ...solvers.endings import Ending
from ...solvers.solver import Outcome
from ...solvers.tdvp.evolution import Evolution
from .. import budgets
from ..machine import Machine
from ..state import Attempt, Run, Stored

# Side runs have this many times the run's tolerance. The outer two weigh less, and have more.
_LOOSENING, _OUTER_LOOSENING = 10, 5
# Their errors are then about this many times the run's.
_EXPECTED_LOSS = 4
_OFFSETS = (-1, 1, -2, 2)
_PIECES, _MOMENT_SECONDS = 8, 0.2


@dataclass
class _State:
    """`runs` holds each side run's offset, value, error, and whether it is sound.

    They belong to the run whose answer is `centre`.
    """

    centre: float | None = None
    delta: float = 0.0
    rescalings: int = 0
    runs: list[list[float]] = field(default_factory=list)
    moments: dict[str, Any] = field(default_factory=dict)


class Cumulants(Attempt):
    """The mean and the variance of O, from runs at nearby λ.

    A piece is some steps of a side run, or one round of its error bar.
    """

    name, activity = "cumulants", "cumulants"

    def __init__(self, run: Run, stored: Stored | None) -> None:
        super().__init__(run, stored)
        self._outcome = self.problem.reduction.first(run.verdict())
        self.state = _State(self._outcome.answer[0])
        self._side: tuple[float, Machine] | None = None
        if stored is not None and stored["state"]["centre"] == self.state.centre:
            self.state = _State(**stored["state"])
            if stored["side"] is not None:
                offset, side = stored["side"]
                self._side = offset, Machine(run.plan, self._beside(offset), side)

    @property
    def status(self) -> str:
        known = {run[0] for run in self.state.runs}
        done = sum(k * self.state.delta in known for k in _OFFSETS)
        return f"{self.activity}, run {min(done + 1, len(_OFFSETS))} of {len(_OFFSETS)}"

    def cut_short(self) -> Outcome:
        outcome = self._outcome
        doubts = ("time_limit ended the run before its cumulants. Resume it", *outcome.doubts)
        return replace(outcome, doubts=doubts, details=outcome.details | {"cut_short": 1.0})

    def advance(self) -> Ending | None:
        state, known = self.state, {run[0]: run[1:] for run in self.state.runs}
        value, error = self._outcome.answer
        if error >= calibration.LOST * scale_of(value):
            self.run.addendum.notes.append("no cumulants: the run itself is lost")
            return Ending.LOST
        if not state.delta:
            self._begin(value, error)
            return None
        if missing := [k * state.delta for k in _OFFSETS if k * state.delta not in known]:
            self._advance_side_run(missing[0])
            return None
        known[0.0] = [value, error, True]
        values, errors, sound = np.array([known[k * state.delta] for k in range(-2, 3)]).T
        found = Differences.of(values, errors, state.delta)
        factor = self._better_spacing(found) if sound.all() else 0.5 ** (2 - sound[[1, 3]].all())
        factor = self.problem.reduction.first(factor)
        # Once δ has shrunk it never grows, or it would swing between a noisy and a failing value.
        rescalings = state.rescalings + 1 if factor > 1 else min(state.rescalings, 0) - 1
        if factor != 1 and abs(rescalings) <= budgets.RESCALINGS:
            state.rescalings, state.delta = rescalings, float(state.delta * factor)
            return None
        self._report(found, bool(sound.all()))
        return Ending.DONE

    def _begin(self, value: float, error: float) -> None:
        """The moments, and a δ at which the side runs' errors and the stencil's are alike."""
        delta = 0.1 * (abs(self.problem.settings.lam) or 1.0)
        if (trajectory := self.run.trajectory) is not None:
            histories = Histories(trajectory)
            enough = self.problem.settings.tolerance
            self.state.moments = corrected_moments(
                expectations_of(histories, _MOMENT_SECONDS, enough)
            )
            noise = _EXPECTED_LOSS * max(
                error, histories.proposal.effort.goals.aim * scale_of(value) / 10
            )
            if (spread := rough_spread(histories)) is not None:
                noise *= histories.memory if histories.is_steady else 1.0
                delta = math.sqrt(max(math.sqrt(8 * noise), 30 * noise)) / spread
        self.state.delta = self.problem.reduction.first(float(f"{delta:.2g}"))

    def _beside(self, offset: float) -> Problem:
        settings = self.problem.settings
        looser = _LOOSENING * (_OUTER_LOOSENING if abs(offset) > self.state.delta else 1)
        return self.solver.problem.beside(
            settings.lam + offset, min(0.5, looser * settings.tolerance)
        )

    def _new_side_run(self, offset: float) -> Machine:
        """A steady one starts from this run's density."""
        problem, trajectory, side = self.problem, self.run.trajectory, self._beside(offset)
        is_alike = side.settings.flow == problem.settings.flow and side.horizon.is_relaxing(0.0)
        is_alike &= side.structure.interactions == problem.structure.interactions
        if trajectory is None or trajectory.flow.is_empirical or not is_alike:
            return Machine(self.run.plan, side)
        machine = Machine(self.run.plan, side, warm=copy.deepcopy(trajectory.flow))
        # No fast transient is left, so the steps may be long from the first.
        optimizer = cast(Evolution, machine.run.solver).optimizer
        dt = float(np.diff(trajectory.path.times).max())
        optimizer.load_state_dict(optimizer.step_state() | {"dt": dt})
        return machine

    def _advance_side_run(self, offset: float) -> None:
        _, side = self._side = self._side or (offset, self._new_side_run(offset))
        for _ in range(_PIECES):
            side.advance()
            if side.run.solver.ending:
                break
        if side.outcome is not None:
            value, error = side.outcome.answer
            is_sound = not side.run.is_in_doubt and error < calibration.LOST * scale_of(value)
            self.state.runs.append([offset, value, error, is_sound])
            self._side = None

    def _better_spacing(self, found: Differences) -> float:
        """The factor on δ. Once it has moved one way, it never turns back."""
        (_, variance), (_, noise), (_, truncation) = found.values, found.noise, found.truncation
        if truncation > max(3 * noise, 0.05 * variance) and self.state.rescalings <= 0:
            return 0.5
        is_unresolved = noise > max(0.1 * variance, 3 * truncation)
        return 2.0 if is_unresolved and self.state.rescalings >= 0 else 1.0

    def _report(self, found: Differences, is_sound: bool) -> None:
        (mean, variance), errors = np.nan_to_num(found.values), np.nan_to_num(found.errors)
        added, doubt = self.run.addendum, None
        if not is_sound:
            errors = np.maximum(errors, np.abs([mean, variance]))
            doubt = "the cumulants are unsure: runs at nearby λ failed. Z may diverge there"
        elif found.truncation[1] > max(0.1 * variance, 3 * found.noise[1]):
            doubt = "the cumulants are unsure: the curve has a kink near this λ"
        added.fields |= self.state.moments | {
            "observable_mean": float(mean),
            "observable_mean_error": float(errors[0]),
            "observable_variance": max(0.0, float(variance)),
            "observable_variance_error": float(errors[1]),
        }
        added.details["cumulant_spacing"] = self.state.delta
        if doubt is not None:
            added.doubts.append(doubt)
            added.details |= {} if self._outcome.doubts else {"only_cumulants_unsure": 1.0}

    def state_dict(self) -> Stored:
        side = self._side and (self._side[0], self._side[1].state_dict())
        return {"state": asdict(self.state), "side": side}
