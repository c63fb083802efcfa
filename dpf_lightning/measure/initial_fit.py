"""What the gap between the flow p₀ and the initial density ρ₀ does to ln Z.

Z is linear in ρ₀, which is split in two. Guided particles carry min(ρ₀, k p₀), where their weight
is bounded. Plain clones carry the rest forwards: heavy tails, and whatever else the fit missed.
"""

import math

import torch
from torch import Tensor

from ..accuracy import calibration
from ..flows.guide import Guide
from ..model.starts.initial import Start
from ..model.starts.products import POINT_SHARE
from ..particles.population import Particles
from ..runtime.resampling import systematic_resample
from ..runtime.sampling import derive_seed, normal_points, random_stream

_COVERED = 1.5
# The spread of ln(ρ₀/p₀) at which it outweighs every other noise.
_POOR_FIT = 0.3
_TESTED_FUNCTIONS = 64


def start_ratio(guide: Guide, x: Tensor, log_normalizer: float) -> Tensor:
    """ln of the weight at x, at t = 0, for the part of the start that the flow covers."""
    start = guide.operator.dynamics.start
    if start.samples is not None:
        kept = math.log1p(-len(start.outliers) / len(start.samples))
        return torch.full_like(x[:, 0], kept, dtype=torch.float64)
    if start.points and start.normal is not None and not guide.flow.boundaries:
        # The flow began as the point's stand-in, whatever horizon chose its width.
        return torch.zeros_like(x[:, 0], dtype=torch.float64)
    ratio = _log_ratio(start, guide, x, log_normalizer)
    return ratio if start.normal is not None else ratio.clamp_max(math.log(_COVERED))


def is_poorly_covered(guide: Guide) -> bool:
    start = guide.operator.dynamics.start
    if start.log_prob is None or start.normal is not None or guide.flow.boundaries:
        return False
    return float(_log_ratio(start, guide, guide.cloud(256, 0)[0], 0.0).std()) > _POOR_FIT


def _log_ratio(start: Start, guide: Guide, x: Tensor, log_normalizer: float) -> Tensor:
    """ln(ρ₀/p₀)."""
    assert start.log_prob is not None
    flow, theta = guide.flow, guide.theta
    parts = [start.log_prob(part) - flow.at(theta, part).log_prob for part in x.split(4096)]
    return torch.cat(parts).double().nan_to_num(-1e30, 1e30, -1e30) - log_normalizer


def uncovered_points(
    guide: Guide, log_normalizer: float, shape: tuple[int, int], seed: int
) -> tuple[Tensor, Tensor] | None:
    """Points (groups, size, dim) of the rest of the start, whose weights sum to its mass."""
    start = guide.operator.dynamics.start
    if start.normal is not None or (start.samples is not None and not len(start.outliers)):
        return None
    if start.samples is not None:
        x = start.outliers.to(guide.theta).expand(shape[0], -1, -1)
        log_weights = torch.full_like(x[..., 0], -math.log(len(start.samples))).double()
    else:
        count = max(1024, 8 * shape[1])
        drawn = [start.proposal.draw(count, derive_seed(seed, group)) for group in range(shape[0])]
        x, log_weights = (
            torch.stack(part).to(guide.theta.device) for part in zip(*drawn, strict=True)
        )
        x = x.to(guide.theta)
        ratio = _log_ratio(start, guide, x.flatten(0, 1), log_normalizer).view(shape[0], count)
        excess = (-(math.log(_COVERED) - ratio).clamp_max(0).expm1()).log()
        log_weights = (log_weights + excess - log_normalizer - math.log(count)).clamp_min(-1e30)
    # In order of their distance from the bulk, systematic resampling stratifies them.
    order = ((x - x.median(1, keepdim=True).values) / guide.bulk[1]).norm(dim=2).argsort(1)
    stream = random_stream(seed, "uncovered", device=x.device)
    rows = order.gather(1, systematic_resample(log_weights.gather(1, order), stream, shape[1]))
    even = log_weights.logsumexp(1, keepdim=True) - math.log(shape[1])
    return x.gather(1, rows[..., None].expand(-1, -1, x.shape[2])), even.expand(shape)


def point_start_error(guide: Guide, log_z: float) -> float:
    """What the width of a point's stand-in does to ln Z.

    It is of second order, unless the point lies on a wall, which cuts away half of the stand-in.
    """
    dynamics = guide.operator.dynamics
    if not dynamics.start.points:
        return 0.0
    x = dynamics.start.draw(256, 0)
    error = calibration.POINT_WIDTH * POINT_SHARE * (dynamics.dim + abs(log_z))
    if (current := guide.operator.fields(x, guide.t).tilt_current) is not None:
        slopes, widths = current.mean(0).abs(), x.std(0)
        for wall in dynamics.domain.walls:
            height = abs(float(x[:, wall.axis].mean()) - wall.position)
            error += float(slopes[wall.axis]) * height * bool(height < 4 * widths[wall.axis])
    return error


def outlier_noise(start: Start, clones: Particles) -> float:
    """The relative sampling error of the weight that descends from a file's outlying samples."""
    _, ancestor = clones.ancestors.unique(dim=0, return_inverse=True)
    shares = torch.bincount(ancestor, clones.log_weights.flatten().softmax(0))
    return float(shares.square().sum().sqrt()) if start.samples is not None else 0.0


def sample_fit_error(guide: Guide, particles: Particles) -> float:
    """For a start given by samples: their own sampling error, and the flow's misfit to them.

    At t = 0 the particles have the density p₀u, where u(x) ∝ <exp(-λO) | x₀ = x>. Expanding u in
    low-order functions gives its variance, and its mean over the samples, which should be one.
    """
    dynamics = guide.operator.dynamics
    if dynamics.start.samples is None:
        return 0.0
    samples = dynamics.start.core.samples
    assert samples is not None
    flow, theta = guide.flow, guide.theta
    z = normal_points(2**15, flow.dim, 0).to(theta)
    placed = [flow.place(theta, part) for part in z.split(2048)]
    model, log_weights = (torch.cat(parts) for parts in zip(*placed, strict=True))
    embedded = guide.domain.embedded(model)[0].values

    def functions(x: Tensor) -> Tensor:
        values = guide.domain.embedded(x.to(model))[0].values
        standard = (values - embedded.mean(0)) / embedded.std(0)
        columns = torch.stack([standard, standard**2, standard.tanh(), (2 * standard).cos()], -1)
        return columns[:, :_TESTED_FUNCTIONS].flatten(1).double()

    weights = log_weights.double().softmax(0)
    baseline = weights @ functions(model)
    centred = functions(model) - baseline
    covariance = centred.T * weights @ centred
    covariance.diagonal().add_(1e-3)
    shares = particles.log_weights.softmax(-1)[..., None]
    shifts = (shares * functions(particles.x).unflatten(0, particles.shape)).sum(1) - baseline
    coefficients = torch.linalg.solve(covariance, shifts.mean(0))
    noise = (torch.linalg.solve(covariance, shifts.T).T - coefficients) * shifts
    # Chance alone makes the shifts look larger; half of that excess is left in, to be safe.
    chance = float(noise.sum()) / max(1, len(shifts) * (len(shifts) - 1))
    explained = max(0.0, float(coefficients @ shifts.mean(0)) - chance / 2)
    variance = explained * max(1.0, embedded.shape[1] / _TESTED_FUNCTIONS)
    misfit = float(coefficients @ (functions(samples).mean(0) - baseline))
    return math.sqrt(math.expm1(min(variance, 50.0)) / len(samples) + misfit**2)
