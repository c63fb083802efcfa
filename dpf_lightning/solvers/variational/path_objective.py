"""The path-space lower bound on ln Z_T, for any flow and any weights.

A flow with velocity v and score s is the law at each time of a diffusion with the drift
u = v + ∇·D + D s. Jensen's inequality over that diffusion's paths, with Girsanov's formula, gives

    ln Z_T ≥ -KL(p₀ ‖ ρ₀) - ∫ E[ λ (a + g·v) + ¼ (u - f)·D⁻¹(u - f) ] dt
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...flows.density import Density
from ...flows.transport.flow import Cloud, TransportFlow
from ...model.starts.initial import Start
from ...model.tilt import Fields, TiltedOperator
from ...runtime.sampling import normal_points

LogDensity = Callable[[Tensor], Tensor]


def control(fields: Fields, velocity: Tensor, score: Tensor) -> Tensor:
    """u - f."""
    push = velocity - fields.velocity(score)
    if fields.tilt_current is None:
        return push
    return push - fields.diffusion.times(fields.tilt_current)


def integrand(
    flow: TransportFlow,
    operator: TiltedOperator,
    times: list[float],
    theta: Tensor,
    theta_dot: Tensor,
    cloud: Cloud,
) -> Tensor:
    """The rate at which the bound grows, for each time and weighted point."""
    moving, rows = flow.move(theta, theta_dot, cloud), []
    for t, x, velocity, score in zip(
        times, moving.x.unbind(), moving.velocity.unbind(), moving.score.unbind(), strict=True
    ):
        fields = operator.fields(x, t)
        push = control(fields, velocity, score)
        rows.append(fields.growth(velocity) - (push * fields.diffusion.solve(push)).sum(-1) / 4)
    return cloud.weights * torch.stack(rows)


def initial_term(
    flow: TransportFlow, log_density: LogDensity, theta: Tensor, cloud: Cloud
) -> Tensor:
    """ln(ρ₀/p₀) at each point."""
    moving = flow.move(theta[None], torch.zeros_like(theta)[None], cloud)
    return cloud.weights[0] * (log_density(moving.x[0]) - moving.log_prob[0])


def initial_log_density(
    start: Start, log_normalizer: float, fitted: Density
) -> tuple[LogDensity, bool]:
    """A normalised log-density of the start, and whether it is the exact one.

    Samples have no density, and one with a hard edge makes the bound -∞: the fitted flow stands in.
    """
    theta, log_prob = fitted.vector(), start.log_prob
    if log_prob is not None:
        x, _ = fitted.place(theta, normal_points(4096, fitted.dim, 0).to(theta), 1 + 2 / fitted.dim)
        if log_prob(x).isfinite().all():
            return lambda points: log_prob(points) - log_normalizer, True
    return lambda points: fitted.log_prob(theta, points), False
