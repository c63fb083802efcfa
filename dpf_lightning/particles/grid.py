"""The time grid on which particles move, and the quadrature of their weights along it."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..model.scans.protocol import inside

# The piece of a protocol that is at rest.
AT_REST = -math.inf, math.inf


class Interval(NamedTuple):
    """A stretch of time within one smooth `piece` of the protocol. It may run backwards."""

    start: float
    end: float
    piece: tuple[float, float] = AT_REST


class Node(NamedTuple):
    """The end of a step of length dt, or the start of an interval.

    The weight rate there counts for its `share` of dt, of which the trapezoid rule would give it
    the `trapezoid` share. `remaining` is the time that is left on the grid.
    """

    t: float
    interval: Interval
    dt: float
    share: float
    trapezoid: float
    remaining: float

    @property
    def protocol_time(self) -> float:
        """t, on the interval's side of a break."""
        return inside(self.t, *self.interval.piece)


@dataclass(frozen=True)
class TimeGrid:
    """Intervals in the order in which they are crossed, each in its count of even steps.

    Weights are summed by the trapezoid rule, or by `simpson`'s, which needs even counts.
    """

    intervals: Sequence[Interval] = ()
    counts: Sequence[int] = ()
    simpson: bool = False

    @classmethod
    def even(cls, interval: Interval, count: int) -> "TimeGrid":
        return cls([interval], [count])

    @property
    def steps(self) -> int:
        return sum(self.counts)

    @property
    def duration(self) -> float:
        return sum(abs(one.end - one.start) for one in self.intervals)

    def refined(self, halvings: int, stride: int = 1) -> "TimeGrid":
        """With each step halved so often, and then `stride` of them taken as one."""
        return replace(self, counts=[(count << halvings) // stride for count in self.counts])

    def part(self, numbers: Iterable[int]) -> "TimeGrid":
        """The intervals with these numbers, in this order."""
        pairs = [(self.intervals[number], self.counts[number]) for number in numbers]
        return TimeGrid([one for one, _ in pairs], [count for _, count in pairs], self.simpson)

    def repeated(self, laps: int) -> "TimeGrid":
        return self.part([*range(len(self.counts))] * laps)

    def reversed(self) -> "TimeGrid":
        turned = [Interval(one.end, one.start, one.piece) for one in self.intervals[::-1]]
        return TimeGrid(turned, self.counts[::-1], self.simpson)

    def elapsed(self) -> np.ndarray:
        """The time that has passed at the start, and after each step."""
        lengths = np.array([abs(one.end - one.start) for one in self.intervals])
        counts = np.array(self.counts, dtype=int)
        return np.cumsum([0.0, *np.repeat(lengths / counts, counts)])

    def nodes(self) -> Iterator[list[Node]]:
        """Those of each interval, from its start to its end."""
        elapsed, taken = self.elapsed(), 0
        remaining = (elapsed[-1] - elapsed).tolist()
        for interval, count in zip(self.intervals, self.counts, strict=True):
            dt, trapezoid = (
                abs(interval.end - interval.start) / count,
                [0.5, *[1.0] * (count - 1), 0.5],
            )
            factors = (2 / 3, 4 / 3) if self.simpson else (1.0, 1.0)
            times = np.linspace(interval.start, interval.end, count + 1).tolist()
            yield [
                Node(t, interval, dt, factors[k % 2] * plain, plain, remaining[taken + k])
                for k, (t, plain) in enumerate(zip(times, trapezoid, strict=True))
            ]
            taken += count
