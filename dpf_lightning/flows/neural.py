"""The paper's flows, built from normflows layers."""

import normflows
import torch
from normflows.flows.neural_spline.coupling import PiecewiseRationalQuadraticCoupling
from torch import Tensor, nn

from ..sampling import normal_points
from ..settings import FlowSettings
from ..systems.declarations import Generator, Observable, System
from ..systems.dynamics import Dynamics
from ..systems.initial import Gaussian

SPLINE_BOUND = 5.0


class TanhNetwork(nn.Sequential):
    """Two hidden layers and an output that starts at zero, so that a flow starts as identity."""

    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        last = nn.Linear(width, outputs)
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        super().__init__(
            nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), last
        )

    def forward(self, input: Tensor, context: None = None) -> Tensor:
        return super().forward(input)


class SplineCoupling(normflows.flows.Flow):
    def __init__(self, mask: Tensor, settings: FlowSettings) -> None:
        super().__init__()
        self.coupling = PiecewiseRationalQuadraticCoupling(
            mask,
            lambda inputs, outputs: self._network(inputs, outputs, settings),
            num_bins=settings.bins,
            tails="linear",
            tail_bound=SPLINE_BOUND,
        )

    @staticmethod
    def _network(inputs: int, outputs: int, settings: FlowSettings) -> nn.Module:
        network = TanhNetwork(inputs, settings.width, outputs)
        # The knots' slopes are 0.001 + softplus(output), and must start at one.
        slopes = network[-1].get_parameter("bias").data.view(-1, 3 * settings.bins - 1)
        slopes[:, 2 * settings.bins :] = torch.tensor(0.999).expm1().log()
        return network

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return self.coupling.inverse(z)

    def inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return self.coupling(z)


def neural_model(settings: FlowSettings, dim: int) -> normflows.NormalizingFlow:
    """RealNVP or splines on alternating coordinates, over a standard normal base."""
    layers = []
    for index in range(settings.layers):
        mask = ((torch.arange(dim) + index) % 2).to(torch.get_default_dtype())
        if settings.kind == "realnvp":
            shift, scale = (TanhNetwork(dim, settings.width, dim) for _ in range(2))
            layers.append(normflows.flows.MaskedAffineFlow(mask, shift, scale))
        else:
            layers.append(SplineCoupling(mask, settings))
    base = normflows.distributions.DiagGaussian(dim, trainable=False)
    return normflows.NormalizingFlow(base, layers)


def with_ghost(system: System, dynamics: Dynamics) -> System:
    """A one-dimensional system beside an unobserved, stationary second coordinate.

    Couplings need two coordinates. The ghost is independent of the system and leaves Z unchanged.
    """

    def drift(x: Tensor, t: Tensor) -> Tensor:
        return torch.cat([dynamics.drift(x[..., :1], float(t)), -x[..., 1:]], -1)

    def diffusion(x: Tensor, t: Tensor) -> Tensor:
        own = dynamics.diffusion(x[..., :1], float(t)).diagonal.expand_as(x[..., :1])
        return torch.cat([own, torch.ones_like(own)], -1).diag_embed()

    def density(x: Tensor, t: Tensor) -> Tensor:
        if dynamics.density is None:
            return torch.zeros_like(x[..., 0])
        return dynamics.density(x[..., :1], float(t))

    def current(x: Tensor, t: Tensor) -> Tensor:
        if dynamics.current is None:
            return torch.zeros_like(x)
        return nn.functional.pad(dynamics.current(x[..., :1], float(t)), (0, 1))

    start = dynamics.start
    initial: object
    if start.normal is not None:
        mean, cov = (nn.functional.pad(part.flatten(), (0, 1)) for part in start.normal)
        cov[-1] = 1.0
        initial = Gaussian(mean, cov)
    else:
        samples = start.draw(2**16, 0) if start.samples is None else start.samples
        initial = torch.cat([samples, normal_points(len(samples), 1, 0)], -1)
    noise: object = diffusion
    if dynamics.diffusion_field is None:
        noise = [float(dynamics.diffusion(start.draw(1, 0), 0.0).diagonal), 1.0]
    generator = Generator(2, drift, noise, [*dynamics.domain.periods, None], dynamics.breaks)
    observable = Observable(density, current)
    return System(generator, observable, initial, name=system.name, params=system.params)
