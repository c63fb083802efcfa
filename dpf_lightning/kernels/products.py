"""Folds that are products of a shared matrix with varying vectors, as in a layer or a coupling.

One sum at a time would wait on its own last term. Several that read one vector go side by side.
"""

from dataclasses import dataclass

import numpy as np

from .loops import Loop
from .program import PRODUCT, SUM, Ids, Program

ABREAST = 4


@dataclass(frozen=True)
class Product:
    """Group k multiplies `vectors[vector_of[k]]` by `matrices[matrix_of[k]]`.

    A matrix has the shape (terms, ABREAST), and `targets` (groups, ABREAST). The last group of a
    vector is filled up by repeating a sum.
    """

    targets: Ids
    vectors: Ids
    vector_of: Ids
    matrices: Ids
    matrix_of: Ids

    @classmethod
    def of(cls, loop: Loop, program: Program) -> "Product | None":
        if loop.fold != SUM or loop.bounds is None or loop.targets is None or loop.root is None:
            return None
        factors, lengths = loop.root.operands, np.diff(loop.bounds)
        if loop.root.formula != PRODUCT or any(one.formula for one in factors) or np.ptp(lengths):
            return None
        varies = [bool(program.varies(one.ids[:1])[0]) for one in factors]
        if sum(varies) != 1:
            return None
        weights, values = (
            factors[varies.index(kind)].ids.reshape(len(lengths), -1) for kind in (False, True)
        )
        vectors, vector_of = _distinct(values)
        if 2 * len(vectors) > len(values):
            return None
        own = (np.flatnonzero(vector_of == number) for number in range(len(vectors)))
        groups = np.concatenate([np.pad(one, (0, -len(one) % ABREAST), "edge") for one in own])
        groups = groups.reshape(-1, ABREAST)
        matrices, matrix_of = _distinct(weights[groups].swapaxes(1, 2))
        return cls(loop.targets[groups], vectors, vector_of[groups[:, 0]], matrices, matrix_of)

    def text(self, targets: str, vector: str, matrix: str) -> str:
        """Given C for group k's places: a table of its targets, one of its vector, and a matrix."""
        sums = range(ABREAST)
        return (
            f"  for (long k = 0; k < {len(self.targets)}; k++) {{ "
            f"const int *to = {targets}, *from = {vector}; const T *c = {matrix}; "
            f"T {', '.join(f't{g}[W]' for g in sums)}; "
            f"EACH {' = '.join(f't{g}[w]' for g in sums)} = 0; "
            f"for (long j = 0; j < {self.vectors.shape[1]}; j++, c += {ABREAST}) "
            "EACH { const T v = m[(long) from[j] * W + w]; "
            f"{' '.join(f't{g}[w] += c[{g}] * v;' for g in sums)} }} "
            f"{' '.join(f'EACH m[(long) to[{g}] * W + w] = t{g}[w];' for g in sums)} }}"
        )


def _distinct(rows: Ids) -> tuple[Ids, Ids]:
    """The different rows, and which of them each is. `np.unique` takes long to sort wide ones."""
    numbers: dict[bytes, int] = {}
    which = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rows])
    return rows[np.unique(which, return_index=True)[1]], which
