"""Axes on which a system falls apart into problems of one coordinate each.

They only choose a flow's terms and the probe of a divergence. Both stay exact in expectation
whatever is found here, so a wrong guess costs time and never correctness.
"""

import torch
from torch import Tensor

from ..model.derivatives import pullback
from ..model.tilt import TiltedOperator
from ..runtime.sampling import CPU, normal_points, random_stream, signs_like

_MOST_MODES = 256
_JACOBIAN_POINTS, _TRIALS = 4, 32
# A coupling this small, relative to the fields, is taken for rounding.
_SLACK = 1e-7


def independent_modes(operator: TiltedOperator, times: list[float]) -> Tensor | None:
    """A matrix A for which the y = A (x - mean) start as standard normals, and never interact."""
    dynamics = operator.dynamics
    normal, dim = dynamics.start.normal, dynamics.dim
    is_plain = not (dynamics.domain.bounded or dynamics.boundaries or dynamics.start.points)
    if normal is None or dynamics.diffusion_field or not is_plain or not 2 < dim <= _MOST_MODES:
        return None
    mean, cov = normal
    root = cov.sqrt().diag() if cov.ndim == 1 else torch.linalg.cholesky(cov)
    root = root @ _eigenvectors(operator, mean, root, times[0])
    axes = torch.linalg.inv(root)
    noise = axes @ dynamics.diffusion(mean[None], times[0]).matrix @ axes.T
    is_apart = _is_negligible(noise - noise.diag().diag(), noise) and all(
        _is_separable(operator, mean, root, axes, t) for t in times
    )
    return axes if is_apart else None


def _eigenvectors(operator: TiltedOperator, mean: Tensor, root: Tensor, t: float) -> Tensor:
    """Of the transport's Jacobian at a few random points, where no two modes are equally stiff."""
    dim, root_inverse = len(mean), torch.linalg.inv(root)
    with torch.enable_grad():
        y = normal_points(_JACOBIAN_POINTS, dim, 0, quasi=False).repeat(dim, 1).requires_grad_()
        transport = operator.fields(mean + y @ root.T, t, weighs=False).transport
        rows = pullback(transport, y, root_inverse.repeat_interleave(_JACOBIAN_POINTS, 0))
    jacobian = rows.unflatten(0, (dim, -1)).mean(1).nan_to_num(0.0, 0.0, 0.0)
    vectors: Tensor = torch.linalg.eigh(jacobian + jacobian.T).eigenvectors
    return vectors


def _is_separable(
    operator: TiltedOperator, mean: Tensor, root: Tensor, axes: Tensor, t: float
) -> bool:
    """Whether two points that swap some modes just swap those modes' fields, near and far."""
    widths = torch.logspace(-0.5, 1, _TRIALS, dtype=mean.dtype, device=CPU)[:, None]
    a, b = widths * normal_points(2 * _TRIALS, len(mean), 1, quasi=False).unflatten(0, (2, -1))
    kept = signs_like(a, random_stream("modes")) > 0
    y = torch.cat([a, b, a.where(kept, b), b.where(kept, a)])
    fields = operator.fields(mean + y @ root.T, t)
    vectors = [fields.transport @ axes.T]
    vectors += [] if fields.tilt_current is None else [fields.tilt_current @ root]
    for first, second, mixed, _ in (part.chunk(4) for part in vectors):
        if not _is_negligible(mixed - first.where(kept, second), mixed):
            return False
    rates = fields.tilt_density.view(4, -1).T
    return _is_negligible((rates[:, :2] - rates[:, 2:]).sum(1, keepdim=True), rates)


def _is_negligible(gaps: Tensor, values: Tensor) -> bool:
    return bool((gaps.abs().amax(1) <= _SLACK * values.abs().amax(1)).all())
