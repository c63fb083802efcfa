"""Equally weighted points of the tilted density. θ is the number of the cloud."""

import math

import torch
from torch import Tensor

from ...coordinates.domain import Domain
from ..density import Costs, Density, Local, picked

# Of each variance: the least that is left in any direction, also for few points in many dimensions.
_SHRINKAGE = 0.02


class Clouds(Density):
    """`points` has shape (clouds, n, dim). Its density is only a Gaussian's, fitted to a cloud."""

    family, is_empirical = "clouds", True
    points: Tensor

    def __init__(self, domain: Domain, points: Tensor) -> None:
        super().__init__()
        self.domain, self.dim = domain, domain.dim
        self.register_buffer("points", points)

    def vector(self) -> Tensor:
        return self.points.new_tensor([len(self.points) - 1])

    @property
    def costs(self) -> Costs:
        return Costs(self.dim, 1, False, self.points.shape[1])

    @property
    def random_points(self) -> int:
        return self.points.shape[1]

    def cloud(self, theta: Tensor) -> Tensor:
        return self.points[min(max(round(float(theta[0])), 0), len(self.points) - 1)].to(theta)

    def place(self, theta: Tensor, z: Tensor, temperature: float = 1.0) -> tuple[Tensor, Tensor]:
        return picked(self.cloud(theta), z), torch.zeros_like(z[:, 0])

    def log_prob(self, theta: Tensor, x: Tensor) -> Tensor:
        domain, cloud = self.domain, self.cloud(theta)
        centre = domain.centre(cloud)
        own, offsets = (domain.to_normal(points.to(cloud), centre) for points in (cloud, x))
        cov = own.T @ own / len(own)
        root = torch.linalg.cholesky(cov + (_SHRINKAGE * cov.diagonal() + 1e-30).diag())
        y = torch.linalg.solve_triangular(root, offsets.T, upper=False)
        log_scale = root.diagonal().log().sum() + self.dim * math.log(2 * math.pi) / 2
        return -y.square().sum(0) / 2 - log_scale - domain.log_stretch(offsets)

    def at(self, theta: Tensor, x: Tensor) -> Local:
        raise NotImplementedError("clones have no smooth density")
