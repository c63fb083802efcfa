"""The networks that are tried for a system, each larger and trained for longer than the last."""

from collections.abc import Sequence
from typing import NamedTuple

from ..model.dynamics import Dynamics
from ..structure.interactions import Interactions
from .patches import Patches
from .terms import Pool, Sum, Term

# Patches hold up to this many coordinates: at first, and later. Beyond, products outweigh units.
_NEAR, _WIDE = 5, 17
# Beyond this many coordinates, nothing may take a number for each pair.
DENSE_DIM = 1024


class Design(NamedTuple):
    """Each term's kind, patches and units; and the steps of its training."""

    terms: Sequence[tuple[type[Term], Patches, int]]
    steps: int


def designs_for(dynamics: Dynamics, found: Interactions | None, t: float) -> list[Design]:
    dim = dynamics.dim
    if found is None and dim > DENSE_DIM:
        return [Design([(Sum, Patches([[axis] for axis in range(dim)], [*range(dim)]), 8)], 500)]
    # With few coordinates and little to share, one patch is the cheaper.
    if found is None or (dim <= _WIDE and 2 * len(set(found.sites)) > dim):
        whole, units = Patches.whole(dim), min(96, 16 + 2 * dim)
        own = [(Sum, Patches.with_partners(dynamics, t, 1), 8)] * (dim > _WIDE)
        return [
            Design(own or [(Sum, whole, units)], 500),
            Design([*own, (Sum, whole, units), *[(Pool, whole, 32)] * (not own)], 1500),
            Design([*own, (Sum, whole, 3 * units), (Pool, whole, 128)], 4000),
        ]
    if found.particles:
        near = wide = Patches(found.particles, [0] * len(found.particles), see_others=True)
    else:
        near, wide = (Patches.around_sites(found, size) for size in (_NEAR, _WIDE))
    return [
        Design([(Sum, near, 8)], 500),
        Design([(Sum, wide, 16), (Pool, wide, 16)], 1500),
        Design([(Sum, wide, 32), (Pool, wide, 48)], 4000),
    ]
