"""D:∇∇ln p by central differences, for flows whose own is too dear or misses their kinks.

A spline's score jumps at its knots. A difference that straddles one holds that delta function,
spread over the step. Each direction costs two forward passes, and no graph.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..coordinates.domain import Domain
from ..model.diffusion import Diffusion
from ..runtime.reduction import Average

# In the density's lengths. The error is a twelfth of its square, and none for a Gaussian.
STEP = 0.2
# With more coordinates than this, several share a direction, with random signs (Hutchinson).
MOST_DIRECTIONS = 4


def lengths_of(domain: Domain, x: Tensor, score: Tensor) -> Tensor:
    """For each coordinate, the distance over which a density changes, from samples x of it."""
    squares = score.nan_to_num(0.0, 0.0, 0.0).square().mean(0)
    return (squares + domain.scale(x) ** -2).rsqrt()


def differenced_laplacian(
    log_prob: Callable[[Tensor], Tensor],
    x: Tensor,
    value: Tensor,
    diffusion: Diffusion,
    lengths: Tensor,
    signs: Tensor | None,
) -> Tensor:
    """`value` is ln p at x. `signs` (n, dim) are random, and needed beyond `MOST_DIRECTIONS`."""
    dim, count = x.shape[1], min(x.shape[1], MOST_DIRECTIONS)
    colours = torch.arange(dim, device=x.device) % count
    units = colours == torch.arange(count, device=x.device)[:, None, None]
    directions = diffusion.root_times(units * (torch.ones_like(x) if signs is None else signs))
    # A direction without noise has no length, and then adds nothing.
    inverse_steps = (directions / lengths).norm(dim=-1, keepdim=True) / STEP
    offsets = directions / inverse_steps.clamp_min(torch.finfo(x.dtype).tiny)
    around = log_prob(torch.cat([x + offsets, x - offsets]).flatten(0, 1)).view(2, count, -1)
    return ((around.sum(0) - 2 * value) * inverse_steps[..., 0].square()).sum(0)


def quietest_mixture(average: Average, weak: Tensor, strong: Tensor) -> Tensor:
    """The growth rate, from its two local forms. Each is exact somewhere: the weak one at λ = 0."""
    gap = strong - weak
    spread = average.variance(gap).clamp_min(torch.finfo(gap.dtype).tiny)
    share = (-average((gap - average(gap)) * weak) / spread).clamp(0, 1)
    return average(weak + share * gap)
