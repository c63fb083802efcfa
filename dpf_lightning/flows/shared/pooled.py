"""Terms for identical particles on one coordinate each: N g(S), with S_k = Σ_i φ_k(y_i) / N.

g is a polynomial, so these hold interactions of any number of particles at a cost of O(N). Angles
that can turn together also get the factor w = (|M_1|² + ε)^(-1/2), where M_m = <exp(i m y)>: once
they order, their density depends on the direction w M_1, which no short polynomial in S gives.
"""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import Any

import torch
from torch import Tensor

from ...coordinates.domain import Domain
from ...runtime.sampling import CPU
from ...structure.interactions import Interactions
from .terms import Points, Terms, contracted

# A monomial lists its factors' k in rising order, with w as the factor _W.
Monomial = tuple[int, ...]
_W = -1
# The level that adds w, the harmonics that it turns to the mean direction, and N ε.
_DIRECTED_LEVEL, _DIRECTED_HARMONICS, _DISORDER = 4, 4, 2.0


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
            products = [
                (*pair, 0)
                for total in range(1, 1 + min(level, _DIRECTED_LEVEL - 1))
                for pair in itertools.combinations_with_replacement(_partitions(total, total), 2)
            ]
            for m in range(1, 1 + _DIRECTED_HARMONICS * (level == _DIRECTED_LEVEL)):
                products += [((m,), (1,) * m, power) for power in range(max(1, m - 1), m + 2)]
            return [key for product in products for key in _turning_invariants(*product)]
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
        self._coefficients = coefficients.to(like)
        # In the derivative by factor k, each monomial takes a multiple of another's coefficient.
        factors = [*range(self.count), _W]
        sources = [[rows.get(tuple(sorted((*one, k))), -1) for one in rows] for k in factors]
        self._sources = torch.tensor(sources, device=like.device)
        self._multiples = like.new_tensor([[one.count(k) + 1 for one in rows] for k in factors])
        self._multiples *= self._sources >= 0
        self.floats = (6 * domain.dim + len(rows)) * self.count

    def _variables(self, points: Points) -> Tensor:
        """S, and last w, which only angles use."""
        means = points.basis[0][:, : self.count].mean(0)
        w = (means[:2].square().sum(0) + _DISORDER / len(points.y)).rsqrt()
        return torch.cat([means, w[None]])

    def _monomials(self, variables: Tensor) -> Tensor:
        values = torch.ones_like(variables[:1])
        for lower, factor in self._recipes:
            values = torch.cat([values, values[lower] * variables[factor]])
        return values

    def values(self, points: Points) -> Tensor:
        return len(points.y) * self._coefficients @ self._monomials(self._variables(points))

    def _derivatives(self, weights: Tensor, points: Points) -> list[Tensor]:
        """g (n,), ∂g/∂S (count, n) and ∂²g/∂S² (count, count, n), by the chain rule through w."""
        variables, polynomials = self._variables(points), [weights @ self._coefficients]
        for _ in range(points.order):
            polynomials.append(polynomials[-1][..., self._sources] * self._multiples)
        monomials, means, w = self._monomials(variables), variables[:-1], variables[-1]
        g = [polynomial @ monomials for polynomial in polynomials]
        is_first = (torch.arange(self.count, device=w.device) < 2).to(w)
        slope = -(w**3) * means * is_first[:, None]
        if points.order > 1:
            bend = 3 * slope * slope[:, None] / w - is_first.diag()[..., None] * w**3
            half = g[2][:-1] + slope[:, None] * g[2][-1]
            g[2] = half[:, :-1] + slope * half[:, -1:] + g[1][-1] * bend
        if points.order:
            g[1] = g[1][:-1] + slope * g[1][-1]
        return g

    def weighted(self, weights: Tensor, points: Points) -> list[Tensor]:
        g, particles = self._derivatives(weights, points), len(points.y)
        sums = [particles * g[0], *(contracted(g[1], field) for field in points.basis[1:])]
        if points.order > 1:
            slopes = points.basis[1][:, : self.count].permute(2, 0, 1).contiguous()
            pull = slopes @ g[2].permute(2, 0, 1).contiguous()
            sums[2] = sums[2] + torch.linalg.vecdot(pull, slopes).T / particles
        return sums


def _partitions(total: int, largest: int) -> Iterator[tuple[int, ...]]:
    if total == 0:
        yield ()
    for first in range(1, min(total, largest) + 1):
        yield from ((first, *rest) for rest in _partitions(total - first, first))


def _turning_invariants(
    plain: tuple[int, ...], conjugated: tuple[int, ...], power: int
) -> Iterator[Hashable]:
    """Real and imaginary parts of w^power Π M_a Π conj(M_b), where Σa = Σb."""
    factors = [(m, 1j) for m in plain] + [(m, -1j) for m in conjugated]
    polynomial: dict[Monomial, complex] = defaultdict(complex)
    for sines in itertools.product((0, 1), repeat=len(factors)):
        monomial, coefficient = [_W] * power, 1 + 0j
        for (m, unit), is_sine in zip(factors, sines, strict=True):
            monomial.append(2 * (m - 1) + is_sine)
            coefficient *= unit**is_sine
        polynomial[tuple(sorted(monomial))] += coefficient
    for part in ("real", "imag"):
        terms = ((one, getattr(value, part)) for one, value in polynomial.items())
        if key := tuple(term for term in terms if term[1]):
            yield key
