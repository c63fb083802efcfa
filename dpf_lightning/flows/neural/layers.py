"""What a user's normflows layers must be able to do, and how to get round what they cannot."""

from collections.abc import Iterable, Iterator
from typing import Any

import normflows
import torch
from normflows import flows
from torch import Tensor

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
