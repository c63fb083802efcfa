"""Directions for an affine layer, read from the drift's Jacobian or from the start's samples."""

import math

import torch
from torch import Tensor

from ...errors import InputError
from ...model.derivatives import pullback
from ...model.starts.initial import Start
from ...model.tilt import TiltedOperator
from ...runtime.sampling import CPU, normal_points
from ..affine import AffineLayer

_POINTS = 16
_POWER_ITERATIONS = 12
_ICA_SAMPLES, _ICA_ITERATIONS = 2**16, 40
# The mean of ln cosh z for a standard normal z, and its variance once z is standardised.
_NORMAL_LOG_COSH, _LOG_COSH_VARIANCE = 0.374567, 0.0063


def _transposed_jacobian(
    operator: TiltedOperator, layer: AffineLayer, t: float, vectors: Tensor, points: int
) -> Tensor:
    """Each row of `vectors` times the mean Jacobian of the transport, in standard coordinates."""
    frame = layer.map(layer.weights.detach())
    cloud = normal_points(points, layer.domain.dim, 0).to(vectors)
    with torch.enable_grad():
        y = cloud.repeat(len(vectors), 1).requires_grad_()
        transport = frame.push(operator.fields(frame.unwhiten(y), t).transport)
        rows = pullback(transport[:, frame.bounded :], y, vectors.repeat_interleave(points, 0))
    return rows[:, frame.bounded :].unflatten(0, (-1, points)).mean(1)


def normal_modes(operator: TiltedOperator, layer: AffineLayer, t: float) -> AffineLayer:
    """The same density on axes in which a sum of independent problems comes apart."""
    identity = torch.ones_like(layer.origin).diag()
    jacobian = _transposed_jacobian(operator, layer, t, identity, _POINTS)
    return _turned(layer, torch.linalg.eigh(jacobian + jacobian.T).eigenvectors.T)


def _turned(layer: AffineLayer, rotation: Tensor) -> AffineLayer:
    axes = layer.axes.diag() if layer.axes.ndim == 1 else layer.axes
    return AffineLayer(layer.domain, layer.origin, rotation @ axes)


def independent_components(layer: AffineLayer, samples: Tensor) -> AffineLayer:
    """The same density on axes along which the samples are least Gaussian, if that is clearly so.

    The axes come from symmetric FastICA, with the contrast ln cosh.
    """
    if len(layer.origin) < 2:
        return layer
    y = layer.map(layer.weights.detach()).whiten(samples[:_ICA_SAMPLES])
    y = y[:, len(layer.domain.bounded) :]
    rotation = torch.ones_like(layer.origin).diag()
    for _ in range(_ICA_ITERATIONS):
        slopes = (y @ rotation.T).tanh()
        update = slopes.T @ y / len(y) - (1 - slopes**2).mean(0)[:, None] * rotation
        left, _, right = torch.linalg.svd(update)
        rotation = left @ right

    def contrast(points: Tensor) -> float:
        """χ² of the coordinates' mean ln cosh, against a Gaussian's."""
        means = (torch.logaddexp(points, -points) - math.log(2)).mean(0)
        return len(points) * float(((means - _NORMAL_LOG_COSH) ** 2).sum()) / _LOG_COSH_VARIANCE

    by_chance = 4 * len(rotation) ** 2 + 20
    is_clear = contrast(y @ rotation.T) >= 1.2 * contrast(y) + by_chance
    return _turned(layer, rotation) if is_clear else layer


def collective_modes(
    operator: TiltedOperator, layer: AffineLayer, t: float, rank: int
) -> AffineLayer:
    """The same density, with the directions in which the drift differs most from a local one.

    A mean-field force leaves its mark on the response to smooth patterns that a typical random
    pattern does not show; subspace iteration on that difference finds the patterns.
    """
    lines = len(layer.origin)
    rank = min(rank, lines // 2)
    if rank == 0:
        return layer

    def response(vectors: Tensor) -> Tensor:
        return _transposed_jacobian(operator, layer, t, vectors, 2)

    probes = normal_points(8, lines, 1, quasi=False).to(layer.origin).sign()
    typical = (response(probes) * probes).mean()
    modes = torch.linalg.qr(normal_points(lines, rank, 2, quasi=False).to(layer.origin)).Q
    for _ in range(_POWER_ITERATIONS):
        # The small multiple of the identity keeps the basis whole where the rest vanishes.
        image = response(modes.T).T - (1 - 1e-6) * typical * modes
        modes = torch.linalg.qr(image).Q if image.abs().max() > 0 else modes
    return AffineLayer(layer.domain, layer.origin, layer.axes, modes.contiguous())


def mean_and_axes(initial: Start, lines: list[int], is_full: bool) -> tuple[Tensor, Tensor]:
    """The start's mean on some coordinates, and the map that makes its covariance one."""
    if not lines:
        nothing = torch.zeros(0, dtype=torch.float64, device=CPU)
        return nothing, nothing
    if initial.normal is not None:
        rows = [initial.domain.unbounded.index(axis) for axis in lines]
        mean, cov = (part[rows] for part in initial.normal)
        cov = cov if cov.ndim == 1 else cov[:, rows]
    elif initial.factors is not None:
        mean, cov = (part[lines] for part in initial.factors)
    else:
        assert initial.core.samples is not None
        samples = initial.core.samples[:, lines]
        mean = samples.mean(0)
        centred = samples - mean
        cov = centred.T @ centred / len(samples) if is_full else centred.square().mean(0)
    if cov.ndim == 1:
        return mean, cov.rsqrt()
    root, failed = torch.linalg.cholesky_ex(cov)
    if failed:
        raise InputError("initial samples lie in a plane; a flow needs spread in every direction")
    return mean, torch.linalg.inv(root)
