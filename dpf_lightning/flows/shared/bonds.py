"""Terms on a sparse graph, at a cost that is linear in the sites:

    Σ_i own_ik φ_k(y_i) + ½ Σ_i Σ_{j next to i} W_ij,kl φ_k(y_i) φ_l(y_j)

own depends on a site's class alone, and W on a bond's.
"""

import itertools
from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from ...coordinates.domain import Domain
from ...structure.interactions import Bond, Interactions, neighbours_of
from .terms import Points, Terms, contracted

# The largest degree of a term, at each level.
_DEGREES = (3, 4, 6, 8)
# Higher powers of an unbounded coordinate would be set by a few outlying walkers.
_UNBOUNDED_DEGREE = 4
_OWN = -1


class BondTerms(Terms):
    """A key lists the entries (class, k, l, coefficient) that a weight sets; l = -1 for a site."""

    levels = len(_DEGREES)

    @staticmethod
    def bonds(found: Interactions) -> list[Bond]:
        return found.bonds

    @staticmethod
    def keys(found: Interactions, domain: Domain, level: int) -> list[Hashable]:
        degree = min(_DEGREES[level - 1], _UNBOUNDED_DEGREE if domain.unbounded else _DEGREES[-1])
        own: list[Hashable] = [
            ((kind, k, _OWN, 1),)
            for kind, site in {kind: site for site, kind in enumerate(found.sites)}.items()
            for k in range(degree)
            if domain.kind_of(site).degree(k) <= degree and not found.turns
        ]
        # Products within a particle are many, and matter less than the particles' own shape.
        return own + _bond_keys(found, found.bonds, domain, degree - 2 * bool(found.particles))

    def __init__(self, found: Interactions, domain: Domain, keys: list[Any], like: Tensor) -> None:
        entries = [(term, *entry) for term, key in enumerate(keys) for entry in key]
        self.size, self.count = len(keys), 1 + max(max(entry[2:4]) for entry in entries)
        self._pairs = sorted({entry[2:4] for entry in entries if entry[3] != _OWN})
        self._coupled = 1 + max((max(pair) for pair in self._pairs), default=-1)
        self._has_own = any(entry[3] == _OWN for entry in entries)
        around = neighbours_of(self.bonds(found) if self._pairs else [])
        degree = max(map(len, around.values()), default=0)
        # One class more than exists pads the sites that have fewer neighbours.
        self._classes = 2 + max([*found.sites, *(kind for _, _, kind in self.bonds(found))])
        padded = [
            (around[i] + [(i, self._classes - 1)] * degree)[:degree] for i in range(domain.dim)
        ]
        table = torch.tensor(padded, dtype=torch.long, device=like.device)
        self._neighbours, self._bond_classes = table.view(domain.dim, degree, 2).unbind(-1)
        self._sites = torch.tensor(found.sites, device=like.device)
        term, kind, k, other, coefficient = torch.tensor(entries, device=like.device).T
        self._term, self._coefficient = term, coefficient.to(like)
        # Entries of a table (class, k, 1 + l), whose first column holds the sites' own.
        self._entry = (kind * self.count + k) * (1 + self._coupled) + other + 1
        self.floats = domain.dim * (6 * self.count + (2 + 2 * degree) * self._coupled)

    def values(self, points: Points) -> Tensor:
        basis = points.basis[0]
        table = basis.new_zeros(self._classes, self.count, 1 + self._coupled, basis.shape[-1])
        table[:, :, 0].index_add_(0, self._sites, basis[:, : self.count])
        for k, other in self._pairs:
            products = basis[:, k, None] * basis[:, other][self._neighbours]
            table[:, k, 1 + other].index_add_(
                0, self._bond_classes.flatten(), products.flatten(0, 1), alpha=0.5
            )
        entries = self._coefficient[:, None] * table.flatten(0, 2)[self._entry]
        return basis.new_zeros(self.size, basis.shape[-1]).index_add(0, self._term, entries)

    def weighted(self, weights: Tensor, points: Points) -> list[Tensor]:
        table = weights.new_zeros(self._classes * self.count * (1 + self._coupled))
        table = table.index_add(0, self._entry, self._coefficient * weights[self._term])
        table, coupled = table.view(self._classes, self.count, -1), self._coupled
        sums = [torch.zeros_like(points.y)] * len(points.basis)
        if self._has_own:
            own = table[self._sites, None, :, 0]
            sums = [(own @ field[:, : self.count])[:, 0] for field in points.basis]
        if coupled:
            couplings = table[:, :coupled, 1:][self._bond_classes].transpose(1, 2).flatten(2)
            around = points.basis[0][:, :coupled].index_select(0, self._neighbours.flatten())
            pull = couplings @ around.view(len(couplings), couplings.shape[2], -1)
            # Each bond is counted from both ends, but differentiated at one.
            sums = [
                one.add(contracted(pull, field), alpha=1 if order else 0.5)
                for order, (one, field) in enumerate(zip(sums, points.basis, strict=True))
            ]
        return [sums[0].sum(0), *sums[1:]]


class FarBondTerms(BondTerms):
    """The lowest products of second neighbours."""

    levels = 1

    @staticmethod
    def bonds(found: Interactions) -> list[Bond]:
        return found.far_bonds

    @staticmethod
    def keys(found: Interactions, domain: Domain, level: int) -> list[Hashable]:
        return _bond_keys(found, found.far_bonds, domain, _DEGREES[0])


def _bond_keys(
    found: Interactions, bonds: list[Bond], domain: Domain, degree: int
) -> list[Hashable]:
    classes = {(i, j): kind for i, j, kind in bonds}
    keys: dict[Hashable, None] = {}
    for kind, (i, j) in {kind: (i, j) for i, j, kind in bonds}.items():
        products: list[list[tuple[int, int, int]]] = [
            [(k, other, 1)]
            for k, other in itertools.product(range(degree), repeat=2)
            if domain.kind_of(i).degree(k) + domain.kind_of(j).degree(other) <= degree
        ]
        if found.turns:
            # cos mΔ and sin mΔ of the angle between the ends.
            products = [
                product
                for k in range(0, 2 * (degree // 3), 2)
                for product in ([(k, k, 1), (k + 1, k + 1, 1)], [(k + 1, k, 1), (k, k + 1, -1)])
            ]
        for product in products:
            entries: dict[tuple[int, int, int], int] = defaultdict(int)
            for k, other, sign in product:
                entries[kind, k, other] += sign
                entries[classes[j, i], other, k] += sign
            if kept := sorted(entry for entry, sign in entries.items() if sign):
                sign = 1 if entries[kept[0]] > 0 else -1
                keys[tuple((*entry, sign * entries[entry]) for entry in kept)] = None
    return list(keys)
