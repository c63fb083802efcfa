"""A network's derivatives at fixed points: from taps where it has them, and else by autograd."""

from contextlib import suppress
from functools import cached_property

import torch
from torch import Tensor
from torch.func import grad, vmap

from ...model.derivatives import divergence, pullback
from ...model.diffusion import Diffusion
from ..density import Local
from .layers import splines_without_masks
from .network import Network
from .taps import LinearLayer, Recording, Tap


class LocalExternal(Local):
    def __init__(self, network: Network, theta: Tensor, x: Tensor) -> None:
        self.network, self.theta, self.x = network, theta, x
        self._gradients: dict[bool, tuple[Tensor | None, ...]] = {}

    @cached_property
    def _in_x(self) -> tuple[Tensor, Tensor, Recording]:
        network, recording = self.network, Recording(self.network.layers, len(self.x))
        with torch.enable_grad(), recording.listening():
            x = self.x.detach().requires_grad_()
            return x, network.log_prob(network.pieces(self.theta), x), recording

    def _backward(self, graph: bool) -> tuple[Tensor | None, ...]:
        """The score, and then the gradient at each recorded output."""
        if True not in self._gradients and graph not in self._gradients:
            x, log_prob, recording = self._in_x
            self._gradients[graph] = torch.autograd.grad(
                log_prob,
                [x, *recording.edges],  # type: ignore[arg-type]
                torch.ones_like(log_prob),
                retain_graph=True,
                create_graph=graph,
                allow_unused=True,
            )
        return self._gradients[max(self._gradients)]

    def _score(self, graph: bool) -> Tensor:
        score = self._backward(graph)[0]
        assert score is not None
        return score if graph else score.detach()

    @cached_property
    def taps(self) -> list[Tap | None]:
        return self._in_x[2].taps(self._backward(graph=False)[1:])

    @property
    def _tapped(self) -> list[tuple[LinearLayer, Tap]]:
        return [(a, b) for a, b in zip(self.network.layers, self.taps, strict=True) if b]

    @cached_property
    def _in_theta(self) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            theta = self.theta.detach().requires_grad_()
            return theta, self.network.log_prob(self.network.pieces(theta), self.x)

    @cached_property
    def _transposed_graph(self) -> tuple[Tensor, Tensor]:
        theta, log_prob = self._in_theta
        with torch.enable_grad():
            coefficients = torch.zeros_like(log_prob, requires_grad=True)
            return coefficients, pullback(log_prob, theta, coefficients, graph=True)

    @cached_property
    def log_prob(self) -> Tensor:
        if "_in_x" in vars(self) and not self.theta.requires_grad:
            return self._in_x[1].detach()
        return self.network.log_prob(self.network.pieces(self.theta), self.x)

    @cached_property
    def score(self) -> Tensor:
        return self._score(graph=self.theta.requires_grad)

    def laplacian(self, diffusion: Diffusion) -> Tensor:
        return divergence(self._score(graph=True), self._in_x[0], weigh=diffusion.times)

    @cached_property
    def jacobian(self) -> Tensor:
        return self.jacobian_by([*range(len(self.network.shapes))])

    def jacobian_by(self, places: list[int]) -> Tensor:
        """The rows of J that belong to these parameters."""
        pieces = self.network.pieces(self.theta.detach())

        def single(chosen: dict[int, Tensor], point: Tensor) -> Tensor:
            weights = [chosen.get(place, piece) for place, piece in enumerate(pieces)]
            return self.network.log_prob(weights, point[None])[0]

        with suppress(RuntimeError), splines_without_masks():
            parts = vmap(grad(single), (None, 0))({at: pieces[at] for at in places}, self.x)
            return torch.cat([parts[at].reshape(len(self.x), -1) for at in places], 1).T
        # Layers that vmap cannot follow cost one product for each parameter or each point.
        numbers = self.network.pieces(torch.arange(len(self.theta), device=self.x.device))
        rows = torch.cat([numbers[place].flatten() for place in places])
        if len(rows) < len(self.x):
            units = (torch.zeros_like(self.theta).index_fill(0, row, 1.0) for row in rows)
            return torch.stack([self.along(unit) for unit in units])
        units = iter(torch.ones_like(self.x[:, 0]).diag())
        return torch.stack([self.against(unit)[rows] for unit in units], 1)

    def along(self, direction: Tensor) -> Tensor:
        if self.network.untapped:
            coefficients, product = self._transposed_graph
            return pullback(product, coefficients, direction)
        pieces = self.network.pieces(direction)
        parts = [layer.along(tap, pieces).view(-1, len(self.x)) for layer, tap in self._tapped]
        return torch.cat(parts).sum(0)

    def against(self, coefficients: Tensor) -> Tensor:
        if self.network.untapped:
            return self._against_by_autograd(coefficients)
        parts: dict[int, Tensor] = {}
        for layer, tap in self._tapped:
            parts |= layer.against(tap, coefficients)
        return torch.cat([parts[place].flatten() for place in sorted(parts)])

    def _against_by_autograd(self, coefficients: Tensor) -> Tensor:
        theta, log_prob = self._in_theta
        return pullback(log_prob, theta, coefficients)

    def faithful_layers(self, coefficients: Tensor) -> list[LinearLayer]:
        """Those whose taps give what autograd does, which tied or transformed weights do not."""
        exact = self.network.pieces(self._against_by_autograd(coefficients))
        slack = torch.finfo(self.x.dtype).eps ** 0.5
        return [
            layer
            for layer, tap in self._tapped
            if all(
                part.shape == exact[place].shape
                and (part - exact[place]).norm() <= slack * exact[place].norm()
                for place, part in layer.against(tap, coefficients).items()
            )
        ]
