"""A left function's steered motion, as a guide. `particles.motion` has the equations."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..flows.guide import Guide
from ..particles.motion import Cloning, LeftFunction
from ..runtime.resampling import effective_fraction


@dataclass(frozen=True, kw_only=True)
class ForwardGuide(Guide):
    """The steered motion at one instant, for a system without walls or jumps."""

    left: LeftFunction

    @classmethod
    def beside(cls, guide: Guide, left: LeftFunction) -> "ForwardGuide":
        """It takes its samples from the same flow."""
        return cls(guide.flow, guide.operator, guide.t, guide.theta, left=left)

    def drift(self, x: Tensor) -> Tensor:
        return Cloning(self.operator, self.t, self.left).drift(x)

    def drift_and_weight_rate(
        self, x: Tensor, stream: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        drift, energy = Cloning(self.operator, self.t, self.left).drift_and_weight_rate(x, stream)
        return drift, energy - self.rate

    def evenness(self) -> float:
        """The effective share of the flow's samples, once they are weighted by l."""
        return float(effective_fraction(self.left.log(self.cloud(1024, 4)[0]).nan_to_num(0.0)))
