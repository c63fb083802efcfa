"""What is known of a flow's error, and the measurement that is under way."""

import math
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

from .. import road
from ..accuracy import calibration
from ..accuracy.effort import Effort, can_guide
from ..accuracy.goals import scale_of
from .driver import Driver
from .estimator import Measurement
from .estimators import ESTIMATORS, first_suited
from .precision import cheapest_precision
from .trajectory import Trajectory

_UNGUIDED = "guided particles cannot follow this flow: the error is its distance from cloning"
_POOR_NETWORK = (
    "the network's own value misses by {:.2g}, so its curves, moments and samples are poor. "
    "Try flow.kind auto"
)
_GAUSSIAN = "ln Z needed no shape, so moments and samples are those of a Gaussian approximation"


@dataclass
class Findings:
    """Values with errors, and the reasons, if any, why they cannot be trusted.

    `estimator`, `visits` and `largest_error` concern the answer that was asked for: how it
    is measured, its independent samples, and the name of its error's largest part.
    `is_steered` says that steered clones will reach the aim, so that the flow need be no better.
    `normalization` is ln ∫p, for a flow that does not make it zero. `unseen` is the part of the
    answer's error that stands for rare rewards, once that is known.
    """

    log_z: tuple[float, float] | None = None
    scgf: tuple[float, float] | None = None
    normalization: tuple[float, float] | None = None
    doubts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    estimator: str | None = None
    is_steered: bool = False
    visits: float = 0.0
    largest_error: str = ""
    unseen: float | None = None


class Assessment:
    """The measurements of one trajectory's error.

    `stationary` asks for the SCGF as well. What `findings` already holds is taken as it is. Unless
    `clones_may_serve`, steered clones never take the answer over. One that `is_brief` takes each
    first measurement as it is.
    """

    is_brief = False

    def __init__(
        self,
        trajectory: Trajectory,
        stationary: bool,
        findings: Findings | None = None,
        clones_may_serve: bool = True,
    ) -> None:
        self.trajectory, self.problem, self.stationary = trajectory, trajectory.problem, stationary
        self.findings, self.clones_may_serve = findings or Findings(), clones_may_serve
        self.effort = Effort.of(self.problem, trajectory.flow)
        self.is_guided = can_guide(self.problem, trajectory.flow)
        self.driver: Driver | None = None

    @property
    def answer(self) -> tuple[float, float] | None:
        """The one that was asked for, with its error."""
        return self.findings.scgf if self.stationary else self.findings.log_z

    @property
    def estimator(self) -> str:
        """For that answer. It is chosen once."""
        self.findings.estimator = self.findings.estimator or self.usual_estimator(self.stationary)
        return self.findings.estimator

    def usual_estimator(self, of_scgf: bool) -> str:
        name = first_suited(self.trajectory, of_scgf, on_trial=False)
        assert name is not None
        return name

    def so_far(self) -> tuple[float, float] | None:
        """The answer that was asked for, and its error, if there is a measurement yet."""
        findings, driver = self.findings, self.driver
        if self.answer is not None:
            return self.answer
        if driver is None or driver.latest is None or driver.name == "normalization":
            return None
        offset = (findings.normalization or (0.0,))[0]
        return driver.estimator.flow_value + driver.latest.value + offset, driver.latest.error

    @cached_property
    def for_particles(self) -> Trajectory:
        return cheapest_precision(self.trajectory)

    def driver_of(self, name: str) -> Driver:
        """The one that is under way, or a new one."""
        if self.driver is None or self.driver.name != name:
            kind = ESTIMATORS[name]
            # Beside an SCGF, ln Z is a by-product.
            quick = self.is_brief or (self.findings.scgf is not None and not kind.of_scgf)
            trajectory = self.for_particles if kind.is_guided else self.trajectory
            self.driver = Driver(name, trajectory, quick)
        return self.driver

    @property
    def has_lost_scgf(self) -> bool:
        return self.findings.scgf is not None and road.is_lost(self.problem, self.findings.scgf)

    def measured(self, name: str) -> Measurement | None:
        """One more round. The measurement, once it is final."""
        driver = self.driver_of(name)
        if not driver.done:
            driver.advance()
        if not driver.done:
            return None
        self.driver, found = None, driver.found
        if found is None or self.trajectory.flow.normalized:
            return found
        return replace(found, noise=found.noise * math.hypot(1, calibration.WALKERS_NOISE))

    def corrected(self, name: str) -> tuple[float, float] | None:
        """One more round. At the last, the flow's value with its correction and its error."""
        findings, kind = self.findings, ESTIMATORS[name]
        if (found := self.measured(name)) is None:
            return None
        value = self.trajectory.rate if kind.of_scgf else self.trajectory.path.log_z[-1]
        if findings.normalization is not None:
            biases = found.biases | {"flow's normalisation": findings.normalization[1]}
            found = replace(found, value=found.value + findings.normalization[0], biases=biases)
        if findings.scgf is None:
            parts = found.biases | {"particles' noise": found.noise}
            findings.largest_error = max(parts, key=parts.__getitem__)
            findings.visits, findings.notes = found.visits, list(found.notes)
            findings.notes += [] if kind.corrects else [_UNGUIDED]
            findings.notes += [_GAUSSIAN] * (
                name == "steered" and self.trajectory.flow.has_exact_fisher
            )
            if self.trajectory.flow.is_rough and kind.needs_trial:
                self._judge_the_flow(value, found)
        if not math.isfinite(found.value + found.error):
            return value, scale_of(value)
        is_lost = found.error >= abs(found.value) + calibration.LOST * scale_of(value)
        # Particles that die or run away give a huge correction, beside which any error is small.
        is_lost |= kind.is_guided and found.error > scale_of(value)
        if self.problem.settings.remove_bias and kind.corrects and not is_lost:
            return value + found.value, found.error
        return value, math.hypot(found.value, found.error)

    def _judge_the_flow(self, value: float, found: Measurement) -> None:
        """Steered clones are right however wrong the flow is, but its moments are not."""
        miss = abs(found.value) - 3 * found.error
        if miss > calibration.NETWORK_MISS * scale_of(value + found.value):
            self.findings.doubts.append(_POOR_NETWORK.format(abs(found.value)))

    def state_dict(self) -> dict[str, Any]:
        driver = None if self.driver is None else self.driver.state_dict()
        return {"findings": asdict(self.findings), "driver": driver}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.findings = Findings(**state["findings"])
        if state["driver"] is not None:
            self.driver_of(state["driver"]["name"]).load_state_dict(state["driver"])
