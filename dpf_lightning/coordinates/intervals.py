"""Coordinates on which a flow works between fixed ends, with piecewise polynomials.

An affine layer would move a wall or a kink about in a flow's own coordinates, so these have none.
The first two functions, x and x² about the start, do its work. The others are Chebyshev polynomials
between neighbouring boundaries, continued as constants, so that ln p may bend at each.
"""

import math
from dataclasses import asdict, dataclass
from functools import cached_property, lru_cache
from itertools import count as counting
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.polynomial import chebyshev, legendre
from torch import Tensor
from torch.nn.functional import pad

from ..runtime.placing import placed
from ..runtime.sampling import CPU
from .basis import Basis, Derivatives, Features, Rule
from .boundaries import Boundaries, Boundary

PANEL_CELLS, _MOST_FUNCTIONS = 16, 160
# Panels shrink by this factor towards a narrow start, and by its square towards a natural end.
_GRADING, _NATURAL_PANELS = 3.0, 7
_CLAMP = 1 - 1e-10
# The degrees through which a piece grows. A start seldom meets a wall's condition, and the layer
# that forms there needs terms at once. Samples cannot resolve higher degrees at a piece's ends than
# these for each dimension, and TDVP would be unstable.
_DEGREES, _MAX_DEGREES = (12, 16, 24, 32, 48), {1: 48, 2: 16, 3: 12}


@dataclass(frozen=True)
class Span:
    """One coordinate's boundaries in order, and the start's centre and width.

    With a `period` the range is one turn from the first boundary.
    """

    boundaries: tuple[Boundary, ...]
    centre: float
    width: float
    period: float | None = None

    @property
    def edges(self) -> list[float]:
        positions = [boundary.position for boundary in self.boundaries]
        return positions if self.period is None else [*positions, positions[0] + self.period]

    def stored(self) -> dict[str, Any]:
        numbers = {"centre": self.centre, "width": self.width, "period": self.period}
        return {"faces": [asdict(boundary) for boundary in self.boundaries], **numbers}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Span":
        boundaries = tuple(Boundary(**boundary) for boundary in stored["faces"])
        return cls(boundaries, stored["centre"], stored["width"], stored["period"])

    @property
    def logarithms(self) -> list[Boundary]:
        """Near a natural end the density is a power of the distance."""
        return [boundary for boundary in self.boundaries if boundary.role == "natural"]

    def polynomials(self, count: int) -> list[tuple[int, int]]:
        """Piece and degree of the lowest. x and x² stand in for those of the start's piece."""
        pieces = list(pairwise(self.edges))
        home = sum(right < self.centre for _, right in pieces[:-1])
        found: list[tuple[int, int]] = []
        for degree in counting(1):
            is_known = degree <= (2 if self.period is None else 1)
            found += [(i, degree) for i in range(len(pieces)) if i != home or not is_known]
            if len(found) >= count:
                break
        return found[:count]

    def panels(self, count: int = 0) -> list[float]:
        """The edges of at least `count` panels of a quadrature."""
        edges, length = self.edges, self.edges[-1] - self.edges[0]
        cuts, reach = set(edges), 2 * self.width
        while reach < length / 12:
            cuts |= {self.centre - reach, self.centre + reach}
            reach *= _GRADING
        for boundary in self.logarithms:
            depths = _GRADING ** (-2.0 * np.arange(1, _NATURAL_PANELS + 1))
            cuts |= set((boundary.position + boundary.inward * length * depths).tolist())
        panels = sorted(cut for cut in cuts if edges[0] <= cut <= edges[-1])
        while len(panels) <= count or max(np.diff(panels)) > length / 3.9:
            # A short piece holds as many polynomials as a long one.
            pieces = np.diff(edges)[np.searchsorted(edges, panels[:-1], "right") - 1]
            longest = int((np.diff(panels) / pieces**0.5).argmax())
            panels.insert(longest + 1, (panels[longest] + panels[longest + 1]) / 2)
        return panels

    @lru_cache(8)  # noqa: B019
    def gauss_rule(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """About `count` nodes, of which none lies on a boundary, and their weights.

        They cover the range up to the gap before a natural end, where its flux is taken.
        """
        edges = set(self.panels(count // PANEL_CELLS))
        for boundary in self.logarithms:
            edges.remove(boundary.position)
            nearest = min(abs(edge - boundary.position) for edge in edges)
            edges |= set(
                boundary.position + boundary.inward * np.geomspace(boundary.gap, nearest, 5)[:-1]
            )
        return _gauss_legendre(sorted(edges), PANEL_CELLS)

    def piecewise_rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Few enough nodes for a product of two rules, which serve a broad density only."""
        return _gauss_legendre(self.edges, max(20, 44 // (len(self.edges) - 1)))


def _gauss_legendre(edges: list[float], order: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = legendre.leggauss(order)
    halves = np.diff(edges)[:, None] / 2
    return (np.array(edges)[:-1, None] + halves * (1 + points)).ravel(), (halves * weights).ravel()


class _Polynomials(NamedTuple):
    """`multiples` (k, count, pieces) holds each function's degree in the column of its piece.

    The fields before it have shape (k, pieces, 1), and those after it (k, count, 1).
    """

    middle: Tensor
    inverse_half: Tensor
    multiples: Tensor
    at_centre: Tensor
    sawtooth: Tensor


class Intervals(Basis):
    """y is x itself. The base density is flat, but vanishes with the `power` of each end."""

    bounded = True

    def __init__(self, spans: list[Span], dim: int) -> None:
        self._max_degree = _MAX_DEGREES[min(dim, 3)]
        self.spans, self.axes = spans, [span.boundaries[0].axis for span in spans]
        self.boundaries = Boundaries(boundary for span in spans for boundary in span.boundaries)
        self.pieces = max(len(span.edges) - 1 for span in spans)
        self.least_cells = PANEL_CELLS * max(len(span.panels()) - 1 for span in spans)
        self.low, self.high, self.centre, self.width, self.period = _columns(
            [[(s.edges[0], s.edges[-1], s.centre, s.width, s.period or 0.0)] for s in spans]
        )[..., 0]
        self.units = torch.ones_like(self.low[:, 0])
        powers = [[(s.boundaries[0].power, s.boundaries[-1].power)] for s in spans]
        self._powers = _columns(powers)[..., 0]
        self._tables: dict[int, _Polynomials] = {}

    def counts(self, stage: int) -> list[int]:
        """Each coordinate's functions after this many steps of growth."""
        degree = min(_DEGREES[min(stage, len(_DEGREES) - 1)], self._max_degree)
        return [min(degree * (len(span.edges) - 1), _MOST_FUNCTIONS) for span in self.spans]

    def standard_wrap(self, y: Tensor) -> Tensor:
        return self._turned(y.T, slice(None)).T

    def _turned(self, y: Tensor, rows: slice) -> Tensor:
        if not self.period.any():
            return y
        low, period = placed(self.low, y)[rows], placed(self.period, y)[rows]
        return y.where(period == 0, low + (y - low) % period.clamp_min(1e-300))

    def log_base(self, y: Tensor, rows: slice) -> Derivatives:
        y = self._turned(y, rows)
        heights = torch.stack([y - placed(self.low, y)[rows], placed(self.high, y)[rows] - y])
        values = torch.zeros_like(y).masked_fill((heights < 0).any(0), -math.inf)
        if not self._powers.any():
            return Derivatives(values, torch.zeros_like(y), torch.zeros_like(y))
        powers, heights = placed(self._powers, y)[:, rows].to(y), heights.abs().clamp_min(1e-100)
        slopes, values = powers / heights, values + (powers * heights.log()).sum(0)
        return Derivatives(values, slopes[0] - slopes[1], -(slopes / heights).sum(0))

    def features(self, y: Tensor, rows: slice, count: int, saturation: float) -> Features:
        y = self._turned(y, rows)
        table = _Polynomials(*(placed(column, y)[rows] for column in self._table(count)))
        centre, width, period = (
            placed(part, y)[rows] for part in (self.centre, self.width, self.period)
        )
        spans = self.spans[rows]
        turns = any(span.period for span in spans)
        return _Piecewise(y, table, _quadratic(y, centre, width, period if turns else None), spans)

    def degree(self, function: int) -> float:
        return min(function + 1, 2 + (function - 1) / self.pieces)

    def roughness(self, row: int, function: int) -> float:
        degree = float(self._table(_MOST_FUNCTIONS).multiples[row, function].sum())
        return math.hypot(1, (degree / 3) ** 2)

    def _table(self, count: int) -> _Polynomials:
        if count not in self._tables:
            self._tables[count] = _polynomials(self.spans, count)
        return self._tables[count]

    def rule(self, cells: int, like: Tensor) -> Rule:
        """Clenshaw-Curtis rules on panels that end at every boundary."""
        rules = []
        for span in self.spans:
            edges = np.array(span.panels(cells // PANEL_CELLS))
            points, *weights = _clenshaw_curtis()
            nodes = np.append(edges[:-1, None] + np.diff(edges)[:, None] * points[:-1], edges[-1])
            nodes[[0, -1]] += span.boundaries[0].gap, -span.boundaries[-1].gap
            joined = np.zeros((2, cells + 1))
            for panel, length in enumerate(np.diff(edges)):
                joined[:, panel * PANEL_CELLS :][:, : PANEL_CELLS + 1] += length * np.stack(weights)
            rules.append([nodes, *joined])
        return Rule(*like.new_tensor(np.array(rules)).unbind(1))


def _columns(rows: list[list[Any]]) -> Tensor:
    """From (k, count, columns) to (columns, k, count, 1)."""
    return torch.tensor(rows, dtype=torch.float64, device=CPU).permute(2, 0, 1)[..., None]


@lru_cache
def _clenshaw_curtis() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes on [0, 1], their weights, and the weights of every second one."""
    nodes, weights = -np.cos(np.linspace(0, np.pi, PANEL_CELLS + 1)), np.zeros((2, PANEL_CELLS + 1))
    for row, every in enumerate((1, 2)):
        degrees = np.arange(len(nodes[::every]))
        means = np.array([0.0 if k % 2 else 1 / (1 - k * k) for k in degrees])
        weights[row, ::every] = np.linalg.solve(
            chebyshev.chebvander(nodes[::every], degrees[-1]).T, means
        )
    return (nodes + 1) / 2, weights[0], weights[1]


def _polynomials(spans: list[Span], count: int) -> _Polynomials:
    """Degree zero keeps the places of the functions that are no polynomials on a piece."""
    pieces = max(len(span.edges) - 1 for span in spans)
    middle, half = np.zeros((len(spans), pieces, 1)), np.ones((len(spans), pieces, 1))
    multiples, (offset, sawtooth) = (
        np.zeros((len(spans), count, pieces)),
        np.zeros((2, len(spans), count, 1)),
    )
    for row, span in enumerate(spans):
        edges = np.array(span.edges)[:, None]
        middle[row, : len(edges) - 1], half[row, : len(edges) - 1] = (
            (edges[1:] + edges[:-1]) / 2,
            np.diff(edges, axis=0) / 2,
        )
        others = [(0, 0)] * (2 + len(span.logarithms))
        for column, (piece, degree) in enumerate([*others, *span.polynomials(count)][:count]):
            multiples[row, column, piece] = degree
            sawtooth[row, column] = 2 * (degree % 2) / span.period if span.period else 0.0
        # What vanishes at the start keeps its digits where the piece holds almost no mass.
        angles = np.arccos(((span.centre - middle[row]) / half[row]).clip(-_CLAMP, _CLAMP))
        offset[row] = np.cos(multiples[row] @ angles) - sawtooth[row] * span.centre
    return _Polynomials(*map(torch.from_numpy, (middle, 1 / half, multiples, offset, sawtooth)))


def _quadratic(y: Tensor, centre: Tensor, width: Tensor, period: Tensor | None) -> Derivatives:
    """u and u²/2 for u = (y - centre) / width, or on a circle the waves that begin as they do."""
    u, unit = (y - centre) / width, (1 / width).expand_as(y)
    columns = [[u, u * u / 2], [unit, u * unit], [0 * u, unit * unit]]
    if period is not None:
        turn = 2 * math.pi * width / period.where(period > 0, 1.0)
        cos, sin = (turn * u).cos(), (turn * u).sin()
        waves = [
            [sin / turn, 2 * ((turn * u / 2).sin() / turn) ** 2],
            [cos * unit, sin / turn * unit],
            [-turn * sin * unit**2, cos * unit**2],
        ]
        columns = [
            [wave.where(period > 0, power) for wave, power in zip(*pair, strict=True)]
            for pair in zip(waves, columns, strict=True)
        ]
    return Derivatives(*(torch.stack(column, 1) for column in columns))


class _Piecewise:
    """What is alike within a piece is computed once, with shape (k, pieces, n)."""

    def __init__(
        self, y: Tensor, table: _Polynomials, first: Derivatives, spans: list[Span]
    ) -> None:
        self._y, self._table, self._first, self._spans = y, table, first, spans
        position = (y[:, None] - table.middle) * table.inverse_half
        self._clamped, self._is_inside = position.clamp(-_CLAMP, _CLAMP), position.abs() <= 1
        self._argument = table.multiples @ self._clamped.acos()
        self._chebyshev = self._argument.cos()
        values = self._chebyshev - table.at_centre
        if any(span.period for span in spans):
            values -= table.sawtooth * y[:, None]
        self.values = self._with_others(values, 0)

    def _others(self, order: int) -> Tensor:
        """A derivative of the first functions, which are no polynomials on a piece."""
        count = max(len(span.logarithms) for span in self._spans)
        table = pad(self._first[order], (0, 0, 0, count))
        for row, span in enumerate(self._spans):
            for column, boundary in enumerate(span.logarithms, 2):
                height = (self._y[row] - boundary.position).abs().clamp_min(boundary.gap)
                table[row, column] = (
                    (height / boundary.length).log(),
                    boundary.inward / height,
                    -(height**-2),
                )[order]
        return table[:, : self._argument.shape[1]]

    def _with_others(self, table: Tensor, order: int) -> Tensor:
        others = self._others(order)
        table[:, : others.shape[1]] += others
        return table

    @cached_property
    def _stretch(self) -> Tensor:
        """|d arccos ξ / dy| within a piece, and zero outside."""
        return (1 - self._clamped**2).rsqrt() * self._is_inside * self._table.inverse_half

    @cached_property
    def _sine(self) -> Tensor:
        return self._argument.sin()

    @cached_property
    def slopes(self) -> Tensor:
        slopes = (self._table.multiples @ self._stretch).mul_(self._sine)
        return self._with_others(slopes.sub_(self._table.sawtooth), 1)

    def curvature_of(self, coefficients: Tensor) -> Tensor:
        # Chebyshev's differential equation, summed over the functions of each piece.
        multiples, stretch, others = self._table.multiples.mT, self._stretch, self._others(2)
        rise = multiples @ (coefficients * self._sine) * stretch / self._table.inverse_half
        bends = self._clamped * rise - multiples**2 @ (coefficients * self._chebyshev)
        return (bends * stretch**2).sum(1) + (coefficients[:, : others.shape[1]] * others).sum(1)
