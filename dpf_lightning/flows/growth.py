"""The one search by which a flow grows. Each caller says what counts as better."""

from collections.abc import Callable
from typing import TypeVar

from .density import Architecture, Density

Found = TypeVar("Found")
# Half of the nodes may miss the normalisation by this much; all of them then miss by its square.
QUADRATURE_GAP = 1e-3


def grow(
    flow: Density,
    candidates: Callable[[], list[tuple[int, Architecture]]],
    trial: Callable[[], Found | None],
    lookahead: int = 0,
) -> Found | None:
    """The first result of `trial` that is not None, on the structures that `candidates` offers.

    The flow keeps that structure, or else its old one. Symmetry can make any one move useless
    alone, so the search goes on breadth first, for `lookahead` moves more.
    """
    before, theta = flow.structure(), flow.vector()
    frontier = [before]
    for _ in range(lookahead + 1):
        # The same moves in another order reach the same terms.
        reached: dict[tuple[str, ...], Architecture] = {}
        for structure in frontier:
            flow.restructure(structure)
            reached |= {tuple(sorted(larger["moves"])): larger for _, larger in candidates()}
            flow.restructure(before)
        frontier = list(reached.values())
        for structure in frontier:
            flow.restructure(structure)
            if (found := trial()) is not None:
                return found
            flow.restructure(before)
            flow.assign(theta)
    return None


def refine(flow: Density, gap: float, allowed: float = QUADRATURE_GAP) -> bool:
    """Double the flow's quadrature if `gap` asks for it. True if it did."""
    finer = flow.finer() if gap > allowed else None
    if finer is not None:
        flow.restructure(finer)
    return finer is not None
