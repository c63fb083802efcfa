"""From a flow's path to corrected values, error bars and warnings."""

import math
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import torch

from . import calibration
from .divergence import divergence_warning, unchecked_divergence
from .driver import Driver
from .effort import Effort
from .estimators import ESTIMATORS
from .estimators.base import Measurement
from .goals import scale_of
from .guide import Trajectory
from .left import can_be_fitted, can_start_steered
from .precision import cheapest_precision
from .probes import unseen

# Nominal seconds within which steered clones must promise to reach the aim.
_STEERED_SECONDS = 15.0
# The smallest useful pass of guided particles: its steps, and the size of a group.
_LEAST_STEPS, _LEAST_SIZE = 100, 16
_UNGUIDED = "guided particles cannot follow this flow: the error is its distance from cloning"
_GAUSSIAN = "ln Z needed no shape, so moments and samples are those of a Gaussian approximation"
_FELL_BACK = (
    "the value is from plain cloning, which did better than the flow. Its error covers the "
    "population's bias, but no region that clones never reach. Moments and samples are the flow's"
)


@dataclass
class Findings:
    """Values with errors, and the reasons, if any, why they cannot be trusted.

    `estimator`, `visits` and `largest_error` concern the answer that was asked for: how it
    is measured, its independent samples, and the name of its error's largest part.
    `normalization` is ln ∫p, for a flow that does not make it zero. `unseen` is the probes' part
    of the answer's error, once they have run, and `place` is where they found a better state.
    """

    log_z: tuple[float, float] | None = None
    scgf: tuple[float, float] | None = None
    normalization: tuple[float, float] | None = None
    doubts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    estimator: str | None = None
    visits: float = 0.0
    largest_error: str = ""
    unseen: float | None = None
    place: list[float] | None = None
    by_cloning: bool = False
    done: bool = False


class Assessment:
    """Works in rounds of a few seconds, so that a run can be interrupted between them.

    `stationary` asks for the SCGF as well. What `findings` already holds is taken as it is.
    Without `falls_back`, plain cloning never takes the answer over.
    """

    def __init__(
        self,
        trajectory: Trajectory,
        stationary: bool,
        findings: Findings | None = None,
        falls_back: bool = True,
    ) -> None:
        self.trajectory, self.problem, self.stationary = trajectory, trajectory.problem, stationary
        self.findings, self._falls_back = findings or Findings(), falls_back
        self._effort = Effort.of(self.problem, trajectory.flow)
        # A Laplacian that takes one pass costs no more than the flow's own steps did.
        is_affordable = self._effort.seconds(_LEAST_STEPS, _LEAST_SIZE) <= self._effort.budget
        self._is_guided = is_affordable or trajectory.flow.costs.laplacian_passes <= 1
        self._driver: Driver | None = None
        self._falls_short = False

    @torch.no_grad()
    def advance(self) -> None:
        findings = self.findings
        if self.stationary and findings.scgf is None:
            findings.scgf = self._corrected(self._estimator)
        elif findings.log_z is None and findings.scgf and self._is_lost(*findings.scgf):
            own = self.trajectory.path.log_z[-1]
            findings.log_z = own, max(scale_of(own), findings.scgf[1] * self.trajectory.end)
        elif findings.log_z is None and not self._is_normalized:
            if found := self._measured("normalization"):
                findings.normalization = found.value, found.error
        elif findings.log_z is None:
            findings.log_z = self._corrected(
                self._by_product if self.stationary else self._estimator
            )
        elif findings.unseen is None:
            findings.unseen = self._probe()
        else:
            findings.done = not self._may_fall_back or self._fall_back()
        self.findings = self.problem.reduction.first(findings)

    @torch.no_grad()
    def is_steered(self) -> bool:
        """Whether steered clones will reach the aim, so that the flow need be no better."""
        return self._estimator.startswith("steered") and not self._falls_short

    @property
    def _estimator(self) -> str:
        """For the answer that was asked for. It is chosen once."""
        findings = self.findings
        if findings.estimator is None:
            plain = "stationary" if self.stationary else "finite"
            if not self._is_guided:
                findings.estimator = "cloning_scgf" if self.stationary else "cloning"
            elif self.stationary and self.trajectory.cycle:
                findings.estimator = "periodic"
            else:
                steered = "steered_scgf" if self.stationary else "steered"
                findings.estimator = steered if self._wins_trial(steered) else plain
        return findings.estimator

    @cached_property
    def _by_product(self) -> str:
        """The estimator of ln Z beside an SCGF."""
        if self._driver is not None:
            return self._driver.name
        guide = self.trajectory.steady_guide
        if self._estimator == "steered_scgf" and can_start_steered(self.problem, guide):
            driver = self._new_driver("steered")
            if driver.estimator.is_promising(math.inf):
                self._driver = driver
                return driver.name
        return "finite" if self._is_guided else "cloning"

    def _wins_trial(self, name: str) -> bool:
        """A large residual makes guided particles slow, so steered clones are tried."""
        trajectory, goals, problem = self.trajectory, self._effort.goals, self.problem
        guide = trajectory.steady_guide if self.stationary else trajectory.guide(trajectory.end)
        if not (can_be_fitted(guide) if self.stationary else can_start_steered(problem, guide)):
            return False
        spread = problem.reduction.mean(guide.residual_spread(), problem.device)
        scale = scale_of(guide.rate if self.stationary else trajectory.path.log_z[-1])
        residual = spread * (1.0 if self.stationary else trajectory.end)
        if residual <= goals.residual * scale:
            return False
        trial = self._new_driver(name)
        while trial.found is None and trial.estimator.is_promising(spread):
            trial.advance()
        if (found := trial.found) is None:
            return False
        aim = goals.aim * scale
        is_quick = trial.seconds * (found.noise / aim) ** 2 < _STEERED_SECONDS
        self._falls_short = not (is_quick and found.bias < max(aim, found.noise / 3))
        # However many guided particles there were, their error would hold this allowance.
        if wins := not self._falls_short or found.error < trial.estimator.unseen_share * residual:
            self._driver = trial
        return wins

    def so_far(self) -> tuple[float, float] | None:
        """The answer that was asked for, and its error, if there is a measurement yet."""
        findings, driver = self.findings, self._driver
        if (known := findings.scgf if self.stationary else findings.log_z) is not None:
            return known
        if driver is None or driver.found is None or driver.name == "normalization":
            return None
        offset = (findings.normalization or (0.0,))[0]
        return driver.estimator.flow_value + driver.found.value + offset, driver.found.error

    @cached_property
    def _for_particles(self) -> Trajectory:
        return cheapest_precision(self.trajectory)

    def _new_driver(self, name: str) -> Driver:
        kind = ESTIMATORS[name]
        # Beside an SCGF, ln Z is a by-product.
        quick = self.findings.scgf is not None and not kind.of_scgf
        return Driver(name, self._for_particles if kind.is_guided else self.trajectory, quick)

    @property
    def _is_normalized(self) -> bool:
        return self.trajectory.flow.normalized or self.findings.normalization is not None

    def _is_lost(self, value: float, error: float) -> bool:
        return error > max(calibration.LOST, self.problem.settings.tolerance) * scale_of(value)

    def _measured(self, name: str) -> Measurement | None:
        """One more round. The measurement, once it is final."""
        driver = self._driver = self._driver or self._new_driver(name)
        if not driver.done:
            driver.advance()
            return None
        self._driver, found = None, driver.found
        if found is None or self.trajectory.flow.normalized:
            return found
        return replace(found, noise=found.noise * math.hypot(1, calibration.WALKERS_NOISE))

    def _corrected(self, name: str) -> tuple[float, float] | None:
        findings, of_scgf = self.findings, ESTIMATORS[name].of_scgf
        if (found := self._measured(name)) is None:
            return None
        value = self.trajectory.rate if of_scgf else self.trajectory.path.log_z[-1]
        if findings.normalization is not None:
            biases = found.biases | {"flow's normalisation": findings.normalization[1]}
            found = replace(found, value=found.value + findings.normalization[0], biases=biases)
        if findings.scgf is None:
            parts = found.biases | {"particles' noise": found.noise}
            findings.largest_error = max(parts, key=parts.__getitem__)
            findings.visits, findings.notes = found.visits, list(found.notes)
            findings.notes += [] if self._is_guided else [_UNGUIDED]
            findings.notes += [_GAUSSIAN] * (name == "steered")
        if not math.isfinite(found.value + found.error):
            return value, scale_of(value)
        is_lost = found.error >= abs(found.value) + calibration.LOST * scale_of(value)
        if self.problem.settings.remove_bias and self._is_guided and not is_lost:
            return value + found.value, found.error
        return value, math.hypot(found.value, found.error)

    def _probe(self) -> float:
        findings, settings, trajectory = self.findings, self.problem.settings, self.trajectory
        assert findings.log_z is not None
        # Without a tilt no region pays, and Z is one however the density spreads.
        if settings.lam == 0 and not self.problem.domain.walls.having("absorbing"):
            return 0.0
        findings.notes += unchecked_divergence(trajectory)
        if warning := divergence_warning(trajectory, *findings.log_z):
            findings.doubts.append(warning)
            return 0.0
        sighting = unseen(trajectory, self.stationary and not trajectory.cycle, findings.visits)
        (value, error), duration = findings.log_z, trajectory.end if settings.steady else 1.0
        findings.log_z = value, math.hypot(error, sighting.allowance * duration)
        if findings.scgf is not None:
            findings.scgf = findings.scgf[0], math.hypot(findings.scgf[1], sighting.allowance)
        scale = scale_of(trajectory.rate if settings.steady else value)
        if sighting.allowance > settings.tolerance * scale / 2:
            advice = "Try a start that lies there" if settings.steady else "Try a λ closer to zero"
            findings.place = None if sighting.x is None else sighting.x.tolist()
            findings.doubts.append(f"{sighting.describe(self.problem)}. {advice}")
        return sighting.allowance

    @property
    def _answer(self) -> tuple[float, float]:
        answer = self.findings.scgf or self.findings.log_z
        assert answer is not None
        return answer

    @property
    def _may_fall_back(self) -> bool:
        """Clones are blind to what the probes doubt, and know no error of a start's samples."""
        settings, start = self.problem.settings, self.problem.dynamics.start
        (value, error), is_drawn_exactly = self._answer, start.samples is None and start.normalized
        return (
            error > settings.tolerance * scale_of(value)
            and (self.stationary if settings.steady else is_drawn_exactly)
            and self._falls_back
            and self._is_guided
            and settings.remove_bias
            and not self.findings.doubts
        )

    def _fall_back(self) -> bool:
        """One round of plain cloning. True once it has won, or has shown that it will not."""
        findings, name = self.findings, "cloning_scgf" if self.stationary else "cloning"
        driver = self._driver = self._driver or self._new_driver(name)
        driver.advance()
        found, (value, error) = driver.found, self._answer
        assert found is not None
        # With more clones the noise falls as the root of the work, and the bias as the work.
        share = min(1.0, driver.seconds / driver.budget)
        promise = math.hypot(found.noise * share**0.5, found.bias * share)
        if not driver.done and promise < error:
            return False
        answer = driver.estimator.flow_value + found.value
        # Clones that disagree with the flow have probably missed a region that it follows.
        agrees = abs(answer - value) < 3 * math.hypot(error, found.error)
        if found.error < error and (agrees or self._is_lost(value, error)):
            total = math.hypot(found.error, findings.unseen or 0.0)
            setattr(findings, "scgf" if self.stationary else "log_z", (answer, total))
            findings.doubts, findings.by_cloning = [_FELL_BACK], True
        self._driver = None
        return True

    def state_dict(self) -> dict[str, Any]:
        driver = None if self._driver is None else self._driver.state_dict()
        return {"findings": asdict(self.findings), "driver": driver}

    @torch.no_grad()
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """The work of an estimator that this version lacks is done afresh."""
        if state["findings"]["estimator"] not in (None, *ESTIMATORS):
            return
        self.findings = Findings(**state["findings"])
        if state["driver"] is not None:
            self._driver = self._new_driver(state["driver"]["name"])
            self._driver.load_state_dict(state["driver"])
