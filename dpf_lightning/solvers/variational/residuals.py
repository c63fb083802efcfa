"""The residual r = L p / p - ∂_t ln p of a time-dependent flow at one time, and its derivatives."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.func import grad, vmap

from ...flows.density import Density
from ...model.diffusion import Diffusion
from ...model.tilt import Fields, TiltedOperator
from ...runtime.reduction import Average, Reduction
from ..tdvp.metric import gram
from ..tdvp.projection import gauge_rows
from ..tdvp.tangent import chunks

_CHUNK_FLOATS = 2**23


@dataclass(frozen=True)
class Linearisation:
    """With A = (∂r/∂θ̇, ∂r/∂θ): Cov(A, A), and half the gradient of Var r.

    `gauge` is as in the TDVP metric."""

    curvature: Tensor
    slope: Tensor
    gauge: Tensor


class Residuals:
    """The residual at one time, on samples of the flow."""

    def __init__(
        self,
        flow: Density,
        operator: TiltedOperator,
        instant: tuple[float, Tensor, Tensor],
        z: Tensor,
        reduction: Reduction,
    ) -> None:
        """`instant` holds t, θ and θ̇."""
        self.flow, (t, self.theta, self.velocity) = flow, instant
        self.x, log_weights = flow.place(self.theta, z, flow.widest_temperature)
        self.average = Average(log_weights, reduction)
        self.fields = operator.strong_fields(self.x, t)
        self.values = self._residual(self.theta, self.x, self.fields)
        # The mean of ∂_t ln p is the rate at which ∫p grows, and so zero for a normalised flow.
        self.inflation = 0.0
        if not flow.normalized:
            self.inflation = float(self.average(flow.at(self.theta, self.x).along(self.velocity)))
        self.rate = float(self.average(self.values)) + self.inflation
        self.variance = float(self.average.variance(self.values))

    def _residual(self, theta: Tensor, x: Tensor, fields: Fields) -> Tensor:
        local = self.flow.at(theta, x)
        energy = fields.local_energy(local.score, local.laplacian(fields.diffusion))
        return energy - local.along(self.velocity)

    def quadrature_gap(self) -> float:
        gap = self.flow.at(self.theta, self.x).quadrature_gap()
        return 0.0 if gap is None else float(self.average(gap))

    def linearise(self) -> Linearisation:
        jacobian = self.flow.at(self.theta, self.x).jacobian
        rows = torch.cat([-jacobian, self._parameter_gradients().T])
        reduction, roots = self.average.reduction, self.average.weights.sqrt()
        rows = (rows - self.average(rows.T)[:, None]) * roots
        centred, size = self.values - self.average(self.values), len(jacobian)
        slope = rows @ (roots * centred)
        # θ also moves the density over which the variance is taken. A Gaussian flow is used where
        # it can be exact; this term then vanishes at the optimum, and on the way only adds noise.
        if not self.flow.has_exact_fisher:
            slope[size:] -= rows[:size] @ (roots * centred**2) / 2
        slope = reduction.sum(slope).double()
        gauge = gauge_rows(self.flow, self.theta, self.x, [(slice(None), jacobian)], self.average)
        return Linearisation(reduction.sum(gram(rows)), slope, gauge.double())

    def _parameter_gradients(self) -> Tensor:
        """∂r/∂θ for each point, with the points held fixed."""
        fields, flow = self.fields, self.flow
        if not flow.normalized:
            # ln p is linear in θ, so ∂r/∂θ is the guided particles' generator applied to J.
            drift = fields.guided_drift(flow.at(self.theta, self.x).score)
            units, diffusion = torch.ones_like(self.theta).diag(), fields.diffusion.diagonal
            return torch.stack([flow.generated(one, self.x, drift, diffusion) for one in units], 1)
        varying = {name: value for name, value in vars(fields).items() if isinstance(value, Tensor)}
        if fields.diffusion.varies:
            varying["diffusion"] = fields.diffusion.values

        def single(theta: Tensor, x: Tensor, own: dict[str, Tensor]) -> Tensor:
            entries = {**vars(fields), **{name: value[None] for name, value in own.items()}}
            if "diffusion" in own:
                entries["diffusion"] = Diffusion(entries["diffusion"])
            return self._residual(theta, x[None], Fields(**entries))[0]

        size = max(16, _CHUNK_FLOATS // (self.flow.costs.floats + 4 * self.flow.size))
        gradients = vmap(grad(single), (None, 0, 0))
        parts = [
            (self.x[part], {name: value[part] for name, value in varying.items()})
            for part in chunks(len(self.x), size)
        ]
        return torch.cat([gradients(self.theta, *part) for part in parts])
