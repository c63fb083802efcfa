"""Continuous, piecewise polynomial functions of time, which may kink at a protocol's breaks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from ...model.scans.protocol import declared_segments, inside
from ...problem import Problem

# With more pieces than this, their unknowns would crowd out the flow's.
_MAX_FOUND_SEGMENTS = 16


def time_segments(
    problem: Problem, state: dict[str, Any] | None
) -> tuple[tuple[float, float], ...]:
    """The intervals that each get a polynomial: a stored run's, or the protocol's smooth pieces."""
    t_end = problem.settings.t_end or 1.0
    if state is not None:
        return tuple(state["segments"])
    declared = declared_segments(problem.dynamics.breaks, 0.0, t_end)
    found = problem.dynamics.segments(t_end)
    # The breaks of a cycle repeat, and count as declared.
    is_few = len(found) <= len(declared) + _MAX_FOUND_SEGMENTS
    return tuple(
        found if is_few or (problem.dynamics.cycle and problem.dynamics.breaks) else declared
    )


@dataclass(frozen=True)
class Nodes:
    """Times with quadrature weights, and the basis and its derivative there (time, function).

    `inner` holds the same times moved off the breaks, for calling a plugin.
    """

    times: np.ndarray
    inner: list[float]
    segment: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    derivatives: np.ndarray


@dataclass(frozen=True)
class TimeBasis:
    """A hat at each edge, then integrated Legendre polynomials in rising order.

    A higher degree appends functions. Only the first function is non-zero at t = 0.
    """

    segments: tuple[tuple[float, float], ...]
    degree: int

    @property
    def size(self) -> int:
        return len(self.segments) * self.degree + 1

    def gauss(self, count: int) -> Nodes:
        points, weights = legendre.leggauss(count)
        return self._nodes([points] * len(self.segments), weights)

    def shifted(self, count: int, phase: float) -> Nodes:
        """Nodes that crowd towards the ends. With a random `phase` in (0, 1) sums are unbiased."""
        angles = np.pi * (np.arange(count) + phase) / count
        return self._nodes([-np.cos(angles)] * len(self.segments), np.pi / count * np.sin(angles))

    def lobatto(self, count: int, extra: tuple[float, ...] = ()) -> Nodes:
        """Nodes that crowd towards both ends of each segment, and include them and `extra`."""
        regular = -np.cos(np.linspace(0, np.pi, count))
        points = []
        for start, end in self.segments:
            added = np.array(
                [2 * (t - start) / (end - start) - 1 for t in extra if start < t < end]
            )
            apart = np.abs(regular[:, None] - added).min(1, initial=1.0) > 0.3 / count**2
            points.append(np.union1d(regular[apart | (np.abs(regular) == 1)], added))
        return self._nodes(points, None)

    def _nodes(self, points: list[np.ndarray], weights: np.ndarray | None) -> Nodes:
        count, orders = len(self.segments), np.arange(2, self.degree + 1)
        parts = []
        for index, ((start, end), s) in enumerate(zip(self.segments, points, strict=True)):
            half, table = (end - start) / 2, legendre.legvander(s, self.degree)
            values, derivatives = np.zeros((2, len(s), self.size))
            values[:, index], values[:, index + 1] = (1 - s) / 2, (1 + s) / 2
            derivatives[:, index], derivatives[:, index + 1] = -0.5 / half, 0.5 / half
            columns = 1 + count * (orders - 1) + index
            values[:, columns] = (table[:, orders] - table[:, orders - 2]) / np.sqrt(4 * orders - 2)
            derivatives[:, columns] = table[:, orders - 1] * np.sqrt(orders - 0.5) / half
            times = np.where(s == 1, end, start + half * (1 + s))
            inner = np.array([inside(float(t), start, end) for t in times])
            shares = np.zeros(len(s)) if weights is None else weights * half
            parts.append((times, inner, np.full(len(s), index), shares, values, derivatives))
        times, inner, segment, shares, values, derivatives = (
            np.concatenate(part) for part in zip(*parts, strict=True)
        )
        return Nodes(times, inner.tolist(), segment, shares, values, derivatives)
