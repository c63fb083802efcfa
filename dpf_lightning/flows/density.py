"""What the solvers ask of a flow."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor, nn

from ..systems.diffusion import Diffusion


class Local(ABC):
    """A flow with fixed parameters θ at n fixed points. J stands for ∇_θ ln p."""

    @property
    @abstractmethod
    def log_prob(self) -> Tensor:
        """ln p, of shape (n,)."""

    @property
    @abstractmethod
    def score(self) -> Tensor:
        """∇_x ln p, of shape (n, dim)."""

    @abstractmethod
    def laplacian(self, diffusion: Diffusion) -> Tensor:
        """D:∇∇ ln p, of shape (n,)."""

    @property
    @abstractmethod
    def jacobian(self) -> Tensor:
        """J, of shape (parameters, n)."""

    @abstractmethod
    def along(self, direction: Tensor) -> Tensor:
        """direction·J, of shape (n,)."""

    def against(self, coefficients: Tensor) -> Tensor:
        """Σ coefficient J over the points, of shape (parameters,)."""
        return self.jacobian @ coefficients


class Density(nn.Module, ABC):
    """A flow as a function of one flat parameter vector θ, which may differ from its own."""

    dim: int
    # The strong force and the guided particles need a log-density with two derivatives.
    smooth: bool = True

    @property
    def is_gaussian(self) -> bool:
        """Whether the flow is an affine layer alone, for which much is known in closed form."""
        return False

    @property
    def widest_heat(self) -> float:
        """The `heat` at which `place` shows the most of the tails, and weights stay fairly even."""
        return 1.0

    @abstractmethod
    def at(self, theta: Tensor, x: Tensor) -> Local: ...

    @abstractmethod
    def place(self, theta: Tensor, z: Tensor, heat: float = 1.0) -> tuple[Tensor, Tensor]:
        """Standard normal z as weighted samples: the points and their log-weights.

        A `heat` above one asks for points spread wider than the density, to see its tails.
        """

    @abstractmethod
    def floats_per_point(self) -> int:
        """Roughly how many numbers the derivatives at one point keep in memory."""

    def draw(self, theta: Tensor, z: Tensor) -> Tensor:
        """Standard normal z as unweighted samples."""
        return self.place(theta, z)[0]

    def structure(self) -> dict[str, Any]:
        """What a checkpoint needs, beside the state dict, to rebuild this flow."""
        return {}

    def restructure(self, structure: dict[str, Any]) -> None:
        """Take on a stored `structure`. Only flows that grow have anything to change."""

    def trainable(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    @property
    def size(self) -> int:
        return sum(parameter.numel() for parameter in self.trainable())

    def vector(self) -> Tensor:
        return torch.cat([parameter.detach().flatten() for parameter in self.trainable()])

    def assign(self, theta: Tensor) -> None:
        parameters = self.trainable()
        pieces = theta.detach().split([parameter.numel() for parameter in parameters])
        for parameter, piece in zip(parameters, pieces, strict=True):
            parameter.data.copy_(piece.view_as(parameter))
