"""From a flow's path to corrected values, error bars and warnings."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, Protocol

import torch

from ..errors import InputError
from ..flows.adaptive import AdaptiveFlow
from ..flows.density import Density
from ..problem import Problem
from ..reference.cloning import solve_cloning
from .estimate import Estimate
from .finite import FiniteCorrection
from .goals import scale_of
from .left_vector import MAX_FUNCTIONS, function_count
from .particles import Guide
from .path import Path
from .probes import far_field_warning, hidden_state_warning
from .stationary import StationaryCorrection
from .two_sided import TwoSidedCorrection

# Guided particles need the flow's Laplacian: one backward pass a coordinate for a neural flow.
_GUIDED_NEURAL_DIM = 16


class _Correction(Protocol):
    @property
    def done(self) -> bool: ...
    def advance(self) -> None: ...
    def estimate(self) -> Estimate: ...
    def state_dict(self) -> dict[str, Any]: ...
    def load_state_dict(self, state: dict[str, Any]) -> None: ...


@dataclass
class Findings:
    """Values with errors, and the reasons, if any, why they cannot be trusted."""

    log_z: tuple[float, float] | None = None
    scgf: tuple[float, float] | None = None
    doubts: list[str] = field(default_factory=list)
    two_sided: bool | None = None
    probed: bool = False


class Assessment:
    """Works in rounds of a few seconds, so that a run can be interrupted between them.

    `rate` is the flow's last growth rate; `stationary` asks for the SCGF as well.
    """

    def __init__(
        self, problem: Problem, flow: Density, path: Path, rate: float, stationary: bool
    ) -> None:
        self.problem, self.flow, self.path, self.stationary = problem, flow, path, stationary
        self.findings = Findings()
        theta, t = problem.like(path.thetas[-1]), path.times[-1] * (1 - 1e-13)
        self._guide = Guide(flow, problem.operator, t, theta, None, rate)
        self._guided = isinstance(flow, AdaptiveFlow) or (
            flow.smooth and flow.dim <= _GUIDED_NEURAL_DIM
        )
        self._current: _Correction | None = None

    @property
    def done(self) -> bool:
        return self.findings.probed

    @torch.no_grad()
    def advance(self) -> None:
        findings = self.findings
        if self._wants_scgf and findings.two_sided is None:
            self.choose_estimator()
        elif self._wants_scgf:
            findings.scgf = self._corrected(self._guide.rate, None)
        elif findings.log_z is None:
            findings.log_z = self._corrected(self.path.log_z[-1], self.path.times[-1])
        else:
            self._probe()

    @torch.no_grad()
    def choose_estimator(self) -> bool:
        """Decide how to find the SCGF. True if the two-sided estimate gets it cheaply."""
        self.findings.two_sided = False
        # In one or two dimensions the residual is so small that the plain estimate is quick.
        if self._guided and self.flow.dim > 2 and function_count(self._guide) <= MAX_FUNCTIONS:
            candidate = TwoSidedCorrection(self.problem, self._guide)
            if candidate.pays():
                self.findings.two_sided, self._current = True, candidate
        return self.findings.two_sided

    @property
    def _wants_scgf(self) -> bool:
        return self.stationary and self.findings.scgf is None

    def _correction(self) -> _Correction:
        if self._current is None and self._wants_scgf:
            kind = TwoSidedCorrection if self.findings.two_sided else StationaryCorrection
            self._current = kind(self.problem, self._guide)
        elif self._current is None:
            self._current = FiniteCorrection(
                self.problem, self.flow, self.path, quick=self.stationary
            )
        return self._current

    def _corrected(self, value: float, t_end: float | None) -> tuple[float, float] | None:
        """One more round. The value and its error, once they are final."""
        if not self._guided:
            return value, self._distance_to_cloning(value, t_end)
        correction = self._correction()
        if not correction.done:
            correction.advance()
            return None
        estimate, self._current = correction.estimate(), None
        if not math.isfinite(estimate.value + estimate.error):
            return value, scale_of(value)
        # A correction larger than the answer's own scale means that the particles were lost too.
        if self.problem.settings.remove_bias and estimate.error < abs(
            estimate.value
        ) + 0.1 * scale_of(value):
            return value + estimate.value, estimate.error
        return value, math.hypot(estimate.value, estimate.error)

    def _distance_to_cloning(self, value: float, t_end: float | None) -> float:
        settings = self.problem.settings
        try:
            other = solve_cloning(self.problem.system, settings.lam, t_end, seed=settings.seed)
        except InputError:
            return scale_of(value)
        return min(math.hypot(other.value - value, other.error), 1e300)

    def _probe(self) -> None:
        settings, guide = self.problem.settings, self._guide
        horizon = None if settings.steady else self.path.times[-1]
        warning = None
        if settings.lam != 0:
            warning = far_field_warning(guide, settings.steady)
        if settings.lam != 0 and warning is None and self._guided and not self._has_one_state():
            warning = hidden_state_warning(
                guide, horizon, settings.tolerance * scale_of(guide.rate)
            )
        self.findings.doubts += [warning] if warning else []
        self.findings.probed = True

    def _has_one_state(self) -> bool:
        guide = self._guide
        is_gaussian = self.flow.is_gaussian
        return is_gaussian and guide.operator.is_affine(guide.cloud(16, 2)[0], guide.t)

    def state_dict(self) -> dict[str, Any]:
        current = None if self._current is None else self._current.state_dict()
        return {"findings": asdict(self.findings), "current": current}

    @torch.no_grad()
    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.findings = Findings(**state["findings"])
        if state["current"] is not None:
            self._correction().load_state_dict(state["current"])
