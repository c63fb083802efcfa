"""The default flow: an affine layer over a shape layer that can grow."""

import math
from dataclasses import replace
from functools import cached_property

import normflows
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...coordinates.boundaries import Boundaries
from ...model.diffusion import Diffusion
from ..affine import AffineLayer, AffineMap
from ..density import Architecture, Costs, Density, Local
from .layout import SHEAR_LINES, Layout
from .shape import ShapeLayer

# A smaller shift lets the log-density drift in the tails until a spurious peak appears.
_SHAPE_SHIFT = 2e-9


class AdaptiveFlow(Density):
    """θ holds the affine layer's weights, then the shape layer's."""

    family = "adaptive"

    def __init__(
        self, affine: AffineLayer, layout: Layout | None = None, grows: bool = True
    ) -> None:
        super().__init__()
        self.affine, self.dim, self.grows = affine, affine.domain.dim, grows
        is_product = affine.modes is not None and not affine.modes.numel() and affine.axes.ndim == 2
        layout = layout or Layout(affine.domain, is_product=is_product)
        self.shape = ShapeLayer(layout, affine.origin)

    @property
    def layout(self) -> Layout:
        return self.shape.layout

    @property
    def has_exact_fisher(self) -> bool:
        return not self.layout.moves and not self.affine.domain.bounded

    @property
    def is_product(self) -> bool:
        return self.layout.is_product

    @property
    def costs(self) -> Costs:
        layout, size = self.layout, self.size
        coupling = 3 * layout.cells + (layout.coupled + 4 * self.dim) * layout.coupled
        floats = self.dim * (20 + 8 * layout.count + coupling * bool(layout.coupled))
        wanted = 2 ** math.ceil(
            math.log2(max(1024, (8 if self.dim <= 2 or self.boundaries else 4) * size))
        )
        return Costs(floats, 1, True, min(wanted, max(8192, 2 * size)))

    @property
    def widest_temperature(self) -> float:
        if not self.layout.moves:
            return 1.0
        return 7.0 if self.dim == 1 or self.layout.explores_alone else 1 / (1 - self.dim**-0.5)

    @property
    def emphasis(self) -> float:
        """Polynomials run wild where no weight holds them, and no affine layer bounds them.

        But where p diverges, only p itself as the weight conserves what flows to the end.
        """
        return 0.5 if self.boundaries and self.dim == 1 and not self.boundaries.diverge else 1.0

    def as_normflows(self) -> normflows.NormalizingFlow:
        """The same layers, with the same weights, as an ordinary normflows model."""
        base = normflows.distributions.DiagGaussian(self.dim, trainable=False)
        layers = [self.affine] if self.has_exact_fisher else [self.shape, self.affine]
        return normflows.NormalizingFlow(base, layers).to(self.affine.origin)

    @property
    def least_size(self) -> int:
        return self.affine.size

    def larger(self, max_size: int) -> list[tuple[int, Architecture]]:
        moves = ["own", "pair"] if self.affine.modes is None and self.layout.moves else ["own"]
        layouts = [self.layout.grown(move) for move in sorted(moves, key=self.layout.moves.count)]
        sized = [
            (self.affine.size + layout.size, _structure(layout)) for layout in layouts if layout
        ]
        return [(size, structure) for size, structure in sized if self.grows and size <= max_size]

    def finer(self) -> Architecture | None:
        finer = replace(self.layout, refinement=self.layout.refinement + 1)
        return _structure(finer) if finer.cells > self.layout.cells else None

    def shift(self, like: Tensor) -> Tensor:
        """Keeps the shape still where no sample sees it, and its rough terms stiller."""
        roughness = like.new_tensor(self.layout.roughness) * min(max(1, self.dim - 1), 10)
        shape = (_SHAPE_SHIFT * roughness**2).clamp_min(30 * torch.finfo(like.dtype).eps)
        # The affine layer has no flat direction, and its F shrinks as the density widens.
        return pad(shape, (self.affine.size, 0), value=1e-30)

    def tail_change(self, change: Tensor) -> float:
        return float(change[self.affine.size :].norm())

    def frame(self, theta: Tensor) -> AffineMap:
        return self.affine.map(theta[: self.affine.size])

    def at(self, theta: Tensor, x: Tensor) -> "LocalAdaptive":
        return LocalAdaptive(self, theta, x)

    def place(self, theta: Tensor, z: Tensor, temperature: float = 1.0) -> tuple[Tensor, Tensor]:
        if self.has_exact_fisher:
            y, log_weights = z * temperature**0.5, 0.5 * (1 - temperature) * z.square().sum(-1)
        else:
            y, log_weights = self.shape.place(theta[self.affine.size :], z, temperature)
        return self.frame(theta).unwhiten(y), log_weights

    def nodes(self, like: Tensor) -> tuple[Tensor, Tensor] | None:
        """Polynomials turn fastest at the ends of a piece, where samples would not resolve them."""
        intervals = self.layout.domain.intervals
        if intervals is None or len(intervals) < self.dim or self.dim > 2:
            return None
        if self.dim == 1:
            x, weights = map(like.new_tensor, intervals.spans[0].gauss_rule(2 * self.layout.cells))
            return x[:, None], weights
        rules = [map(like.new_tensor, span.piecewise_rule()) for span in intervals.spans]
        nodes, factors = zip(*rules, strict=True)
        return torch.cartesian_prod(*nodes), torch.outer(*factors).flatten()

    def draw(self, theta: Tensor, z: Tensor) -> Tensor:
        if not self.has_exact_fisher:
            weights = theta[self.affine.size :]
            z = torch.cat([self.shape.place(weights, part, fine=True)[0] for part in z.split(2048)])
        return self.frame(theta).unwhiten(z)

    @property
    def boundaries(self) -> Boundaries:
        intervals = self.layout.domain.intervals
        return Boundaries() if intervals is None else intervals.boundaries

    def on_boundaries(self, theta: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        sides = self.boundaries.sides
        count, places = (
            len(sides.axis),
            sides.axis.new_tensor(self.layout.domain.positions)[sides.axis],
        )
        pinned = z.new_full((self.dim, count, len(z)), math.nan)
        pinned[places, torch.arange(count, device=places.device)] = sides.position[:, None].to(z)
        weights, z_all = theta[self.affine.size :], z.repeat(count, 1)
        y, log_weights = self.shape.place(weights, z_all, pinned=pinned.flatten(1))
        x = self.frame(theta).unwhiten(y)
        return x.unflatten(0, (count, -1)), log_weights.exp().view(count, -1) / len(z)

    def gauge(self, theta: Tensor, x: Tensor) -> tuple[Tensor, slice] | None:
        """The shape layer leaves means and covariances to the affine layer."""
        if not self.layout.moves or not self.affine.lines:
            return None
        lines = self.frame(theta).whiten(x)[:, -self.affine.lines :].T
        rows = [lines, lines**2 / math.sqrt(2)]
        if self.layout.coupled and len(lines) <= SHEAR_LINES:
            first, second = self.affine.pairs
            rows.append(lines[first] * lines[second])
        return torch.cat(rows), slice(self.affine.size, None)

    def structure(self) -> Architecture:
        return _structure(self.layout)

    def restructure(self, structure: Architecture) -> None:
        moves, refinement = tuple(structure["moves"]), structure["refinement"]
        self.shape.adopt(replace(self.layout, moves=moves, refinement=refinement))


def _structure(layout: Layout) -> Architecture:
    structure = {"moves": list(layout.moves), "refinement": layout.refinement}
    intervals = layout.domain.intervals
    return structure | ({"spans": [span.stored() for span in intervals.spans]} if intervals else {})


class LocalAdaptive(Local):
    def __init__(self, flow: AdaptiveFlow, theta: Tensor, x: Tensor) -> None:
        self.frame = flow.frame(theta)
        self.y = self.frame.whiten(x)
        self._split = flow.affine.size
        self.shape = None if flow.has_exact_fisher else flow.shape.at(theta[self._split :], self.y)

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
        lines = slice(self.frame.bounded, None)
        affine = self.frame.jacobian(self.y[:, lines], self._whitened_score[:, lines])
        return affine if self.shape is None else torch.cat([affine, self.shape.jacobian])

    def along(self, direction: Tensor) -> Tensor:
        motion, log_det = self.frame.motion(direction[: self._split], self.y)
        affine = (motion * self._whitened_score).sum(-1) + log_det
        return affine if self.shape is None else affine + self.shape.along(direction[self._split :])

    def quadrature_gap(self) -> Tensor | None:
        return self.shape.quadrature_gap() if self.shape and self.shape.table.count else None
