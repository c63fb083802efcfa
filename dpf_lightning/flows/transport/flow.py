"""The bound's flow x = g(z, t), with its velocity and score in closed form.

Base coordinates z, in standard order, go through monotone maps and then an affine layer:

    y_i = m_i + Σ_k H_ik B_k(z_i)        (m_i, ln H_ik) = A_i = own_i + Σ_{j<i, l} Θ_ijl ψ_l(z_j)

B_k are the integrals of a kind's bumps and ψ_l its contexts, so ∂y/∂z is lower triangular. The
base points also circulate with a velocity c(z) that leaves their density q unchanged, which lets
the flow carry a current for ever:

    ln p(y) = ln q(z) - Σ_i ln ∂y_i/∂z_i        ẏ = (∂y/∂A) Ȧ + (∂y/∂z) c
"""

from dataclasses import asdict, dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...coordinates.domain import Domain
from ...coordinates.kind import Bumps
from ..affine import AffineLayer, AffineMap
from ..density import Architecture, Sampler

_BISECTIONS = 60
# The most weights that may go to couplings, and to the circulation.
_COUPLING_SIZE, _CIRCULATION_SIZE = 600, 20_000


@dataclass(frozen=True)
class Capacity:
    """Of each coordinate: bumps (0: affine only), and contexts for the maps and the circulation."""

    bumps: int
    contexts: int
    circulation_contexts: int
    circulates: bool

    @classmethod
    def default(cls, domain: Domain, is_linear: bool) -> "Capacity":
        """The richest that few pairs of coordinates allow."""
        pairs = domain.dim * (domain.dim - 1) // 2
        if is_linear:
            return cls(0, 0, 0, pairs <= _CIRCULATION_SIZE)
        if pairs == 0:
            return cls(32 if domain.bounded else 16, 0, 0, False)
        if pairs <= 6:
            return cls(16, 10, 10, True) if pairs == 1 else cls(8, 2, 2, True)
        return cls(4, 2 * (4 * pairs <= _COUPLING_SIZE), 0, pairs <= _CIRCULATION_SIZE)


class Cloud:
    """Base points (times, n, dim), with the functions of them that training never changes."""

    def __init__(self, flow: "TransportFlow", normal: Tensor, widening: float = 1.0) -> None:
        """`widening` spreads the unbounded coordinates, and `weights` undo that."""
        capacity, blocks = flow.capacity, list(flow.domain.blocks())
        wide = torch.cat(
            [normal[..., part] * (1 if kind.bounded else widening) for kind, part in blocks], -1
        )
        log_weights = (normal**2 - wide**2).sum(-1) / 2
        self.weights = log_weights.exp() * widening ** len(flow.domain.unbounded)
        placed = [
            kind.from_normal(wide[..., part], kind.middle.to(wide))[0] * kind.units.to(wide)
            for kind, part in blocks
        ]
        self.z = torch.cat(placed, -1)
        self.log_prob, self.score = flow.base(self.z)
        self.bumps = None
        if capacity.bumps:
            parts = [kind.bumps(self.z[..., part, None], capacity.bumps) for kind, part in blocks]
            self.bumps = Bumps(*(torch.cat(field, -2) for field in zip(*parts, strict=True)))
        count = max(capacity.contexts, capacity.circulation_contexts)
        self.contexts, self.context_slopes = flow.contexts(self.z, count)


@dataclass(frozen=True)
class Moving:
    """Points (times, n, dim), with ln p, the velocity and the score there."""

    x: Tensor
    log_prob: Tensor
    velocity: Tensor
    score: Tensor


class TransportFlow(Sampler):
    """θ (times, size) holds the affine layer's weights, the maps', then the circulation's."""

    family = "transport"

    def __init__(self, affine: AffineLayer, capacity: Capacity) -> None:
        super().__init__()
        assert isinstance(affine.domain, Domain)
        self.affine, self.capacity, self.domain = affine, capacity, affine.domain
        self.dim, self._bounded = self.domain.dim, len(self.domain.bounded)
        pairs = self.dim * (self.dim - 1) // 2
        outputs = capacity.bumps + 1 if capacity.bumps else 0
        # With many lines, earlier coordinates only shift and scale the later ones.
        self._coupled_outputs = 2 if pairs > 6 and not self._bounded else outputs
        self._sizes = [
            affine.size,
            self.dim * outputs,
            pairs * self._coupled_outputs * capacity.contexts,
            self._bounded,
            pairs * (capacity.circulation_contexts + 1) ** 2 * capacity.circulates,
        ]
        self.size, self.circulation_size = sum(self._sizes), sum(self._sizes[3:])

    def structure(self) -> Architecture:
        return asdict(self.capacity)

    def base(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """ln q and its gradient."""
        score = -z * self.domain.standard(lambda kind: kind.base_precision, z)
        height = sum(len(kind) * kind.log_base_height for kind in self.domain.kinds)
        return height + (score * z).sum(-1) / 2, score

    def contexts(self, z: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """One, then ψ_1 … ψ_count, of shape (..., dim, 1 + count); and their slopes."""
        tables = []
        for kind, part in self.domain.blocks():
            own = z[..., part]
            functions = [(torch.ones_like(own), 0 * own), *kind.contexts(own, count)[:count]]
            tables.append(torch.stack([torch.stack(pair) for pair in functions], -1))
        values, slopes = torch.cat(tables, -2)
        return values, slopes

    def _pair_table(self, weights: Tensor, later: int, earlier: int) -> Tensor:
        """(times, dim, later, dim, earlier), zero unless the second coordinate comes first."""
        rows, columns = torch.tril_indices(self.dim, self.dim, -1, device=weights.device)
        table = weights.new_zeros(len(weights), self.dim * self.dim, later, earlier)
        entries = weights.unflatten(1, (len(rows), later, earlier))
        table = table.index_add(1, rows * self.dim + columns, entries)
        return table.unflatten(1, (self.dim, self.dim)).transpose(2, 3)

    def _arguments(self, theta: Tensor, contexts: Tensor) -> tuple[Tensor, Tensor | None]:
        """A, of shape (times, n or 1, dim, 1 + bumps), and Θ. Both are linear in θ."""
        _, own, pairs, _, _ = theta.split(self._sizes, -1)
        arguments, count = own.unflatten(1, (1, self.dim, -1)), self.capacity.contexts
        if not pairs.shape[1]:
            return arguments, None
        outputs = torch.arange(self.capacity.bumps + 1, device=theta.device)
        coupling = self._pair_table(pairs, self._coupled_outputs, count)
        coupling = coupling[:, :, outputs.clamp_max(self._coupled_outputs - 1)]
        context = contexts[..., 1 : count + 1].flatten(2) @ coupling.flatten(3).flatten(1, 2).mT
        return arguments + context.unflatten(2, (self.dim, -1)), coupling

    def _heights(self, arguments: Tensor) -> Tensor:
        """H. On a bounded range their mean is one, so that the map covers it exactly once."""
        bounded, unbounded = arguments[..., 1:].exp().tensor_split([self._bounded], -2)
        return torch.cat([bounded / bounded.mean(-1, keepdim=True), unbounded], -2)

    def _circulation(self, theta: Tensor, cloud: Cloud) -> Tensor:
        """c_i = turning_i + Σ_j ∂_j(q S_ij) / q, for an antisymmetric S_ij = ψ(z_i)·W_ij ψ(z_j)."""
        *_, turning, weights = theta.split(self._sizes, -1)
        velocity = pad(turning, (0, self.dim - self._bounded))[:, None].expand_as(cloud.z)
        if not weights.shape[1]:
            return velocity
        count = self.capacity.circulation_contexts + 1
        lower = self._pair_table(weights, count, count).flatten(3).flatten(1, 2)
        values = cloud.contexts[..., :count]
        weighted = cloud.context_slopes[..., :count] + values * cloud.score[..., None]
        partners = (weighted.flatten(2) @ (lower.mT - lower)).unflatten(2, (self.dim, -1))
        return velocity + (values * partners).sum(-1)

    def _frame(self, theta: Tensor) -> AffineMap:
        return self.affine.map(theta[..., : self.affine.size])

    def move(self, theta: Tensor, theta_dot: Tensor, cloud: Cloud) -> Moving:
        """The cloud at each of the times for which θ and θ̇ are given."""
        y, log_prob, score = cloud.z, cloud.log_prob, cloud.score
        velocity = self._circulation(theta, cloud)
        if cloud.bumps is not None:
            y, log_prob, velocity, score = self._shaped(theta, theta_dot, cloud, velocity)
        frame = self._frame(theta)
        carried = frame.unpush(velocity - frame.motion(theta_dot[:, : self.affine.size], y)[0])
        return Moving(frame.unwhiten(y), log_prob + frame.log_det, carried, frame.pull(score))

    def _shaped(
        self, theta: Tensor, theta_dot: Tensor, cloud: Cloud, circulation: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """y, ln p(y), ẏ and ∇_y ln p, which solves (∂y/∂z)ᵀ score = ∇_z ln p."""
        assert cloud.bumps is not None
        arguments, coupling = self._arguments(theta, cloud.contexts)
        heights = self._heights(arguments)
        pieces, shares = heights * cloud.bumps.integrals, heights * cloud.bumps.values
        rise, stretch = pieces.sum(-1), shares.sum(-1)
        # ∂y/∂A and ∂ln(stretch)/∂A. Where the heights have a fixed mean, raising one lowers all.
        is_bounded = torch.arange(self.dim, device=rise.device) < self._bounded
        lowering = heights / heights.shape[-1] * is_bounded[:, None]
        dy_da = pad(pieces - lowering * rise[..., None], (1, 0), value=1.0)
        dstretch_da = pad(shares / stretch[..., None] - lowering, (1, 0))
        a_dot = self._arguments(theta_dot, cloud.contexts)[0]
        velocity = (dy_da * a_dot).sum(-1) + stretch * circulation
        slope = cloud.score - (heights * cloud.bumps.slopes).sum(-1) / stretch
        y, log_prob = arguments[..., 0] + rise, cloud.log_prob - stretch.log().sum(-1)
        if coupling is None:
            return y, log_prob, velocity, slope / stretch
        # Earlier coordinates act through A: the lower triangle of ∂y/∂z, and a term of ∇_z ln p.
        slopes = cloud.context_slopes[..., 1 : self.capacity.contexts + 1]
        lower = (torch.einsum("qnik,qikjl->qnijl", dy_da, coupling) * slopes[:, :, None]).sum(-1)
        feedback = dstretch_da.flatten(2) @ coupling.flatten(3).flatten(1, 2)
        slope = slope - (feedback.unflatten(2, (self.dim, -1)) * slopes).sum(-1)
        velocity = velocity + (lower * circulation[..., None, :]).sum(-1)
        transposed = lower.mT + stretch.diag_embed()
        score = torch.linalg.solve_triangular(transposed, slope[..., None], upper=True)[..., 0]
        return y, log_prob, velocity, score

    def draw(self, theta: Tensor, z: Tensor) -> Tensor:
        clouds = (Cloud(self, part[None]) for part in z.split(4096))
        return torch.cat([self.move(theta[None], 0 * theta[None], cloud).x[0] for cloud in clouds])

    def log_prob(self, theta: Tensor, x: Tensor) -> Tensor:
        """Inverts the maps by bisection, one coordinate after another."""
        frame, capacity = self._frame(theta), self.capacity
        y = frame.whiten(x)
        if not capacity.bumps:
            return self.base(y)[0] + frame.log_det
        z, log_stretch = torch.zeros_like(y), y.new_zeros(len(y))
        for i, kind in enumerate(self.domain.standard_kinds):
            contexts, _ = self.contexts(z[None], capacity.contexts)
            arguments, _ = self._arguments(theta[None], contexts)
            heights = self._heights(arguments)[0, :, i]
            target = kind.standard_wrap(y[:, i] - arguments[0, :, i, 0])
            high = target.abs() / heights.amin(-1)
            low = -high
            for _ in range(_BISECTIONS):
                z[:, i] = (low + high) / 2
                here = kind.bumps(z[:, i, None], capacity.bumps)
                below = (heights * here.integrals).sum(-1) < target
                low, high = z[:, i].where(below, low), high.where(below, z[:, i])
            log_stretch = log_stretch + (heights * here.values).sum(-1).log()
        return self.base(z)[0] - log_stretch + frame.log_det
