"""The default flow: an affine layer over a shape layer that can grow."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import normflows
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..systems.diffusion import Diffusion
from .affine import AffineLayer, AffineMap
from .density import Density, Local
from .layout import SHEAR_LINES, Layout
from .shape import ShapeLayer


class AdaptiveFlow(Density):
    """θ holds the affine layer's weights, then the shape layer's."""

    def __init__(self, affine: AffineLayer, layout: Layout | None = None) -> None:
        super().__init__()
        domain = affine.domain
        self.dim = domain.dim
        self.affine = affine
        layout = layout or Layout(len(domain.circles), len(domain.lines))
        self.shape = ShapeLayer(layout, affine.origin)

    @property
    def layout(self) -> Layout:
        return self.shape.layout

    @property
    def is_gaussian(self) -> bool:
        return not self.layout.moves and not self.layout.angles

    @property
    def widest_heat(self) -> float:
        if not self.layout.moves:
            return 1.0
        return 7.0 if self.dim == 1 else 1 / (1 - self.dim**-0.5)

    def as_normflows(self) -> normflows.NormalizingFlow:
        """The same layers, with the same weights, as an ordinary normflows model."""
        base = normflows.distributions.DiagGaussian(self.dim, trainable=False)
        layers = [self.affine] if self.is_gaussian else [self.shape, self.affine]
        return normflows.NormalizingFlow(base, layers).to(self.affine.origin)

    def larger_layouts(self, max_parameters: int) -> list[Layout]:
        """The next steps of growth that stay within a size."""
        moves = ["own", "pair"] if self.affine.modes is None and self.layout.moves else ["own"]
        layouts = [self.layout.grown(move) for move in moves]
        room = max_parameters - self.affine.size
        return [layout for layout in layouts if layout is not None and layout.size <= room]

    def padded(self, theta: Tensor) -> Tensor:
        """Parameters from before some growth, as parameters of the same density now."""
        return pad(theta, (0, self.size - theta.shape[-1]))

    def frame(self, theta: Tensor) -> AffineMap:
        return self.affine.map(theta[: self.affine.size])

    def at(self, theta: Tensor, x: Tensor) -> "LocalAdaptive":
        return LocalAdaptive(self, theta, x)

    def place(self, theta: Tensor, z: Tensor, heat: float = 1.0) -> tuple[Tensor, Tensor]:
        if self.is_gaussian:
            y, log_weights = z * heat**0.5, 0.5 * (1 - heat) * z.square().sum(-1)
        else:
            y, log_weights = self.shape.place(theta[self.affine.size :], z, heat)
        return self.frame(theta).unwhiten(y), log_weights

    def draw(self, theta: Tensor, z: Tensor) -> Tensor:
        if not self.is_gaussian:
            weights = theta[self.affine.size :]
            z = torch.cat([self.shape.place(weights, part, fine=True)[0] for part in z.split(2048)])
        return self.frame(theta).unwhiten(z)

    def floats_per_point(self) -> int:
        layout = self.layout
        coupling = 3 * layout.cells + (layout.coupled + 4 * self.dim) * layout.coupled
        return self.dim * (20 + 8 * layout.count + coupling * bool(layout.coupled))

    def moment_functions(self, y: Tensor) -> Tensor:
        """Functions of y, as rows, whose means the shape layer leaves to the affine layer."""
        lines = y[:, self.layout.angles :].T
        rows = [lines, lines**2 / math.sqrt(2)]
        if self.layout.coupled and self.layout.lines <= SHEAR_LINES:
            first, second = self.affine.pairs
            rows.append(lines[first] * lines[second])
        return torch.cat(rows)

    def structure(self) -> dict[str, Any]:
        return {"moves": list(self.layout.moves), "refinement": self.layout.refinement}

    def restructure(self, structure: dict[str, Any]) -> None:
        moves, refinement = tuple(structure["moves"]), structure["refinement"]
        self.shape.adopt(replace(self.layout, moves=moves, refinement=refinement))


class LocalAdaptive(Local):
    def __init__(self, flow: AdaptiveFlow, theta: Tensor, x: Tensor) -> None:
        self.frame = flow.frame(theta)
        self.y = self.frame.whiten(x)
        self._split = flow.affine.size
        self.shape = None if flow.is_gaussian else flow.shape.at(theta[self._split :], self.y)

    @cached_property
    def log_prob(self) -> Tensor:
        if self.shape is None:
            return self.frame.log_det - 0.5 * (self.y**2 + math.log(2 * math.pi)).sum(-1)
        return self.frame.log_det + self.shape.log_prob

    @cached_property
    def _whitened_score(self) -> Tensor:
        return -self.y if self.shape is None else self.shape.score

    @cached_property
    def score(self) -> Tensor:
        return self.frame.pull(self._whitened_score)

    def laplacian(self, diffusion: Diffusion) -> Tensor:
        whitened = self.frame.whitened_diffusion(diffusion)
        if self.shape is None:
            return -Diffusion(whitened).diagonal.sum(-1).expand(len(self.y))
        return self.shape.laplacian(whitened)

    @cached_property
    def jacobian(self) -> Tensor:
        lines = slice(self.frame.angles, None)
        affine = self.frame.jacobian(self.y[:, lines], self._whitened_score[:, lines])
        return affine if self.shape is None else torch.cat([affine, self.shape.jacobian])

    def along(self, direction: Tensor) -> Tensor:
        motion, log_det = self.frame.motion(direction[: self._split], self.y)
        affine = (motion * self._whitened_score).sum(-1) + log_det
        return affine if self.shape is None else affine + self.shape.along(direction[self._split :])
