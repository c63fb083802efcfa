"""Which terms a shape layer has. A larger layout lists a smaller one's terms first."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

from ...coordinates.basis import Basis
from ...coordinates.domain import Axes
from ...coordinates.intervals import PANEL_CELLS

# (coordinate, function), and for a coupling also the earlier (coordinate, function) it multiplies.
Term = tuple[int, int, int, int]
NO_CONTEXT = -1
_OWN_COUNTS = (4, 6, 8, 12, 16, 24, 32, 48)
_PAIR_DEGREES = (4, 6, 8, 10, 12, 15, 18, 22, 28)
# Up to this many unbounded coordinates, shapes are rich enough to imitate a shear.
SHEAR_LINES = 4
MAX_CELLS = 1024


@dataclass(frozen=True)
class Layout:
    """The result of a sequence of moves: "own" refines each coordinate, "pair" their couplings.

    `refinement` counts doublings of the quadrature, for narrow peaks. A product never couples.
    """

    domain: Axes[Basis]
    moves: tuple[str, ...] = ()
    refinement: int = 0
    is_product: bool = False

    @property
    def dim(self) -> int:
        return self.domain.dim

    @property
    def size(self) -> int:
        """The number of terms, counted without listing them."""
        total = sum(self._counts(self.moves))
        for first, second in itertools.combinations_with_replacement(self.domain.kinds, 2):
            pairs = (
                len(first) * (len(first) - 1) // 2 if first is second else len(first) * len(second)
            )
            total += pairs * len(self._couplings(second, first, self.moves.count("pair")))
        return total

    @cached_property
    def count(self) -> int:
        """The most functions that any coordinate has."""
        return max(self._counts(self.moves))

    @cached_property
    def coupled(self) -> int:
        """How many of them take part in couplings."""
        return self._coupled(self.moves.count("pair"))

    @property
    def cells(self) -> int:
        least = max(4 * self.count, *(kind.least_cells for kind in self.domain.kinds))
        if self.domain.intervals:
            least = max(least, 128 * (self.dim == 1))
            return min(MAX_CELLS, -(-least // PANEL_CELLS) * PANEL_CELLS << self.refinement)
        return min(MAX_CELLS, (128 if self.dim == 1 else least) << self.refinement)

    @property
    def explores_alone(self) -> bool:
        """Whether wide samples go far out in about one coordinate each, not a little in all."""
        return self.dim > 1 and (self.domain.intervals is not None or self.is_product)

    @cached_property
    def roughness(self) -> list[float]:
        """For each term, how much more than a smooth one it is to be held still."""
        kinds = self.domain.standard_kinds

        def own(coordinate: int, function: int) -> float:
            return 0 if coordinate < 0 else kinds[coordinate].roughness(coordinate, function)

        return [
            max(1, own(later, function) + own(earlier, context))
            for later, function, earlier, context in self.terms
        ]

    @cached_property
    def terms(self) -> list[Term]:
        terms, kinds = dict[Term, None](), self.domain.standard_kinds
        for done in range(1, len(self.moves) + 1):
            moves = self.moves[:done]
            for coordinate, count in enumerate(self._counts(moves)):
                for function in range(count):
                    terms[coordinate, function, NO_CONTEXT, NO_CONTEXT] = None
            if stage := moves.count("pair"):
                for earlier, later in itertools.combinations(range(self.dim), 2):
                    for function, context in self._couplings(kinds[later], kinds[earlier], stage):
                        terms[later, function, earlier, context] = None
        return list(terms)

    def grown(self, move: str) -> "Layout | None":
        """The layout after one more move, or None if there is no such move."""
        own_limit = len(_OWN_COUNTS) - (0 if self.dim == 1 else 1)
        limit = own_limit if move == "own" else len(_PAIR_DEGREES) * (self.dim > 1)
        if self.moves.count(move) >= limit:
            return None
        larger = replace(self, moves=(*self.moves, move))
        return larger if larger.size > self.size else larger.grown(move)

    def _counts(self, moves: tuple[str, ...]) -> list[int]:
        stage, intervals = max(0, moves.count("own") - 1), self.domain.intervals
        counts = [] if intervals is None else intervals.counts(stage)
        counts += [_OWN_COUNTS[stage]] * (self.dim - len(counts))
        coupled = self._coupled(moves.count("pair"))
        return [max(count, coupled) if moves else 0 for count in counts]

    def _coupled(self, stage: int) -> int:
        if stage == 0:
            return 0
        # Pairs are many in high dimension, so they start with the two lowest functions.
        return 2 if stage == 1 else 2 * (_PAIR_DEGREES[stage - 1] // 2)

    def _couplings(self, later: Basis, earlier: Basis, stage: int) -> list[tuple[int, int]]:
        functions = range(self._coupled(stage))
        is_affine = not earlier.bounded and len(self.domain.unbounded) > SHEAR_LINES
        return [
            (own, context)
            for own, context in itertools.product(functions, functions)
            if later.degree(own) + earlier.degree(context) <= _PAIR_DEGREES[stage - 1]
            and not (is_affine and own == context == 0)
        ]
