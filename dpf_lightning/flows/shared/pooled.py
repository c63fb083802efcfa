"""Terms for identical particles on one coordinate each: N g(S), with S_k = Σ_i φ_k(y_i) / N.

g is a polynomial, so these hold interactions of any number of particles at a cost of O(N).
"""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import Any

import torch
from torch import Tensor

from ...coordinates.domain import Domain
from ...sampling import CPU
from ...systems.interactions import Interactions
from .terms import Points, Terms

# A monomial lists its factors' k in rising order.
Monomial = tuple[int, ...]


class PooledTerms(Terms):
    """A key lists a polynomial's (monomial, coefficient)."""

    # High powers are tiny in a disordered state and huge in an ordered one. Fitted freely to the
    # first, they would raise a false peak in the second.
    levels, ridge = 4, 1e-3

    @staticmethod
    def keys(found: Interactions, domain: Domain, level: int) -> list[Hashable]:
        if len(found.particles) != domain.dim:
            return []
        if found.turns:
            return [key for total in range(1, level + 1) for key in _turning_invariants(total)]
        kind = domain.kinds[0]
        level = level if kind.bounded else min(level, 3)
        limit = kind.degree(0) * (level + 1)
        return [
            ((monomial, 1.0),)
            for factors in range(2, level + 2)
            for monomial in itertools.combinations_with_replacement(range(2 * level), factors)
            if sum(map(kind.degree, monomial)) <= limit
        ]

    def __init__(self, found: Interactions, domain: Domain, keys: list[Any], like: Tensor) -> None:
        used = {monomial for key in keys for monomial, _ in key}
        # Derivatives of a polynomial need every divisor of its monomials.
        divisors = {
            part
            for one in used
            for size in range(len(one) + 1)
            for part in itertools.combinations(one, size)
        }
        monomials = sorted(divisors, key=lambda one: (len(one), one))
        rows, self.count = {one: row for row, one in enumerate(monomials)}, 1 + max(map(max, used))
        # For each degree, the monomial of one degree less and the factor that make up each one.
        self._recipes = [
            torch.tensor([(rows[one[:-1]], one[-1]) for one in group], device=like.device).T
            for _, group in itertools.groupby(monomials[1:], len)
        ]
        coefficients = torch.zeros(len(keys), len(rows), dtype=torch.float64, device=CPU)
        for term, key in enumerate(keys):
            for monomial, coefficient in key:
                coefficients[term, rows[monomial]] = coefficient
        derivative = coefficients.new_zeros(self.count, len(rows), len(rows))
        for monomial, row in rows.items():
            for place, k in enumerate(monomial):
                derivative[k, row, rows[monomial[:place] + monomial[place + 1 :]]] += 1
        # Each term's g, ∂g/∂S_k and ∂²g/∂S_k∂S_l as coefficients, with the terms first.
        slopes = torch.einsum("tr,krs->tks", coefficients, derivative)
        self._polynomials = [
            part.to(like)
            for part in (coefficients, slopes, torch.einsum("tkr,lrs->tkls", slopes, derivative))
        ]
        self.floats = 6 * domain.dim * self.count + 4 * len(rows)

    def _monomials(self, points: Points) -> Tensor:
        means = points.basis[0][:, : self.count].mean(0)
        values = torch.ones_like(means[:1])
        for lower, factor in self._recipes:
            values = torch.cat([values, values[lower] * means[factor]])
        return values

    def values(self, points: Points) -> Tensor:
        return len(points.y) * self._polynomials[0] @ self._monomials(points)

    def weighted(self, weights: Tensor, points: Points) -> list[Tensor]:
        monomials, particles = self._monomials(points), len(points.y)
        g = [
            torch.tensordot(weights, part, 1) @ monomials
            for part in self._polynomials[: points.order + 1]
        ]
        basis = [field[:, : self.count] for field in points.basis]
        sums = [particles * g[0], *((g[1] * field).sum(1) for field in basis[1:])]
        if points.order > 1:
            slopes = basis[1].permute(2, 0, 1)
            sums[2] = sums[2] + (slopes @ g[2].permute(2, 0, 1) * slopes).sum(-1).T / particles
        return sums


def _partitions(total: int, largest: int) -> Iterator[tuple[int, ...]]:
    if total == 0:
        yield ()
    for first in range(1, min(total, largest) + 1):
        yield from ((first, *rest) for rest in _partitions(total - first, first))


def _turning_invariants(total: int) -> Iterator[Hashable]:
    """Real and imaginary parts of Π M_a Π conj(M_b) with Σa = Σb = total, M_m = <exp(i m y)>."""
    for plain, conjugated in itertools.combinations_with_replacement(_partitions(total, total), 2):
        factors = [(m, 1j) for m in plain] + [(m, -1j) for m in conjugated]
        polynomial: dict[Monomial, complex] = defaultdict(complex)
        for sines in itertools.product((0, 1), repeat=len(factors)):
            monomial, coefficient = [], 1 + 0j
            for (m, unit), is_sine in zip(factors, sines, strict=True):
                monomial.append(2 * (m - 1) + is_sine)
                coefficient *= unit**is_sine
            polynomial[tuple(sorted(monomial))] += coefficient
        for part in ("real", "imag"):
            if key := tuple(
                (one, getattr(value, part))
                for one, value in polynomial.items()
                if getattr(value, part)
            ):
                yield key
