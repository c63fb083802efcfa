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

_NO_INVERSE = "has no inverse, which the density at a given point needs"
_RANDOM = "is random, and gives no exact density"
_REFUSED: dict[type, str] = {
    flows.Planar: _NO_INVERSE,
    flows.Radial: _NO_INVERSE,
    flows.Residual: "only estimates its Jacobian's determinant",
    flows.MetropolisHastings: _RANDOM,
    flows.HamiltonianMonteCarlo: _RANDOM,
    flows.BatchNorm: "makes a point's density depend on the other points",
}
_INSTEAD = "Use MaskedAffineFlow, AffineCouplingBlock or MaskedAffineAutoregressive"


def simple_layers(layers: Iterable[Any]) -> Iterator[Any]:
    """A block is opened, since it sums its parts' determinants in place, which `vmap` refuses."""
    for layer in layers:
        if type(layer) is flows.AffineCouplingBlock:
            yield from layer.flows
        else:
            yield layer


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
    for layer in reversed(model.flows):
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
