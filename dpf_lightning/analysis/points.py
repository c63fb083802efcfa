"""A sweep's values of ψ, and what their differences show: convexity and kinks."""

from dataclasses import dataclass, field, replace

import numpy as np

# Of the slope's rise across a gap, over what the curvature on either side would explain.
_KINK_CONTRAST = 4.0
# The fewest points from which a branch is continued to a kink.
_BRANCH = 3


@dataclass(frozen=True)
class Points:
    """Values of ψ, in rising order of λ.

    `slopes` holds ψ' and its error at some of those λ, and `curvatures` ψ''. Unless walls absorb
    paths, ψ(0) = 0. Only a steady state's curve `may_kink`.
    """

    lam: np.ndarray
    value: np.ndarray
    error: np.ndarray
    slopes: dict[float, tuple[float, float]] = field(default_factory=dict)
    absorbs: bool = False
    curvatures: dict[float, tuple[float, float]] = field(default_factory=dict)
    may_kink: bool = False


def with_origin(points: Points) -> Points:
    """Where ψ(0) = 0 holds exactly, it joins any sweep that spans it, or replaces its run."""
    spans = min(points.lam, default=0) < 0 < max(points.lam, default=0)
    kept = points.lam != 0
    disagrees = (np.abs(points.value) > 4 * points.error)[~kept].any()
    if points.absorbs or disagrees or (kept.all() and not spans):
        return points
    place = np.searchsorted(points.lam, 0)
    lam, value, error = (
        np.insert(part[kept], place, 0.0) for part in (points.lam, points.value, points.error)
    )
    return replace(points, lam=lam, value=value, error=error)


def concave_lams(points: Points) -> list[float]:
    """Those at which ψ bends the wrong way, beyond its errors."""
    lam, bends, spreads = bends_of(points)
    return lam[1:-1][bends < -4 * spreads].tolist()


def kinked_gaps(points: Points) -> list[tuple[float, float]]:
    """The neighbouring λ between which two branches cross, in rising order."""
    lam, bends, spreads = bends_of(points)
    if not points.may_kink or len(lam) < 2 * _BRANCH:
        return []
    spans, gaps = (lam[2:] - lam[:-2]) / 2, np.arange(_BRANCH - 1, len(lam) - _BRANCH)
    rises, noise = bends * spans, spreads * spans
    rise = rises[gaps - 1] + rises[gaps] - 4 * np.hypot(noise[gaps - 1], noise[gaps])
    flanks = np.abs(bends) + 2 * spreads + 1e-300
    # Where the chords on both sides meet, as a share of the gap.
    share = (rises[gaps] / np.maximum(rises[gaps - 1] + rises[gaps], 1e-300)).clip(0, 1)
    steps = np.diff(lam)
    usual = flanks[gaps - 2] * (steps[gaps - 1] / 2 + share * steps[gaps])
    usual += flanks[gaps + 1] * (steps[gaps + 1] / 2 + (1 - share) * steps[gaps])
    # Towards a rounded corner the curvature rises steeply.
    beyond, least = np.pad(flanks, 1, constant_values=np.inf), np.abs(bends) - 3 * spreads
    steepening = np.maximum(least[gaps - 2] / beyond[gaps - 2], least[gaps + 1] / beyond[gaps + 3])
    contrasts, kept = rise / usual * (steepening < _KINK_CONTRAST), list[int]()
    for place in np.argsort(-contrasts):
        is_apart = all(abs(gaps[place] - other) >= _BRANCH for other in kept)
        kept += [int(gaps[place])] * bool(is_apart and contrasts[place] > _KINK_CONTRAST)
    return [(float(lam[gap]), float(lam[gap + 1])) for gap in sorted(kept)]


def bends_of(points: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every λ, and at the inner ones ψ'' and its error."""
    points = with_origin(points)
    lam, steps = points.lam, np.diff(points.lam)
    spans = (steps[1:] + steps[:-1]) / 2
    bends = np.diff(np.diff(points.value) / steps) / spans
    error = points.error + 1e-12 * np.abs(points.value).max(initial=0.0)
    before, after = 1 / steps[:-1], 1 / steps[1:]
    terms = [error[:-2] * before, error[1:-1] * (before + after), error[2:] * after]
    spreads = np.linalg.norm(terms, axis=0) / spans
    return lam, bends, spreads


def shape_warnings(points: Points) -> list[str]:
    """Where ψ is not convex, or bends so sharply that a phase transition is likely."""
    lam, bends, spreads = bends_of(points)
    if len(lam) < 3:
        return []
    warnings = [
        f"ψ is not convex at λ = {one:g}, beyond its errors: a value near there is wrong"
        for one in concave_lams(points)
    ]
    peak = int(np.argmax(bends))
    # A kink between two points raises the bend at both, so compare with those beyond.
    flanks = [bends[i] + 2 * spreads[i] for i in (peak - 2, peak + 2) if 0 <= i < len(bends)]
    if (
        flanks
        and not kinked_gaps(points)
        and 0 < peak < len(bends) - 1
        and bends[peak] - 4 * spreads[peak] > _KINK_CONTRAST * max(*flanks, 0)
    ):
        warnings.append(
            f"ψ has a likely kink near λ = {lam[peak + 1]:g} (a dynamical phase transition): "
            "add points there, and read the straight part of I(s) as its convex hull"
        )
    return warnings
