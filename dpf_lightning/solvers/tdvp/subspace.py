"""The projection onto a large network, within the directions in which its density changes most.

There the solve is dense and linearly implicit, as for a small flow. The directions are chosen anew
at each step, so that in time every weight may move.
"""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ...flows.density import Costs, Density, Local
from ...flows.differences import STEP, differenced_laplacian, lengths_of, quietest_mixture
from ...model.diffusion import Diffusion
from ...model.tilt import TiltedOperator
from ...runtime.reduction import Reduction
from .projection import Scheme
from .sampled import SampledProjection


class Subspace(Density):
    """A flow near `origin`, whose θ holds coordinates along its leading directions.

    They are chosen on the standard normal points z, which all ranks share.
    """

    def __init__(
        self,
        flow: Density,
        origin: Tensor,
        z: Tensor,
        operator: TiltedOperator,
        reduction: Reduction,
    ) -> None:
        super().__init__()
        self.whole, self.origin, self.dim = flow, origin, flow.dim
        local = flow.at(origin, x := flow.draw(origin, z))
        self.directions = flow.leading_directions(local, reduction)
        self.lengths = reduction.from_first(lengths_of(operator.dynamics.domain, x, local.score))
        self._last: tuple[Tensor, Tensor] | None = None

    def weights(self, coordinates: Tensor) -> Tensor:
        if self._last is None or self._last[0] is not coordinates:
            self._last = coordinates, self.origin + self.directions.expand(coordinates)
        return self._last[1]

    @property
    def costs(self) -> Costs:
        return self.whole.costs

    def at(self, theta: Tensor, x: Tensor) -> Local:
        return _LocalInSubspace(self, self.weights(theta), x)

    def place(self, theta: Tensor, z: Tensor, temperature: float = 1.0) -> tuple[Tensor, Tensor]:
        return self.whole.place(self.weights(theta), z, temperature)


class _LocalInSubspace(Local):
    def __init__(self, space: Subspace, weights: Tensor, x: Tensor) -> None:
        self._directions, self._whole = space.directions, space.whole.at(weights, x)

    @property
    def log_prob(self) -> Tensor:
        return self._whole.log_prob

    @property
    def score(self) -> Tensor:
        return self._whole.score

    def laplacian(self, diffusion: Diffusion) -> Tensor:
        return self._whole.laplacian(diffusion)

    @cached_property
    def jacobian(self) -> Tensor:
        return self._directions.rows(self._whole)

    def along(self, direction: Tensor) -> Tensor:
        return direction @ self.jacobian


class SubspaceProjection(SampledProjection):
    """What it takes and gives are vectors of all the weights."""

    flow: Subspace

    def __init__(
        self,
        space: Subspace,
        theta: Tensor,
        t: float,
        operator: TiltedOperator,
        scheme: Scheme,
        stiffness: Tensor | None,
    ) -> None:
        coordinates = space.directions.project(theta - space.origin)
        scheme = replace(scheme, shift=scheme.shift[:1].expand(len(coordinates)))
        super().__init__(space, coordinates, t, operator, scheme, None, stiffness)

    @property
    def _slope_step(self) -> float:
        """As long as the differences, so that K too feels a spline's knots."""
        return STEP / 2

    def _laplacian(self, local: Local, diffusion: Diffusion, part: slice) -> Tensor:
        if self.scheme.force != "differences":
            return local.laplacian(diffusion)
        # The pass for the score gives ln p too.
        space, signs, _ = self.flow, self.scheme.signs, local.score
        weights = space.weights(self.theta)
        return differenced_laplacian(
            lambda x: space.whole.log_prob(weights, x),
            self.x[part],
            local.log_prob,
            diffusion,
            space.lengths,
            None if signs is None else signs[part],
        )

    def velocity(self, damping: float = 0.0, anchor: Tensor | None = None) -> Tensor:
        directions = self.flow.directions
        anchor = None if anchor is None else directions.project(anchor)
        return directions.expand(super().velocity(damping, anchor))

    def norm(self, change: Tensor) -> float:
        return super().norm(self.flow.directions.project(change))

    def distance(self, change: Tensor, error: Tensor) -> float:
        """Between the densities themselves: weights that J hardly sees may still bend ln p."""
        space = self.flow
        end = space.weights(self.theta) + change
        first, second = (
            space.whole.log_prob(weights.to(self.x), self.x) for weights in (end, end - error)
        )
        return float(self.average.variance(first - second).sqrt())

    @cached_property
    def rate(self) -> float:
        if self.scheme.force == "weak":
            return super().rate
        weak = []
        for part, local in self.tangent.locals():
            fields = self.operator.fields(self.x[part], self.t)
            weak.append(fields.growth(fields.velocity(local.score)))
        rate = quietest_mixture(self.average, torch.cat(weak), self._growth - self._followed)
        return float(self._finite(rate.double(), "growth rate"))
