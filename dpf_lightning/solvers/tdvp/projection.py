"""Projecting L p onto a flow's tangent space, at one θ and one time."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

from torch import Tensor

from ...errors import NotFinite
from ...flows.density import Density
from ...inputs.settings import TDVPSettings
from ...runtime.reduction import Average, Reduction

RESIDUAL_POINTS = 64


@dataclass(frozen=True)
class Scheme:
    """How to sample and solve, with every "auto" decided.

    Attributes:
        samples: The number of points over all ranks.
        points: This rank's standard normal points.
        signs: For each point, the random direction in which K is sampled.
        temperature: How much wider than the density the points are spread.
    """

    samples: int
    points: Tensor
    signs: Tensor | None
    temperature: float
    force: str
    solver: str
    shift: Tensor
    chunk: int
    settings: TDVPSettings
    reduction: Reduction


class Projection(ABC):
    """The parameter velocity θ̇ and the growth rate d ln Z/dt that best follow L p.

    Every number that it gives is alike on all ranks.
    """

    scheme: Scheme
    iterations = 0
    fallbacks = 0

    @abstractmethod
    def velocity(self, damping: float = 0.0, anchor: Tensor | None = None) -> Tensor:
        """The solution of F θ̇ + damping K (θ̇ - anchor) = h, in float64."""

    def add_transport(self) -> bool:
        """Make K all of -∂h/∂θ, not its diffusive part alone. False if that would cost too much.

        Long steps are then Newton's, and reach a fixed point however slowly the dynamics would.
        """
        return False

    @property
    @abstractmethod
    def rate(self) -> float: ...

    @property
    @abstractmethod
    def residual(self) -> float | None:
        """The root mean square of what the flow cannot follow, if the force gives it."""

    @property
    def fresh_residual(self) -> float:
        """The residual that other samples than the projection's own would show."""
        return self.residual or 0.0

    @property
    def stiffness(self) -> Tensor | None:
        """K, if a solve has formed it."""
        return None

    @property
    def spill(self) -> float:
        """About the mass that the flow's range leaves out."""
        return 0.0

    def quadrature_gap(self) -> float:
        """The mean of `Local.quadrature_gap`."""
        return 0.0

    @abstractmethod
    def norm(self, change: Tensor) -> float:
        """The Fisher norm of a change of θ."""

    def distance(self, change: Tensor, error: Tensor) -> float:
        """The Fisher distance between the steps `change` and `change - error`."""
        return self.norm(error)

    def _agreed(self, value: Tensor | float) -> float:
        return self.scheme.reduction.first(float(value))

    def _finite(self, value: Tensor, name: str) -> Tensor:
        """Raises on every rank, or on none."""
        if self.scheme.reduction.mean(float(not value.isfinite().all()), value.device):
            raise NotFinite(f"the {name} is not finite")
        return value


def gauge_rows(
    flow: Density,
    theta: Tensor,
    x: Tensor,
    blocks: Iterable[tuple[slice, Tensor]],
    average: Average,
) -> Tensor:
    """Rows whose squares penalise one layer for imitating another. See `Density.gauge`."""
    if (gauge := flow.gauge(theta, x)) is None:
        return theta.new_zeros(0, len(theta))
    functions = (gauge[0] - average(gauge[0].T)[:, None]) * average.weights
    rows = functions.new_zeros(len(functions), len(theta))
    for part, block in blocks:
        rows[:, gauge[1]] += functions[:, part] @ block[gauge[1]].T
    return average.reduction.sum(rows)
