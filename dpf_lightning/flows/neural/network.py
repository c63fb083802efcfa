"""A normflows model as a function of a flat vector of weights, perhaps wrapped around a circle."""

import math

import normflows
import torch
from torch import Tensor, nn
from torch.func import functional_call

from ...coordinates.domain import Domain
from .frame import Frame
from .layers import simple_layers
from .taps import LinearLayer, cached_parts, linear_layers


class Model(nn.Module):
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
        parts = [points] if torch.is_grad_enabled() else cached_parts(points)
        return torch.cat([self._log_prob(part) for part in parts])

    def _log_prob(self, points: Tensor) -> Tensor:
        log_prob = points.new_zeros(len(points))
        for layer in reversed([*simple_layers(self.model.flows)]):
            points, log_det = layer.inverse(points)
            log_prob = log_prob + log_det
        return log_prob + self.model.q0.log_prob(points)


class Network:
    """Weights come as `pieces`, one for each trainable parameter.

    A wrapped density sums over the periodic images within `reach` of the frame's centre, in its
    units. `layers` are the linear ones whose taps give their derivatives.
    """

    def __init__(self, model: Model, frame: Frame, domain: Domain, reach: float) -> None:
        self.model, self.frame, self.domain, self.images = model, frame, domain, 1
        named = {name: p for name, p in model.named_parameters() if p.requires_grad}
        self._names, self.shapes = list(named), [p.shape for p in named.values()]
        self._ties = len([*model.parameters()]) < len([*model.named_parameters("", True, False)])
        self.layers: list[LinearLayer] = linear_layers(model, list(named.values()))
        for axis in domain.bounded:
            span = 2 * reach * float(frame.root[axis]) / (domain.periods[axis] or math.inf)
            self.images = math.ceil(span - 1e-6)

    @property
    def untapped(self) -> list[int]:
        tapped = {place for layer in self.layers for place in layer.parameters}
        return [place for place in range(len(self.shapes)) if place not in tapped]

    def pieces(self, theta: Tensor) -> list[Tensor]:
        parts = theta.split([shape.numel() for shape in self.shapes])
        return [part.view(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def _call(self, pieces: list[Tensor], points: Tensor, generate: bool) -> Tensor:
        dtype = self.model.model.q0.loc.dtype
        values = {name: piece.to(dtype) for name, piece in zip(self._names, pieces, strict=True)}
        arguments = points.to(dtype), generate
        return functional_call(self.model, values, arguments, tie_weights=self._ties).to(
            points.dtype
        )

    def draw(self, pieces: list[Tensor], z: Tensor) -> Tensor:
        return self.frame(self._call(pieces, z, generate=True))

    def log_prob(self, pieces: list[Tensor], x: Tensor) -> Tensor:
        y, log_det = self.frame.inverse(self._images_of(x) if self.domain.bounded else x)
        log_prob = self._call(pieces, y, generate=False) + log_det
        return log_prob.view(self.images, -1).logsumexp(0) if self.domain.bounded else log_prob

    def _images_of(self, x: Tensor) -> Tensor:
        (axis,) = self.domain.bounded
        period = self.domain.periods[axis] or math.inf
        first = self.frame.centre[axis] - self.images * period / 2
        turns = torch.arange(self.images, device=x.device)[:, None]
        shifts = period * (turns - ((x[:, axis].detach() - first) / period).floor())
        is_periodic = torch.arange(x.shape[1], device=x.device) == axis
        return (x + shifts[..., None] * is_periodic).flatten(0, 1)
