"""The groups of coordinates that a network's units look at. Alike ones share their weights."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from itertools import pairwise

import torch

from ...model.dynamics import Dynamics
from ...structure.interactions import Interactions, neighbours_of

Neighbours = dict[int, list[tuple[int, int]]]
_MOST_TRIES = 2000


@dataclass(frozen=True)
class Patches:
    """The groups of coordinates that a network's units look at.

    `members` lists each patch's coordinates, in the same order for all of one of the `classes`. If
    they `see_others`, each patch also sees the mean of all the other patches. Identical particles
    interact through the components that are their `positions`.
    """

    members: list[list[int]]
    classes: list[int]
    see_others: bool = False
    positions: list[int] = field(default_factory=list)

    @classmethod
    def whole(cls, dim: int) -> "Patches":
        return cls([list(range(dim))], [0])

    @classmethod
    def with_partners(cls, dynamics: Dynamics, t: float, partners: int) -> "Patches":
        """Each coordinate with those that it is most strongly coupled to. None share weights."""
        x, strengths = dynamics.start.draw(64, 7), []
        shifts = dynamics.domain.scale(x).clamp_min(1e-3).diag()
        for point in x[:3]:
            moved = dynamics.drift(
                dynamics.domain.wrap(torch.cat([point[None], point + shifts])), t
            )
            strengths.append(((moved[1:] - moved[0]) / shifts.diagonal()).abs().nan_to_num(0.0))
        total = torch.stack(strengths).sum(0).detach()
        order = (total + total.T).fill_diagonal_(torch.inf).argsort(1, descending=True)
        return cls(order[:, : 1 + partners].tolist(), list(range(dynamics.dim)))

    @classmethod
    def around_sites(cls, found: Interactions, size: int) -> "Patches":
        """Each site with its nearest shells of neighbours: one, or more if they fit the size."""
        neighbours, members, classes = neighbours_of(found.bonds), [], []
        known: dict[Hashable, list[tuple[int, list[int]]]] = defaultdict(list)
        radius, count = _radius(neighbours, len(found.sites), size), 0
        for site in range(len(found.sites)):
            ball = _ball(neighbours, site, radius)
            colours = {one: (depth, found.sites[one]) for one, depth in ball.items()}
            alike = known[tuple(sorted(colours.values()))]
            matches = (
                (kind, _matched(neighbours, model, colours, found.sites, radius))
                for kind, model in alike
            )
            kind, order = next(((k, one) for k, one in matches if one), (count, list(ball)))
            if kind == count:
                count += 1
                alike.append((kind, order))
            members.append(order)
            classes.append(kind)
        return cls(members, classes)


def _ball(neighbours: Neighbours, site: int, radius: int) -> dict[int, int]:
    """The sites within a radius and their distances, nearest first."""
    ball, shell = {site: 0}, [site]
    for depth in range(1, radius + 1):
        new = (other for one in shell for other, _ in neighbours[one] if other not in ball)
        shell = list(dict.fromkeys(new))
        ball |= dict.fromkeys(shell, depth)
    return ball


def _radius(neighbours: Neighbours, dim: int, size: int) -> int:
    sites = range(0, dim, max(1, dim // 64))
    largest = (max(len(_ball(neighbours, site, r)) for site in sites) for r in range(1, size + 2))
    steps = enumerate(pairwise(largest), start=1)
    return next(radius for radius, (now, more) in steps if more > size or more == now)


def _matched(
    neighbours: Neighbours,
    model: list[int],
    colours: dict[int, tuple[int, int]],
    sites: list[int],
    radius: int,
) -> list[int] | None:
    """A ball's sites in an order in which they are bonded as those of `model` are."""
    depths, tries = _ball(neighbours, model[0], radius), iter(range(_MOST_TRIES))

    def bonds(site: int, earlier: list[int]) -> set[tuple[int, int]]:
        return {(earlier.index(one), kind) for one, kind in neighbours[site] if one in earlier}

    def completed(order: list[int]) -> list[int] | None:
        if len(order) == len(model):
            return order
        wanted = model[len(order)]
        pattern = bonds(wanted, model[: len(order)])
        for site, colour in colours.items():
            fits = colour == (depths[wanted], sites[wanted]) and site not in order
            fits = fits and bonds(site, order) == pattern and next(tries, None) is not None
            if fits and (whole := completed([*order, site])):
                return whole
        return None

    return completed([])
