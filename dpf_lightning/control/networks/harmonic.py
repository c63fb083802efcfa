"""The quadratic term of u that solves the linearised problem: a Riccati equation, and no training.

Adam learns a dense matrix slowly, above all one that changes in time.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...model.derivatives import gradient
from ...model.tilt import TiltedOperator
from ...runtime.sampling import CPU
from ..course import Course
from .inputs import Embedding, Inputs
from .patches import Patches
from .terms import Clock, Jet, Term, Weights

# More would make each step dear.
_MOST_LINES = 128
# The points at which the fields are expanded: in a steady state, and at each time.
_STILL_POINTS, _POINTS = 256, 4
# A substep, in the fastest time scale. A steady state is reached in so many, or in so many cycles.
_SUBSTEP, _MOST_SUBSTEPS, _CYCLES = 4.0, 200, 3


class Harmonic(Term):
    """u = δ·Qδ / 2 + b·δ, with δ = x - centre. `matrices` holds Q, with b as a further row."""

    centre: Tensor
    matrices: Tensor

    def __init__(self, embedding: Embedding, patches: Patches, units: int, functions: int) -> None:
        super().__init__(embedding, patches, units, functions)
        dim = embedding.domain.dim
        self.register_buffer("centre", torch.zeros(dim, device=CPU))
        self.register_buffer("matrices", torch.zeros(max(1, functions), dim + 1, dim, device=CPU))

    @property
    def floats(self) -> int:
        return len(self.centre) + self.matrices[0].numel() // 24

    def initialize(self, inputs: Inputs, size: float, stream: torch.Generator) -> None:
        """It keeps its solution."""

    def weights(self, clock: Clock) -> Weights:
        bases = zip(("matrix", "rate"), clock, strict=True)
        return {
            name: torch.tensordot(one, self.matrices, 1) for name, one in bases if one is not None
        }

    def jet(self, weights: Weights, inputs: Inputs, order: int) -> Jet:
        offsets, matrix = inputs.x - self.centre, weights["matrix"]

        def form(own: Tensor) -> Tensor:
            return ((offsets @ own[:, :-1] / 2 + own[:, -1:]) * offsets).sum(-1)

        source: Tensor | float = 0.0
        if order >= 2:
            source = inputs.trace(matrix[:, :-1]) + (
                form(weights["rate"]) if "rate" in weights else 0.0
            )
        slope = offsets @ matrix[:, :-1] + matrix[:, -1:]
        return Jet(
            form(matrix) if order == 0 else 0.0, torch.zeros_like(inputs.values), source, slope
        )


def harmonic_terms(
    course: Course, embedding: Embedding, clouds: Tensor, taken: Tensor | None = None
) -> list[Harmonic]:
    """One, if it has a solution about clouds (times, n, dim) at the batches' last times.

    It leaves alone the angles, and the coordinates `taken` x that another term follows.
    """
    domain = course.problem.domain
    taken = (
        None if taken is None else taken[taken[:, domain.unbounded].any(1)].to(CPU, torch.float64)
    )
    count = len(domain.unbounded) - (0 if taken is None else len(taken))
    if not 0 < count <= _MOST_LINES or domain.walls or embedding.flat is not None:
        return []
    clouds = clouds.to(CPU, torch.float64)
    nodes = [node for window in course.windows() for node in course.nodes(window)]
    times = [course.time(t, interval) for t, _, interval in nodes]
    clouds = torch.cat([clouds[:1].expand(len(nodes) - len(clouds), -1, -1), clouds])
    centre, ways, sight = clouds.mean((0, 1)), *_free_directions(course, clouds, taken)

    def hamiltonian(t: float, x: Tensor) -> Tensor:
        return _hamiltonian(course.operator(t), t, x, centre, ways, sight)

    solution, found = torch.zeros(len(ways) + 1, len(ways) + 1, dtype=torch.float64, device=CPU), []
    if course.edges:
        steps = [
            (hamiltonian(t, x[:_POINTS]), length)
            for t, x, (_, length, _) in zip(times, clouds, nodes, strict=True)
        ]
        for matrix, length in steps[::-1] * (_CYCLES if course.repeats else 1):
            found.append(solution)
            solution = _earlier(solution, matrix, length)
        found = found[: -len(steps) - 1 : -1]
    else:
        x = clouds.flatten(0, 1)
        found = [
            _earlier(solution, hamiltonian(times[0], x[:: 1 + len(x) // _STILL_POINTS]), math.inf)
        ]
    matrices = torch.stack(found)[:, :, :-1] @ sight
    matrices = torch.cat([sight.T @ matrices[:, :-1], matrices[:, -1:]], 1)
    if not matrices.isfinite().all():
        return []
    term = Harmonic(embedding, Patches([], []), 0, course.functions).double()
    basis = course.clock(times, centre).basis
    term.centre.copy_(centre)
    term.matrices.copy_((torch.linalg.pinv(basis) @ matrices.flatten(1)).view_as(term.matrices))
    return [term]


def _free_directions(course: Course, clouds: Tensor, taken: Tensor | None) -> tuple[Tensor, Tensor]:
    """As rows: steps of about a width that leave `taken` x as it is, and what reads them from x."""
    problem = course.problem
    lines, widths = problem.domain.unbounded, clouds.std(1).mean(0).clamp_min(1e-30)
    # Steps follow the cloud's own shape, or they would leave a narrow well that lies aslant.
    offsets = ((clouds - clouds.mean(1, True)) / widths).flatten(0, 1)[:, lines]
    sizes, axes = torch.linalg.eigh(offsets.T @ offsets / len(offsets))
    ways = (axes * sizes.clamp_min(1e-6).sqrt()).T @ widths.diag()[lines]
    if taken is None or not len(taken):
        return ways, torch.linalg.pinv(ways).T
    ways = torch.linalg.svd(taken @ ways.T).Vh[len(taken) :] @ ways
    # Where the noise moves the taken coordinates, these stay as they are.
    noise = problem.own_dynamics.diffusion(clouds[-1, :1], course.duration / 2).matrix.reshape(
        len(widths), -1
    )
    along = torch.zeros_like(taken)
    along[:, lines] = (
        taken @ (noise / noise.max() + 1e-6 * (widths / widths.max()).square().diag())
    )[:, lines]
    return ways, torch.linalg.pinv(torch.cat([ways, along])).T[: len(ways)]


def _hamiltonian(
    operator: TiltedOperator, t: float, x: Tensor, centre: Tensor, ways: Tensor, sight: Tensor
) -> Tensor:
    """Of the coordinates z = sight (x - centre) and a last one that is 1, on average over x."""
    with torch.enable_grad():
        points = (x[:, None] + torch.cat([ways, -ways])).flatten(0, 1).requires_grad_()
        fields = operator.clone_fields(points, t)
        slopes = gradient(rates := fields.growth(fields.transport), points) @ ways.T
    z, drifts = (x.mean(0) - centre) @ sight.T, fields.tilted_drift().detach() @ sight.T

    def sides(values: Tensor) -> Tensor:
        return values.detach().view(len(x), 2, len(ways), -1).mean(0)

    def affine(slope: Tensor, mean: Tensor) -> Tensor:
        return pad(torch.cat([slope, mean - z @ slope]).T, (0, 0, 0, 1))

    ahead, behind = sides(drifts)
    drift = affine((ahead - behind) / 2, (ahead + behind).mean(0, True) / 2)
    hessian, (ahead, behind), here = (
        torch.sub(*sides(slopes)) / 2,
        sides(rates),
        operator.clone_fields(x, t),
    )
    # An indicator has no slope, but its values show how it confines.
    hessian.diagonal().copy_((ahead + behind)[:, 0] - 2 * here.growth(here.transport).mean())
    gain = affine((hessian + hessian.T) / 2, (ahead - behind).T / 2)
    gain = gain.triu() + gain.triu(1).T
    noise = fields.diffusion.matrix.detach().reshape(-1, len(centre), len(centre)).mean(0)
    noise = pad(sight @ noise @ sight.T, (0, 1, 0, 1))
    return torch.cat([torch.cat([-drift, -2 * noise], 1), torch.cat([gain, drift.T], 1)])


def _earlier(solution: Tensor, hamiltonian: Tensor, duration: float) -> Tensor:
    """Q a duration earlier, for -dQ/dt = JᵀQ + QJ + 2QDQ + H. NaN if it has passed a pole."""
    size = len(solution)
    drift, noise, gain = (
        part[:-1, :-1].abs().sum(1).max()
        for part in (
            hamiltonian[:size, :size],
            hamiltonian[:size, size:],
            hamiltonian[size:, :size],
        )
    )
    longest = _SUBSTEP / float(drift + (noise * gain).sqrt() + 1e-30)
    count = math.ceil(min(duration / longest, _MOST_SUBSTEPS)) if longest > 0 else 0
    step = torch.linalg.matrix_exp(
        hamiltonian.nan_to_num(0.0, 0.0, 0.0) * min(longest, duration / max(count, 1))
    )
    for _ in range(count):
        below, above = (step[:, :size] + step[:, size:] @ solution).chunk(2)
        solution = torch.linalg.solve_ex(below.T, above.T).result
        solution = (
            (solution + solution.T) / 2 * (1 if torch.linalg.slogdet(below).sign > 0 else math.nan)
        )
    return solution
