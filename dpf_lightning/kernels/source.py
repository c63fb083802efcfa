"""C for a program's loops. Each treats a block of points at once, which the compiler vectorises.

Where numbers lie is looked up in tables, so the source is short whatever the dimension.
"""

import math
import re
from collections.abc import Sequence

import numpy as np

from .loops import Loop
from .operations import BINARY_LIBRARY, BUILT_IN, LIBRARY
from .program import Ids, Program

LANES = 32
# Nominal seconds for a point: of a value that a loop reads or computes, and of a costly function.
_VALUE_SECONDS, _FUNCTION_SECONDS = 2.5e-11, 5e-10
_COSTLY = re.compile("|".join(rf"\b{name}\(" for name in (*LIBRARY, *BINARY_LIBRARY, "sqrt")))

_FRAME = """
#define W {lanes}
#define EACH _Pragma("omp simd") for (int w = 0; w < W; w++)
#define AHEAD(row) for (int w = 0; w < W; w += 64 / sizeof(T)) __builtin_prefetch(row + W + w, 0, 2)
#define UNDERFLOW (sizeof(T) == 4 ? -87 : -708)
/* Subnormal numbers, as in the tail of a pair force, would slow every operation on them. */
#ifdef __SSE__
#define FLUSHING(work) {{ unsigned mode = __builtin_ia32_stmxcsr(); \\
  __builtin_ia32_ldmxcsr(mode | 0x8040); work; __builtin_ia32_ldmxcsr(mode); }}
#else
#define FLUSHING(work) work;
#endif
int omp_get_thread_num(void);
{declarations}
#define T double
static void shared(T *restrict m, const int *restrict table) {{
{shared}
}}
#undef T
#define T {real}
{vectors}
static void block(T *restrict m, const T *restrict s, const int *restrict table,
                  T *const *arrays, long n, long start) {{
{block}
}}
void run(double *exact, T *s, T *memory, const int *table, T *const *arrays, long n, int threads) {{
  shared(exact, table);
  for (long k = 0; k < {shared_size}; k++) s[k] = exact[k];
  #pragma omp parallel for num_threads(threads) if (threads > 1)
  for (long start = 0; start < n; start += W)
    FLUSHING(block(memory + omp_get_thread_num() * {slots}L * W, s, table, arrays, n,
                   start + W < n ? start : n - W))
}}
"""


class Source:
    """`text` defines `run`. Its arrays are the `inputs` that vary and then the outputs, each of
    shape (numbers, points). Shared numbers are computed in double precision: first come the
    shared inputs, then the `constants`.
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
        self.slots, self.seconds = self._allot(blocks), sum(map(_seconds, blocks))
        suffix, real = ("f", "float") if is_single else ("", "double")
        self.text = _FRAME.format(
            lanes=LANES,
            real=real,
            declarations=_declarations(real, suffix),
            vectors="\n".join(
                [f"#define {name} vector_{name}" for name in (*LIBRARY, *BINARY_LIBRARY)]
                + [f"#define {name} __builtin_{name}{suffix}" for name in BUILT_IN]
            ),
            shared="\n".join(self._loop(loop) for loop in loops if loop.is_shared and loop.root),
            block="\n".join(map(self._loop, blocks)),
            shared_size=self.shared_size,
            slots=self.slots,
        )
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

    def _loop(self, loop: Loop) -> str:
        each, lane = ("", "") if loop.is_shared else ("EACH", " * W + w")
        if loop.targets is None:
            assert loop.root is not None
            count, array = len(loop.root.ids), len(self._arrays) + loop.place
            own = f"arrays[{array}] + k * n + start"
            target, ahead = f"({own})[w]", f"AHEAD({own});"
        else:
            count, ahead = len(loop.targets), ""
            target = f"m[(long) {self._entry(self._places[loop.targets], 'k')}{lane}]"
        if loop.root is None:
            assert loop.targets is not None
            array = next(j for j, ids in enumerate(self._arrays) if loop.targets[0] in ids)
            row = self._entry(loop.targets - self._arrays[array][0], "k")
            own = f"arrays[{array}] + {row} * n + start"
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


def _declarations(real: str, suffix: str) -> str:
    """Under names of their own, or the compiler would join sin and cos into a scalar call."""
    lines = [f"double {name}(double);" for name in BUILT_IN]
    for name in (*LIBRARY, *BINARY_LIBRARY):
        count = 1 + (name in BINARY_LIBRARY)
        lines.append(f"double {name}({', '.join(['double'] * count)});")
        lines.append(
            f'{real} vector_{name}({", ".join([real] * count)}) __asm__("{name}{suffix}") '
            '__attribute__((simd("notinbranch"), const, nothrow));'
        )
    return "\n".join(lines)


def _seconds(loop: Loop) -> float:
    if loop.root is None:
        return 0.0
    values = {loop.root, *loop.values.values()}
    costly = sum(len(_COSTLY.findall(value.formula or "")) for value in values)
    return len(loop.root.ids) * (len(values) * _VALUE_SECONDS + costly * _FUNCTION_SECONDS)
