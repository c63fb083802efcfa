"""What one `tolerance` asks of each part of a run."""

from dataclasses import dataclass


def scale_of(value: float) -> float:
    """Tolerances are absolute below one and relative above."""
    return max(1.0, abs(value))


@dataclass(frozen=True)
class Goals:
    """A result is `ok` within `tolerance`, but where more digits are cheap a run takes them.

    They are cheap in one and two dimensions, where quasi-random points are as good as a grid.
    """

    tolerance: float
    dim: int

    @property
    def aim(self) -> float:
        """The error at which a run stops improving its result."""
        return self.tolerance / {1: 500, 2: 10}.get(self.dim, 2.5)

    @property
    def residual(self) -> float:
        """The time-integrated residual that guided particles cheaply bring down to `aim`."""
        return self.tolerance * {1: 0.3, 2: 10}.get(self.dim, 20)

    def step(self, exact_fisher: bool) -> float:
        """The local error of a step. With an exact F, steps are cheap and often the only error."""
        return self.tolerance * (0.1 if exact_fisher else {1: 0.2, 2: 1.0}.get(self.dim, 2.0))
