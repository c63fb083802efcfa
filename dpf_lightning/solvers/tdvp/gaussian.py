"""The projection onto a Gaussian flow, in closed form."""

from functools import cached_property

import torch
from torch import Tensor

from ...flows.density import Density
from ...model.derivatives import gradient
from ...model.diffusion import Diffusion
from ...model.tilt import TiltedOperator
from ...runtime.reduction import Average
from ...runtime.sampling import random_stream
from .projection import RESIDUAL_POINTS, Projection, Scheme


class GaussianProjection(Projection):
    """The weak force on a Gaussian flow, whose F and K are known and need no sampling."""

    def __init__(
        self, flow: Density, theta: Tensor, t: float, operator: TiltedOperator, scheme: Scheme
    ) -> None:
        self.flow, self.theta, self.t = flow, theta, t
        self.operator, self.scheme = operator, scheme
        frame, y = flow.frame(theta), scheme.points
        assert frame is not None
        self.frame = frame
        average = Average(y.new_zeros(len(y)), scheme.reduction)
        *sampled, diffusions = zip(*map(self._sample, y.split(scheme.chunk)), strict=True)
        velocity, growth, slope = map(torch.cat, sampled)
        self._average = average
        self._guidance: tuple[Tensor, Tensor] | None = None
        # By Stein's lemma, growth moves the moments as this extra velocity would.
        velocity = velocity + (slope + average(slope)) / 2
        self._velocity = self._finite(frame.matching_moments(y, velocity, average), "force")
        self._rate = float(self._finite(average(growth).double(), "growth rate"))
        diffusion = diffusions[0]
        if diffusion.varies:
            diffusion = Diffusion(average(torch.cat([part.values.detach() for part in diffusions])))
        self._diffusion = self._finite(frame.whitened_diffusion(diffusion), "flow's width")

    def _sample(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor, Diffusion]:
        with torch.enable_grad():
            y = y.detach().requires_grad_()
            fields = self.operator.fields(self.frame.unwhiten(y), self.t)
            velocity = fields.velocity(self.frame.pull(-y))
            growth = fields.growth(velocity)
            slope = gradient(growth, y)
        return self.frame.push(velocity.detach()), growth.detach(), slope, fields.diffusion

    def velocity(self, damping: float = 0.0, anchor: Tensor | None = None) -> Tensor:
        if not damping:
            return self._velocity.double()
        anchor = torch.zeros_like(self._velocity) if anchor is None else anchor.to(self._velocity)
        change = self._velocity - anchor
        if self._guidance is not None:
            return (anchor + self.frame.carried(change, *self._guidance, damping)).double()
        return (anchor + self.frame.relaxed(change, self._diffusion, damping)).double()

    def add_transport(self) -> bool:
        if not self.frame.can_carry:
            return False
        y = self.scheme.points
        fields = self.operator.fields(self.frame.unwhiten(y), self.t, weighs=False)
        drift = self._finite(self.frame.push(fields.guided_drift(self.frame.pull(-y))), "drift")
        self._guidance = self._average(drift), self._average.outer(drift, y)
        return True

    @property
    def rate(self) -> float:
        return self._rate

    @cached_property
    def residual(self) -> float:
        reduction = self.scheme.reduction
        x = self.frame.unwhiten(self.scheme.points[: max(2, RESIDUAL_POINTS // reduction.size)])
        local = self.flow.at(self.theta, x)
        fields = self.operator.strong_fields(x, self.t, random_stream("residual", reduction.rank))
        energy = fields.local_energy(local.score, local.laplacian(fields.diffusion))
        excess = (energy - local.along(self._velocity) - self._rate).reshape(-1, len(x))
        # The product of two sketches is free of their noise.
        square = Average(x.new_zeros(len(x)), reduction)(excess[0] * excess[-1])
        return self._agreed(self._finite(square, "residual").clamp_min(0).sqrt())

    def norm(self, change: Tensor) -> float:
        return self._agreed(self.frame.fisher_norm(change.to(self._velocity)))
