"""How far a sweep goes when it chooses its own λ: outwards from zero, on each side in turn."""

import math
from dataclasses import dataclass

from .legendre import ConvexFit
from .points import Points

# A finite time is covered until P(O) has fallen by exp(-32) = 1e-14. A steady state is covered
# until a fluctuation costs this much for every time that the process takes to forget.
_DEPTH, _STEADY_DEPTH = 32.0, 3.0
# On one side. A range that the user asked for gets twice the steps.
_MOST_STEPS, _MOST_FAILURES = 7, 3
# O/t has met a bound if doubling λ would take it less than this share further from its mean.
_SATURATED, _SATURATED_IF_ASKED = 0.03, 1e-3

COVERED, FAILED, BOUNDED, EXHAUSTED = "covered", "failed", "bounded", "exhausted"


@dataclass(frozen=True)
class Reach:
    """`first` is the first |λ|. The goal is the range `cover` of O/t, or else a rise of I(s)."""

    first: float
    rise: float
    cover: tuple[float, float] | None

    @classmethod
    def of(
        cls, spread: float | None, memory: float, steady: bool, cover: tuple[float, float] | None
    ) -> "Reach":
        """`spread` is the standard deviation of O over the time `memory`, if it is known."""
        depth = _STEADY_DEPTH if steady else _DEPTH
        first = math.sqrt(2 * depth) / 4 / spread if spread else 1.0
        return cls(float(f"{first:.1g}"), depth / memory, cover)

    def next_lam(
        self, side: int, points: Points, fit: ConvexFit | None, failed: list[float]
    ) -> float | str:
        """The next λ whose sign is `side`, or why there is none."""
        sound = [side * lam for lam in points.lam if side * lam > 0]
        last, barriers = max(sound, default=0.0), [side * lam for lam in failed if side * lam > 0]
        step = last or self.first
        if sound and fit is not None:
            if (distance := self._distance(side, last, fit)) <= 0:
                return COVERED
            if len(sound) > 2 and self._is_saturated(side, last, fit):
                return BOUNDED
            # Past the goal, since the fit is poorest in its last gap.
            step = min(last, 1.1 * distance + 0.1 * last)
        if len(barriers) >= _MOST_FAILURES:
            return FAILED
        if len(sound) >= _MOST_STEPS * (2 if self.cover else 1):
            return FAILED if barriers else EXHAUSTED
        if barriers:
            step = min(step, (min(barriers) - last) / (2 if sound else 4))
        return side * round(last + step, 1 - math.floor(math.log10(step)))

    def _distance(self, side: int, last: float, fit: ConvexFit) -> float:
        """From the last λ to the goal, if ψ goes on as a parabola."""
        end = -1 if side > 0 else 0
        curvature = max(fit.curvature[end], 1e-300)
        if self.cover is not None:
            return float(side * (-fit.slope[end] - self.cover[-1 - end]) / curvature)
        missing = self.rise - (fit.rate_function[-1 - end] - fit.rate_function.min())
        return math.sqrt(last**2 + 2 * missing / curvature) - last if missing > 0 else 0.0

    def _is_saturated(self, side: int, last: float, fit: ConvexFit) -> bool:
        at = [int(abs(fit.lam - side * lam).argmin()) for lam in (0.0, last / 2, last)]
        centre, inner, outer = fit.slope[at]
        share = _SATURATED_IF_ASKED if self.cover else _SATURATED
        return bool(abs(outer - inner) < share * abs(outer - centre))
