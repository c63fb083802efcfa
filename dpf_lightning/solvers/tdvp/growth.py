"""Adding capacity to a flow while the residual says that it matters."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from ...errors import NumericalError
from ...flows.density import Architecture, Density
from ...flows.growth import grow, refine
from .projection import Projection

# A quadrature whose halves differ by this much gives no density.
_UNRESOLVED = 0.1
_BOUNDARIES_PATIENCE, _TRUSTED_SIZE = 32, 150


@dataclass(frozen=True)
class GrowthState:
    """After a search that found nothing, the next one waits, unless the residual doubles."""

    residual_at_failure: float = 0.0
    wait: int = 0
    patience: int = 4


def _worthwhile_size(particle_step: float, excess: float) -> int:
    """The size at which a run's steps would cost as much as the guided particles that they save.

    `excess` is the residual in units of its goal. Particles cost its square; steps the size's cube.
    """
    particle_seconds = particle_step * (50 * excess) ** 2
    return max(400, int(min(1e15, 1e7 * particle_seconds) ** (1 / 3)))


def grown(
    flow: Density,
    state: GrowthState,
    current: Projection,
    project: Callable[[], Projection],
    goal: float,
    max_size: int,
    particle_step: float,
    is_relaxing: bool,
) -> tuple[Projection, GrowthState]:
    """Grow `flow` without changing its density, and return the projection on the result.

    `particle_step` is the nominal cost of a guided particle's step.
    """
    while refine(flow, current.quadrature_gap()):
        current = project()
    if flow.boundaries and current.quadrature_gap() > _UNRESOLVED:
        raise NumericalError("the density is too narrow for the range between its ends")
    state = replace(state, wait=state.wait - 1)
    if not flow.larger(max_size):
        return current, state
    while current.fresh_residual > max(goal, 2 * state.residual_at_failure * (state.wait > 0)):
        worthwhile = _worthwhile_size(particle_step, current.fresh_residual / goal)
        limit = min(max_size, max(worthwhile, flow.least_size + 4 * flow.dim))
        found = _search(flow, current.fresh_residual, project, limit)
        if found is None and is_relaxing and _grew_on_trust(flow, current, limit):
            return project(), state
        if found is None:
            wait = min(2 * state.patience, _BOUNDARIES_PATIENCE if flow.boundaries else 2**62)
            return current, GrowthState(current.fresh_residual, wait, patience=wait)
        current = found
    return current, state


def _grew_on_trust(flow: Density, current: Projection, limit: int) -> bool:
    """New terms first chase the deltas on boundaries, so a trial cannot show their worth."""
    is_resting = current.norm(current.velocity()) < current.fresh_residual
    choices = flow.larger(min(limit, _TRUSTED_SIZE)) if flow.boundaries and flow.dim == 2 else []
    if is_resting and choices:
        flow.restructure(min(choices, key=lambda entry: entry[0])[1])
    return is_resting and bool(choices)


def _search(
    flow: Density, residual: float, project: Callable[[], Projection], limit: int
) -> Projection | None:
    size, is_first = flow.size, flow.size == flow.least_size

    def smallest_first() -> list[tuple[int, Architecture]]:
        return sorted(flow.larger(limit), key=lambda entry: entry[0])

    def trial() -> Projection | None:
        # Steps cost the cube of the size, so a leap to a large flow must earn more.
        is_leap = flow.size - flow.least_size > max(800, 2 * (size - flow.least_size))
        try:
            projection = project()
            helps = projection.fresh_residual < (0.5 if is_leap else 0.85) * residual
        except NumericalError:
            return None
        return projection if helps else None

    # Looking ahead is cheap where pairs are few, shared or absent, and couplings need a first move.
    looks_ahead = is_first or flow.dim <= 4 or not flow.normalized or flow.is_product
    return grow(flow, smallest_first, trial, lookahead=int(looks_ahead))
