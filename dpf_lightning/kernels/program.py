"""A function of one point, as instructions on single numbers.

Every number has an *id*. Zero stands for the number zero, and negative ids for other constants.
Positive ones are the results of instructions, in their order. A number that is the same for all
points, such as a time or a weight, is *shared*.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
from numpy.typing import NDArray

Ids = NDArray[np.int64]
INPUT, UNKNOWN, PRODUCT, SUM = "input", "unknown: ", "{0} * {1}", "{0} + {1}"
# Beyond this many operations for a point, arrays are so long that torch is as quick.
_MOST_OPERATIONS = 2_000_000
# Up to this many terms are written out, so that they can share a loop with what follows.
_SHORT_FOLD = 8


class Untraceable(Exception):
    """The function does something that a kernel cannot."""


@dataclass(frozen=True)
class Instruction:
    """It applies a `formula` in C to `size` rows of operands.

    With `bounds` it is a fold: result k combines the operand's ids from bounds[k] to bounds[k + 1].
    """

    formula: str
    operands: Sequence[Ids]
    first: int
    size: int
    is_shared: bool
    bounds: Ids | None = None


class Program:
    def __init__(self) -> None:
        self.instructions: list[Instruction] = []
        self.constants, self.size, self._operations = {0.0: 0}, 1, 0
        self._known: dict[tuple[object, ...], Ids] = {}

    def constant(self, values: NDArray[np.float64]) -> Ids:
        distinct, places = np.unique(values, return_inverse=True)
        ids = [self.constants.setdefault(one, -len(self.constants)) for one in distinct.tolist()]
        return np.array(ids, np.int64)[places].reshape(values.shape)

    def owners(self, ids: Ids) -> Ids:
        """The instruction that gives each, and -1 for a constant."""
        return np.searchsorted([one.first for one in self.instructions], ids, "right") - 1

    def varies(self, ids: Ids) -> NDArray[np.bool_]:
        varies = np.array([not one.is_shared for one in self.instructions] + [False])
        return varies[self.owners(ids)]

    def new(self, formula: str, size: int, is_shared: bool = False) -> Ids:
        """Those of an `INPUT`, or of an `UNKNOWN` operation with its name."""
        return self._added(Instruction(formula, (), self.size, size, is_shared))

    def mapped(self, formula: str, *operands: Ids) -> Ids:
        """The formula for each entry of operands that broadcast."""
        shape = np.broadcast_shapes(*(part.shape for part in operands))
        self._operations += int(np.prod(shape))
        if self._operations > _MOST_OPERATIONS:
            raise Untraceable("it has too many operations")
        columns = [np.broadcast_to(part, shape).ravel() for part in operands]
        # An instruction reads each of its operands from one kind of memory.
        kinds = sum(self.varies(part) << place for place, part in enumerate(operands))
        kinds, results = np.broadcast_to(kinds, shape).flatten(), np.zeros_like(columns[0])
        if formula == PRODUCT:
            kinds[(columns[0] == 0) | (columns[1] == 0)] = -1
            for factor, other in (columns, columns[::-1]):
                is_one = factor == self.constants.get(1.0)
                results[is_one], kinds[is_one] = other[is_one], -1
        for kind in np.unique(kinds[kinds >= 0]):
            own = [column[kinds == kind] for column in columns]
            results[kinds == kind] = self._once(formula, own, not kind)
        return results.reshape(shape)

    def varying(self, ids: Ids) -> Ids:
        """The same numbers, with a copy for each point of those that are shared."""
        ids, is_shared = ids.copy(), ~self.varies(ids)
        if is_shared.any():
            ids[is_shared] = self._once("{0}", [ids[is_shared]], False)
        return ids

    def folded(self, formula: str, terms: Ids, rows: Ids, count: int) -> Ids:
        """`count` results, each of the terms in its row. A row without any gives zero."""
        order = np.argsort(rows, kind="stable")
        order = order[terms[order] != 0] if formula == SUM else order
        terms, rows, results = terms[order], rows[order], np.zeros(count, np.int64)
        varies, is_filled = self.varies(terms), np.zeros(count, np.bool_)
        for own in (varies, ~varies):
            filled, sizes = np.unique(rows[own], return_counts=True)
            part = terms[own]
            if len(part) and sizes.min() == sizes.max() <= _SHORT_FOLD:
                part = reduce(partial(self.mapped, formula), part.reshape(len(filled), -1).T)
            elif len(part):
                part = self._once(formula, [part], not varies[own][0], np.cumsum([0, *sizes]))
            both = is_filled[filled]
            part[both] = self.mapped(formula, results[filled[both]], part[both])
            results[filled], is_filled[filled] = part, True
        return results

    def _once(
        self, formula: str, operands: list[Ids], is_shared: bool, bounds: Ids | None = None
    ) -> Ids:
        """What a drift and an observable both compute is computed once."""
        key = formula, *(part.tobytes() for part in operands), bounds is None or bounds.tobytes()
        if key not in self._known:
            size = len(operands[0]) if bounds is None else len(bounds) - 1
            instruction = Instruction(formula, operands, self.size, size, is_shared, bounds)
            self._known[key] = self._added(instruction)
        return self._known[key].copy()

    def _added(self, instruction: Instruction) -> Ids:
        self.instructions.append(instruction)
        self.size += instruction.size
        return np.arange(instruction.first, self.size)
