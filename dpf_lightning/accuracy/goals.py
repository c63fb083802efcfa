"""What one `tolerance` asks of each part of a run."""

from dataclasses import dataclass

from ..flows.density import TrialDensity
from ..problem import Problem

# In tolerances. A flow's own ln Z then misses by a few of them, which particles cheaply remove.
_ROUGH_STEP = 10
# The same for the total entropy. In many dimensions its particles run far out in the tails, where
# the tilted flow must cancel the untilted one that the observable holds.
_TAIL_STEP = 0.25


def scale_of(value: float) -> float:
    """Tolerances are absolute below one and relative above."""
    return max(1.0, abs(value))


@dataclass(frozen=True)
class Goals:
    """What one tolerance asks of each part of a run.

    A result is `ok` within `tolerance`, but where more digits are cheap a run takes them. They are
    cheap in one and two dimensions, where quasi-random points are as good as a grid, and where
    `is_cheap` says so: for independent modes, and for steered clones. `margin` tightens the goals
    of a flow on walkers, and of a rough one. Their error is nearly all noise, and at half the
    tolerance one run in twenty would miss by more than the whole.
    """

    tolerance: float
    dim: int
    margin: float = 1.0
    is_cheap: bool = False
    is_rough: bool = False
    rests_on_a_flow: bool = False

    @classmethod
    def of(cls, problem: Problem, flow: TrialDensity) -> "Goals":
        margin = 1.0 if flow.normalized and not flow.is_rough else 0.5
        kind = flow.is_product, flow.is_rough, problem.untilted is not None
        return cls(problem.settings.tolerance, flow.dim, margin, *kind)

    @property
    def aim(self) -> float:
        """The error at which a run stops improving its result."""
        usual = 10 if self.is_cheap else 2.5
        return self.margin**2 * self.tolerance / {1: 500, 2: 10}.get(self.dim, usual)

    @property
    def safe(self) -> float:
        """The error that is worth the whole budget."""
        return self.margin * self.tolerance / 2

    @property
    def residual(self) -> float:
        """The time-integrated residual that guided particles cheaply bring down to `aim`."""
        usual = 10 if self.is_cheap else 20
        return self.margin**2 * self.tolerance * {1: 0.3, 2: 10}.get(self.dim, usual)

    def step(self, exact_fisher: bool) -> float:
        """The local error of a step. With an exact F, steps are cheap and often the only error."""
        if self.is_rough:
            return _ROUGH_STEP * self.tolerance
        usual = _TAIL_STEP if self.rests_on_a_flow else 2.0
        return self.tolerance * (0.1 if exact_fisher else {1: 0.2, 2: 1.0}.get(self.dim, usual))
