"""What a user's normflows layers must be able to do, and how to get round what they cannot."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import normflows
import torch
from normflows import flows
from normflows.utils import splines
from torch import Tensor
from torch.nn.functional import pad

from ...errors import InputError
from ...model.derivatives import gradient

_NO_INVERSE = "has no inverse, which the density at a given point needs"
_RANDOM = "is random, and gives no exact density"
_REFUSED: dict[type, str] = {
    flows.Planar: _NO_INVERSE,
    flows.Radial: _NO_INVERSE,
    flows.MetropolisHastings: _RANDOM,
    flows.HamiltonianMonteCarlo: _RANDOM,
    flows.BatchNorm: _NO_INVERSE,
}
_MOST_ITERATIONS = 1000
_INSTEAD = "Use MaskedAffineFlow, AffineCouplingBlock or MaskedAffineAutoregressive"


def simple_layers(layers: Iterable[Any]) -> Iterator[Any]:
    """A block is opened, since it sums its parts' determinants in place, which `vmap` refuses."""
    for layer in layers:
        if type(layer) is flows.AffineCouplingBlock:
            yield from layer.flows
        else:
            yield ExactResidual(layer) if isinstance(layer, flows.Residual) else layer


class ExactResidual:
    """y = x + g(x), whose determinant normflows only estimates, and whose inverse it cuts short."""

    def __init__(self, layer: flows.Residual) -> None:
        self._net = layer.iresblock.nnet
        self.inverse = self._added if layer.reverse else self._solved
        self._forward = self._solved if layer.reverse else self._added

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return self._forward(z)

    def _added(self, x: Tensor) -> tuple[Tensor, Tensor]:
        is_tracked = torch.is_grad_enabled()
        with torch.enable_grad():
            x = x if x.requires_grad else x.detach().requires_grad_()
            y = x + self._net(x)
            rows = [gradient(column, x, graph=is_tracked) for column in y.unbind(-1)]
        log_det = torch.stack(rows, -1).logdet()
        return (y, log_det) if is_tracked else (y.detach(), log_det)

    def _solved(self, y: Tensor) -> tuple[Tensor, Tensor]:
        x, slack = y, 10 * torch.finfo(y.dtype).eps * (1 + y.abs())
        for _ in range(_MOST_ITERATIONS):
            x, before = y - self._net(x), x
            if not ((x - before).abs() > slack).any():
                break
        return x, -self._added(x)[1]


def require_usable(model: normflows.NormalizingFlow) -> None:
    kinds = normflows.ConditionalNormalizingFlow, normflows.ClassCondFlow, normflows.MultiscaleFlow
    if isinstance(model, kinds):
        raise InputError(f"flow: a {type(model).__name__} cannot be evolved: use a NormalizingFlow")
    for layer in model.modules():
        for kind, cause in _REFUSED.items():
            if isinstance(layer, kind):
                raise InputError(f"flow: the layer {type(layer).__name__} {cause}. {_INSTEAD}")


@torch.no_grad()
def initialize(model: normflows.NormalizingFlow, x: Tensor) -> None:
    """Pass samples of the start through each layer, so that those like ActNorm can set themselves.

    They write to their own parameters, which later calls replace with others.
    """
    for layer in reversed([*simple_layers(model.flows)]):
        try:
            x, _ = layer.inverse(x)
        except Exception as error:
            raise InputError(
                f"flow: the layer {type(layer).__name__} fails to invert: {error!r}. {_INSTEAD}"
            ) from error


@contextmanager
def splines_without_masks() -> Iterator[None]:
    """normflows picks the points within a spline's range by a mask, which `vmap` cannot follow.

    Here all points pass through the same spline, and those outside then keep their own value.
    """
    original = splines.unconstrained_rational_quadratic_spline

    def unmasked(inputs: Tensor, **options: Any) -> tuple[Tensor, Tensor]:
        if options.get("tails") != "linear" or isinstance(options["tail_bound"], Tensor):
            outputs: tuple[Tensor, Tensor] = original(inputs, **options)
            return outputs
        bound, _ = options.pop("tail_bound"), options.pop("tails")
        unit_slope = math.log(math.expm1(1 - options["min_derivative"]))
        slopes = pad(options.pop("unnormalized_derivatives"), (1, 1), value=unit_slope)
        options |= {"left": -bound, "right": bound, "bottom": -bound, "top": bound}
        inside = inputs.abs() <= bound
        values, log_slopes = splines.rational_quadratic_spline(
            inputs.where(inside, 0.0), unnormalized_derivatives=slopes, **options
        )
        return values.where(inside, inputs), log_slopes.where(inside, 0.0)

    splines.unconstrained_rational_quadratic_spline = unmasked
    try:
        yield
    finally:
        splines.unconstrained_rational_quadratic_spline = original
