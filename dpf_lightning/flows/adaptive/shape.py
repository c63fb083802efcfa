"""The shape layer: a smooth autoregressive flow.

Each standard coordinate, given the earlier ones, has the density

    p(y_i | y_<i) ∝ base(y_i) exp Σ_k a_ik φ_k(y_i),    a_ik = own_ik + Σ_{j<i, l} Θ_ik,jl φ_l(y_j)

with the base and the functions φ of its kind, and the layer maps z_i to that density's quantile.
The logarithm is linear in the weights, so the Fisher matrix has no singular start, every
derivative has a closed form, and new terms with zero weight leave the density unchanged.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from normflows.flows import Flow
from torch import Tensor, nn
from torch.nn.functional import pad

from ...coordinates.basis import Basis, Derivatives, Features, Stacked
from ...coordinates.kind import normal_log_prob
from .layout import NO_CONTEXT, Layout
from .quantiles import Quantiles

# Unweighted samples come from a table this fine.
_SAMPLING_CELLS = 1024
# How far out the basis resolves. In the plane less buys resolution that would cost many terms.
_SATURATION, _PLANAR_SATURATION = 6.0, 3.5


class ShapeLayer(Flow):
    def __init__(self, layout: Layout, like: Tensor) -> None:
        super().__init__()
        self.weights = nn.Parameter(like.new_zeros(0))
        self.adopt(layout)

    def adopt(self, layout: Layout) -> None:
        """Change the terms. Shared ones keep their weights and new ones start at zero."""
        self.layout = layout
        self.weights.data = pad(self.weights.data, (0, layout.size - len(self.weights)))
        self._tables: dict[tuple[int, torch.dtype, torch.device], Table] = {}

    def table(self, like: Tensor, cells: int | None = None) -> "Table":
        key = (cells or self.layout.cells, like.dtype, like.device)
        if key not in self._tables:
            self._tables[key] = Table(self.layout, key[0], like)
        return self._tables[key]

    def at(self, weights: Tensor, y: Tensor) -> "LocalShape":
        return LocalShape(self.table(y), weights, y)

    def place(
        self,
        weights: Tensor,
        z: Tensor,
        temperature: float = 1.0,
        fine: bool = False,
        pinned: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Points y for standard normal z, and ln(p/q), where q is the density that they have.

        Where `pinned` (dim, n) is not NaN, a coordinate takes that value, and is no part of q.
        """

        def drawn(logits: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
            proposal = logits / temperature
            if temperature > 1 and self.layout.explores_alone:
                wide, own = (
                    part - (part + table.log_weights[rows, None]).logsumexp(-1, keepdim=True)
                    for part in (proposal, logits)
                )
                proposal = wide.logaddexp(own + math.log(len(levels) - 1))
            y, log_q = Quantiles(table.nodes[rows], proposal).point(levels[rows])
            if pinned is None:
                return y, log_q
            return y.where(pinned[rows].isnan(), pinned[rows]), log_q * pinned[rows].isnan()

        table = self.table(z, max(_SAMPLING_CELLS, self.layout.cells) if fine else None)
        own, coupling = table.unpack(weights)
        levels = torch.special.ndtr(z.T).contiguous()
        profile = table.profile(own)[:, None]
        free = table.unconditional
        y, log_q = drawn(profile[:free], slice(free))
        coordinates, log_proposal = [y], log_q.sum(0)
        log_normal = (profile[:free] + table.log_weights[:free, None]).logsumexp(-1).sum()
        features = table.features(y)
        log_p = table.log_shape(own, features, y, 0) - log_normal
        sources = features.values[:, : table.coupled].flatten(0, 1)
        for i in range(free, len(levels)):
            context = coupling[i - 1].flatten(1)[:, : len(sources)] @ sources
            logits = profile[i] + context.T @ table.values[i, : table.coupled]
            y, log_q = drawn(logits[None], slice(i, i + 1))
            features = table.features(y, first=i)
            coupled = features.values[0, : table.coupled]
            log_p = log_p + table.log_shape(own, features, y, i) + (context * coupled).sum(0)
            log_p = log_p - (logits + table.log_weights[i]).logsumexp(-1)
            coordinates.append(y)
            sources, log_proposal = torch.cat([sources, coupled]), log_proposal + log_q[0]
        return torch.cat(coordinates).T, log_p - log_proposal

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        y, _ = self.place(self.weights, z, fine=True)
        return y, normal_log_prob(z).sum(-1) - self.at(self.weights, y).log_prob

    def inverse(self, z: Tensor) -> tuple[Tensor, Tensor]:
        y = torch.cat(
            [kind.standard_wrap(z[:, part]) for kind, part in self.layout.domain.blocks()], 1
        )
        local, table = self.at(self.weights, y), self.table(y, _SAMPLING_CELLS)
        logits = table.log_base[:, None] + local.coefficients.mT @ table.values
        levels = Quantiles(table.nodes, logits).level(y.T.contiguous())
        eps = torch.finfo(z.dtype).eps
        base = torch.special.ndtri(levels.clamp(eps, 1 - eps)).T
        return base, local.log_prob - normal_log_prob(base).sum(-1)


class Table:
    """What does not depend on the weights: the functions on the nodes, and where each term goes."""

    def __init__(self, layout: Layout, cells: int, like: Tensor) -> None:
        self.domain, self.count, self.coupled = layout.domain, layout.count, layout.coupled
        dim, device = layout.dim, like.device
        self.unconditional = 1 if self.coupled else dim
        rules = (kind.rule(cells, like) for kind in self.domain.kinds)
        self.nodes, weights, coarse = map(torch.cat, zip(*rules, strict=True))
        self.log_weights, self.coarse_excess = weights.log(), (coarse / weights - 1)[:, None]
        self.log_base = self.base(self.nodes).values
        self._saturation = _PLANAR_SATURATION if dim == 2 else _SATURATION
        self.values = self.features(self.nodes).values
        coupled = self.values[1:, : self.coupled]
        self.products = (coupled[:, :, None] * coupled[:, None]).flatten(1, 2)

        terms = torch.tensor(layout.terms, dtype=torch.long, device=device).reshape(-1, 4)
        later, function, earlier, context = terms.T
        position, is_own = torch.arange(len(terms), device=device), earlier == NO_CONTEXT
        self.own_position = position.new_full((dim, self.count), len(terms))
        self.own_position[later[is_own], function[is_own]] = position[is_own]
        self.pair_position = position.new_full(
            (dim - self.unconditional, self.coupled) * 2, len(terms)
        )
        pair = (later - 1, function, earlier, context)
        self.pair_position[tuple(index[~is_own] for index in pair)] = position[~is_own]
        self.term_function = later * self.count + function
        self.term_context = torch.where(is_own, 0, 1 + earlier * self.coupled + context)

    def features(self, y: Tensor, first: int = 0) -> Features:
        """The functions at points y (coordinates, n) of the coordinates from `first` on."""
        parts = [
            kind.features(points, rows, self.count, self._saturation)
            for kind, points, rows in self._by_kind(y, first)
        ]
        return parts[0] if len(parts) == 1 else Stacked(parts)

    def base(self, y: Tensor, first: int = 0) -> Derivatives:
        """ln of the base density, likewise."""
        parts = [kind.log_base(points, rows) for kind, points, rows in self._by_kind(y, first)]
        return (
            parts[0] if len(parts) == 1 else Derivatives(*map(torch.cat, zip(*parts, strict=True)))
        )

    def _by_kind(self, y: Tensor, first: int) -> Iterator[tuple[Basis, Tensor, slice]]:
        """Each kind, its points, and which of its coordinates those are."""
        for kind, part in self.domain.blocks(first, len(y)):
            skipped = first - self.domain.positions[kind.axes[0]]
            yield kind, y[part], slice(part.start + skipped, part.stop + skipped)

    def unpack(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """own (dim, count), and Θ (later coordinate - 1, function, earlier one, function)."""
        padded = pad(weights, (0, 1))
        return padded[self.own_position], padded[self.pair_position]

    def profile(self, own: Tensor) -> Tensor:
        """Each coordinate's unnormalised log-density on its nodes, without couplings."""
        return self.log_base + (own[:, None] @ self.values)[:, 0]

    def log_shape(self, own: Tensor, features: Features, y: Tensor, first: int) -> Tensor:
        """The same at points y of the coordinates from `first` on, summed over them."""
        rows = slice(first, first + len(y))
        shaped = (own[rows, None] @ features.values)[:, 0]
        return (shaped + self.base(y, first).values).sum(0)


class LocalShape:
    """The layer's density at points y (n, dim). Inside, the points are the last axis."""

    def __init__(self, table: Table, weights: Tensor, y: Tensor) -> None:
        self.table, self.y = table, y.T.contiguous()
        self.own, self.coupling = table.unpack(weights)
        self.features, self.base = table.features(self.y), table.base(self.y)
        self.sources = self.features.values[:-1, : table.coupled].flatten(0, 1)
        self.coefficients = self._with_context(self.own, self.coupling)
        logits = (table.profile(self.own) + table.log_weights)[..., None]
        self._logits = [logits[: table.unconditional]]
        if table.coupled:
            context = self.coefficients[1:, : table.coupled] - self.own[1:, : table.coupled, None]
            nodes = table.values[1:, : table.coupled].mT
            self._logits.append(torch.baddbmm(logits[1:], nodes, context))

    def _with_context(self, own: Tensor, coupling: Tensor) -> Tensor:
        table = self.table
        if not table.coupled:
            return own[..., None]
        context = coupling.flatten(2) @ self.sources
        return own[..., None] + pad(context, (0, 0, 0, table.count - table.coupled, 1, 0))

    @cached_property
    def _node_probabilities(self) -> list[Tensor]:
        return [logits.softmax(1) for logits in self._logits]

    @cached_property
    def _expected(self) -> Tensor:
        """E[φ_k(y_i) | y_<i]."""
        values, probabilities = self.table.values, self._node_probabilities
        if not self.table.coupled:
            return values @ probabilities[0]
        later = values[1:] @ probabilities[1]
        return torch.cat([(values[:1] @ probabilities[0]).expand_as(later[:1]), later])

    @cached_property
    def _centred(self) -> Tensor:
        return self.features.values - self._expected

    @cached_property
    def _sensitivity(self) -> Tensor:
        """∂ ln p / ∂φ_k(y_j): directly, and through the later coordinates' coefficients."""
        table = self.table
        if not table.coupled:
            return self.coefficients
        matrix = self.coupling.flatten(2).flatten(0, 1)
        feedback = matrix.T @ self._centred[1:, : table.coupled].flatten(0, 1)
        feedback = feedback.unflatten(0, (-1, table.coupled))
        return self.coefficients + pad(feedback, (0, 0, 0, table.count - table.coupled, 0, 1))

    @cached_property
    def log_prob(self) -> Tensor:
        shaped = (self.coefficients * self.features.values).sum((0, 1))
        log_normal = sum(logits.logsumexp(1).sum(0) for logits in self._logits)
        return shaped + self.base.values.sum(0) - log_normal

    @cached_property
    def score(self) -> Tensor:
        return ((self._sensitivity * self.features.slopes).sum(1) + self.base.slopes).T

    def laplacian(self, diffusion: Tensor) -> Tensor:
        """D:∇∇ ln p for D as (dim, dim), (n, dim, dim) or, without couplings, (dim,).

        Write ln p = Σ_i [ln base(y_i) + a_i·φ(y_i) - ln N_i(a_i)], and R_jik = ∂a_ik/∂y_j. Then

            own   = Σ_j D_jj [Σ_k (∂ln p/∂φ_k(y_j)) φ_k''(y_j) + (ln base)''(y_j)]
            mixed = Σ_ijk D_ij R_jik φ_k'(y_i)
            norm  = Σ_i Σ_kl Cov(φ_k, φ_l | y_<i) Σ_jm R_jik D_jm R_mil

        and the result is own + 2 mixed - norm.
        """
        table, coupled = self.table, self.table.coupled
        diagonal = diffusion if diffusion.ndim == 1 else diffusion.diagonal(0, -2, -1)
        curvatures = self.features.curvature_of(self._sensitivity) + self.base.bends
        own = (curvatures.T * diagonal).sum(-1)
        if not coupled:
            return own
        slopes = self.features.slopes[:, :coupled]
        # R as (j, (i - 1, k), n), and DR, which is the same with j contracted against D.
        response = self.coupling.flatten(0, 1).transpose(0, 1) @ slopes[:-1]
        if diffusion.ndim == 2:
            spread = (diffusion[:, :-1] @ response.flatten(1)).unflatten(1, response.shape[1:])
        else:
            spread = torch.einsum("nmj,jan->man", diffusion[..., :-1], response)
        response, spread = (part.unflatten(1, (-1, coupled)) for part in (response, spread))
        mixed = (spread[1:].diagonal(0, 0, 1).permute(2, 0, 1) * slopes[1:]).sum((0, 1))
        expected = self._expected[1:, :coupled]
        squares = (table.products @ self._node_probabilities[1]).unflatten(1, (coupled, coupled))
        norm = 0
        for k in range(coupled):
            covariance = squares[:, k] - expected[:, k, None] * expected
            norm = norm + (covariance * (response[:, :, k, None] * spread[:-1]).sum(0)).sum((0, 1))
        return own + 2 * mixed - norm

    @cached_property
    def jacobian(self) -> Tensor:
        contexts = pad(self.sources, (0, 0, 1, 0), value=1.0)
        functions = self._centred.flatten(0, 1)
        rows = functions.index_select(0, self.table.term_function)
        if not self.table.coupled:
            return rows
        return rows * contexts.index_select(0, self.table.term_context)

    def along(self, direction: Tensor) -> Tensor:
        return (self._with_context(*self.table.unpack(direction)) * self._centred).sum((0, 1))

    def quadrature_gap(self) -> Tensor:
        """At each point, by how much every second node alone would misjudge the normalisation."""
        excess = self.table.coarse_excess.split(
            [self.table.unconditional, len(self.y) - self.table.unconditional]
        )
        pairs = zip(excess, self._node_probabilities, strict=False)
        gaps = [(rows @ p)[:, 0].abs().amax(0) for rows, p in pairs]
        return torch.maximum(gaps[0], gaps[-1]).expand(self.y.shape[1])
