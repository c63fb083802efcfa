"""Teaching a network the phases or routes that its own clones would never find.

Clones that a top's pull holds there give the points of lessons. At first the pull is also the
steering that a network learns to improve on, and later the network's own.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..problem import Problem
from ..runtime.sampling import derive_seed, random_stream
from ..search.pulled import PulledClones, pull_at
from ..search.rivals import Rival
from ..search.weight import PathWeight
from .candidate import GROUPS, SIZE, Candidate
from .clones import Steering
from .course import Course
from .inputs import Embedding
from .lessons import Lesson, lesson_at, nodes_of
from .patches import Patches
from .terms import Linear, Term

# From a time to points (n, dim), and the pull at each.
Points = Callable[[float], tuple[Tensor, Tensor]]
_GROUPS, _PULLED_SHARE = 4, 0.15
# A running state holds only under a good network, but a stronger tilt holds it for a poor one.
# These are the factors on λ, each up to a share of the training's steps.
_OVERSHOOTS = ((0.3, 2.0), (0.5, 1.3))


class Leads:
    """A steady run follows only the last of the `rivals`. A finite one follows all."""

    def __init__(self, problem: Problem, rivals: Sequence[Rival]) -> None:
        self._problem, self._is_steady = problem, problem.horizon.is_steady
        self.rivals = list(rivals[-1:] if self._is_steady else rivals)
        self.pace = max(rival.pace for rival in self.rivals)

    @cached_property
    def _weight(self) -> PathWeight:
        return PathWeight(self._problem)

    def placed(self, candidate: Candidate) -> Candidate:
        """With its clones in the phase, and with steps that suit it. A finite one is as it was."""
        if not self._is_steady:
            return candidate
        x = self._points(candidate.shape).to(candidate.steering.like)
        course = replace(candidate.course, paces=[self.pace] * len(candidate.course.paces))
        even = torch.full_like(x[..., 0], -math.log(SIZE), dtype=torch.float64)
        return replace(
            candidate, steering=replace(candidate.steering, course=course), x=x, log_weights=even
        )

    def pulls_at(self, share: float) -> bool:
        """Whether a training that has taken this share of its steps still learns from the pull."""
        return share < _PULLED_SHARE and (self._is_steady or not self.is_alone)

    def at_stage(self, steering: Steering, share: float) -> Steering:
        """For a training that has taken this share of its steps."""
        factors = (factor for until, factor in _OVERSHOOTS if share < until)
        factor = next(factors, 1.0) if self.rivals[0].is_running else 1.0
        if factor == steering.course.overshoot:
            return steering
        course = replace(steering.course, overshoot=factor)
        return Steering(course, steering.network, steering.like, steering.kernel_seconds)

    def _points(self, shape: tuple[int, int]) -> Tensor:
        cloud = self.rivals[0].cloud
        rows = torch.linspace(0, len(cloud) - 1, shape[0] * shape[1], device=cloud.device).long()
        return cloud[rows].unflatten(0, shape)

    def is_followed(self, candidate: Candidate) -> bool:
        """Whether its clones hold as much weight as the trials showed, and stay in the phase."""
        if candidate.steering.network is None:
            return False
        if not self._is_steady:
            return candidate.trial.value > max(rival.floor for rival in self.rivals)
        rival, (value, variance, _) = self.rivals[0], candidate.trial
        # Clones that run as one wave may stand anywhere, but they gain more than those at home.
        is_faster = value - math.sqrt(variance) / 4 > rival.home_value + max(1.0, abs(value)) / 10
        return is_faster or rival.holds(self._weight, candidate.points)

    def lessons(self, steering: Steering, seed: int, by_pull: bool) -> list[Lesson]:
        """One for each window after any lead-in."""
        course, lessons = steering.course, []
        stream = random_stream(seed, "lesson", device=steering.like.device)
        points = self._in_the_phase(seed) if self._is_steady else self._along_the_routes(seed)
        for window in (one for one in course.windows() if course.intervals[one[0]].start >= 0):
            times = [t for t, _, _ in nodes_of(course, window)]
            x, pulls = (
                torch.stack(part).to(steering.like)
                for part in zip(*map(points, times), strict=True)
            )
            lessons.append(lesson_at(steering, window, x, stream, pulls if by_pull else None))
        return lessons

    def _in_the_phase(self, seed: int) -> Points:
        top, shape = self.rivals[0].top, (_GROUPS, GROUPS * SIZE // _GROUPS)
        clones = PulledClones(self._weight, top, shape, seed, self._points(shape))

        def points(t: float) -> tuple[Tensor, Tensor]:
            x = clones.sample_at(t, self.pace)
            return x, pull_at(top, t, self._problem.horizon.cycle).slope(x)

        return points

    def _along_the_routes(self, seed: int) -> Points:
        shape = _GROUPS, max(SIZE, GROUPS * SIZE // _GROUPS // len(self.rivals))
        tops = [rival.top for rival in self.rivals]
        every = [
            PulledClones(self._weight, top, shape, derive_seed(seed, k))
            for k, top in enumerate(tops)
        ]

        def points(t: float) -> tuple[Tensor, Tensor]:
            clouds = [clones.sample_at(t, self.pace) for clones in every]
            pulls = (pull_at(top, t, None).slope(x) for top, x in zip(tops, clouds, strict=True))
            return torch.cat(clouds), torch.cat([*pulls])

        return points

    @property
    def is_alone(self) -> bool:
        """Whether one phase or route holds all the weight, so that home may be forgotten."""
        return self._is_steady or (len(self.rivals) == 1 and self.rivals[0].is_dominant)

    @property
    def knots(self) -> tuple[float, ...]:
        """Times at which u must be free to change, as clones pass along the best route."""
        return () if self._is_steady else tuple(self.rivals[0].top.times[2:-1:3])

    def first_terms(self, embedding: Embedding, course: Course) -> list[Term]:
        """For a route that is alone, its pull. The network then steers along it from the first."""
        if self._is_steady or not self.is_alone:
            return []
        top, patch = self.rivals[0].top, Patches.whole(embedding.domain.dim)
        nodes = (node for window in course.windows() for node in nodes_of(course, window))
        times = [course.time(t, interval) for t, _, interval in nodes]
        # A lead-in brings the clones to where the route begins.
        pulls = torch.stack([pull_at(top, t, None).p * math.exp(min(t, 0.0)) for t in times])
        term = Linear(embedding, patch, 0, course.functions)
        term.fit(course.clock(times, pulls), pulls, self._weight.widths)
        return [term]
