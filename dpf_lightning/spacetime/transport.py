"""The bound's flow x = g(z, t), with its velocity and score in closed form.

Each base coordinate goes through a monotone map, a positive sum of integrated bumps, whose shift
and log-heights depend on the earlier base coordinates; an affine layer follows. A circulation
that leaves the base density unchanged lets the flow carry a current for ever.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from ..flows.affine import AffineLayer, AffineMap
from .bumps import bumps, contexts

_BISECTIONS = 60


@dataclass(frozen=True)
class Capacity:
    """Bumps of each coordinate (0: affine only), context functions, and functions that stir."""

    bumps: int
    contexts: int
    stirring: int
    circulates: bool


class Cloud:
    """Base points (times, n, dim), with the functions of them that training never changes."""

    def __init__(self, flow: "TransportFlow", normal: Tensor, widening: float = 1.0) -> None:
        """`widening` spreads the unbounded coordinates, and `weights` undo that."""
        angles, capacity = flow.angles, flow.capacity
        is_angle = torch.arange(flow.dim, device=normal.device) < angles
        self.z = (2 * math.pi * torch.special.ndtr(normal)).where(is_angle, widening * normal)
        self.weights = (
            (math.log(widening) + (1 - widening**2) / 2 * normal[..., angles:] ** 2).sum(-1).exp()
        )
        self.score = -self.z * ~is_angle
        self.log_prob = flow.base_log_prob(self.z)
        self.bumps = bumps(self.z, angles, capacity.bumps) if capacity.bumps else None
        self.contexts, self.context_slopes = contexts(
            self.z, angles, max(capacity.contexts, capacity.stirring)
        )


@dataclass(frozen=True)
class Moving:
    x: Tensor
    log_prob: Tensor
    velocity: Tensor
    score: Tensor


class TransportFlow:
    """θ holds the affine layer's weights, the monotone maps', then the circulation's."""

    def __init__(self, affine: AffineLayer, capacity: Capacity) -> None:
        self.affine, self.capacity = affine, capacity
        self.dim, self.angles = affine.domain.dim, len(affine.domain.circles)
        pairs = self.dim * (self.dim - 1) // 2
        outputs = capacity.bumps + 1 if capacity.bumps else 0
        # With many lines, earlier coordinates only shift and scale the later ones.
        self._coupled_outputs = 2 if self.dim > 4 and not self.angles else outputs
        self._sizes = [
            affine.size,
            self.dim * outputs,
            pairs * self._coupled_outputs * capacity.contexts,
            self.angles,
            pairs * (capacity.stirring + 1) ** 2 * capacity.circulates,
        ]
        self.size, self.circulation_size = sum(self._sizes), sum(self._sizes[3:])

    def state(self) -> dict[str, Any]:
        tensors = {f"affine.{name}": tensor for name, tensor in self.affine.state_dict().items()}
        return {"capacity": asdict(self.capacity), "tensors": tensors}

    def base_log_prob(self, z: Tensor) -> Tensor:
        lines = z[..., self.angles :]
        return -0.5 * lines.square().sum(-1) - math.log(2 * math.pi) * (
            self.angles + lines.shape[-1] / 2
        )

    def _pair_table(self, weights: Tensor, later: int, earlier: int) -> Tensor:
        """(times, dim, later, dim, earlier), zero unless the second coordinate comes first."""
        rows, columns = torch.tril_indices(self.dim, self.dim, -1, device=weights.device)
        table = weights.new_zeros(len(weights), self.dim * self.dim, later, earlier)
        table = table.index_add(
            1, rows * self.dim + columns, weights.unflatten(1, (len(rows), later, earlier))
        )
        return table.unflatten(1, (self.dim, self.dim)).transpose(2, 3)

    def _arguments(self, theta: Tensor, functions: Tensor) -> tuple[Tensor, Tensor | None]:
        """Each map's shift and log-heights (times, n or 1, dim, 1 + bumps), and the couplings."""
        _, own, pairs, _, _ = theta.split(self._sizes, -1)
        arguments, count = own.unflatten(1, (1, self.dim, -1)), self.capacity.contexts
        if not pairs.shape[1]:
            return arguments, None
        outputs = torch.arange(self.capacity.bumps + 1, device=theta.device).clamp_max(
            self._coupled_outputs - 1
        )
        coupling = self._pair_table(pairs, self._coupled_outputs, count)[:, :, outputs]
        context = functions[..., 1 : count + 1].flatten(2) @ coupling.flatten(3).flatten(1, 2).mT
        return arguments + context.unflatten(2, (self.dim, -1)), coupling

    def _heights(self, arguments: Tensor) -> Tensor:
        """On a circle their mean is one, so that the map makes exactly one turn."""
        heights = arguments[..., 1:].exp()
        around = heights[..., : self.angles, :]
        return torch.cat(
            [around / around.mean(-1, keepdim=True), heights[..., self.angles :, :]], -2
        )

    def _circulation(self, theta: Tensor, cloud: Cloud) -> Tensor:
        """∇·(p A) / p for an antisymmetric A(z), plus a uniform turning of the angles."""
        *_, turning, stirring = theta.split(self._sizes, -1)
        velocity = (
            torch.nn.functional.pad(turning, (0, self.dim - self.angles))[:, None] + 0 * cloud.z
        )
        if not stirring.shape[1]:
            return velocity
        count = self.capacity.stirring + 1
        lower = self._pair_table(stirring, count, count).flatten(3).flatten(1, 2)
        values = cloud.contexts[..., :count]
        weighted = cloud.context_slopes[..., :count] + values * cloud.score[..., None]
        return velocity + (
            values * (weighted.flatten(2) @ (lower.mT - lower)).unflatten(2, (self.dim, -1))
        ).sum(-1)

    def _frame(self, theta: Tensor) -> AffineMap:
        return self.affine.map(theta[..., : self.affine.size])

    def move(self, theta: Tensor, rate: Tensor, cloud: Cloud) -> Moving:
        """The cloud at each of the times for which θ and θ̇ (times, size) are given."""
        velocity = self._circulation(theta, cloud)
        y, log_prob, score = (
            cloud.z.expand_as(velocity),
            cloud.log_prob,
            cloud.score.expand_as(velocity),
        )
        if cloud.bumps is not None:
            y, log_prob, velocity, score = self._shaped(theta, rate, cloud, velocity)
        frame = self._frame(theta)
        carried = frame.unpush(velocity - frame.motion(rate[:, : self.affine.size], y)[0])
        return Moving(frame.unwhiten(y), log_prob + frame.log_det, carried, frame.pull(score))

    def _shaped(
        self, theta: Tensor, rate: Tensor, cloud: Cloud, circulation: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        assert cloud.bumps is not None
        arguments, coupling = self._arguments(theta, cloud.contexts)
        heights = self._heights(arguments)
        pieces, shares = heights * cloud.bumps.integrals, heights * cloud.bumps.values
        rise, stretch = pieces.sum(-1, keepdim=True), shares.sum(-1, keepdim=True)
        # How y and ln(∂y/∂z) answer to the arguments; on a circle the heights share a fixed sum.
        fixed_sum = (
            heights
            / heights.shape[-1]
            * (torch.arange(self.dim, device=rise.device) < self.angles)[:, None]
        )
        response = torch.cat([torch.ones_like(rise), pieces - fixed_sum * rise], -1)
        stretching = torch.cat([torch.zeros_like(rise), shares / stretch - fixed_sum], -1)
        stretch = stretch[..., 0]
        velocity = (response * self._arguments(rate, cloud.contexts)[0]).sum(
            -1
        ) + stretch * circulation
        slope = cloud.score - (heights * cloud.bumps.slopes).sum(-1) / stretch
        if coupling is None:
            score = slope / stretch
        else:
            slopes = cloud.context_slopes[..., 1 : self.capacity.contexts + 1]
            lower = (
                torch.einsum("qnik,qikjl->qnijl", response, coupling) * slopes[:, :, None]
            ).sum(-1)
            feedback = stretching.flatten(2) @ coupling.flatten(3).flatten(1, 2)
            slope = slope - (feedback.unflatten(2, (self.dim, -1)) * slopes).sum(-1)
            velocity = velocity + (lower * circulation[..., None, :]).sum(-1)
            score = torch.linalg.solve_triangular(
                lower.mT + stretch.diag_embed(), slope[..., None], upper=True
            )[..., 0]
        return (
            arguments[..., 0] + rise[..., 0],
            cloud.log_prob - stretch.log().sum(-1),
            velocity,
            score,
        )

    def draw(self, theta: Tensor, z: Tensor) -> Tensor:
        still = torch.zeros_like(theta)[None]
        return torch.cat(
            [self.move(theta[None], still, Cloud(self, part[None])).x[0] for part in z.split(4096)]
        )

    def log_prob(self, theta: Tensor, x: Tensor) -> Tensor:
        """By bisection, one coordinate after another."""
        frame, capacity = self._frame(theta), self.capacity
        y = frame.whiten(x)
        if not capacity.bumps:
            return self.base_log_prob(y) + frame.log_det
        z, log_stretch = torch.zeros_like(y), y.new_zeros(len(y))
        for i in range(self.dim):
            arguments = self._arguments(
                theta[None], contexts(z[None], self.angles, capacity.contexts)[0]
            )[0]
            heights, target = self._heights(arguments)[0, :, i], y[:, i] - arguments[0, :, i, 0]
            angles = int(i < self.angles)
            reach = target.abs() / heights.amin(-1)
            low, high = (0 * target, 0 * target + 2 * math.pi) if angles else (-reach, reach)
            target = target % (2 * math.pi) if angles else target
            for _ in range(_BISECTIONS):
                z[:, i] = (low + high) / 2
                here = bumps(z[:, i, None], angles, capacity.bumps)
                below = (heights * here.integrals[:, 0]).sum(-1) < target
                low, high = z[:, i].where(below, low), high.where(below, z[:, i])
            log_stretch = log_stretch + (heights * here.values[:, 0]).sum(-1).log()
        return self.base_log_prob(z) - log_stretch + frame.log_det
