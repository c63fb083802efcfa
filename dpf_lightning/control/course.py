"""The stretch of time that clones run through: once, or lap after lap.

A finite course may begin with a lead-in, before t = 0. There the clones follow a dynamics that
keeps the start as it is, while u grows from nothing. So they arrive with the density p l, which in
many dimensions no reweighting of samples of p would give.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor

from ..model.declarations import Generator, Observable, System
from ..model.dynamics import Dynamics
from ..model.instants import Instant, instant_at
from ..model.scans.protocol import Piece, inside, just_after, same_time
from ..model.tilt import TiltedOperator
from ..particles.grid import Interval, TimeGrid
from ..problem import Problem
from ..runtime.placing import placed
from .guiding_potential import GuidingPotential
from .networks.terms import Clock
from .source import Source

# In the time in which the lead-in forgets. What is left of u's variance at its beginning is 0.25%.
_LEAD_IN = (-3.0, -1.6, -0.7, -0.25, 0.0)
# Under a lead, each of those intervals holds at least so many time scales.
_LED_SCALES = 2.4
# Back from the end of a piece, the first interval is this share of the shortest time scale.
_FIRST_INTERVAL, _GROWTH, _INTERVALS = 0.6, 1.7, 6
# A still course has intervals of this many shortest time scales, and a lap has this many of them.
_STILL_INTERVAL, WINDOW = 4.8, 3
# The times in each interval at which u is fitted.
NODES = 4
# A weight's effect on u at its own time, and the share of that which it has one knot earlier.
_OWN_SHARE, _PASSED_ON = 0.3, 0.85
# A current's divergence is sketched beyond this many coordinates, or it would be most of a step.
_EXACT_PASSES = 8


@dataclass
class Course:
    """The stretch of time that clones cross, and the basis in time of their left function.

    Attributes:
        edges: They cut each piece into intervals, and are the knots of u. A course without edges
            is still: its protocol is at rest.
        relaxation_rates: The inverse of the shortest time scale in each interval.
        guiding: A potential for training, if a final term drops clones.
        overshoot: The factor by which the tilt is stronger in training.
        least_rate: One that is needed on the way, though few clones may show it at any time.
        ends_open: Whether u need not vanish at the horizon. Clones then pay for what is left.
    """

    problem: Problem
    edges: list[list[float]]
    relaxation_rates: list[float]
    guiding: GuidingPotential | None = None
    overshoot: float = 1.0
    least_rate: float = 0.0
    ends_open: bool = False

    @classmethod
    def of(
        cls, problem: Problem, relaxation_rate: float, knots: tuple[float, ...] = ()
    ) -> "Course":
        horizon, start = problem.horizon, problem.own_dynamics.start
        if horizon.is_steady and horizon.cycle is None:
            return cls(problem, [], [relaxation_rate] * WINDOW)
        end = horizon.end or horizon.cycle or 0.0
        pieces = [piece for piece in horizon.pieces(end) if piece.start < end * (1 - 1e-9)]
        stops = problem.settings.save_times
        stops += tuple(t for t in knots if all(abs(t - stop) > 1e-3 * end for stop in stops))
        edges = [_edges(piece, end, relaxation_rate, stops) for piece in pieces]
        relaxation_rates = [relaxation_rate] * sum(len(one) - 1 for one in edges)
        if horizon.is_steady or start.normal is None or start.points or problem.domain.walls:
            return cls(problem, edges, relaxation_rates)
        return cls(
            problem, [list(_LEAD_IN), *edges], [1.0] * (len(_LEAD_IN) - 1) + relaxation_rates
        )

    @property
    def repeats(self) -> bool:
        return self.problem.horizon.is_steady

    @property
    def intervals(self) -> list[Interval]:
        if self.edges:
            return [
                Interval(a, b, (one[0], one[-1])) for one in self.edges for a, b in pairwise(one)
            ]
        edges = np.cumsum(
            [0.0, *(_STILL_INTERVAL / relaxation_rate for relaxation_rate in self.relaxation_rates)]
        ).tolist()
        return [Interval(a, b) for a, b in pairwise(edges)]

    def grid(self, step: float, multiple: int) -> TimeGrid:
        """Steps of at most this share of the shortest time scale, in multiples for each interval.

        Simpson's rule follows ∂_t u, which is a polynomial in an interval.
        """
        intervals = self.intervals
        spans = zip(intervals, self.relaxation_rates, strict=True)
        needed = (
            relaxation_rate * (one.end - one.start) / step / multiple
            for one, relaxation_rate in spans
        )
        counts = [multiple * math.ceil(min(count, 1e9) - 1e-6) for count in needed]
        return TimeGrid(intervals, counts, simpson=bool(self.edges))

    @property
    def duration(self) -> float:
        return self.intervals[-1].end

    @cached_property
    def source(self) -> Source:
        return Source(self.problem)

    @cached_property
    def instants(self) -> list[Instant]:
        """Those of the observable. There u may jump."""
        own = self.problem.own_dynamics.instants.of_run(self.problem.horizon.end)
        is_missing = self.ends_open and not instant_at(own, self.duration)
        return own + [Instant(self.duration, [])] * is_missing

    def potential_from(self, centre: Tensor) -> GuidingPotential | None:
        last = None if self.repeats else instant_at(self.instants, self.duration)
        return None if last is None else GuidingPotential(last, self.problem.domain, centre)

    def log_gain(self, instant: Instant, x: Tensor, spares: bool) -> Tensor:
        """`Instant.log_gain` explains `spares`."""
        if spares and self.guiding and same_time(instant.t, self.duration):
            return self.guiding.log_gain(self._operator.log_gain(instant, x), x)
        return self._operator.log_gain(instant, x, spares)

    def after(self, t: float) -> float | None:
        """The time of u just after t. After the horizon there is none."""
        if not same_time(t, self.duration):
            return just_after(t)
        return just_after(0.0) if self.repeats else None

    def windows(self) -> Iterator[list[int]]:
        """The intervals by their numbers, a few at a time. The lead-in's stand apart."""
        lead_in = sum(one.start < 0 for one in self.intervals)
        for part in (range(lead_in), range(lead_in, len(self.relaxation_rates))):
            chunks = np.array_split(part, max(1, round(len(part) / WINDOW)))
            yield from (chunk.tolist() for chunk in chunks if len(chunk))

    def nodes(self, window: list[int]) -> list[tuple[float, float, Interval]]:
        """The times at which u is fitted, each with its duration and its interval."""
        intervals = self.intervals
        lengths = (
            (one, (one.end - one.start) / NODES) for one in map(intervals.__getitem__, window)
        )
        return [
            (one.start + (node + 1) * length, length, one)
            for one, length in lengths
            for node in range(NODES)
        ]

    def time(self, t: float, interval: Interval) -> float:
        """The protocol's time, on the right side of a break."""
        if not self.edges:
            return just_after(self.problem.horizon.constant_from)
        return min(t, -1e-300) if interval.start < 0 else inside(t, *interval.piece)

    def operator(self, t: float) -> TiltedOperator:
        return self._lead_in if t < 0 else self._operator

    @cached_property
    def _operator(self) -> TiltedOperator:
        problem = self.problem
        own = problem.operator
        return TiltedOperator(
            own.dynamics, self.overshoot * own.lam, own.colours, own.modes, _EXACT_PASSES
        )

    @cached_property
    def _lead_in(self) -> TiltedOperator:
        start, domain = self.problem.own_dynamics.start, self.problem.domain
        assert start.normal is not None
        middle, cov = start.middle, start.normal[1]
        noise = middle.new_tensor([(period or 0.0) / (2 * math.pi) for period in domain.periods])
        is_line, lines, noise = noise == 0, torch.tensor(domain.unbounded).long(), noise.square()
        if cov.ndim == 1:
            noise[lines] = cov
        else:
            noise = noise.diag().index_put((lines[:, None], lines), cov)

        def drift(x: Tensor, t: Tensor) -> Tensor:
            return (placed(middle, x) - x) * placed(is_line, x)

        generator = Generator(domain.dim, drift, noise, domain.periods)
        return TiltedOperator(Dynamics(System(generator, Observable(density=0.0), start)), 0.0)

    @cached_property
    def _splines(self) -> BSpline:
        """Cubic, with kinks where pieces meet, and jumps at instants.

        Unless the end is an instant, they all vanish there, or else repeat.
        """
        knots: list[float] = []
        for first, *inner, _ in self.edges:
            knots += [first] * (3 + bool(not knots or instant_at(self.instants, first))) + inner
        knots += [self.duration] * 4
        columns, is_open = np.eye(len(knots) - 4), instant_at(self.instants, self.duration)
        columns[-1, 0] = self.repeats and not is_open
        if not self.repeats:
            # What u gains at one time it passes on to earlier ones. So each weight does that too.
            later = np.arange(len(columns)) - np.arange(len(columns))[:, None]
            columns = np.triu(_OWN_SHARE * _PASSED_ON ** np.abs(later))
        return BSpline(knots, columns if is_open else columns[:, :-1], 3)

    @property
    def functions(self) -> int:
        """The size of u's basis in time."""
        return self._splines.c.shape[1] if self.edges else 0

    @property
    def mixing(self) -> np.ndarray:
        """From weights on that basis to those on plain B-splines, each of which is local."""
        return self._splines.c[: self.functions] if self.edges else np.eye(1)

    def clock(self, times: list[float], like: Tensor) -> Clock:
        if not self.edges:
            return Clock(like.new_ones(1, 1), None)
        own = [t % self.duration for t in times] if self.repeats else times
        basis, rates = (like.new_tensor(self._splines(own, order)) for order in (0, 1))
        return Clock(basis, rates)

    def led_rate(self, interval: Interval) -> float:
        """The least under a lead. The few clones that begin far out rush there in the lead-in."""
        if interval.start >= 0 or not self.least_rate:
            return self.least_rate
        return _LED_SCALES / (interval.end - interval.start)

    def protocol_rate(self, interval: Interval) -> float:
        if not self.edges or interval.start < 0:
            return 0.0
        pieces = self.problem.horizon.pieces(self.duration)
        return 1 / next(one for one in pieces if one.start == interval.piece[0]).longest_step


def _edges(
    piece: Piece, end: float, relaxation_rate: float, stops: tuple[float, ...]
) -> list[float]:
    """u relaxes back from a piece's end as any disturbance does, then follows the protocol."""
    longest = min(end / _INTERVALS, 2 * piece.longest_step)
    edges, length = [min(piece.end, end)], max(_FIRST_INTERVAL / relaxation_rate, 1e-4 * end)
    while (rest := edges[-1] - piece.start) > 0:
        length = min(length, longest)
        edges.append(piece.start if rest < 1.5 * length else edges[-1] - length)
        length *= _GROWTH
    stops = tuple(t for t in stops if piece.start < t < edges[0])
    inner = [t for t in edges[1:-1] if all(abs(t - stop) > 1e-3 * longest for stop in stops)]
    return sorted({edges[0], *inner, *stops, edges[-1]})
