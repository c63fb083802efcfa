"""Derivatives by a network's weights, from what enters and leaves its linear layers.

For y = W a + b, the gradient of ln p by W is g aᵀ at each point, where g is its gradient by y. One
backward pass gives every point's g, so products with J never need J itself.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import torch
from normflows.nets.made import MaskedLinear
from torch import Tensor, nn
from torch.autograd.graph import GradientEdge, get_gradient_edge

_CACHED_ROWS = 8192


def cached_parts(rows: Tensor) -> tuple[Tensor, ...]:
    """Chunks that keep a network's activations in the processor's cache."""
    return rows.split(_CACHED_ROWS) if rows.device.type == "cpu" else (rows,)


class Tap(NamedTuple):
    """a (rows, inputs) and g (rows, outputs) of a layer. Row r belongs to point r mod n."""

    inputs: Tensor
    gradients: Tensor


@dataclass(frozen=True)
class LinearLayer:
    """`weight` and `bias` are the places of its parameters among the trainable ones."""

    module: nn.Linear
    weight: int
    bias: int | None

    @property
    def parameters(self) -> list[int]:
        return [self.weight] if self.bias is None else [self.weight, self.bias]

    @property
    def mask(self) -> Tensor | None:
        return self.module.get_buffer("mask") if isinstance(self.module, MaskedLinear) else None

    def along(self, tap: Tap, direction: list[Tensor]) -> Tensor:
        """Its part of direction·J for each row."""
        weight = direction[self.weight] if self.mask is None else direction[self.weight] * self.mask
        bias = None if self.bias is None else direction[self.bias]
        return (nn.functional.linear(tap.inputs, weight, bias) * tap.gradients).sum(-1)

    def against(self, tap: Tap, coefficients: Tensor) -> dict[int, Tensor]:
        """Its parts of Σ coefficient J over the points."""
        coefficients = coefficients.repeat(len(tap.inputs) // len(coefficients))
        weight = bias = tap.inputs.new_zeros(())
        for a, g, c in zip(*map(cached_parts, (*tap, coefficients)), strict=True):
            weighted = g * c[:, None]
            weight, bias = weight + weighted.T @ a, bias + weighted.sum(0)
        parts = weight if self.mask is None else weight * self.mask, bias
        return dict(zip(self.parameters, parts, strict=False))


def linear_layers(model: nn.Module, trainable: list[nn.Parameter]) -> list[LinearLayer]:
    """Those that look like it. Only a comparison with autograd shows that they are."""
    places = {id(parameter): place for place, parameter in enumerate(trainable)}
    return [
        LinearLayer(module, places[id(module.weight)], places.get(id(module.bias)))
        for module in model.modules()
        if isinstance(module, nn.Linear) and id(module.weight) in places
    ]


class Recording:
    """The calls of some layers during one pass over `points` points."""

    def __init__(self, layers: list[LinearLayer], points: int) -> None:
        self.layers, self._points = layers, points
        self._calls: list[tuple[nn.Module, Tensor]] = []
        # Unlike an output itself, its edge in the graph outlasts a change in place.
        self.edges: list[GradientEdge] = []

    @contextmanager
    def listening(self) -> Iterator[None]:
        with ExitStack() as stack:
            for layer in self.layers:
                stack.enter_context(layer.module.register_forward_hook(self._note))
            yield

    def _note(self, module: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> Tensor:
        if torch.is_grad_enabled() and output.ndim == 2 and not len(output) % self._points:
            # The first pass of an autoregressive layer does not depend on x.
            output = output if output.requires_grad else output.requires_grad_().clone()
            self._calls.append((module, inputs[0].detach()))
            self.edges.append(get_gradient_edge(output))
        return output

    def taps(self, gradients: tuple[Tensor | None, ...]) -> list[Tap | None]:
        """For each layer, given the gradient at each edge. Repeated calls give more rows."""
        found: dict[nn.Module, list[Tap]] = {layer.module: [] for layer in self.layers}
        for (module, inputs), gradient in zip(self._calls, gradients, strict=True):
            if gradient is not None:
                found[module].append(Tap(inputs, gradient.detach()))
        return [_joined(calls) for calls in found.values()]


def _joined(calls: list[Tap]) -> Tap | None:
    if len(calls) <= 1:
        return calls[0] if calls else None
    return Tap(*(torch.cat(part) for part in zip(*calls, strict=True)))
