"""What an estimator is: rounds of work that give a correction, its noise and named biases."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from torch import Tensor

from ..accuracy import calibration
from ..accuracy.effort import Effort, can_guide
from .trajectory import Trajectory

STEP_BIAS, POPULATION_BIAS, NOT_FINITE = "time step", "missed paths", "values that are not finite"
DENSITY, RESIDUAL_TAIL, SLOW_MIXING = "untilted density", "residual's tail", "slow mixing"
HEAVY_TAIL, ESCAPES = "rare heavy paths", "escapes from the phase"
DENSITY_ADVICE = "Most of it comes from the untilted density, which the flow follows only roughly"
# Of a fine and a coarse twin together, in the fine one's steps.
TWINS_COST = 1.5
START_BIASES = START_SAMPLES, START_TAILS = "start's samples", "start's tails"


@dataclass(frozen=True)
class Measurement:
    """What to add to the flow's value.

    Attributes:
        noise: One standard error, which more rounds lower.
        biases: Allowances by name. Shorter steps lower STEP_BIAS, and more rounds POPULATION_BIAS.
        visits: The independent samples behind it. A region much rarer was never entered.
        notes: What the user should know.
    """

    value: float
    noise: float
    biases: dict[str, float] = field(default_factory=dict)
    visits: float = 0.0
    notes: tuple[str, ...] = ()

    @property
    def bias(self) -> float:
        return math.hypot(*self.biases.values())

    @property
    def error(self) -> float:
        return math.hypot(self.noise, self.bias)


@dataclass(frozen=True)
class Round:
    """What the driver asks for.

    Attributes:
        seed: Differs between rounds and between ranks.
        seconds: Nominal seconds that the round should not exceed.
        shortfall: The work that is still needed, as a multiple of all that has counted so far.
        remaining: Nominal seconds that are left of the budget.
    """

    seed: int
    seconds: float
    shortfall: float
    remaining: float


class Estimator(ABC):
    """Corrects ln Z at the end of a trajectory, or if `of_scgf` its last growth rate.

    `stored` names the attributes that a checkpoint holds. `lost_at` is where particles first met a
    value that is not finite. One that `needs_trial` serves only if it beats guided particles.
    """

    stored: ClassVar[tuple[str, ...]] = ()
    of_scgf: ClassVar[bool] = False
    is_guided: ClassVar[bool] = True
    needs_trial: ClassVar[bool] = False
    # Otherwise the flow's value stands, and the measurement is its error.
    corrects: ClassVar[bool] = True
    most_halvings: ClassVar[int] = 3

    @classmethod
    def suits(cls, trajectory: Trajectory) -> bool:
        return not cls.is_guided or can_guide(trajectory.problem, trajectory.flow)

    @staticmethod
    def effort_for(trajectory: Trajectory) -> Effort:
        return Effort.of(trajectory.problem, trajectory.flow)

    def __init__(self, trajectory: Trajectory) -> None:
        self.trajectory, self.problem = trajectory, trajectory.problem
        self.effort = self.effort_for(trajectory)
        self.flow_value = trajectory.rate if self.of_scgf else trajectory.path.log_z[-1]
        self.lost_at: list[float] = []

    @abstractmethod
    def run(self, request: Round) -> float:
        """Do one round, and return its nominal seconds."""

    @abstractmethod
    def measurement(self) -> Measurement | None:
        """From all rounds so far, alike on every rank. None if there is none yet."""

    def is_promising(self, spread: float) -> bool:
        """On trial against guided particles: whether its own weights vary by less than `spread`."""
        return True

    def chance_bias(self, found: Measurement) -> float:
        """The largest step's bias that may be only the noise of its own measurement."""
        return 0.0

    def halve_steps(self) -> bool:
        """Begin again with shorter steps. False if that is not possible."""
        return False

    def state_dict(self) -> dict[str, Any]:
        """Every rank must call it."""
        return {name: copy.copy(getattr(self, name)) for name in self.stored}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in self.stored:
            setattr(self, name, copy.copy(state[name]))

    def agreed(self, value: float) -> float:
        """The mean over ranks."""
        return self.problem.reduction.mean(value, self.problem.device)

    def count_lost(self, share: float, place: Sequence[float]) -> float:
        """The mean over ranks of a share of the weight that is no longer counted."""
        if (share := self.agreed(share)) and not self.lost_at:
            self.lost_at = max(self.problem.reduction.each(list(place)), key=len)
        return share

    @property
    def unseen_share(self) -> float:
        """Of the residual, what moving particles may miss."""
        has_boundaries = bool(self.trajectory.flow.boundaries)
        return calibration.BOUNDARY_RESIDUAL if has_boundaries else calibration.RESIDUAL_TAIL

    def extrapolated(self, log_totals: Tensor, ratio: float = 4.0) -> Measurement:
        """ln of the mean weight at zero step, by Richardson extrapolation.

        `log_totals` (2, groups) holds each group's estimate with fine steps and with coarse ones,
        whose error is larger by the `ratio`.
        """
        count = log_totals.shape[1]
        totals = log_totals.logsumexp(1, keepdim=True) - math.log(count)
        offsets, mix = (
            (log_totals - totals).clamp_min(-1e6),
            log_totals.new_tensor([ratio, -1]) / (ratio - 1),
        )
        # When one group dominates, the ratios understate the spread and the logarithms do not.
        spread = float((mix @ offsets.exp()).std().maximum((mix @ offsets).std()))
        value, gap = float(mix @ totals), abs(float(totals[0] - totals[1]))
        share = step_gap_share(self.trajectory)
        biases = {STEP_BIAS: share * gap, POPULATION_BIAS: calibration.missed_paths(value, spread)}
        return Measurement(value, spread / math.sqrt(count), biases)


def step_gap_share(trajectory: Trajectory) -> float:
    """Of the gap between fine and coarse steps: what extrapolation may leave."""
    if trajectory.problem.dynamics.diffusion_field is not None or trajectory.flow.boundaries:
        return calibration.STEP_GAP_VARYING_DIFFUSION
    return calibration.STEP_GAP_CONSTANT_DIFFUSION
