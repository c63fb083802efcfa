"""An observable's terms at instants. Each reweights paths while the dynamics stand still."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from .calling import PluginFunction
from .scans.protocol import same_time

# ln of the weight that a dropped path keeps, relative to the others, where it must keep some.
_LOG_SPARED = -5.0
_MOST_SUMMED = 8


class Term(NamedTuple):
    """A function of x and t, at its time. Unless it `ends` runs, it skips the horizon."""

    t: float
    function: PluginFunction
    ends: bool = True

    def moved(self, t: float) -> "Term":
        return Term(t, self.function, self.ends)


@dataclass(frozen=True)
class Instant:
    """All that is added to O at time t."""

    t: float
    terms: Sequence[Term]

    def __call__(self, x: Tensor) -> Tensor:
        return sum((term.function(x, term.t) for term in self.terms), torch.zeros_like(x[..., 0]))

    def log_gain(self, x: Tensor, lam: float, spares: bool = False) -> Tensor:
        """-λ times that. If it `spares` the paths that +inf would drop, they only lose weight."""
        values = self(x).detach().double()
        if lam <= 0 and values.isposinf().any():
            raise InputError(
                f"the observable is +inf on some paths at t = {self.t:g}, which drops them and "
                f"needs λ > 0, not {lam:g}"
            )
        gain = -lam * values
        if spares:
            least = gain.nan_to_num(0.0, 0.0, 0.0).min().clamp_max(0)
            gain = gain.where(gain != -math.inf, least + _LOG_SPARED)
        return gain


@dataclass(frozen=True)
class Instants:
    """`impulses` repeat with the `cycle`, if there is one. `initial` and `final` never do.

    They `are_open` for the total entropy production, whose terms no plugin can give.
    """

    initial: Sequence[PluginFunction] = ()
    impulses: Sequence[Term] = ()
    final: Sequence[PluginFunction] = ()
    cycle: float | None = None
    are_open: bool = False

    def __bool__(self) -> bool:
        return bool(self.initial or self.impulses or self.final or self.are_open)

    @property
    def repeat(self) -> bool:
        return bool(self.cycle and self.impulses)

    @property
    def act_once(self) -> bool:
        """Whether some do."""
        return bool(replace(self, impulses=() if self.cycle else self.impulses))

    def until(self, end: float) -> list[Instant]:
        """Those of a run with this horizon, in their order."""
        turns = range(int(end / self.cycle) + 2) if self.cycle else [0]
        impulses = [
            term.moved(term.t + turn * (self.cycle or 0.0))
            for turn in turns
            for term in self.impulses
        ]
        last = [term.moved(end) for term in impulses if same_time(term.t, end) and term.ends]
        return _merged(
            [Term(0.0, function) for function in self.initial]
            + [term for term in impulses if term.t < end and not same_time(term.t, end)]
            + last
            + [Term(end, function) for function in self.final]
        )

    def in_cycles(self, count: int = 1) -> list[Instant]:
        """All that matter to the SCGF: those after t = 0, up to the end of so many cycles."""
        cycle = self.cycle or 0.0
        return _merged(
            term.moved((term.t or cycle) + turn * cycle)
            for turn in range(count * self.repeat)
            for term in self.impulses
        )

    def of_run(self, t_end: float | None) -> list[Instant]:
        return self.in_cycles() if t_end is None else self.until(t_end)

    def generic_sum(self, x: Tensor, t_end: float | None) -> Tensor:
        """A finite function (n,) that has only the symmetries which the terms share."""
        total = 0 * x.sum(-1)
        for place, instant in enumerate(self.of_run(t_end)[-_MOST_SUMMED:]):
            total = total + instant(x).nan_to_num(0.0, 1.0, -1.0) / (1.3 + place)
        return total


def instant_at(instants: Iterable[Instant], t: float) -> Instant | None:
    return next((instant for instant in instants if same_time(instant.t, t)), None)


def _merged(terms: Iterable[Term]) -> list[Instant]:
    groups: list[list[Term]] = []
    for term in sorted(terms, key=lambda term: term.t):
        if groups and same_time(groups[-1][0].t, term.t):
            groups[-1].append(term)
        else:
            groups.append([term])
    return [Instant(group[0].t, group) for group in groups]
