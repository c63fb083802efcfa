"""C for a program's loops. Each treats a block of points at once, which the compiler vectorises.

Where numbers lie is looked up in tables, so the source is short whatever the dimension.
"""

import math
import re
from collections.abc import Sequence

import numpy as np

from .frame import framed
from .loops import Loop
from .operations import BINARY_LIBRARY, LIBRARY
from .products import ABREAST, Product
from .program import Ids, Program

# Nominal seconds for a point: of a value that a loop reads or computes, and of a costly function.
_VALUE_SECONDS, _FUNCTION_SECONDS = 2.5e-11, 5e-10
_COSTLY = re.compile("|".join(rf"\b{name}\(" for name in (*LIBRARY, *BINARY_LIBRARY, "sqrt")))


class Source:
    """`frame.py` explains the `text`. Shared numbers are computed in double precision.

    First come the shared `inputs`, and then the `constants`. Points call the library's `functions`.
    """

    def __init__(
        self, program: Program, loops: list[Loop], inputs: Sequence[Ids], is_single: bool
    ) -> None:
        self._program, self._tables, self._table_size = program, list[Ids](), 0
        self.constants = np.array(list(program.constants))
        varies = [program.varies(ids).any() for ids in inputs]
        given = [ids for ids, own in zip(inputs, varies, strict=True) if not own]
        self._arrays = [ids for ids, own in zip(inputs, varies, strict=True) if own]
        computed = [loop.targets for loop in loops if loop.is_shared and loop.root]
        shared = np.concatenate([*given, -np.arange(len(self.constants)), *computed])
        # The constants' negative ids index its end.
        self._places = np.zeros(program.size + len(self.constants), np.int64)
        self._places[shared], self.shared_size = np.arange(len(shared)), len(shared)
        blocks = [loop for loop in loops if not loop.is_shared]
        self.slots, self.seconds = self._allot(blocks), 0.0
        self._shared = [self._loop(loop) for loop in loops if loop.is_shared and loop.root]
        lines = []
        for loop in blocks:
            product = Product.of(loop, program)
            lines.append(self._product(product) if product else self._loop(loop))
            self.seconds += _seconds(loop) / (ABREAST if product else 1)
        outputs = sorted((one for one in loops if one.targets is None), key=lambda one: one.place)
        sizes = [*map(len, self._arrays), *(len(one.root.ids) for one in outputs if one.root)]
        self.text = framed(
            "\n".join(self._shared),
            "\n".join(lines),
            sizes,
            is_single,
            INPUTS=len(self._arrays),
            SLOTS=self.slots,
            GIVEN=sum(map(len, given)),
            SHARED=self.shared_size,
        )
        self.functions = {call[:-1] for call in _COSTLY.findall("".join(lines))} - {"sqrt"}
        self.table = np.concatenate(self._tables).astype(np.int32)

    def _allot(self, loops: list[Loop]) -> int:
        """Memory that was just given up is taken first, since it is still in the cache."""
        last, free, count = np.full(len(self._places), -1), list[int](), 0
        for number, loop in enumerate(loops):
            for value in loop.reads:
                last[value.ids[self._program.varies(value.ids)]] = number
        for number, loop in enumerate(loops):
            if loop.targets is not None:
                missing = max(0, len(loop.targets) - len(free))
                free, count = [*range(count, count + missing), *free], count + missing
                self._places[loop.targets] = sorted(free[-len(loop.targets) :])
                del free[-len(loop.targets) :]
            free += self._places[last == number].tolist()
        return count

    def _entry(self, column: Ids, index: str) -> str:
        self._tables.append(column)
        self._table_size += len(column)
        return f"table[{self._table_size - len(column)} + {index}]"

    def _product(self, product: Product) -> str:
        """Its matrices are first copied side by side, after all other shared numbers."""
        first, matrices, vectors = self.shared_size, product.matrices, product.vectors
        self.shared_size += matrices.size
        origin = self._entry(self._places[matrices.ravel()], "k")
        self._shared.append(
            f"  for (long k = 0; k < {matrices.size}; k++) m[{first} + k] = m[{origin}];"
        )
        vector = self._entry(product.vector_of * vectors.shape[1], "k")
        return product.text(
            "&" + self._entry(self._places[product.targets.ravel()], f"k * {ABREAST}"),
            "&" + self._entry(self._places[vectors.ravel()], vector),
            "s + " + self._entry(first + product.matrix_of * matrices[0].size, "k"),
        )

    def _loop(self, loop: Loop) -> str:
        each, lane = ("", "") if loop.is_shared else ("EACH", " * W + w")
        if loop.targets is None:
            assert loop.root is not None
            count, array = len(loop.root.ids), len(self._arrays) + loop.place
            own = f"arrays[{array}] + k * pitch[{array}]"
            target, ahead = f"({own})[w]", f"AHEAD({own});"
        else:
            count, ahead = len(loop.targets), ""
            target = f"m[(long) {self._entry(self._places[loop.targets], 'k')}{lane}]"
        if loop.root is None:
            assert loop.targets is not None
            array = next(j for j, ids in enumerate(self._arrays) if loop.targets[0] in ids)
            row = self._entry(loop.targets - self._arrays[array][0], "k")
            own = f"arrays[{array}] + {row} * pitch[{array}]"
            body = f"AHEAD({own}); EACH {target} = ({own})[w];"
        elif loop.fold is None or loop.bounds is None:
            lines, root = self._values(loop, "k")
            body = f"{ahead} {each} {{ {lines} {target} = {root}; }}"
        else:
            lines, root = self._values(loop, "j")
            bounds, total = self._entry(loop.bounds, "BOUND"), "total[w]" if each else "total[0]"
            body = (
                f"T total[W]; long j = {bounds.replace('BOUND', 'k')}; "
                f"{each} {{ {lines} {total} = {root}; }} "
                f"while (++j < {bounds.replace('BOUND', 'k + 1')}) "
                f"{each} {{ {lines} {total} = {loop.fold.format(total, root)}; }} "
                f"{each} {target} = {total};"
            )
        return f"  for (long k = 0; k < {count}; k++) {{ {body} }}"

    def _values(self, loop: Loop, index: str) -> tuple[str, str]:
        """The statements of one turn, and the name of its result."""
        assert loop.root is not None
        computed = {loop.root: None, **dict.fromkeys(loop.values.values())}
        order = sorted(computed, key=lambda one: one.ids[0] if one.formula else -math.inf)
        names = {value: f"v{number}" for number, value in enumerate(order)}
        lines = []
        for value in order:
            if value.formula is None:
                text = self._read(value.ids, index, loop.is_shared)
            else:
                text = value.formula.format(*(names[operand] for operand in value.operands))
            lines.append(f"const T {names[value]} = {text};")
        return " ".join(lines), names[loop.root]

    def _read(self, ids: Ids, index: str, is_shared: bool) -> str:
        if ids[0] <= 0 and (ids == ids[0]).all() and math.isfinite(self.constants[-ids[0]]):
            return float(self.constants[-ids[0]]).hex()
        place = self._entry(self._places[ids], index)
        if self._program.varies(ids[:1]).all():
            return f"m[(long) {place} * W + w]"
        return f"{'m' if is_shared else 's'}[{place}]"


def _seconds(loop: Loop) -> float:
    if loop.root is None:
        return 0.0
    values = {loop.root, *loop.values.values()}
    costly = sum(len(_COSTLY.findall(value.formula or "")) for value in values)
    return len(loop.root.ids) * (len(values) * _VALUE_SECONDS + costly * _FUNCTION_SECONDS)
