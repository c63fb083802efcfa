"""Starts whose coordinates are independent: Gaussians cut at walls, uniform ones, and points."""

import math
from collections.abc import Callable

import torch
from scipy.stats import truncnorm
from torch import Tensor

from ...coordinates.domain import Domain
from ...errors import PluginError
from ...runtime.sampling import normal_points

# A Gaussian with this share of the natural variance stands in for a point. It moves ln Z by about
# as much, relative to its size.
POINT_SHARE = 1e-6


def endless(domain: Domain) -> list[int]:
    """The coordinates that cannot be uniform."""
    return [axis for axis in domain.unbounded if domain.walls.axes.count(axis) < 2]


def point_variances(
    mean: Tensor,
    is_point: Tensor,
    coordinates: list[int],
    domain: Domain,
    natural_variance: Callable[[Tensor], Tensor],
) -> Tensor:
    """For each of `coordinates`, the variance of its stand-in, or zero if it is no point."""
    low, high = domain.walls.limits(mean.new_zeros(domain.dim))
    point = ((low + high) / 2).nan_to_num(0.0, 0.0, 0.0)
    point[coordinates] = mean
    variance = natural_variance(domain.wrap(point))
    points = [axis for axis, exact in zip(coordinates, is_point, strict=True) if exact]
    for wall in (wall for wall in domain.walls if wall.axis in points):
        height = float(point[wall.axis] - wall.position) * wall.inward
        if height < 0 or (height == 0 and wall.role == "absorbing"):
            raise PluginError(
                f"initial: the point lies outside the walls of coordinate {wall.axis}"
            )
        if wall.role == "absorbing":
            variance[wall.axis] = min(float(variance[wall.axis]), 1e3 * height**2)
        # On a wall half of the stand-in is cut away, and its width matters to first order.
        variance[wall.axis] /= 100 if height == 0 else 1
    return POINT_SHARE * variance[coordinates] * is_point


class Product:
    """Gaussian on `coordinates`, wrapped or cut where they end, and uniform on the others."""

    def __init__(
        self, mean: Tensor, variance: Tensor, coordinates: list[int], domain: Domain
    ) -> None:
        self.domain, self.mean = domain, mean.new_zeros(domain.dim)
        self.variance = torch.full_like(self.mean, math.inf)
        self.mean[coordinates], self.variance[coordinates] = mean, variance
        self.low, self.high = domain.walls.limits(self.mean)
        self.periods = mean.new_tensor([period or 0.0 for period in domain.periods])
        self.is_flat, self.length = (
            self.variance.isinf(),
            (self.high - self.low).where(self.periods == 0, self.periods),
        )
        self.width = self.variance.sqrt().masked_fill(self.is_flat, 1.0)
        self._ends = [((end - self.mean) / self.width).numpy() for end in (self.low, self.high)]
        nearest = self.mean.clamp(self.low, self.high)
        if ((nearest - self.mean).abs() > 30 * self.width)[~self.is_flat].any():
            raise PluginError("initial: it lies outside the walls")
        offset = ((nearest - self.mean) / self.width).numpy()
        self._log_peak = (
            torch.from_numpy(truncnorm.logpdf(offset, *self._ends) + offset**2 / 2)
            - self.width.log()
        )

    @property
    def factors(self) -> tuple[Tensor, Tensor]:
        return self.mean, self.variance

    def draw(self, count: int, seed: int) -> Tensor:
        levels = torch.special.ndtr(normal_points(count, self.domain.dim, seed, quasi=False))
        normal = self.mean + self.width * torch.from_numpy(truncnorm.ppf(levels, *self._ends))
        flat = self.low.nan_to_num(neginf=0.0) + self.length * levels
        return self.domain.wrap(flat.where(self.is_flat, normal))

    def log_prob(self, x: Tensor) -> Tensor:
        mean, width, periods = (part.to(x) for part in (self.mean, self.width, self.periods))
        offset = x - mean - ((x - mean) / periods).nan_to_num(0.0, 0.0, 0.0).round() * periods
        reach = math.ceil(7 * float((width / periods).nan_to_num(0.0, 0.0)[~self.is_flat].sum()))
        shifts = torch.arange(-reach, reach + 1, device=x.device)[:, None, None] * periods
        exponents = -0.5 * ((offset + shifts) / width) ** 2
        normal = exponents.logsumexp(0).where(periods > 0, exponents[0]) + self._log_peak.to(x)
        values = normal.where(~self.is_flat.to(x.device), -self.length.log().to(x)).sum(-1)
        return values.masked_fill(~self.domain.walls.contain(x), -math.inf)
