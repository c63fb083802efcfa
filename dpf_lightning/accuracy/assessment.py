"""From a flow's path to corrected values, error bars and warnings."""

import math
from dataclasses import asdict, dataclass, field
from itertools import pairwise
from typing import Any, Protocol

import torch

from ..errors import InputError
from ..flows.adaptive import AdaptiveFlow
from ..flows.density import Density
from ..problem import Problem
from ..reference.cloning import solve_cloning
from .estimate import Estimate
from .finite import FiniteCorrection, guide_on
from .goals import scale_of
from .left_vector import MAX_FUNCTIONS, function_count
from .particles import Guide
from .path import Path
from .probes import Sighting, far_field_warning, hidden_reward, hidden_state, start_tail_warning
from .rewards import RewardSearch
from .stationary import StationaryCorrection
from .two_sided import TwoSidedCorrection

# Guided particles need the flow's Laplacian: one backward pass a coordinate for a neural flow.
_GUIDED_NEURAL_DIM = 16
_SEARCHED_PIECES = 8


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
    notes: list[str] = field(default_factory=list)
    visits: float = 0.0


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
            self._note("guided particles cannot follow this flow: the error is its gap to cloning")
            return value, self._distance_to_cloning(value, t_end)
        correction = self._correction()
        if not correction.done:
            correction.advance()
            return None
        estimate, self._current = correction.estimate(), None
        if t_end is None or not self.stationary:
            self.findings.visits = estimate.visits
            self._note(*estimate.notes)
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

    def _note(self, *notes: str) -> None:
        self.findings.notes += [note for note in notes if note not in self.findings.notes]

    def _probe(self) -> None:
        findings = self.findings
        findings.probed = True
        # Without a tilt no region pays, and Z is one however the density spreads.
        if self.problem.settings.lam == 0:
            return
        if warning := self._divergence():
            findings.doubts.append(warning)
            return
        steady, t = self.problem.settings.steady, self.path.times[-1]
        sighting = self._unseen(None if steady else t)
        assert findings.log_z is not None
        value, error = findings.log_z
        findings.log_z = value, math.hypot(error, sighting.allowance * (t if steady else 1.0))
        if findings.scgf is not None:
            findings.scgf = findings.scgf[0], math.hypot(findings.scgf[1], sighting.allowance)
        scale = scale_of(self._guide.rate if steady else value)
        if sighting.allowance > self.problem.settings.tolerance * scale / 2:
            advice = "Try a start that lies there" if steady else "Try a λ closer to zero"
            findings.doubts.append(f"{sighting.cause}. {advice}")

    def _divergence(self) -> str | None:
        problem, guide = self.problem, self._guide
        start, steady = problem.dynamics.start, problem.settings.steady
        if not guide.domain.lines:
            return None
        if not guide.diffusion(guide.cloud(32, 1)[0]).is_singular():
            if warning := far_field_warning(guide, steady):
                return warning
            # Quadratic growth diverges after a finite time, which only a lost flow can show.
            if not steady and self._is_lost() and far_field_warning(guide, steady=True):
                return (
                    "Z probably diverges before t_end: far from the origin the tilt outweighs the "
                    "drift. Try a shorter t_end, or a λ closer to zero"
                )
        elif not problem.keeps_gaussians():
            self._note("D is singular, so no check was made that Z does not diverge far out")
        if steady or start.normal is not None or start.log_prob is None:
            return None
        assert self.findings.log_z is not None
        log_normalizer, _ = problem.start_normalizer
        return start_tail_warning(
            self._guide_at(0.0), self.path.times[-1], self.findings.log_z[0], log_normalizer
        )

    def _is_lost(self) -> bool:
        assert self.findings.log_z is not None
        value, error = self.findings.log_z
        return error > 0.1 * scale_of(value)

    def _unseen(self, horizon: float | None) -> Sighting:
        """The largest of what the probes find, at the end and at some earlier times."""
        guide, end = self._guide, self.path.times[-1]
        sightings = [Sighting()]
        if not (self.flow.is_gaussian and guide.operator.is_affine(guide.cloud(16, 2)[0], guide.t)):
            margin = self.problem.settings.tolerance * scale_of(guide.rate)
            sightings.append(hidden_state(guide, horizon, margin))
        searches = [RewardSearch(guide)]
        if not self.stationary:
            edges = [0.0, *self.problem.cuts(end), end]
            middles = [(a + b) / 2 for a, b in pairwise(edges)]
            times = {end / 16, end / 4, *middles[:: math.ceil(len(middles) / _SEARCHED_PIECES)]}
            earliest = end / 2 if horizon is None else 0.0
            searches += [RewardSearch(self._guide_at(t)) for t in sorted(times) if t >= earliest]
        nearest = min(searches, key=lambda search: search.nearest)
        # A surprise that is nearest at one time may be gone at another, so the end counts too.
        for search in dict.fromkeys([searches[0], nearest]):
            if math.isfinite(search.nearest):
                sightings.append(hidden_reward(search, horizon, self.findings.visits))
        return max(sightings, key=lambda sighting: sighting.allowance)

    def _guide_at(self, t: float) -> Guide:
        parts = self.path.segments(self.problem.cuts(self.path.times[-1]))
        return guide_on(next(part for part in parts if t <= part.end), t, self.problem, self.flow)

    def state_dict(self) -> dict[str, Any]:
        current = None if self._current is None else self._current.state_dict()
        return {"findings": asdict(self.findings), "current": current}

    @torch.no_grad()
    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.findings = Findings(**state["findings"])
        if state["current"] is not None:
            self._correction().load_state_dict(state["current"])
