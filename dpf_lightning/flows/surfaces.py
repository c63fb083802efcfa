"""The delta functions in L p, on the boundaries at which a flow ends or its score jumps.

There -∇·(p w) holds -p [w·n] δ, with w = 0 beyond a wall. The true density makes it vanish.
"""

from functools import lru_cache

import torch
from torch import Tensor

from ..model.tilt import TiltedOperator
from ..runtime.sampling import normal_points
from .density import TrialDensity

# A delta function counts in the residual as if it were spread over this share of a width.
_THICKNESS = 0.25
_POINTS, _FEWEST = 2048, 32


@lru_cache(8)
def _base_points(dim: int, sides: int) -> Tensor:
    count = max(_FEWEST, min(256, 2 ** (_POINTS // sides).bit_length() // 2))
    return normal_points(count, dim, 0)


class SurfaceTerms:
    """Every rank computes all of them, from the same points.

    They are weighed by p, or by p to the `emphasis`, given the `total` of that.
    """

    def __init__(
        self,
        flow: TrialDensity,
        theta: Tensor,
        operator: TiltedOperator,
        t: float,
        total: float | None = None,
        emphasis: float = 1.0,
    ) -> None:
        self.boundaries = flow.boundaries
        boundary, axis, position, sign = (
            column.to(theta.device) for column in self.boundaries.sides
        )
        self._boundary, self._axis = boundary, axis
        self._masses = self.weights = self.sources = theta.new_zeros(0, 1)
        self.force = torch.zeros_like(theta)
        if not len(boundary):
            return
        if flow.dim == 1:
            x = position.to(theta)[:, None, None]
            local = flow.at(theta, x[:, 0])
            self._masses = local.log_prob.exp()[:, None]
        else:
            x, self._masses = flow.on_boundaries(
                theta, _base_points(flow.dim, len(boundary)).to(theta)
            )
            local = flow.at(theta, x.flatten(0, 1))
        self.weights = self._masses if total is None else self._masses**emphasis / total
        velocity = (
            operator.fields(x.flatten(0, 1), t, weighs=False).velocity(local.score).view_as(x)
        )
        self.sources = (
            -sign[:, None]
            * velocity[torch.arange(len(boundary), device=boundary.device), :, axis].detach()
        )
        self.force = local.against((self.weights * self.sources).flatten())

    @property
    def rate(self) -> float:
        return float((self.weights * self.sources).sum())

    def net_sources(self, *roles: str) -> float:
        """The summed sizes of the boundaries' parts of the rate. `roles` may pick some."""
        parts = (self.weights * self.sources).sum(1)
        sizes = (
            parts.new_zeros(len(self.boundaries)).index_add(0, self._boundary, parts).abs().cpu()
        )
        return float((sizes[self.boundaries.mask(*roles)] if roles else sizes).sum())

    def mean_square(self, widths: Tensor) -> float:
        """Their part of the squared residual, for a density of these widths."""
        jumps = self.sources.new_zeros(len(self.boundaries), self.sources.shape[1]).index_add(
            0, self._boundary, self.sources
        )
        shares = self.weights / self._boundary.bincount()[self._boundary, None]
        return float(
            (shares * jumps[self._boundary] ** 2 / (_THICKNESS * widths[self._axis, None])).sum()
        )

    def spill(self, widths: Tensor) -> float:
        """About the mass that lies beyond the open ends."""
        is_open = self.boundaries.mask("open").to(widths.device)[self._boundary]
        return float((self._masses.sum(1) * widths[self._axis])[is_open].sum())
