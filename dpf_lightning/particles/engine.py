"""Sequential Monte Carlo: the one loop that weighs, resamples and moves particles.

A Feynman-Kac model says what particles follow, and what they gain at instants. Their mean total
weight is then an unbiased estimate of the model's average. The division follows Chopin and
Papaspiliopoulos, An Introduction to Sequential Monte Carlo.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from torch import Tensor

from ..runtime.progress import count_steps
from ..runtime.threads import share_cores
from .ancestry import Ancestry
from .grid import Node, TimeGrid
from .motion import Motion
from .population import Particles

# A group is resampled when its effective fraction falls below this.
_RESAMPLE_BELOW = 0.6


class FeynmanKac(ABC):
    """What particles follow in time. Only `motion` must be given."""

    @abstractmethod
    def motion(self, node: Node) -> Motion: ...

    def breaks_at(self, node: Node) -> bool:
        """Whether the motion may differ from the one with which particles reach this interval."""
        return node.t in node.interval.piece

    def log_gain(self, node: Node, x: Tensor) -> Tensor | None:
        """What points gain at once, at the end of an interval."""
        return None

    def spacing(self, particles: Particles) -> tuple[int, int]:
        """The steps between two chances to resample, and the most that `move` should take."""
        return 1, 1

    def weigh(self, particles: Particles, node: Node) -> None:
        particles.weigh(node.dt * node.share)

    def move(self, particles: Particles, nodes: Sequence[Node]) -> None:
        """Step to each node, and weigh there."""
        for node in nodes:
            particles.move(self.motion(node), node.dt)
            self.weigh(particles, node)


@dataclass
class Held(FeynmanKac):
    """A motion that does not change."""

    held: Motion

    def motion(self, node: Node) -> Motion:
        return self.held


def advance(
    particles: Particles, model: FeynmanKac, grid: TimeGrid, ancestry: Ancestry | None = None
) -> Particles:
    """Take particles, fresh or from an earlier call, across a time grid."""
    (every, longest), taken = model.spacing(particles), 0
    stops = ancestry.steps if ancestry else set()
    if ancestry:
        ancestry.record(particles, 0)
    for nodes in grid.nodes():
        if model.breaks_at(nodes[0]):
            particles.evaluate(model.motion(nodes[0]))
        model.weigh(particles, nodes[0])
        steps = len(nodes) - 1
        cuts = [k for k in range(steps) if k % every % longest == 0 or taken + k in stops]
        for first, last in pairwise([*cuts, steps]):
            particles.resample(_RESAMPLE_BELOW * (first % every == 0))
            model.move(particles, nodes[first + 1 : last + 1])
            count_steps(last - first)
            share_cores()
            if ancestry:
                ancestry.record(particles, taken + last)
        if (log_gain := model.log_gain(nodes[-1], particles.x)) is not None:
            particles.reweigh(log_gain)
        taken += steps
    return particles
