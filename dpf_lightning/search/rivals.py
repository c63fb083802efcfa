"""A phase or a route that competes with a run's own."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

from torch import Tensor

from .region import Region
from .weight import PathWeight, Top

# Of a trial's value: what its long steps may add to it.
STEP_BIAS = 0.03


@dataclass
class Rival:
    """A phase or a route beside the run's own, and what is known of it.

    Attributes:
        cloud: Points (n, dim) of its clones: the last ones, or where a route is farthest out.
        home: The mean features of the ensemble that it competes with.
        relaxation_rate: The inverse of the shortest time scale that they met.
        value, error: Its ψ, or its part of ln Z. They are a trial's, unless it `has_run`.
        floor: What the answer cannot lie below, by its trial.
        is_open: Whether it still needs a run of its own.
        home_value: About the ψ of the run that it competes with.
        beside: The run's own route, unless that is as nothing beside this one.
    """

    top: Top
    cloud: Tensor
    home: Tensor
    relaxation_rate: float
    value: float
    error: float
    floor: float = -math.inf
    is_open: bool = True
    has_run: bool = False
    home_value: float = math.inf
    beside: Top | None = None

    @property
    def is_running(self) -> bool:
        """Whether it winds round its angles, so that no trial could measure it."""
        return math.isinf(self.error)

    def is_missed_by(self, value: float, error: float, tolerance: float) -> bool:
        """Whether it may outweigh this answer, for all that is known of it."""
        if self.has_run:
            return self.value + 2 * self.error > value + 2 * error + tolerance * max(1, abs(value))
        return self.is_open or self.floor > value + 3 * error

    def holds(self, weight: PathWeight, x: Tensor) -> bool:
        """Whether points (n, dim) lie nearer to it than to its home."""
        mean, own = (weight.features(one.to(self.home)).mean(0) for one in (x, self.cloud))
        return bool((mean - own).norm() < (mean - self.home).norm())

    def stored(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Rival":
        tops: dict[str, Any] = {
            name: stored[name] and Top(**stored[name]) for name in ("top", "beside")
        }
        return cls(**stored | tops)


Trial = Callable[[], Rival | None]


def outside(weight: PathWeight, x: Tensor, rivals: list[Rival]) -> list[Rival]:
    """Those whose clones do not lie within the ensemble x."""
    region = Region(weight, x)
    halves = (rival.cloud.chunk(2) for rival in rivals)
    return [
        one
        for one, both in zip(rivals, halves, strict=True)
        if not region.is_known or region.distance(*both) > 1
    ]
