"""The genealogy of a population, from which its paths are read."""

from collections.abc import Iterable

import torch
from torch import Tensor

from .population import Particles


class Ancestry:
    """The lines of ancestors of the last particles: at the start, and after these `steps`."""

    def __init__(self, steps: Iterable[int]) -> None:
        self.steps = set(steps)
        # The positions at each such time, and the rows of them that lead to the next.
        self._generations: list[tuple[Tensor, Tensor]] = []

    def record(self, particles: Particles, steps: int) -> None:
        """Before the first step and after each resampling, with the number of steps so far."""
        if steps:
            x, survivors = self._generations[-1]
            self._generations[-1] = x, survivors[particles.parents]
        else:
            self._shape = particles.shape
            self._rows = torch.arange(len(particles.x), device=particles.x.device)
        if not steps or steps in self.steps:
            self._generations.append((particles.x, self._rows))

    def _ancestors(self) -> list[Tensor]:
        rows = [self._rows]
        for _, survivors in reversed(self._generations):
            rows.append(survivors[rows[-1]])
        return rows[:0:-1]

    def paths(self) -> Tensor:
        """Of shape (groups, size, times, dim)."""
        lines = zip(self._generations, self._ancestors(), strict=True)
        return torch.stack([x[rows] for (x, _), rows in lines], 1).unflatten(0, self._shape)

    def ancestor_rows(self) -> Tensor:
        """The row in which each particle's ancestor stood at the start: (groups, size)."""
        return self._ancestors()[0].view(self._shape)
