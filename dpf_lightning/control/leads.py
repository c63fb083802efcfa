"""The phases or routes that a network must learn, since its own clones would never find them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..problem import Problem
from ..runtime.sampling import random_stream
from ..search.anchors import Anchors, along_a_route, in_a_phase, shuffled
from ..search.coordinates import Coordinates, reaction_coordinates
from ..search.rivals import Rival
from ..search.weight import PathWeight, Top
from .batches import TrainingBatch, batch_at
from .candidate import SIZE, Candidate
from .course import NODES, Course
from .guiding_potential import GuidingPotential
from .steering import Steering

# In time, along the hardest passage.
_KNOTS = 5
# Clones whose weights vary by more than this follow nothing.
_HOPELESS = 1e3
# By this much a path that stays at home must lose to the routes into a rare set.
_GUIDED = 10.0
# Routes are alike if their ends and their ranges agree to this share, in every coordinate.
_ALIKE = 0.25


class Leads:
    """The phases or routes that a network must learn.

    A steady run follows only the last of the `rivals`. A finite one follows all. At the time `t`
    the protocol is as it will be in the end.
    """

    def __init__(self, problem: Problem, rivals: Sequence[Rival], t: float) -> None:
        self._problem, self._is_steady, self._t = problem, problem.horizon.is_steady, t
        self.rivals = list(rivals[-1:] if self._is_steady else rivals)
        self.relaxation_rate, self._anchors = (
            max(rival.relaxation_rate for rival in self.rivals),
            list[Anchors](),
        )
        beside = [rival.beside for rival in self.rivals]
        self._every_top = [rival.top for rival in self.rivals]
        self._every_top += [top for top in beside[:1] if top and all(beside)]

    @cached_property
    def _weight(self) -> PathWeight:
        return PathWeight(self._problem)

    @cached_property
    def coordinates(self) -> Coordinates | None:
        """The reaction coordinates."""
        found = reaction_coordinates(self._weight, self._every_top, self._t)
        return self._problem.reduction.first(found)

    @cached_property
    def tops(self) -> list[Top]:
        """Each needs a network. Without a protocol, one serves the same switches in any order."""
        if len(self._every_top) == 1 or self._problem.horizon.constant_from or not self.coordinates:
            return self._every_top
        ways = [top.x @ self.coordinates.axes.T for top in self._every_top]
        marks = torch.stack([torch.stack([y[-1], y.amin(0), y.amax(0)]) for y in ways])
        ranges = marks.amax((0, 1)) - marks.amin((0, 1))
        are_alike = ((marks - marks[:, None]).abs() <= _ALIKE * ranges).flatten(2).all(2)
        is_repeated = self._problem.reduction.first(are_alike.tril(-1).any(1).tolist())
        return [top for top, skips in zip(self._every_top, is_repeated, strict=True) if not skips]

    @property
    def are_at_rest(self) -> bool:
        """Whether it is a phase that stays in one place. The way there then tells u nothing."""
        return self._is_steady and not (self._problem.horizon.cycle or self.rivals[0].is_running)

    @property
    def knots(self) -> tuple[float, ...]:
        """Times at which u must be free to change, as clones pass along the hardest route."""
        if self._is_steady:
            return ()
        top = max(self._every_top, key=lambda top: top.action)
        lengths = self._weight.lengths(top.x.diff(dim=0)).numpy() + 1e-300
        haste = np.sqrt(lengths * np.diff(top.times) ** 0.5) * (lengths > lengths.max() / 20)
        passed = np.cumsum([0, *haste])
        marks = np.linspace(0, 0.99 * passed[-1], _KNOTS + 1)[1:]
        return tuple(np.interp(marks, passed, top.times).tolist())

    def placed(self, candidate: Candidate) -> Candidate:
        """With a course that suits the leads. In a steady state its clones stand in the phase."""
        course, like = candidate.course, candidate.steering.like
        own = zip(course.intervals, course.relaxation_rates, strict=True)
        relaxation_rates = [
            max(relaxation_rate * bool(course.edges), self.relaxation_rate * (one.start >= 0))
            for one, relaxation_rate in own
        ]
        course = replace(
            course,
            relaxation_rates=relaxation_rates,
            least_rate=self.relaxation_rate / 2,
            ends_open=len(self.tops) > 1,
        )
        candidate = replace(candidate, steering=replace(candidate.steering, course=course))
        if not self._is_steady:
            course.guiding = self._guiding_potential(course, like)
            return candidate
        cloud = self.rivals[0].cloud
        rows = torch.linspace(0, len(cloud) - 1, math.prod(candidate.shape), device=cloud.device)
        x = cloud[rows.long()].unflatten(0, candidate.shape).to(like)
        even = torch.full_like(x[..., 0], -math.log(SIZE), dtype=torch.float64)
        return replace(candidate, x=x, log_weights=even)

    def _guiding_potential(self, course: Course, like: Tensor) -> GuidingPotential | None:
        """If a final term drops the clones that stay at home."""
        home = self._problem.own_dynamics.start.draw(64, 0).to(like)
        guiding = course.potential_from(self._problem.domain.centre(home))
        if guiding is None or guiding.keeps(home).all():
            return None
        return replace(guiding, strength=max(top.action for top in self.tops) + _GUIDED)

    def is_followed(self, candidate: Candidate) -> bool:
        """Whether its clones hold as much weight as the trials showed, and stay in the phase."""
        rival, (value, variance, _) = self.rivals[0], candidate.trial
        if candidate.steering.network is None:
            return False
        if not self._is_steady:
            return variance < _HOPELESS and value > max(one.floor for one in self.rivals)
        # Clones that run as one wave may stand anywhere, but they gain more than those at home.
        is_faster = value - math.sqrt(variance) / 8 > rival.home_value + max(1.0, abs(value)) / 100
        return is_faster or (not rival.is_running and rival.holds(self._weight, candidate.points))

    def anchors(self, course: Course) -> list[Anchors]:
        """For each of the `tops`, at the times of the batches."""
        if not self._anchors:
            times = np.array([t for one in course.windows() for t, _, _ in course.nodes(one)])
            stream = random_stream(self._problem.seed("anchors"))
            self._anchors = [
                in_a_phase(self._weight, self.rivals[0], times, stream)
                if self._is_steady
                else along_a_route(self._weight, top, times, stream)
                for top in self.tops
            ]
            if not self._is_steady and (found := self.coordinates):
                self._anchors = [shuffled(one, found, stream) for one in self._anchors]
        return self._anchors

    def batches(self, steering: Steering, route: int) -> list[TrainingBatch]:
        """At its anchors, with the pull as the steering that they improve on."""
        course, like, windows = steering.course, steering.like, [*steering.course.windows()]
        stream = random_stream(self._problem.seed("anchors"), device=like.device)
        sizes = [NODES * len(window) for window in windows]
        parts = (one.to(like).split(sizes) for one in self.anchors(course)[route])
        return [
            batch_at(steering, window, x, stream, pulls)
            for window, x, pulls in zip(windows, *parts, strict=True)
        ]
