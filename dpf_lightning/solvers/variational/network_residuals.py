"""The residual r = L p / p - ∂_t ln p of a network at several times at once, and its gradient.

All derivatives but the score are differences, so one backward pass gives the gradient by θ.
"""

from dataclasses import fields as parts_of
from functools import partial

import torch
from torch import Tensor

from ...flows.differences import differenced_laplacian, lengths_of, quietest_mixture
from ...flows.neural.flow import ExternalFlow
from ...model.derivatives import gradient
from ...model.diffusion import Diffusion
from ...model.tilt import Fields
from ...problem import Problem
from ...runtime.reduction import Average
from ...runtime.sampling import normal_points, random_stream, signs_like

# Of the shortest time scale. A shorter step would show the rounding of single precision.
_STEP = 3e-3


def _side_by_side(each: list[Fields]) -> Fields:
    """Row i of the fields at time j becomes row (i, j)."""

    def joined(parts: list[Tensor]) -> Tensor | None:
        return None if parts[0] is None else torch.stack(parts, 1).flatten(0, 1)

    names = [part.name for part in parts_of(Fields) if part.name != "diffusion"]
    tensors = {name: joined([getattr(one, name) for one in each]) for name in names}
    diffusion = each[0].diffusion
    if diffusion.varies:
        diffusion = Diffusion(torch.stack([one.diffusion.values for one in each], 1).flatten(0, 1))
    return Fields(diffusion=diffusion, **tensors)  # type: ignore[arg-type]


class NetworkResiduals:
    """A network's residual at several times.

    Values have the shape (points, times). Each rank takes its share of `count` points a time.
    `instants` holds the times, θ and θ̇, and `span` is the time over which θ changes.
    """

    def __init__(
        self,
        problem: Problem,
        flow: ExternalFlow,
        instants: tuple[list[float], Tensor, Tensor],
        span: float,
        count: int,
        seed: int,
    ) -> None:
        (times, thetas, velocities), reduction, dim = instants, problem.reduction, flow.dim
        z = (
            normal_points(count * len(times), dim, seed)
            .view(len(times), count, dim)
            .transpose(0, 1)
        )
        signs, own = signs_like(z, random_stream(seed)), reduction.share(count)
        z, signs = problem.like(z[own]), problem.like(signs[own])
        self.x, log_weights = flow.place_at_each(thetas, z, flow.widest_temperature)
        self.average, shape = Average(log_weights, reduction), log_weights.shape
        with torch.enable_grad():
            x = self.x.clone().requires_grad_()
            self.log_prob = flow.log_prob_at_each(thetas, x)
            score = gradient(self.log_prob, x)
        lengths = lengths_of(problem.dynamics.domain, *map(reduction.gather, (self.x, score)))
        fields = _side_by_side(
            [problem.operator.strong_fields(self.x[:, j], t) for j, t in enumerate(times)]
        )
        flat = partial(torch.flatten, start_dim=0, end_dim=1)
        laplacian = differenced_laplacian(
            lambda points: flow.log_prob_at_each(thetas, points.view(-1, len(times), dim)),
            flat(self.x),
            flat(self.log_prob),
            fields.diffusion,
            flat(lengths.expand_as(score)),
            flat(signs),
        )
        # L p / p depends on the score as drift·score does, for the drift of guided particles.
        drift = fields.guided_drift(flat(score)).view_as(score)
        rest = fields.local_energy(flat(score), laplacian).view(shape) - (drift * score).sum(-1)
        pace = self.average((drift / lengths).square().sum(-1)).sqrt().nan_to_num(0.0, 0.0)
        step = (_STEP / (pace + 1 / span))[:, None]
        later = flow.log_prob_at_each(thetas + step.to(thetas) * velocities, self.x - step * drift)
        values = rest - (later - self.log_prob) / step.T
        self._growth = fields.growth(fields.velocity(flat(score))).view(shape)
        self._values = values.where(values.isfinite(), self._growth).nan_to_num(0.0, 0.0, 0.0)
        self.variances = self.average.variance(self._values.detach())

    @property
    def rates(self) -> Tensor:
        return quietest_mixture(self.average, self._growth, self._values.detach())

    def objective(self) -> Tensor:
        """At each time, this rank's part of `variances`, with the gradient of the whole.

        θ also moves the density over which the variance is taken. Without that term, a density
        lowers its residual by spreading away from its samples.
        """
        squares = (self._values - self.average(self._values.detach())).square()
        moved = (squares.detach() - self.variances) * (self.log_prob - self.log_prob.detach())
        return (self.average.weights * (squares + moved)).sum(0)
