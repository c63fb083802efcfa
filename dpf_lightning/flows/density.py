"""What the solvers ask of a flow. They choose by what it can do and what that costs."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..coordinates.boundaries import Boundaries
from ..model.diffusion import Diffusion
from ..particles.motion import Motion
from ..runtime.reduction import Reduction
from .affine import AffineMap

Architecture = dict[str, Any]
# Nominal seconds for each number that a pass through a flow keeps in memory.
_SECONDS_PER_FLOAT = 2.5e-9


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

    def quadrature_gap(self) -> Tensor | None:
        """If p is normalised by quadrature, by how much half of the nodes would miss: (n,)."""
        return None


class Directions(ABC):
    """Orthonormal directions among a flow's weights."""

    @abstractmethod
    def rows(self, local: Local) -> Tensor:
        """J along them, of shape (directions, n)."""

    @abstractmethod
    def expand(self, coordinates: Tensor) -> Tensor:
        """A step along them as a change of all the weights."""

    @abstractmethod
    def project(self, vector: Tensor) -> Tensor:
        """The transpose of `expand`."""


@dataclass(frozen=True)
class Costs:
    """What a flow's derivatives cost at one point.

    Attributes:
        floats: Roughly how many numbers one pass keeps in memory.
        laplacian_passes: Passes for D:∇∇ln p; infinite if the score has jumps or kinks.
        explicit_jacobian: Whether products with J form all of it.
        samples: The samples that a TDVP step should take.
        directions: How many `leading_directions` a step should take, or zero for all weights.
    """

    floats: int
    laplacian_passes: float
    explicit_jacobian: bool
    samples: int
    directions: int = 0

    @property
    def laplacian_seconds(self) -> float:
        """Nominal. Choices use it rather than a clock, so that a run repeats exactly."""
        return _SECONDS_PER_FLOAT * self.floats * self.laplacian_passes


class Sampler(nn.Module, ABC):
    """A density for each flat parameter vector θ: all that a stored run needs.

    `family` is the folder in flows/ that restores it.
    """

    family: ClassVar[str]
    # Whether it is only points that clones left, so that nothing can be derived or evolved from it.
    is_empirical: ClassVar[bool] = False

    @property
    def random_points(self) -> int:
        """How many it holds and hands out as samples, if that is all that it has."""
        return 0

    dim: int

    @abstractmethod
    def draw(self, theta: Tensor, z: Tensor) -> Tensor:
        """Standard normal z (n, dim) as unweighted samples."""

    @abstractmethod
    def log_prob(self, theta: Tensor, x: Tensor) -> Tensor: ...

    def structure(self) -> Architecture:
        """What a checkpoint needs, beside the state dict, to rebuild this flow."""
        return {}


class TrialDensity(Sampler):
    """What particles need of the flow that guides them.

    A flow that is not `normalized` has ln p = ln base - θ_0 + Σ θ_k J_k, which integrates to one
    at θ = 0 and only roughly later. It has only rough samples to `place`, and sets `generated`.
    """

    normalized: ClassVar[bool] = True

    @property
    @abstractmethod
    def costs(self) -> Costs: ...

    @abstractmethod
    def at(self, theta: Tensor, x: Tensor) -> Local: ...

    @abstractmethod
    def place(self, theta: Tensor, z: Tensor, temperature: float = 1.0) -> tuple[Tensor, Tensor]:
        """Standard normal z as weighted samples: the points and their log-weights.

        A `temperature` above one asks for points spread wider than the density, to see its tails.
        """

    def draw(self, theta: Tensor, z: Tensor) -> Tensor:
        return self.place(theta, z)[0]

    def log_prob(self, theta: Tensor, x: Tensor) -> Tensor:
        return self.at(theta, x).log_prob

    def score_and_log_prob(self, theta: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """For Markov chains, which single precision serves."""
        local = self.at(theta, x)
        return local.score, local.log_prob

    def generated(self, direction: Tensor, x: Tensor, drift: Tensor, diffusion: Tensor) -> Tensor:
        """(drift·∇ + D:∇∇) direction·J, of shape (n,), in single precision.

        For a D that is not diagonal it may be an unbiased estimate.
        """
        raise NotImplementedError

    def chain_scale(self, x: Tensor) -> Tensor:
        """For Markov chains on points x: their widths, or a root of their covariance."""
        raise NotImplementedError

    def guided_points(self, z: Tensor) -> Tensor | None:
        """Points from where guided particles go, if the flow is to be fitted there as well.

        In many dimensions that lies far out in the tails of p.
        """
        return None

    @property
    def boundaries(self) -> Boundaries:
        """Where p ends or its score jumps, which puts delta functions into L p."""
        return Boundaries()

    def on_boundaries(self, theta: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """Points (sides, n, dim) on each of `boundaries.sides`, whose weights sum to ∫ p there."""
        raise NotImplementedError

    @property
    def widest_temperature(self) -> float:
        """Where `place` shows the most of the tails, and weights stay fairly even."""
        return 1.0

    @property
    def has_exact_fisher(self) -> bool:
        """Whether p is the standard normal under `frame`, so that F is known in closed form."""
        return False

    @property
    def is_rough(self) -> bool:
        """Whether digits are dear for it, so that it leaves more of them to the particles."""
        return False

    @property
    def is_product(self) -> bool:
        """Whether p is a product of independent modes, so that its size is linear in them."""
        return False


def picked(points: Tensor, z: Tensor) -> Tensor:
    """For a density that is known by its points: those that standard normal z stand for."""
    rows = (torch.special.ndtr(z[:, 0].double()) * len(points)).long()
    return points[rows.clamp_max(len(points) - 1)]


class Weights(nn.Module):
    """A flow's own parameters as one vector, which may grow. By default it does not."""

    def trainable(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    @property
    def size(self) -> int:
        return sum(parameter.numel() for parameter in self.trainable())

    def vector(self) -> Tensor:
        return torch.cat([parameter.detach().flatten() for parameter in self.trainable()])

    def padded(self, theta: Tensor) -> Tensor:
        """Parameters from before some growth, as parameters of the same density now."""
        return pad(theta, (0, self.size - theta.shape[-1]))

    def assign(self, theta: Tensor) -> None:
        parameters = self.trainable()
        pieces = theta.detach().split([parameter.numel() for parameter in parameters])
        for parameter, piece in zip(parameters, pieces, strict=True):
            parameter.data.copy_(piece.view_as(parameter))

    @property
    def least_size(self) -> int:
        """The size before any growth."""
        return self.size

    def larger(self, max_size: int) -> list[tuple[int, Architecture]]:
        """Sizes and structures that keep the density and add zero weights, likeliest first.

        Each structure lists its steps of growth under "moves".
        """
        return []

    def finer(self) -> Architecture | None:
        """The structure with twice the quadrature nodes, if there is one."""
        return None

    def restructure(self, structure: Architecture) -> None:
        """Take on another structure. Shared weights stay, and new ones start at zero."""


class Density(TrialDensity, Weights):
    """What a stepper needs besides. θ may differ from the flow's own parameters.

    A new flow needs only `costs`, `at` and `place`. The rest offers what it may be good at.

    Attributes:
        longest_change: The longest step in the Fisher norm that rough samples can follow.
    """

    longest_change: ClassVar[float] = math.inf

    def follow(self, theta: Tensor, seed: int, guided: Motion | None = None, dt: float = 0) -> None:
        """Called after each step, for a flow whose samples must be brought to its new weights."""

    def quicker(self) -> "Density":
        """A rough flow's twin that works in single precision inside, for `leading_directions`."""
        return self

    def leading_directions(self, local: Local, reduction: Reduction) -> Directions:
        """Those that change the density most, by the samples of `local`. Alike on all ranks."""
        raise NotImplementedError

    def nodes(self, like: Tensor) -> tuple[Tensor, Tensor] | None:
        """The points and weights of a quadrature for dx, if one serves better than samples."""
        return None

    def mean_jacobian(self, theta: Tensor) -> Tensor | None:
        """<J> under p, unless p is normalised and it vanishes."""
        return None

    @property
    def emphasis(self) -> float:
        """The power of p that weighs `nodes`. Below one, it keeps the far tails right."""
        return 1.0

    def frame(self, theta: Tensor) -> AffineMap | None:
        """The affine layer that carries position and size, if there is one."""
        return None

    def shift(self, like: Tensor) -> Tensor:
        """What to add to the diagonal of a sampled F."""
        return torch.full_like(like, 1e-5)

    def gauge(self, theta: Tensor, x: Tensor) -> tuple[Tensor, slice] | None:
        """Functions (m, n) at x, and the parameters that should leave their means to the others."""
        return None

    def tail_change(self, change: Tensor) -> float:
        """A bound on what a change of θ does to ln p where the Fisher norm is blind, if known."""
        return 0.0
