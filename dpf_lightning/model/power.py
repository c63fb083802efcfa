"""How a potential changes in time: by its power, and by jumps. No work may go uncounted."""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ..errors import PluginError
from .calling import PluginFunction
from .forms import shown_time
from .instants import Instants, Term
from .potential import UNSEEN_TIME, Potential
from .scans.protocol import Protocol, inside

# Of U's range in time: the smallest jump that a scan sees, and what a quadrature may miss.
_LEAST_JUMP, _QUADRATURE_SLACK = 2e-6, 1e-4
# Of the time: a scan places a jump far more closely than this.
_BESIDE = 1e-9
# A run without a horizon is searched up to 4 to this power times its last break, or times one.
_QUADRUPLINGS = 5
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
# A table's kinks need so many such rules, by whether a function takes all times at once.
_FINE_CELLS = {False: 256, True: 2048}


class Changes:
    """Of a potential, at the start's samples `near` and at points `far` from them."""

    def __init__(
        self,
        potential: Potential,
        near: Tensor,
        far: Tensor,
        breaks: tuple[float, ...],
        cycle: float | None,
        t_end: float | None,
    ) -> None:
        self._energy, self._power = (
            PluginFunction(part, "Potential", 0) for part in (potential, potential.power)
        )
        protocol = Protocol([self._energy], far, breaks, cycle, horizon=t_end)
        self._x, self._near = torch.cat([near, far]), slice(len(near))
        self._cycle, self._t_end = cycle, t_end
        self._edges = [
            0.0,
            *(one.end for one in protocol.pieces(cycle or t_end or _late(protocol))),
        ]

    def _reach(self, t: float) -> float:
        return _BESIDE * (t or 1e-20 * self._edges[-1])

    def _integrals(self, is_fine: bool) -> tuple[Tensor, Tensor]:
        """What the power misses of U's change within the pieces, and the size of that change."""
        x, power, horizon = self._x, self._power, self._edges[-1]
        is_batched = is_fine and power.takes_many_times(x, horizon * np.array([0.3, 0.6]))
        misses, changes = x.new_zeros(2, len(x))
        for a, b in pairwise(self._edges):
            a, b = a + self._reach(a), b - self._reach(b)
            cells = 1 + int(is_fine * _FINE_CELLS[is_batched] * (b - a) / horizon)
            times = a + (b - a) / cells * (np.arange(cells)[:, None] + (1 + _NODES) / 2).ravel()
            rates = torch.from_numpy(power.over_time(x, times, is_batched))
            shares = (b - a) / 2 / cells * x.new_tensor(np.tile(_WEIGHTS, cells))
            misses = misses + (self._energy(x, b) - self._energy(x, a) - shares @ rates).abs()
            changes = changes + shares @ rates.abs()
        # Far points would set a scale on which nothing near the start could show.
        return misses, changes.maximum(changes[self._near].max())

    @cached_property
    def _coarse(self) -> tuple[Tensor, Tensor]:
        return self._integrals(is_fine=False)

    @cached_property
    def _rounding(self) -> Tensor:
        sizes = self._energy(self._x, inside(self._edges[-1], 0.0, self._edges[-1])).abs()
        return 1e-9 * sizes.maximum(sizes[self._near].max())

    def _jump(self, back: float, ahead: float) -> Callable[[Tensor, Tensor], Tensor]:
        """U's change across a time. It looks that many reaches back, and ahead."""

        def jump(x: Tensor, t: Tensor) -> Tensor:
            reach = self._reach(float(t))
            return self._energy(x, float(t) + ahead * reach) - self._energy(
                x, float(t) - back * reach
            )

        return jump

    def _term(self, t: float, back: float, ahead: float) -> list[PluginFunction]:
        """None, unless U jumps there."""
        jump, reach = PluginFunction(self._jump(back, ahead), "Potential", 0), self._reach(t)
        sides = (t - back * reach, t + ahead * reach)
        slopes = sum(self._power(self._x, inside(side, 0.0, sides[1])).abs() for side in sides)
        excess = jump(self._x, t).abs() - 4 * reach * slopes
        return [jump] * bool((excess > _LEAST_JUMP * self._coarse[1] + self._rounding).any())

    def jumps(self) -> Instants:
        times = self._edges[1:] if self._cycle else self._edges[1:-1]
        impulses = [Term(t, jump, ends=False) for t in times for jump in self._term(t, 1, 1)]
        final = [] if self._t_end is None else self._term(self._t_end, 1, 0)
        return Instants(self._term(0.0, 0, 1), impulses, final, self._cycle)

    def require_no_jump(self) -> None:
        for instant in self.jumps().until(self._t_end or self._edges[-1] * (1 + 1e-6))[:1]:
            raise PluginError(
                f"Potential: it jumps at t = {shown_time(instant.t)}, and its power would not "
                "count that work. Declare the observable as U.work"
            )

    def require_whole_power(self) -> None:
        """Between its jumps."""
        if self._misses(*self._coarse) and self._misses(*self._integrals(is_fine=True)):
            raise PluginError(f"Potential: {UNSEEN_TIME}")

    def _misses(self, misses: Tensor, changes: Tensor) -> bool:
        return bool((misses > _QUADRATURE_SLACK * changes + self._rounding)[self._near].any())


def _late(protocol: Protocol) -> float:
    """Well after the last break, and after the first change of U."""
    t = 2 * max(protocol.breaks, default=0.5)
    for _ in range(_QUADRUPLINGS):
        if protocol.last_change_before(t) > max(protocol.breaks, default=0.0):
            break
        t *= 4
    return 4 * t
