"""Fusing a program's instructions into few loops, and leaving out what no output needs."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .program import INPUT, UNKNOWN, Ids, Instruction, Program, Untraceable


@dataclass(eq=False)
class Value:
    """One number in each turn of a loop. Without a `formula` it is read from memory."""

    ids: Ids
    formula: str | None = None
    operands: Sequence["Value"] = ()


@dataclass(eq=False)
class Loop:
    """It gives the numbers `targets`, or else the output with this `place`.

    Each is one turn's `root`, or with `bounds` a `fold` of several. The loop of an input has none.
    """

    targets: Ids | None
    is_shared: bool = False
    place: int = 0
    fold: str | None = None
    bounds: Ids | None = None
    root: Value | None = None
    values: dict[bytes, Value] = field(default_factory=dict)

    @property
    def reads(self) -> list[Value]:
        return [value for value in self.values.values() if value.formula is None]


def loops_of(program: Program, outputs: Sequence[Ids]) -> list[Loop]:
    """In their order. An instruction joins the loops that use it, unless work would be repeated."""
    uses: dict[int, list[tuple[Loop, Value]]] = defaultdict(list)

    def needed(loop: Loop, ids: Ids) -> Value:
        if (key := ids.tobytes()) not in loop.values:
            loop.values[key] = Value(ids)
            for owner in np.unique(program.owners(ids)).tolist():
                uses[owner].append((loop, loop.values[key]))
        return loop.values[key]

    def computed(loop: Loop, value: Value, one: Instruction) -> Value:
        value.formula = one.formula
        value.operands = [needed(loop, part[value.ids - one.first]) for part in one.operands]
        return value

    loops = [Loop(None, place=place) for place in range(len(outputs))]
    for loop, ids in zip(loops, outputs, strict=True):
        loop.root = needed(loop, ids)
    for number, one in reversed(list(enumerate(program.instructions))):
        if not uses[number]:
            continue
        if one.formula.startswith(UNKNOWN):
            raise Untraceable(one.formula)
        wanted = np.concatenate([value.ids for _, value in uses[number]])
        targets = np.unique(wanted[(wanted >= one.first) & (wanted < one.first + one.size)])
        is_alike = all(loop.is_shared == one.is_shared for loop, _ in uses[number])
        if one.formula != INPUT and one.bounds is None and is_alike and len(targets) == len(wanted):
            for loop, value in uses[number]:
                computed(loop, value, one)
            continue
        loops.append(loop := Loop(targets, one.is_shared, place=number))
        if one.bounds is not None:
            starts, sizes = (
                one.bounds[targets - one.first],
                np.diff(one.bounds)[targets - one.first],
            )
            loop.fold, loop.bounds = one.formula, np.cumsum([0, *sizes])
            terms = np.arange(loop.bounds[-1]) + np.repeat(starts - loop.bounds[:-1], sizes)
            loop.root = needed(loop, one.operands[0][terms])
        elif one.formula != INPUT:
            loop.root = computed(loop, Value(targets), one)
    return loops[::-1]
