"""A system's structure, read off its functions: what interacts, and what is alike.

It only chooses a flow's terms and the probes of a divergence. Both stay exact in expectation
whatever is found here, so a wrong guess costs time and never correctness.
"""

import itertools
from collections import defaultdict
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..model.derivatives import gradient
from ..model.dynamics import Dynamics
from ..runtime.sampling import CPU, normal_points
from .identical import identical_particles, labels, summary
from .ridges import Ridge, find_ridges

# A graph with more neighbours than this is treated as dense.
_MAX_DEGREE = 12
# An observable that ties a site to no more than this many is still local.
_MAX_REACH = 48
_CHUNK_NUMBERS = 2**18
# (coordinate, neighbour, class). Each bond is listed from both of its ends.
Bond = tuple[int, int, int]


@dataclass(frozen=True)
class Interactions:
    """Sites, or bonds, of one class are alike and can share weights.

    Attributes:
        sites: The class of each coordinate.
        bonds: Pairs that interact directly. Among identical particles, those within a particle.
        far_bonds: Pairs that have a neighbour in common.
        particles: If any exchange leaves the system unchanged, each particle's coordinates.
        positions: The components through which particles exert forces on each other.
        turns: Whether adding one angle to every coordinate leaves the system unchanged.
        ridges: If a bond is not linear, the combinations of coordinates that its force depends on.
    """

    sites: list[int]
    bonds: list[Bond]
    far_bonds: list[Bond] = field(default_factory=list)
    particles: list[list[int]] = field(default_factory=list)
    positions: list[int] = field(default_factory=list)
    turns: bool = False
    ridges: list[Ridge] = field(default_factory=list)

    def __str__(self) -> str:
        if self.particles:
            found = f"{len(self.particles)} identical particles in {len(self.particles[0])}D"
        else:
            ends = {(i, j): kind for i, j, kind in self.bonds}
            kinds = {frozenset((kind, ends[j, i])) for i, j, kind in self.bonds}
            found = f"{len(self.sites)} sites and {len(ends) // 2} bonds, "
            found += f"of {len(set(self.sites))} and {len(kinds)} kinds"
        return found + ", unchanged by a common turn" * self.turns

    def colours(self) -> list[int] | None:
        """A colour for each coordinate that none of its neighbours has; None if all interact."""
        if self.particles:
            return None
        neighbours, colours = neighbours_of(self.bonds), list[int]()
        for site in range(len(self.sites)):
            taken = {colours[other] for other, _ in neighbours[site] if other < site}
            colours.append(next(colour for colour in itertools.count() if colour not in taken))
        return colours


def find_interactions(
    dynamics: Dynamics, t_end: float, shares: bool = True, may_omit: bool = False
) -> Interactions | None:
    """None if the system is neither sparse nor made of identical particles, or has no bond.

    Identical particles need a constant diagonal D. Without `shares`, every site and
    bond is a class of its own. One who `may_omit` the bonds of a local density, since its
    patches reach beyond a bond, is given the drift's where all would be too many.
    """
    x = dynamics.start.draw(3, 1)
    times = [t_end * 0.382, t_end * 0.941]
    responses = _responses(dynamics, x, times)
    may_exchange = responses is None and shares and dynamics.diffusion(x, times[0]).values.ndim == 1
    particles = identical_particles(dynamics, times) if may_exchange else None
    if particles is not None:
        return _among_particles(dynamics, particles, times)
    if responses is None and may_omit and _responses(dynamics, x[:1], times, _MAX_REACH):
        responses = _responses(dynamics, x, times, with_density=False)
    if responses is None or all(i == j for i, j in responses):
        return None
    pairs = sorted({pair for i, j in responses if i != j for pair in ((i, j), (j, i))})
    sites, kinds = list(range(dynamics.dim)), list(range(len(pairs)))
    ridges = list[Ridge]()
    if shares:
        sites, kinds, strengths = _classes(dynamics, pairs, times)
        alike = dict(zip(pairs, strengths, strict=True))
        ridges = find_ridges(dynamics, lambda x: _fields(dynamics, x, times[1]), sites, alike)
    bonds = [(i, j, kind) for (i, j), kind in zip(pairs, kinds, strict=True)]
    turns = shares and _turns(dynamics, times)
    return Interactions(sites, bonds, _far_bonds(sites, bonds), turns=turns, ridges=ridges)


def _fields(dynamics: Dynamics, x: Tensor, t: float, with_density: bool = True) -> Tensor:
    """One generic sum of the vector fields whose Jacobians show an interaction."""
    wrapped = dynamics.domain.wrap(x)
    total = dynamics.drift(wrapped, t)
    if dynamics.current is not None:
        total = total + 0.7183 * dynamics.current(wrapped, t)
    if dynamics.density is not None and with_density:
        total = total + 0.3141 * gradient(dynamics.density(wrapped, t), x, graph=True)
    if dynamics.instants and with_density:
        jumps = dynamics.instants.generic_sum(wrapped, dynamics.horizon)
        total = total + gradient(jumps, x, graph=True)
    return total


def _responses(
    dynamics: Dynamics,
    points: Tensor,
    times: list[float],
    most: int = _MAX_DEGREE,
    with_density: bool = True,
) -> dict[tuple[int, int], list[float]] | None:
    """The non-zero ∂field_i/∂x_j at each point and time; None if they are many."""
    dim, cases = dynamics.dim, list(itertools.product(points, times))
    found: dict[tuple[int, int], list[float]] = defaultdict(lambda: [0.0] * len(cases))
    # The first chunk is small, so that a dense system is known for one at once.
    edges = sorted({0, *range(min(4, dim), dim, max(1, _CHUNK_NUMBERS // dim)), dim})
    for (case, (point, t)), (first, last) in itertools.product(
        enumerate(cases), itertools.pairwise(edges)
    ):
        with torch.enable_grad():
            copies = point.repeat(last - first, 1).requires_grad_()
            fields = _fields(dynamics, copies, t, with_density)
            rows = gradient(fields.diagonal(first), copies).nan_to_num(1.0)
        matters = rows.abs() > 1e-12 * rows.abs().max()
        if matters.sum(1).max() > min(most, dim - 2) + 1:
            return None
        for (i, j), value in zip(matters.nonzero().tolist(), rows[matters].tolist(), strict=True):
            found[first + i, j][case] = value
    return dict(found)


def _classes(
    dynamics: Dynamics, pairs: list[tuple[int, int]], times: list[float]
) -> tuple[list[int], list[int], list[int]]:
    """With all coordinates displaced alike, sites and bonds that are alike respond alike.

    Three displacements must agree. A round of colour refinement then sets apart the neighbours of
    a boundary or a defect. Returns the classes of sites and of bonds, and the latter without it.
    """
    domain, x = dynamics.domain, dynamics.start.draw(256, 1)
    shifts = x.new_tensor([[0.37], [-0.81], [1.23]]) * domain.scale(x).median()
    points = domain.wrap(dynamics.start.middle + shifts)
    responses = _responses(dynamics, points, times, _MAX_REACH) or {}
    nothing = [0.0] * (len(points) * len(times))
    with torch.enable_grad():
        own = [_fields(dynamics, points.clone().requires_grad_(), t).detach().T for t in times]
    fixed = [
        [period or 0.0 for period in domain.periods],
        dynamics.diffusion(points[:1], times[0]).diagonal.flatten().tolist(),
    ]
    stiffness = x.new_tensor([responses.get((i, i), nothing) for i in range(domain.dim)])
    first = labels(torch.cat([*own, stiffness, x.new_tensor(fixed).T], 1))
    both_ways = [responses.get((i, j), nothing) + responses.get((j, i), nothing) for i, j in pairs]
    pushes = _pushes(dynamics, points[0], float(shifts[1]), times[1], pairs)
    strengths = labels(torch.cat([x.new_tensor(both_ways), pushes], 1))
    bonds = [(i, j, kind) for (i, j), kind in zip(pairs, strengths, strict=True)]
    around = neighbours_of(bonds)
    sites = _numbered(
        [(own, *sorted((first[j], kind) for j, kind in around[i])) for i, own in enumerate(first)]
    )
    return sites, _numbered([(sites[i], sites[j], kind) for i, j, kind in bonds]), strengths


def _pushes(
    dynamics: Dynamics, point: Tensor, shift: float, t: float, pairs: list[tuple[int, int]]
) -> Tensor:
    """What each end of a bond feels when the other alone moves. That tells left from right."""

    def fields(x: Tensor) -> Tensor:
        with torch.enable_grad():
            return _fields(dynamics, x.clone().requires_grad_(), t).detach()

    ends, axes = torch.tensor(pairs, device=CPU), torch.arange(dynamics.dim, device=CPU)
    pushes, rest = point.new_zeros(len(pairs), 2), fields(point[None])
    for moved in axes.split(max(1, _CHUNK_NUMBERS // dynamics.dim)):
        changes = fields(point + shift * (moved[:, None] == axes)) - rest
        for side in (0, 1):
            rows = (ends[:, side] >= moved[0]) & (ends[:, side] <= moved[-1])
            pushes[rows, side] = changes[ends[rows, side] - moved[0], ends[rows, 1 - side]]
    return pushes


def _far_bonds(sites: list[int], bonds: list[Bond]) -> list[Bond]:
    neighbours, routes = neighbours_of(bonds), defaultdict(list)
    for i, j, first in bonds:
        for k, second in neighbours[j]:
            if k != i and all(other != k for other, _ in neighbours[i]):
                routes[i, k].append((first, second))
    kinds = _numbered([(sites[i], sites[k], *sorted(route)) for (i, k), route in routes.items()])
    return [(i, k, kind) for (i, k), kind in zip(routes, kinds, strict=True)]


def _among_particles(
    dynamics: Dynamics, particles: list[list[int]], times: list[float]
) -> Interactions:
    size, sites = len(particles[0]), [0] * dynamics.dim
    for particle in particles:
        for component, axis in enumerate(particle):
            sites[axis] = component
    inner = list(itertools.permutations(range(size), 2))
    bonds = [(own[a], own[b], kind) for own in particles for kind, (a, b) in enumerate(inner)]
    x = dynamics.start.draw(8, 2)
    others = [axis for particle in particles[1:] for axis in particle]
    positions = []
    for component, axis in enumerate(particles[0]):
        moved = x.clone()
        moved[:, axis] = x[:, axis].roll(1)
        change = dynamics.drift(moved, times[0]) - dynamics.drift(x, times[0])
        if change[:, others].abs().max() > 1e-10:
            positions.append(component)
    return Interactions(sites, bonds, [], particles, positions, _turns(dynamics, times))


def _turns(dynamics: Dynamics, times: list[float]) -> bool:
    periods, x = set(dynamics.domain.periods), dynamics.start.draw(4, 3)
    if len(periods) > 1 or (period := periods.pop()) is None:
        return False
    turned = x + period * normal_points(len(x), 1, 0, quasi=False).to(CPU)
    return torch.allclose(summary(dynamics, turned, times), summary(dynamics, x, times), 1e-9, 1e-9)


def neighbours_of(bonds: list[Bond]) -> dict[int, list[tuple[int, int]]]:
    neighbours = defaultdict(list)
    for i, j, kind in bonds:
        neighbours[i].append((j, kind))
    return neighbours


def _numbered(keys: list[tuple[object, ...]]) -> list[int]:
    numbers: dict[tuple[object, ...], int] = {}
    return [numbers.setdefault(key, len(numbers)) for key in keys]
