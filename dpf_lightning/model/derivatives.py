"""Derivatives in x of functions that treat each point of a batch alone."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..runtime.placing import placed
from ..runtime.sampling import CPU, randn_like, random_stream, signs_like

VectorField = Callable[[Tensor], Tensor]
_COPY_ELEMENTS = 2**22


def pullback(output: Tensor, x: Tensor, cotangent: Tensor, graph: bool = False) -> Tensor:
    """cotangentᵀ ∂output/∂x; zero if the output does not depend on x."""
    if not output.requires_grad:
        return torch.zeros_like(x)
    (gradient,) = torch.autograd.grad(
        output, x, cotangent, retain_graph=True, create_graph=graph, allow_unused=True
    )
    return torch.zeros_like(x) if gradient is None else gradient


def gradient(scalars: Tensor, x: Tensor, graph: bool = False) -> Tensor:
    return pullback(scalars, x, torch.ones_like(scalars), graph)


def divergence(vectors: Tensor, x: Tensor, weigh: VectorField | None = None) -> Tensor:
    """∇·vectors, at one backward pass for each coordinate. With `weigh` = M·, it is M:∇vectors."""
    total = x.new_zeros(x.shape[:-1])
    for i in range(x.shape[-1]):
        direction = x.new_zeros(x.shape[-1])
        direction[i] = 1
        row = pullback(vectors, x, direction.expand_as(x))
        total = total + (row if weigh is None else weigh(row))[..., i]
    return total


def differentiable_divergence(field: VectorField, x: Tensor) -> Tensor:
    """From one pass through a copy of the batch for each coordinate. Differentiable as x is."""
    is_tracked = torch.is_grad_enabled() and x.requires_grad
    with torch.enable_grad():
        copies = x.expand(x.shape[-1], *x.shape).clone().requires_grad_()
        own = field(copies.flatten(0, -2)).view_as(copies).diagonal(0, 0, -1)
        slopes = gradient(own, copies, graph=is_tracked)
    return slopes.diagonal(0, 0, -1).sum(-1)


def coloured_divergence(
    vectors: Tensor, x: Tensor, colours: Tensor, stream: torch.Generator
) -> Tensor:
    """∇·vectors at one pass for each colour. Exact if no two coordinates of a colour interact.

    Random signs keep it unbiased even if they do.
    """
    signs, total = signs_like(x, stream), x.new_zeros(len(x))
    for colour in range(int(colours.max()) + 1):
        probe = signs * (colours == colour)
        total = total + (pullback(vectors, x, probe) * probe).sum(-1)
    return total


def modal_divergence(vectors: Tensor, x: Tensor, axes: Tensor, stream: torch.Generator) -> Tensor:
    """∇·vectors at one pass. Exact if the modes y = axes x do not interact, and else unbiased."""
    signs = signs_like(x, stream)
    return (pullback(vectors, x, signs @ axes) * (signs @ torch.linalg.inv(axes).T)).sum(-1)


def sketched_divergence(vectors: Tensor, x: Tensor, stream: torch.Generator) -> Tensor:
    """Two independent unbiased estimates of ∇·vectors, of shape (2, n)."""
    probes = [signs_like(x, stream) for _ in range(2)]
    return torch.stack([(pullback(vectors, x, probe) * probe).sum(-1) for probe in probes])


def saved_floats(evaluate: Callable[[], object], points: int) -> int:
    """The numbers that autograd keeps for each point. A prime count tells them from constants."""
    saved = []

    def count(tensor: Tensor) -> Tensor:
        saved.append(tensor.numel() // points * (tensor.numel() % points == 0))
        return tensor

    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(count, lambda kept: kept):
        evaluate()
    return sum(saved)


def matrix_divergence(matrix_field: VectorField, x: Tensor) -> Tensor:
    """(∇·M)_i = Σ_j ∂_j M_ij. Differentiable if x requires a gradient."""
    dim = x.shape[-1]
    with torch.enable_grad():
        # Copy j of the batch carries the derivative along coordinate j.
        copies = x.expand(dim, *x.shape).clone().requires_grad_()
        matrices = matrix_field(copies.flatten(0, 1)).unflatten(0, (dim, -1))
        columns = matrices.diagonal(0, 0, 3)
        cotangent = torch.zeros_like(columns, requires_grad=True)
        rows = pullback(columns, copies, cotangent, graph=True).diagonal(0, 0, 2)
        return gradient(rows, cotangent, graph=x.requires_grad).sum(-1)


def stiffness(field: VectorField, x: Tensor, scale: Tensor, share: float = 0.8) -> float:
    """The spectral radius of the field's Jacobian that this share of the points stays below.

    `scale` is each coordinate's natural length.
    """
    return float(spectral_radii(field, x, scale).quantile(share))


def spectral_radii(field: VectorField, x: Tensor, scale: Tensor) -> Tensor:
    step = torch.finfo(x.dtype).eps ** 0.33
    here, growths = field(x), []
    direction = randn_like(x, random_stream("stiffness"))
    for _ in range(6):
        direction = direction / direction.norm(dim=-1, keepdim=True).clamp_min(1e-30)
        direction = (field(x + step * scale * direction) - here) / (step * scale)
        growths.append(direction.norm(dim=-1))
    # Averaging over steps cancels the swings of a rotating or shearing field.
    radii = torch.stack(growths[2:]).log().mean(0).exp()
    return radii.nan_to_num(0.0, posinf=0.0)


class DivergenceMeter:
    """Takes divergences, at the cost of one backward pass where the field proves affine."""

    def __init__(self, colours: list[int] | None = None, modes: Tensor | None = None) -> None:
        self._modes = modes
        self._colours = None if colours is None else torch.tensor(colours, device=CPU)
        self._probe: Tensor | None = None
        self._known: tuple[Tensor, Tensor] | None = None

    def __call__(
        self, field: VectorField, x: Tensor, stream: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """The field at x and its divergence: exact (n,), or given a stream perhaps (2, n)."""
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            vectors = field(x)
            trace = self._constant_trace(field, vectors, x) if x.shape[-1] > 2 else None
            if trace is not None:
                return vectors.detach(), trace.expand(len(x))
            if self._modes is not None:
                axes, stream = placed(self._modes, x), stream or random_stream("colours")
                return vectors.detach(), modal_divergence(vectors, x, axes, stream)
            if self._colours is not None:
                colours, stream = self._colours.to(x.device), stream or random_stream("colours")
                return vectors.detach(), coloured_divergence(vectors, x, colours, stream)
            if stream is None:
                return vectors.detach(), divergence(vectors, x)
            return vectors.detach(), sketched_divergence(vectors, x, stream)

    def _constant_trace(self, field: VectorField, vectors: Tensor, x: Tensor) -> Tensor | None:
        if self._probe is None:
            stream = random_stream("affine")
            self._probe = 1 + torch.rand(x.shape[-1], generator=stream, device=stream.device)
        rows = pullback(vectors, x, self._probe.to(x).expand_as(x))
        slack = 100 * torch.finfo(x.dtype).eps * rows[0].abs().max()
        if len(x) < 2 or not (rows - rows[0]).abs().max() <= slack:
            return None
        if self._known is None or not torch.equal(self._known[0].to(x), rows[0]):
            self._known = rows[0].clone(), _trace_at(field, x[0].detach())
        return self._known[1].to(x)


def _trace_at(field: VectorField, point: Tensor) -> Tensor:
    total = point.new_zeros(())
    size = max(1, _COPY_ELEMENTS // len(point))
    for start in range(0, len(point), size):
        copies = point.repeat(min(size, len(point) - start), 1).requires_grad_()
        total = total + gradient(field(copies).diagonal(start), copies).diagonal(start).sum()
    return total
