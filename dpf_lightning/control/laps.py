"""The Feynman-Kac model of clones on a course."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from ..model.instants import instant_at
from ..particles.engine import FeynmanKac
from ..particles.grid import Node
from ..particles.heun import STRIDES
from ..particles.motion import Cloning
from ..particles.population import Particles
from .steering import Steering

_FEW_CLONES = 256


@dataclass
class Laps(FeynmanKac):
    """Clones under a steering, across any of its course's intervals.

    Attributes:
        spares: As in `Instant.log_gain`.
        gap: The steps of the longest stride between two chances to resample.
        fading: The time in which u dies away before the grid's end, and the grid's duration.
            The clones' weights are then free of l.
    """

    steering: Steering
    spares: bool = False
    gap: int = 1
    fading: tuple[float, float] | None = None

    def motion(self, node: Node) -> Cloning:
        return self.steering.motion(self._time(node), self._fade(node))

    def _time(self, node: Node) -> float:
        return self.steering.course.time(node.t, node.interval)

    def _fade(self, node: Node) -> tuple[float, float] | None:
        """The strength of u, and its rate."""
        if self.fading is None:
            return None
        time, whole = self.fading
        total, gone = -math.expm1(-whole / time), math.exp(-node.remaining / time)
        return (1 - gone) / total, -gone / time / total

    def breaks_at(self, node: Node) -> bool:
        return self.fading is not None or super().breaks_at(node)

    def log_gain(self, node: Node, x: Tensor) -> Tensor | None:
        """At an instant: its own weight, and the jump of u."""
        steering, course = self.steering, self.steering.course
        if (instant := instant_at(course.instants, node.t)) is None:
            return None
        strength, _ = self._fade(node) or (1.0, 0.0)
        change = steering.log_left_after(x, node.interval) - steering.log_left(x, self._time(node))
        return course.log_gain(instant, x, self.spares) + strength * change

    def spacing(self, particles: Particles) -> tuple[int, int]:
        # All strides resample at the same times, and so stay together for longer.
        every = self.gap * STRIDES[-1] // particles.stride
        # So few clones read the weights too seldom for the cache to matter.
        return every, self.steering.longest_leap * (4 if len(particles.x) <= _FEW_CLONES else 1)

    def move(self, particles: Particles, nodes: Sequence[Node]) -> None:
        if self.steering.kernel_seconds and not self.fading:
            times, shares = [*map(self._time, nodes)], [node.share for node in nodes]
            left = self.steering.left(*times) if len(times) > 1 else None
            if particles.leap(self.steering.motion(times[-1]), times, left, nodes[0].dt, shares):
                return
        super().move(particles, nodes)
