"""The mean and variance of O in the tilted ensemble: -K'(λ) and K''(λ), for K = ln Z or the SCGF.

They are five-point differences over four side runs at λ ± δ and λ ± 2δ. Each has its own corrected
value and error bar. The gap to the three-point differences shows what the stencil leaves out.
"""

import copy
import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import torch

from ..accuracy import calibration
from ..accuracy.goals import scale_of
from ..engine import Engine, Outcome, Progress
from ..tdvp.evolution import Evolution
from .expectations import Expectations, corrected_moments
from .histories import histories_of
from .paths import rough_spread

# Side runs have this many times the run's tolerance. The outer two weigh less, and have more.
_LOOSENING, _OUTER_LOOSENING = 10, 5
# Their errors are then about this many times the run's.
_EXPECTED_LOSS = 4
_OFFSETS, _MOST_RESCALINGS = (-1, 1, -2, 2), 4
_PIECES, _MOMENT_SECONDS = 8, 0.2
_FIVE_POINT = np.array([[-1, 8, 0, -8, 1], [-1, 16, -30, 16, -1]]) / 12
_THREE_POINT = np.array([[0, 0.5, 0, -0.5, 0], [0, 1, -2, 1, 0]])


@dataclass(frozen=True)
class Differences:
    """Each field holds the mean's, then the variance's."""

    values: np.ndarray
    noise: np.ndarray
    truncation: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, errors: np.ndarray, delta: float) -> "Differences":
        """From K and its errors at λ - 2δ, …, λ + 2δ."""
        five, units = _FIVE_POINT @ values, np.array([delta, delta**2])
        odd, even = np.abs(five - _THREE_POINT @ values)
        # A bias that the side runs share cancels in the mean, but not in the variance.
        shared = 2.5 * math.hypot(errors[2], errors[[1, 3]].mean())
        noise = np.array([np.linalg.norm(_FIVE_POINT[0] * errors), shared])
        # One cumulant may vanish by chance while the next do not, so each gap lends to the other.
        bend = max(abs(five[1]), shared, 1e-300)
        gaps = np.array([math.hypot(odd, even), math.hypot(even, 3 * odd**2 / bend)])
        share = calibration.stencil_share(gaps[1] / bend)
        return cls(five / units, noise / units, share * gaps / units)

    @property
    def errors(self) -> np.ndarray:
        return np.hypot(self.noise, self.truncation)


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


class Cumulants:
    """Advances an engine, and holds its ending back until the cumulants are known too.

    A resumed one repeats the side run that was under way.
    """

    def __init__(self, engine: Engine, state: dict[str, Any] | None = None) -> None:
        self.engine, self.problem = engine, engine.problem
        self.state = _State() if state is None else _State(**state)
        self._side: Evolution | None = None
        self._held: tuple[Progress, Outcome] | None = None

    @property
    def is_at_work(self) -> bool:
        return self._held is not None

    @torch.no_grad()
    def advance(self, optimizer: Any = None) -> Progress:
        engine = self.engine
        if self._held is not None:
            engine.outcome = self._work(self._held[1])
            return Progress() if engine.outcome is None else self._held[0]
        progress = engine.advance(optimizer)
        if engine.outcome is None:
            return progress
        self._held, engine.outcome = (progress, engine.outcome.finite()), None
        if self.state.centre != (centre := _answer(self._held[1])[0]):
            self.state = _State(centre)
        return Progress()

    def cut_short(self) -> Progress:
        if self._held is None:
            return self.engine.cut_short()
        progress, outcome = self._held
        doubts = ("time_limit ended the run before its cumulants. Resume it", *outcome.doubts)
        details = outcome.details | {"cut_short": 1.0}
        self.engine.outcome = replace(outcome, doubts=doubts, details=details)
        return progress

    def _work(self, outcome: Outcome) -> Outcome | None:
        """One piece. The last gives the run's outcome, with the cumulants."""
        state, known = self.state, {run[0]: run[1:] for run in self.state.runs}
        value, error = _answer(outcome)
        if error >= calibration.LOST * scale_of(value):
            return replace(outcome, notes=(*outcome.notes, "no cumulants: the run itself is lost"))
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
        if factor != 1 and abs(rescalings) <= _MOST_RESCALINGS:
            state.rescalings, state.delta = rescalings, float(state.delta * factor)
            return None
        return self._with_cumulants(outcome, found, bool(sound.all()))

    def _begin(self, value: float, error: float) -> None:
        """The moments, and a δ at which the side runs' errors and the stencil's are alike."""
        delta = 0.1 * (abs(self.problem.settings.lam) or 1.0)
        if (trajectory := self.engine.trajectory()) is not None:
            histories = histories_of(trajectory)
            enough = self.problem.settings.tolerance
            self.state.moments = corrected_moments(Expectations(histories, _MOMENT_SECONDS, enough))
            noise = _EXPECTED_LOSS * max(error, histories.effort.goals.aim * scale_of(value) / 10)
            if (spread := rough_spread(histories)) is not None:
                noise *= histories.memory if histories.is_steady else 1.0
                delta = math.sqrt(max(math.sqrt(8 * noise), 30 * noise)) / spread
        self.state.delta = self.problem.reduction.first(float(f"{delta:.2g}"))

    def _advance_side_run(self, offset: float) -> None:
        if self._side is None:
            problem, trajectory = self.problem, self.engine.trajectory()
            settings = problem.settings
            looser = _LOOSENING * (_OUTER_LOOSENING if abs(offset) > self.state.delta else 1)
            side = problem.beside(settings.lam + offset, min(0.5, looser * settings.tolerance))
            is_alike = side.settings.flow == settings.flow and side.is_autonomous_after(0.0)
            is_alike &= side.interactions == problem.interactions
            is_warm = trajectory is not None and settings.steady and is_alike
            warm = copy.deepcopy(trajectory.flow) if trajectory and is_warm else None
            self._side = Evolution(side, flow=warm)
            if warm is not None and trajectory is not None:
                # No fast transient is left, so the steps may be long from the first.
                optimizer, dt = self._side.optimizer, float(np.diff(trajectory.path.times).max())
                optimizer.load_state_dict(optimizer.step_state() | {"dt": dt})
        for _ in range(1 if self._side.state.ending else _PIECES):
            self._side.advance()
            if self._side.state.ending:
                break
        if (outcome := self._side.outcome) is not None:
            value, error = _answer(outcome.finite())
            is_sound = not self._side.is_in_doubt and error < calibration.LOST * scale_of(value)
            self.state.runs.append([offset, value, error, is_sound])
            self._side = None

    def _better_spacing(self, found: Differences) -> float:
        """The factor on δ. Once it has moved one way, it never turns back."""
        (_, variance), (_, noise), (_, truncation) = found.values, found.noise, found.truncation
        if truncation > max(3 * noise, 0.05 * variance) and self.state.rescalings <= 0:
            return 0.5
        is_unresolved = noise > max(0.1 * variance, 3 * truncation)
        return 2.0 if is_unresolved and self.state.rescalings >= 0 else 1.0

    def _with_cumulants(self, outcome: Outcome, found: Differences, is_sound: bool) -> Outcome:
        (mean, variance), errors = np.nan_to_num(found.values), np.nan_to_num(found.errors)
        doubts = outcome.doubts
        if not is_sound:
            errors = np.maximum(errors, np.abs([mean, variance]))
            doubts += ("the cumulants are unsure: runs at nearby λ failed. Z may diverge there",)
        elif found.truncation[1] > max(0.1 * variance, 3 * found.noise[1]):
            doubts += ("the cumulants are unsure: the curve has a kink near this λ",)
        fields = {
            "observable_mean": float(mean),
            "observable_mean_error": float(errors[0]),
            "observable_variance": max(0.0, float(variance)),
            "observable_variance_error": float(errors[1]),
        }
        details = outcome.details | {"cumulant_spacing": self.state.delta}
        if doubts and not outcome.doubts:
            details["only_cumulants_unsure"] = 1.0
        return replace(outcome, doubts=doubts, details=details, fields=self.state.moments | fields)

    def state_dict(self) -> dict[str, Any]:
        return asdict(self.state)


def _answer(outcome: Outcome) -> tuple[float, float]:
    if outcome.scgf is None or outcome.scgf_error is None:
        return outcome.log_z, outcome.log_z_error
    return outcome.scgf, outcome.scgf_error
