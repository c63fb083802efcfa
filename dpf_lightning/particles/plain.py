"""Plain clones, which know nothing but the system: the cloning algorithm."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from ..model.instants import Instant, instant_at
from ..model.tilt import TiltedOperator
from .engine import FeynmanKac
from .grid import Node
from .motion import Cloning
from .population import Particles

# A substep moves a particle by this fraction of its distance from the bulk, at most.
_SUBSTEP_STRIDE = 0.2
_MAX_SUBSTEPS, _FEW_SUBSTEPS = 400, 4


@dataclass
class PlainClones(FeynmanKac):
    """The system's own Feynman-Kac model, with those of its `instants` that end an interval.

    If a time is `held`, the protocol stays as it is then.
    """

    operator: TiltedOperator
    instants: Sequence[Instant] = ()
    held: float | None = None

    def motion(self, node: Node) -> Cloning:
        return Cloning(self.operator, node.protocol_time if self.held is None else self.held)

    def log_gain(self, node: Node, x: Tensor) -> Tensor | None:
        instant = instant_at(self.instants, node.t)
        return None if instant is None else self.operator.log_gain(instant, x)


@dataclass(kw_only=True)
class FarClones(PlainClones):
    """Clones so far from the `bulk`, a centre and a width, that a whole step would overshoot.

    Once the `spare` substeps are used up, those that the drift sweeps hardest fall behind in time.
    """

    bulk: tuple[Tensor, Tensor]
    spare: float = math.inf

    def weigh(self, particles: Particles, node: Node) -> None:
        """Each substep weighs for itself."""

    def move(self, particles: Particles, nodes: Sequence[Node]) -> None:
        (node,), (centre, width), reach = nodes, self.bulk, _SUBSTEP_STRIDE * particles.stride
        remaining, motion = particles.x.new_full((len(particles.x), 1), node.dt), self.motion(node)
        for substep in range(1, _MAX_SUBSTEPS + 1):
            distance = 2 + ((particles.x - centre) / width).abs().amax(1, keepdim=True)
            speed = (particles.drift / width).abs().amax(1, keepdim=True)
            own = remaining.minimum(reach * distance / speed).nan_to_num(node.dt)
            particles.weigh(own.view(particles.shape) / 2)
            particles.move(motion, own)
            particles.weigh(own.view(particles.shape) / 2)
            remaining = (remaining - own) * particles.is_alive.view(-1, 1)
            if not remaining.any() or (self.spare < 0 and substep >= _FEW_SUBSTEPS):
                break
            self.spare -= 1
