"""Checking that a potential's power adds up to its change, or some work would go uncounted."""

import numpy as np
import torch
from torch import Tensor

from ..errors import PluginError
from .calling import PluginFunction
from .dynamics import Dynamics
from .forms import shown_time
from .potential import UNSEEN_TIME, working_potentials
from .scans.protocol import Protocol, declared_segments, inside, just_before

# Of U's range in time: the smallest jump that a scan sees, and what a quadrature may miss.
_LEAST_JUMP, _QUADRATURE_SLACK = 2e-6, 1e-4
# Of the time: a scan places a jump far more closely than this.
_BESIDE = 1e-9
# A run without a horizon is searched up to 4 to this power times its last break, or times one.
_QUADRUPLINGS = 5
_NODES, _WEIGHTS = (part.tolist() for part in np.polynomial.legendre.leggauss(16))


def check_power(dynamics: Dynamics, x: Tensor, t_end: float | None) -> None:
    """At the start's samples x, and at points further out."""
    if dynamics.density is None:
        return
    with working_potentials() as potentials:
        for a, b in declared_segments(dynamics.breaks, 0.0, t_end or dynamics.cycle or 1.0):
            for t in (a, b):
                dynamics.density(x, inside(t, a, b))
    for potential in potentials:
        label = f"{dynamics.density.label}: Potential"
        energy, power = (PluginFunction(part, label, 0) for part in (potential, potential.power))
        protocol = Protocol([energy], dynamics.protocol.x, dynamics.breaks, dynamics.cycle)
        pieces = protocol.pieces(t_end or dynamics.cycle or _late_time(protocol))
        _require_continuous(energy, power, x, protocol.x, [(p.start, p.end) for p in pieces])


def _late_time(protocol: Protocol) -> float:
    """Well after the last break, and after the first change of U."""
    t = 2 * max(protocol.breaks, default=0.5)
    for _ in range(_QUADRUPLINGS):
        if protocol.last_change_before(t) > max(protocol.breaks, default=0.0):
            break
        t *= 4
    return 4 * t


def _require_continuous(
    energy: PluginFunction,
    power: PluginFunction,
    near: Tensor,
    far: Tensor,
    pieces: list[tuple[float, float]],
) -> None:
    x, horizon = torch.cat([near, far]), pieces[-1][1]
    before, (misses, changes) = energy(x, 0.0), x.new_zeros(2, len(x))
    for a, b in pieces:
        rates = torch.stack([power(x, (a + b + (b - a) * node) / 2) for node in _NODES])
        after, shares = energy(x, just_before(b)), (b - a) / 2 * x.new_tensor(_WEIGHTS)
        misses = misses + (after - before - shares @ rates).abs()
        before, changes = after, changes + shares @ rates.abs()
    # Far points would set a scale on which nothing near the start could show.
    own = slice(len(near))
    changes = changes.maximum(changes[own].max())
    rounding = 1e-9 * before.abs().maximum(before[own].abs().max())
    for t in (0.0, *(end for _, end in pieces)):
        reach = _BESIDE * (t or 1e-20 * horizon)
        sides = max(t - reach, 0.0), min(t + reach, horizon)
        slopes = sum(power(x, inside(side, 0.0, horizon)).abs() for side in sides)
        jumps = (energy(x, sides[1]) - energy(x, sides[0])).abs() - 4 * reach * slopes
        if (jumps > _LEAST_JUMP * changes + rounding).any():
            raise PluginError(f"{energy.label}: it jumps at t = {shown_time(t)}, so {UNSEEN_TIME}")
    if (misses > _QUADRATURE_SLACK * changes + rounding)[own].any():
        raise PluginError(f"{energy.label}: {UNSEEN_TIME}")
