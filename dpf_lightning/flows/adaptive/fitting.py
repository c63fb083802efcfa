"""Fitting a flow to the initial density."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...model.starts.initial import Start
from ...runtime.sampling import derive_seed, normal_points
from ..density import Architecture
from ..growth import grow, refine
from .flow import AdaptiveFlow

_NEWTON_ITERATIONS = 40
_MAX_SAMPLES = 2**16
# Particles remove the misfit to a known density, at a cost that follows the variance of ln(ρ₀/p₀).
# In many dimensions terms make particles dear, and must cut that variance to this fraction.
_FEW_DIMENSIONS, _WORTHWHILE, _SMALL_VARIANCE = 3, 0.6, 2e-3
_MAX_FITTED_TERMS = 400
# Penalties on rough terms. A sharper fit to an edge would make the first steps violently stiff.
_SAMPLE_RIDGE, _DENSITY_RIDGE = 1e-6, 1e-10
# An exactly known density is followed until the flow is this close, in KL divergence.
_CLOSE_ENOUGH = 1e-8


@dataclass(frozen=True)
class _Data:
    """Weighted points, the sample size that they are worth, and a penalty on the weights."""

    x: Tensor
    weights: Tensor
    count: float
    ridge: float


def fit_shape(flow: AdaptiveFlow, start: Start, max_parameters: int, seed: int) -> None:
    """Maximum likelihood, growing the shape layer for as long as the data can tell.

    The flow's affine layer already has the samples' mean and covariance.
    """
    assert start.samples is not None
    samples, count = start.samples, len(start.samples)
    # Every k-th sample in sorted order stands for all of them better than a random part would.
    is_corrected = start.log_prob is not None and flow.dim > _FEW_DIMENSIONS
    most = max(_MAX_SAMPLES // 16, 4 * _MAX_SAMPLES // flow.dim) if is_corrected else _MAX_SAMPLES
    every = math.ceil(count / (_MAX_SAMPLES // 8 if flow.dim == 1 else most))
    samples = samples[samples[:, 0].argsort()][every // 2 :: every]
    weights = torch.ones_like(samples[:, 0]) / len(samples)
    data = _Data(samples, weights, count if flow.dim == 1 else len(samples), _SAMPLE_RIDGE)
    limit = min(max_parameters, flow.affine.size + min(_MAX_FITTED_TERMS, len(samples) // 10))
    if is_corrected and start.log_prob:
        _fit_coordinates(flow, replace(data, count=len(samples) / 8), start.log_prob, limit)
        return
    if flow.layout.moves:
        _maximize_likelihood(flow, data)
    _grow_and_fit(flow, data, limit)
    if start.log_prob is None or not flow.layout.moves:
        return
    # Samples found the modes. In few dimensions, weighted points now remove their noise.
    z = normal_points(2**15, flow.dim, derive_seed(seed, "fit")).to(samples)
    x, log_weights = flow.place(flow.vector(), z, temperature=3.0)
    weights = (log_weights + start.log_prob(x) - flow.at(flow.vector(), x).log_prob).softmax(0)
    data = _Data(x, weights, 1 / _CLOSE_ENOUGH if flow.dim == 1 else 1e6, _DENSITY_RIDGE)
    _maximize_likelihood(flow, data)
    _grow_and_fit(flow, data, limit)


def match_factors(flow: AdaptiveFlow, start: Start) -> bool:
    """Give each interval its Gaussian or flat factor. True if nothing is then left to fit.

    Otherwise each gets the start's mean and width, from which a fit goes on.
    """
    axes = flow.layout.domain
    assert axes.intervals is not None
    theta, table = flow.vector(), flow.shape.table(flow.vector())
    is_exact = start.factors is not None or (start.normal is not None and start.normal[1].ndim == 1)
    circles = axes.bounded[len(axes.intervals) :]
    is_exact = is_exact and (start.factors is None or bool(start.factors[1][circles].isinf().all()))
    for row, span in enumerate(axes.intervals.spans):
        mean, variance = (
            span.centre,
            span.width**2 if not span.period or span.width < span.period / 8 else math.inf,
        )
        if is_exact:
            mean, variance = start.factor(span.boundaries[0].axis)
        offset = mean - span.centre
        if span.period:
            offset = (offset + span.period / 2) % span.period - span.period / 2
            is_exact &= not (span.period / 100) ** 2 < variance < math.inf
        pull, centre = offset / variance, theta.new_tensor([[span.centre]])
        if any(boundary.power for boundary in span.boundaries):
            # Far from such a wall, the base density's slope can be undone.
            is_far = all(
                abs(boundary.position - mean) ** 2 > 100 * variance for boundary in span.boundaries
            )
            pull -= is_far * float(axes.intervals.log_base(centre, slice(row, row + 1)).slopes)
            is_exact &= is_far
        weights = theta.new_tensor([pull * span.width, -(span.width**2) / variance])
        theta[flow.affine.size + table.own_position[row, :2]] = weights
    flow.assign(theta)
    return is_exact


def match_logarithm(flow: AdaptiveFlow, start: Start) -> bool:
    """On one interval, least squares for ln ρ. True, and the flow changed, if that is exact."""
    theta = flow.vector()
    if start.log_prob is None or (nodes := flow.nodes(theta)) is None:
        return False
    local, target = flow.at(theta, nodes[0]), start.log_prob(nodes[0])
    if not target.isfinite().all():
        return False
    roots = (nodes[1].log() + target / 2).softmax(0).sqrt()
    design = torch.cat([local.jacobian, torch.ones_like(target)[None]]).T * roots[:, None]
    ridge = pad(1e-9 * theta.new_tensor(flow.layout.roughness), (0, 1)).diag()
    wanted = pad((target - local.log_prob) * roots, (0, len(ridge)))
    change = torch.linalg.lstsq(torch.cat([design, ridge]), wanted[:, None]).solution[:, 0]
    is_exact = bool((design @ change - wanted[: len(design)]).norm() < 1e-4)
    if is_exact:
        flow.assign(theta + change[:-1])
    return is_exact


def _grow_and_fit(flow: AdaptiveFlow, data: _Data, limit: int) -> None:
    size, value = flow.size, _objective(flow, flow.vector(), data)

    def trial() -> float | None:
        # By chance alone, twice the gain in log-likelihood is χ² with `added` degrees of freedom.
        added, better = flow.size - size, _maximize_likelihood(flow, data)
        is_real = 2 * data.count * (better - value) > added + 3 * math.sqrt(2 * added)
        return better if is_real else None

    while (found := grow(flow, lambda: flow.larger(limit)[:1], trial, lookahead=2)) is not None:
        size, value = flow.size, found


def _fit_coordinates(
    flow: AdaptiveFlow, data: _Data, log_prob: Callable[[Tensor], Tensor], limit: int
) -> None:
    """Shapes without couplings, for as long as they bring the flow much nearer to `log_prob`."""
    x = data.x[:: max(1, len(data.x) // 4096)]

    def variance() -> float:
        return float((log_prob(x) - flow.log_prob(flow.vector(), x)).var())

    def trial() -> float | None:
        _maximize_likelihood(flow, data)
        return lower if (lower := variance()) < _WORTHWHILE * best else None

    def uncoupled() -> list[tuple[int, Architecture]]:
        return [entry for entry in flow.larger(limit) if "pair" not in entry[1]["moves"]]

    best = variance()
    while best > _SMALL_VARIANCE and (found := grow(flow, uncoupled, trial, 1)) is not None:
        best = found


def _ridge(flow: AdaptiveFlow, data: _Data) -> Tensor:
    return data.ridge * data.weights.new_tensor(flow.layout.roughness) ** 2


def _objective(flow: AdaptiveFlow, theta: Tensor, data: _Data) -> float:
    log_prob = torch.cat([flow.at(theta, x).log_prob for x in data.x.split(4096)])
    return float(data.weights @ log_prob - _ridge(flow, data) @ theta[flow.affine.size :] ** 2 / 2)


def _maximize_likelihood(flow: AdaptiveFlow, data: _Data) -> float:
    """Fisher scoring with a line search. The objective is concave in the shape's weights."""
    shape = slice(flow.affine.size, None)
    theta = flow.vector()
    z = normal_points(4096, flow.dim, 0).to(theta)
    value = _objective(flow, theta, data)
    for _ in range(_NEWTON_ITERATIONS):
        x, log_weights = flow.place(theta, z, flow.widest_temperature)
        model = flow.at(theta, x)
        assert model.shape is not None
        weights = log_weights.softmax(0)
        if refine(flow, float(weights @ model.shape.quadrature_gap()), 1e-4):
            value = _objective(flow, theta, data)
            continue
        curvature = model.shape.jacobian * weights @ model.shape.jacobian.T
        slope = -_ridge(flow, data) * theta[shape]
        for points, shares in zip(data.x.split(4096), data.weights.split(4096), strict=True):
            slope = slope + flow.at(theta, points).against(shares)[shape]
        curvature.diagonal().add_(_ridge(flow, data) + 1e-12)
        direction = torch.zeros_like(theta)
        direction[shape] = torch.linalg.solve(curvature, slope)
        for halvings in range(12):
            candidate = theta + direction / 2**halvings
            if (gain := _objective(flow, candidate, data) - value) > 0:
                theta, value = candidate, value + gain
                break
        if not gain > 0.05 / data.count:
            break
    flow.assign(theta)
    return value
