"""The paper's flows, built from normflows layers."""

import normflows
import torch
from torch import Tensor, nn

from ...inputs.settings import FlowSettings
from .splines import SPLINE_BOUND, UNIT_SLOPE, RationalQuadratic


class TanhNetwork(nn.Sequential):
    """Two hidden layers and an output that starts at zero, so that a flow starts as identity."""

    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        last = nn.Linear(width, outputs)
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        first, second = nn.Linear(inputs, width), nn.Linear(width, width)
        super().__init__(first, nn.Tanh(), second, nn.Tanh(), last)

    def forward(self, input: Tensor, context: None = None) -> Tensor:
        if torch.is_grad_enabled():
            return super().forward(input)
        # tanh x = 2 sigmoid(2x) - 1, which a CPU evaluates three times as fast. The weights take
        # up the constants.
        first, second, last = (layer for layer in self if isinstance(layer, nn.Linear))
        hidden = (2 * first.weight @ input.T).add_(2 * first.bias[:, None]).sigmoid_()
        shift = 2 * (second.bias - second.weight.sum(1))
        hidden = (4 * second.weight @ hidden).add_(shift[:, None]).sigmoid_()
        return (2 * last.weight @ hidden).add_((last.bias - last.weight.sum(1))[:, None]).T


class SplineCoupling(normflows.flows.Flow):
    def __init__(self, mask: Tensor, settings: FlowSettings) -> None:
        super().__init__()
        self.coupling = RationalQuadratic(
            mask,
            lambda inputs, outputs: self._network(inputs, outputs, settings),
            num_bins=settings.bins,
            tails="linear",
            tail_bound=SPLINE_BOUND,
        )

    @staticmethod
    def _network(inputs: int, outputs: int, settings: FlowSettings) -> nn.Module:
        network = TanhNetwork(inputs, settings.width, outputs)
        slopes = network[-1].get_parameter("bias").data.view(-1, 3 * settings.bins - 1)
        slopes[:, 2 * settings.bins :] = UNIT_SLOPE
        return network

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return self.coupling.inverse(z)

    def inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return self.coupling(z)


def neural_model(settings: FlowSettings, dim: int, has_splines: bool) -> normflows.NormalizingFlow:
    """RealNVP or splines on alternating coordinates, over a standard normal base."""
    layers = []
    for index in range(settings.layers):
        mask = ((torch.arange(dim) + index) % 2).to(torch.get_default_dtype())
        if not has_splines:
            shift, scale = (TanhNetwork(dim, settings.width, dim) for _ in range(2))
            layers.append(normflows.flows.MaskedAffineFlow(mask, shift, scale))
        else:
            layers.append(SplineCoupling(mask, settings))
    base = normflows.distributions.DiagGaussian(dim, trainable=False)
    return normflows.NormalizingFlow(base, layers)
