"""Any normflows model as a `Density`."""

import copy
import math
from functools import cached_property
from itertools import repeat

import normflows
import torch
from torch import Tensor, nn
from torch.func import vmap

from ...coordinates.domain import Domain
from ...errors import InputError
from ...model.derivatives import saved_floats
from ...runtime.reduction import Reduction
from ...runtime.sampling import normal_points
from ..density import Architecture, Costs, Density, Local
from .directions import LeadingDirections
from .frame import Frame
from .layers import require_usable, splines_without_masks
from .local import LocalExternal
from .network import Model, Network

# A wrapped density sums over the periodic images within this distance of the origin.
IMAGE_REACH = 6.0
# A step moves along this many directions, or enough to shift and scale each coordinate twice over.
_DIRECTIONS, _DIRECTIONS_PER_COORDINATE = 256, 5
_SAMPLES_PER_DIRECTION = 4
# A smaller one lets weights that J hardly sees move far, and only short steps then hold.
_SHIFT = 1e-4


class ExternalFlow(Density):
    """A model with a `DiagGaussian` base. Its density is wrapped around periodic coordinates."""

    family = "neural"
    # Directions are chosen on the samples at a step's start, and serve only while those do.
    longest_change = 0.5

    def __init__(
        self, model: normflows.NormalizingFlow, domain: Domain, reach: float = IMAGE_REACH
    ) -> None:
        super().__init__()
        require_usable(model)
        base = getattr(model, "q0", None)
        if not isinstance(base, normflows.distributions.DiagGaussian) or base.d != domain.dim:
            raise InputError(
                "flow: expected a normflows.NormalizingFlow whose base is "
                f"DiagGaussian({domain.dim}), got {type(model if base is None else base).__name__}"
            )
        if len(domain.bounded) > 1:
            raise InputError("flow: a normflows model can wrap at most one periodic coordinate")
        self.dim, self.domain, self._reach = domain.dim, domain, reach
        self.inner = Model(model).eval()
        if not self.trainable():
            raise InputError("flow: the normflows model has no trainable parameter")
        self.restructure({})

    def structure(self) -> Architecture:
        return self.units.structure()

    def restructure(self, structure: Architecture) -> None:
        self.units = Frame.restored(structure, self.trainable()[0].detach(), self.dim)
        vars(self).pop("network", None)

    @cached_property
    def network(self) -> Network:
        network, theta = Network(self.inner, self.units, self.domain, self._reach), self.vector()
        if network.layers:
            # Away from the start, where layers of zeros would hide those behind them.
            theta = theta + 0.01 * normal_points(len(theta), 1, 0, quasi=False)[:, 0].to(theta)
            z = normal_points(7, self.dim, 0).to(theta)
            network.layers = LocalExternal(network, theta, self.units(z)).faithful_layers(z[:, 0])
        return network

    def quicker(self) -> "ExternalFlow":
        twin = copy.deepcopy(self)
        twin.inner.float()
        return twin

    def log_prob(self, theta: Tensor, x: Tensor) -> Tensor:
        return self.network.log_prob(self.network.pieces(theta), x)

    def at(self, theta: Tensor, x: Tensor) -> LocalExternal:
        return LocalExternal(self.network, theta, x)

    def place(self, theta: Tensor, z: Tensor, temperature: float = 1.0) -> tuple[Tensor, Tensor]:
        log_weights = (1 - temperature) / 2 * (z.square().sum(-1) - self.dim)
        with torch.no_grad():
            return self.network.draw(self.network.pieces(theta), temperature**0.5 * z), log_weights

    def place_at_each(self, thetas: Tensor, z: Tensor, temperature: float) -> tuple[Tensor, Tensor]:
        """`place` for weights (m, size) and points (n, m, dim)."""
        try:
            with splines_without_masks():
                return vmap(self.place, (0, 1, None), 1)(thetas, z, temperature)
        except RuntimeError:
            parts = map(self.place, thetas, z.unbind(1), repeat(temperature))
            x, log_weights = (torch.stack(part, 1) for part in zip(*parts, strict=True))
            return x, log_weights

    def log_prob_at_each(self, thetas: Tensor, x: Tensor) -> Tensor:
        try:
            with splines_without_masks():
                return vmap(self.log_prob, (0, 1), 1)(thetas, x).contiguous()
        except RuntimeError:
            return torch.stack(list(map(self.log_prob, thetas, x.unbind(1))), 1)

    @cached_property
    def is_rough(self) -> bool:
        return self.size > _DIRECTIONS or self._has_kinks

    @property
    def _has_kinks(self) -> bool:
        return any(map(_is_piecewise, self.inner.modules()))

    @property
    def widest_temperature(self) -> float:
        return 1 + 2 / self.dim if self.is_rough else 1.0

    def shift(self, like: Tensor) -> Tensor:
        return torch.full_like(like, _SHIFT) if self.is_rough else super().shift(like)

    def leading_directions(self, local: Local, reduction: Reduction) -> LeadingDirections:
        assert isinstance(local, LocalExternal)
        return LeadingDirections(local, self.costs.directions, reduction)

    @cached_property
    def costs(self) -> Costs:
        theta, network = self.vector().requires_grad_(), self.network
        saved = saved_floats(
            lambda: self.log_prob(theta, normal_points(13, self.dim, 0).to(theta)), 13
        )
        passes = math.inf if self._has_kinks else self.dim
        directions = max(_DIRECTIONS, _DIRECTIONS_PER_COORDINATE * self.dim)
        untapped = sum(network.shapes[place].numel() for place in network.untapped)
        if not (self.is_rough and network.layers) or untapped > 4 * directions:
            return Costs(3 * saved + 20 * self.dim, passes, False, 2048)
        samples = 2 ** math.ceil(math.log2(_SAMPLES_PER_DIRECTION * (directions + untapped)))
        return Costs(3 * saved + 20 * self.dim, passes, False, samples, directions)


def _is_piecewise(module: nn.Module) -> bool:
    """Whether a module puts kinks or jumps into the score."""
    kinked = (nn.ReLU, nn.LeakyReLU, nn.PReLU, nn.ReLU6, nn.Hardtanh, nn.ELU, nn.SELU)
    name = type(module).__name__
    uses_relu = getattr(module, "activation", None) is nn.functional.relu
    return isinstance(module, kinked) or uses_relu or "Spline" in name or "Piecewise" in name
