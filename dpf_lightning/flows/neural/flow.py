"""Any normflows model as a `Density`, differentiated by autograd."""

import math
from contextlib import suppress
from functools import cached_property

import normflows
import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap

from ...coordinates.domain import Domain
from ...errors import InputError
from ...model.derivatives import divergence, gradient, pullback, saved_floats
from ...model.diffusion import Diffusion
from ...runtime.sampling import normal_points
from ..density import Costs, Density, Local
from .layers import require_usable, simple_layers, splines_without_masks

# A wrapped density sums over the periodic images within this distance of the origin.
IMAGE_REACH = 6.0


class _Model(nn.Module):
    """A normflows model's two directions, without the in-place sums that break `vmap`."""

    def __init__(self, model: normflows.NormalizingFlow) -> None:
        super().__init__()
        self.model = model

    def forward(self, points: Tensor, generate: bool) -> Tensor:
        if generate:
            base = self.model.q0
            points = base.loc + base.log_scale.exp() * points
            for layer in simple_layers(self.model.flows):
                points, _ = layer(points)
            return points
        log_prob = points.new_zeros(len(points))
        for layer in reversed([*simple_layers(self.model.flows)]):
            points, log_det = layer.inverse(points)
            log_prob = log_prob + log_det
        return log_prob + self.model.q0.log_prob(points)


class ExternalFlow(Density):
    """A model with a `DiagGaussian` base. Its density is wrapped around periodic coordinates."""

    family = "neural"

    def __init__(self, model: normflows.NormalizingFlow, domain: Domain) -> None:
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
        self.dim, self.domain = domain.dim, domain
        self.inner = _Model(model).eval()
        if not self.trainable():
            raise InputError("flow: the normflows model has no trainable parameter")

    def _call(self, theta: Tensor, points: Tensor, generate: bool) -> Tensor:
        named = {name: p for name, p in self.inner.named_parameters() if p.requires_grad}
        pieces = theta.split([parameter.numel() for parameter in named.values()])
        values = {
            name: piece.view_as(named[name]) for name, piece in zip(named, pieces, strict=True)
        }
        return functional_call(self.inner, values, (points, generate))

    def log_prob(self, theta: Tensor, x: Tensor) -> Tensor:
        if not self.domain.bounded:
            return self._call(theta, x, generate=False)
        (axis,) = self.domain.bounded
        period = self.domain.periods[axis] or math.inf
        reach = math.ceil(IMAGE_REACH / period)
        shifts = x.new_zeros(2 * reach, 1, self.dim)
        shifts[:, 0, axis] = period * torch.arange(-reach, reach, device=x.device).to(x)
        images = (self.domain.wrap(x) + shifts).flatten(0, 1)
        return self._call(theta, images, generate=False).view(2 * reach, -1).logsumexp(0)

    def at(self, theta: Tensor, x: Tensor) -> "LocalExternal":
        return LocalExternal(self, theta, x)

    def place(self, theta: Tensor, z: Tensor, temperature: float = 1.0) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            return self._call(theta, z, generate=True), z.new_zeros(len(z))

    @cached_property
    def costs(self) -> Costs:
        theta = self.vector().requires_grad_()
        saved = saved_floats(
            lambda: self.log_prob(theta, normal_points(13, self.dim, 0).to(theta)), 13
        )
        passes = math.inf if any(map(_is_piecewise, self.inner.modules())) else self.dim
        return Costs(3 * saved + 20 * self.dim, passes, False, 2048)


def _is_piecewise(module: nn.Module) -> bool:
    """Whether a module puts kinks or jumps into the score."""
    kinked = (nn.ReLU, nn.LeakyReLU, nn.PReLU, nn.ReLU6, nn.Hardtanh, nn.ELU, nn.SELU)
    name = type(module).__name__
    uses_relu = getattr(module, "activation", None) is nn.functional.relu
    return isinstance(module, kinked) or uses_relu or "Spline" in name or "Piecewise" in name


class LocalExternal(Local):
    def __init__(self, flow: ExternalFlow, theta: Tensor, x: Tensor) -> None:
        self.flow, self.theta, self.x = flow, theta, x

    @cached_property
    def _in_x(self) -> tuple[Tensor, Tensor, Tensor]:
        with torch.enable_grad():
            x = self.x.detach().requires_grad_()
            log_prob = self.flow.log_prob(self.theta, x)
            return x, log_prob, gradient(log_prob, x, graph=True)

    @cached_property
    def _in_theta(self) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            theta = self.theta.detach().requires_grad_()
            return theta, self.flow.log_prob(theta, self.x)

    @cached_property
    def _transposed_graph(self) -> tuple[Tensor, Tensor]:
        theta, log_prob = self._in_theta
        with torch.enable_grad():
            coefficients = torch.zeros_like(log_prob, requires_grad=True)
            return coefficients, pullback(log_prob, theta, coefficients, graph=True)

    @cached_property
    def log_prob(self) -> Tensor:
        return self.flow.log_prob(self.theta, self.x)

    @cached_property
    def score(self) -> Tensor:
        return self._in_x[2] if self.theta.requires_grad else self._in_x[2].detach()

    def laplacian(self, diffusion: Diffusion) -> Tensor:
        x, _, score = self._in_x
        return divergence(score, x, weigh=diffusion.times)

    @cached_property
    def jacobian(self) -> Tensor:
        def single(theta: Tensor, point: Tensor) -> Tensor:
            return self.flow.log_prob(theta, point[None])[0]

        with suppress(RuntimeError), splines_without_masks():
            return vmap(grad(single), (None, 0))(self.theta.detach(), self.x).T
        # Layers that vmap cannot follow cost one product for each parameter or each point.
        by_parameter = len(self.theta) < len(self.x)
        count = min(len(self.theta), len(self.x))
        units = torch.eye(count, dtype=self.x.dtype, device=self.x.device)
        if by_parameter:
            return torch.stack([self.along(unit) for unit in units])
        return torch.stack([self.against(unit) for unit in units], 1)

    def along(self, direction: Tensor) -> Tensor:
        coefficients, product = self._transposed_graph
        return pullback(product, coefficients, direction)

    def against(self, coefficients: Tensor) -> Tensor:
        theta, log_prob = self._in_theta
        return pullback(log_prob, theta, coefficients)
