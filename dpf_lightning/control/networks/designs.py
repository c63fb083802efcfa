"""The networks that are tried for a system, each larger and trained for longer than the last."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...errors import PluginError
from ...model.derivatives import saved_floats
from ...model.dynamics import Dynamics
from ...structure.interactions import Interactions
from .pairs import Pairs
from .patches import Patches
from .terms import Pool, Sum, Term

# Patches hold up to this many coordinates: at first, and later. Beyond, products outweigh units.
_NEAR, _WIDE = 5, 17
# Beyond this many coordinates, nothing may take a number for each pair.
DENSE_DIM = 1024
# A drift by mean fields keeps no more numbers than this for each coordinate.
_OWN_FLOATS = 8


class Design(NamedTuple):
    """The architecture of a network.

    Each term's kind, patches and units; and the steps of its training. One that `is_new` has a
    shape that the last lacks, and so may succeed where that one failed.
    """

    terms: Sequence[tuple[Callable[..., Term], Patches, int]]
    steps: int
    is_new: bool = False


def designs_for(dynamics: Dynamics, found: Interactions | None, t: float) -> list[Design]:
    dim = dynamics.dim
    if found is None and dim > DENSE_DIM:
        return [Design([(Sum, Patches([[axis] for axis in range(dim)], [*range(dim)]), 8)], 500)]
    if found is not None and _interact_in_pairs(dynamics, found, t):
        each = Patches(found.particles, [0] * len(found.particles), True, found.positions)
        return [
            Design([(Pairs, each, 2), (Sum, each, 4)], 250),
            Design([(Pairs, each, 4), (Sum, each, 8)], 750),
            Design([(Pairs, each, 6), (Sum, each, 16), (Pool, each, 16)], 2000),
        ]
    # With few coordinates and little to share, one patch is the cheaper.
    if found is None or (dim <= _WIDE and 2 * len(set(found.sites)) > dim):
        whole, units = Patches.whole(dim), min(96, 16 + 2 * dim)
        # The drift's partners say nothing of what a final term ties together.
        is_local = dim > _WIDE and not dynamics.instants.final
        own = [(Sum, Patches.with_partners(dynamics, t, 1), 8)] if is_local else []
        return [
            Design(own or [(Sum, whole, units)], 500),
            Design(
                [*own, (Sum, whole, units), *[(Pool, whole, 32)] * (not own)], 1500, is_new=True
            ),
            Design([*own, (Sum, whole, 3 * units), (Pool, whole, 128)], 4000),
        ]
    if found.particles:
        near = wide = Patches(found.particles, [0] * len(found.particles), see_others=True)
    else:
        near, wide = (Patches.around_sites(found, size) for size in (_NEAR, _WIDE))
    return [
        Design([(Sum, near, 8)], 500),
        Design([(Sum, wide, 16), (Pool, wide, 16)], 1500, is_new=True),
        Design([(Sum, wide, 32), (Pool, wide, 48)], 4000),
    ]


def _interact_in_pairs(dynamics: Dynamics, found: Interactions, t: float) -> bool:
    """Whether the drift itself treats every pair, so that a term which does is affordable."""
    count, normal = len(found.particles), dynamics.start.normal
    # A lead-in's D is the start's covariance.
    if not found.positions or (normal is not None and normal[1].ndim > 1):
        return False
    x = dynamics.start.draw(13, 0).requires_grad_()
    try:
        floats = saved_floats(lambda: dynamics.drift(x, t), len(x))
    except PluginError:
        return False
    return floats > count * (count - 1) / 2 + _OWN_FLOATS * dynamics.dim
