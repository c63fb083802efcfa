"""Adding capacity to the default flow while the residual says that it matters."""

from collections.abc import Callable
from dataclasses import dataclass

from ..accuracy.particles import seconds_per_particle_step
from ..errors import NumericalError
from ..flows.adaptive import AdaptiveFlow
from ..flows.layout import MAX_CELLS, Layout
from .projection import Projection, SampledProjection

# Half of the nodes may miss the normalisation by this much; all of them then miss by its square.
QUADRATURE_GAP = 1e-3


def _worthwhile_size(flow: AdaptiveFlow, excess: float) -> int:
    """The size at which a run's steps would cost as much as the guided particles that they save.

    `excess` is the residual in units of its goal. Particles cost its square; steps the size's cube.
    """
    particle_seconds = seconds_per_particle_step(flow) * (50 * excess) ** 2
    return max(
        400, flow.affine.size + 4 * flow.dim, int(min(1e15, 1e7 * particle_seconds) ** (1 / 3))
    )


@dataclass
class Growth:
    """After a search that found nothing, at the residual `futile`, the next one waits.

    While `held`, the flow does not grow at all.
    """

    max_parameters: int
    held: bool = False
    futile: float = 0.0
    wait: int = 0
    patience: int = 4

    def improve(
        self,
        flow: AdaptiveFlow,
        current: Projection,
        project: Callable[[], Projection],
        samples: Callable[[], int],
        goal: float,
    ) -> Projection:
        """Grow `flow` without changing its density, and return the projection on the result."""
        while (
            isinstance(current, SampledProjection)
            and flow.layout.moves
            and flow.layout.cells < MAX_CELLS
            and current.quadrature_gap() > QUADRATURE_GAP
        ):
            flow.shape.adopt(flow.layout.refined())
            current = project()

        def honest(projection: Projection) -> float:
            """The residual that fresh samples would show."""
            ratio = min(0.5, flow.size / samples()) if flow.layout.moves else 0.0
            return (projection.residual or 0.0) * ((1 + ratio) / (1 - ratio)) ** 0.5

        def attempt(layout: Layout) -> tuple[Projection, float] | None:
            flow.shape.adopt(layout)
            try:
                projection = project()
                return projection, honest(projection)
            except NumericalError:
                return None

        residual = honest(current)
        self.wait -= 1
        while not self.held and residual > max(goal, 2 * self.futile if self.wait > 0 else 0.0):
            limit = min(self.max_parameters, _worthwhile_size(flow, residual / goal))
            found = self._search(flow, attempt, residual, limit, depth=2 if flow.dim <= 4 else 1)
            if found is None:
                self.futile, self.patience = residual, 2 * self.patience
                self.wait = self.patience
                break
            current, residual = found
        return current

    def _search(
        self,
        flow: AdaptiveFlow,
        attempt: Callable[[Layout], tuple[Projection, float] | None],
        residual: float,
        limit: int,
        depth: int,
    ) -> tuple[Projection, float] | None:
        """The first larger layout that helps. The flow keeps it, or else its old one."""
        before = flow.layout
        layouts = sorted(flow.larger_layouts(limit), key=lambda layout: layout.size)
        for layout in layouts:
            outcome = attempt(layout)
            # Steps cost the cube of the size, so a leap to a large flow must earn more.
            is_leap = layout.size > max(800, 2 * before.size)
            if outcome is not None and outcome[1] < (0.5 if is_leap else 0.85) * residual:
                return outcome
            flow.shape.adopt(before)
        # Couplings need own terms first, and symmetry can make any one move useless alone.
        if layouts and (depth > 1 or not before.moves):
            flow.shape.adopt(layouts[-1])
            if outcome := self._search(flow, attempt, residual, limit, depth - 1):
                return outcome
            flow.shape.adopt(before)
        return None
