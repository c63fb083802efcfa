"""What the gap between the flow and the initial density does to ln Z."""

import math

import torch
from torch import Tensor

from ..sampling import derive_seed, normal_points
from ..systems.dynamics import Dynamics
from ..systems.initial import Start
from .particles import Swarm

_NORMALISING_POINTS = 2048
_TESTED_COORDINATES = 64


def start_ratio(start: Start, swarm: Swarm, seed: int) -> Tensor:
    """ln(ρ₀/p₀) at particles that have reached t = 0: the exact weight for a known density."""
    if start.log_prob is None:
        return torch.zeros_like(swarm.log_weights)
    flow, theta, log_prob = swarm.guide.flow, swarm.guide.theta, start.log_prob

    def log_ratio(x: Tensor) -> Tensor:
        values = torch.cat(
            [log_prob(part) - flow.at(theta, part).log_prob for part in x.split(4096)]
        )
        return values.double().nan_to_num(-1e30, neginf=-1e30)

    ratios = log_ratio(swarm.x).view(swarm.shape)
    if start.normalized:
        return ratios
    # Each population normalises by its own points, so that the spread shows this error too.
    for population in range(len(ratios)):
        z = normal_points(_NORMALISING_POINTS, flow.dim, derive_seed(seed, population))
        x, log_weights = flow.place(theta, z.to(theta), heat=1 + 1 / flow.dim)
        ratios[population] -= (log_weights.log_softmax(0) + log_ratio(x)).logsumexp(0)
    return ratios


def sample_fit_error(dynamics: Dynamics, swarm: Swarm) -> float:
    """For a start given by samples: their own sampling error, and the flow's misfit to them.

    At t = 0 the particles have the density p₀u, where u(x) ∝ <exp(-λO) | x₀ = x>. Expanding u in
    low-order functions gives its variance, and its mean over the samples, which should be one.
    """
    samples = dynamics.start.samples
    if samples is None:
        return 0.0
    flow, theta = swarm.guide.flow, swarm.guide.theta
    z = normal_points(2**15, flow.dim, 0).to(theta)
    placed = [flow.place(theta, part) for part in z.split(2048)]
    model, log_weights = (torch.cat(parts) for parts in zip(*placed, strict=True))
    angles = dynamics.domain.circles

    def functions(x: Tensor) -> Tensor:
        x = x.to(model)
        standard = (x - model.mean(0)) / model.std(0)
        columns = torch.stack([standard, standard**2, standard.tanh(), (2 * standard).cos()], -1)
        phases = 2 * math.pi * x[:, angles] / dynamics.domain.lengths.to(x)
        columns[:, angles] = torch.stack(
            [f(k * phases) for k in (1, 2) for f in (torch.cos, torch.sin)], -1
        )
        return columns[:, :_TESTED_COORDINATES].flatten(1).double()

    weights = log_weights.double().softmax(0)
    baseline = weights @ functions(model)
    centred = functions(model) - baseline
    covariance = centred.T * weights @ centred
    covariance.diagonal().add_(1e-3)
    shares = swarm.log_weights.softmax(-1)[..., None]
    shifts = (shares * functions(swarm.x).unflatten(0, swarm.shape)).sum(1) - baseline
    coefficients = torch.linalg.solve(covariance, shifts.mean(0))
    noise = (torch.linalg.solve(covariance, shifts.T).T - coefficients) * shifts
    # Chance alone makes the shifts look larger; half of that excess is left in, to be safe.
    chance = float(noise.sum()) / max(1, len(shifts) * (len(shifts) - 1))
    explained = max(0.0, float(coefficients @ shifts.mean(0)) - chance / 2)
    variance = explained * max(1.0, dynamics.dim / _TESTED_COORDINATES)
    misfit = float(coefficients @ (functions(samples).mean(0) - baseline))
    return math.sqrt(math.expm1(min(variance, 50.0)) / len(samples) + misfit**2)
