"""What climbing finds for a whole problem, before anything is known of a run."""

from functools import cached_property

from ..model.scans.protocol import just_after
from ..problem import Problem
from ..structure.conserved import stays_on_a_surface
from .rivals import Rival
from .route_trials import beyond_a_barrier
from .routes import routes
from .steady import Found, Points, loops, within_reach
from .weight import PathWeight, Top

_DIVERGES = (
    "Z diverges: far from the origin the tilt gains weight faster than the drift can suppress it. "
    "Try {}a λ of smaller size or the other sign"
)


class Survey:
    """The tops of a problem's path weight.

    It follows from the seed alone, and so is made again rather than stored.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._horizon = problem, problem.horizon

    @cached_property
    def weight(self) -> PathWeight:
        return PathWeight(self._problem)

    @property
    def is_needed(self) -> bool:
        """Without a tilt no region pays, and Z is one however the density spreads."""
        return bool(self._problem.settings.lam or self._problem.domain.walls.having("absorbing"))

    @cached_property
    def obstacle(self) -> str:
        """Why no search can be made, if none can."""
        dynamics = self._problem.own_dynamics
        if dynamics.instants.are_open and not self._horizon.is_steady:
            return "the observable holds the system's own density"
        if self._horizon.never_repeats:
            return "the protocol neither rests nor repeats"
        return "paths stay on a surface" if self.stays_on_a_surface else ""

    @cached_property
    def stays_on_a_surface(self) -> bool:
        dynamics = self._problem.own_dynamics
        return stays_on_a_surface(dynamics, [share * dynamics.span for share in (0.382, 0.941)])

    @cached_property
    def _found(self) -> Found:
        if not self.is_needed or self.obstacle:
            return Found([])
        if self._horizon.cycle or not self._horizon.is_steady:
            return routes(self.weight)
        t = just_after(self._horizon.constant_from)
        if (points := Points(self.weight, t).found()).escape is not None:
            return points
        moving = loops(self.weight, t)
        tops = sorted([*points.tops, *moving.tops], key=lambda top: -top.score)
        return Found(within_reach(self.weight, t, tops), moving.escape)

    @property
    def tops(self) -> list[Top]:
        return self._found.tops

    @cached_property
    def leads(self) -> list[Rival]:
        """Routes that clones should be led along from the first, since no flow would find them."""
        return (
            []
            if self._horizon.is_steady or not self.tops
            else beyond_a_barrier(self.weight, self.tops)
        )

    @property
    def divergence(self) -> str | None:
        """The cause, if the weight of paths has no bound."""
        shorter = "" if self._horizon.is_steady else "a shorter t_end, or "
        return None if self._found.escape is None else _DIVERGES.format(shorter)
