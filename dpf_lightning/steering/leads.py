"""The phases or routes that a network must learn, since its own clones would never find them.

Clones that a top's pull holds there are the *anchors*: points at which u is fitted first.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..model.scans.protocol import just_before
from ..problem import Problem
from ..runtime.sampling import CPU, random_stream
from ..search.coordinates import Coordinates, reaction_coordinates
from ..search.pulled import pull_at
from ..search.rivals import Rival
from ..search.timing import place_at
from ..search.weight import PathWeight, Top
from .candidate import SIZE, Candidate
from .clones import Steering
from .course import NODES, Course
from .lessons import Lesson, lesson_at
from .lure import Lure

_ANCHORS, _LEAST_ANCHORS = 96, 32
# In time, along the hardest passage.
_KNOTS = 5
# The times at which the way to a route's beginning is cut.
_LEAD_IN = (-6.0, -2.0, -1.0, -0.4)
# Anchors are early or late by up to so many passages.
_PASSAGES = 4.0
# Clones whose weights vary by more than this follow nothing.
_HOPELESS = 1e3
# By this much a path that stays at home must lose to the routes into a rare set.
_LURED = 10.0


class Leads:
    """A steady run follows only the last of the `rivals`. A finite one follows all."""

    def __init__(self, problem: Problem, rivals: Sequence[Rival]) -> None:
        self._problem, self._is_steady = problem, problem.horizon.is_steady
        self.rivals = list(rivals[-1:] if self._is_steady else rivals)
        self.pace = max(rival.pace for rival in self.rivals)
        self._anchors: tuple[Tensor, Tensor] | None = None

    @cached_property
    def _weight(self) -> PathWeight:
        return PathWeight(self._problem)

    @property
    def knots(self) -> tuple[float, ...]:
        """Times at which u must be free to change, as clones pass along the best route."""
        if self._is_steady:
            return ()
        top = max((rival.top for rival in self.rivals), key=lambda top: top.action)
        lengths = self._weight.lengths(top.x.diff(dim=0)).numpy() + 1e-300
        haste = np.sqrt(lengths * np.diff(top.times) ** 0.5) * (lengths > lengths.max() / 20)
        passed = np.cumsum([0, *haste])
        return tuple(
            np.interp(
                np.linspace(0, 1, _KNOTS + 1)[1:] * passed[-1] * 0.99, passed, top.times
            ).tolist()
        )

    def placed(self, candidate: Candidate) -> Candidate:
        """With steps that suit the leads. In a steady state its clones stand in the phase."""
        own = zip(candidate.course.intervals, candidate.course.paces, strict=True)
        paces = [
            pace if one.start < 0 else max(pace * bool(candidate.course.edges), self.pace)
            for one, pace in own
        ]
        course = replace(candidate.course, paces=paces, least_pace=self.pace / 2)
        candidate = replace(candidate, steering=replace(candidate.steering, course=course))
        if not self._is_steady:
            course.lure = self._lure(course, candidate.steering.like)
            return candidate
        x = self._points(candidate.shape).to(candidate.steering.like)
        even = torch.full_like(x[..., 0], -math.log(SIZE), dtype=torch.float64)
        return replace(candidate, x=x, log_weights=even)

    def _lure(self, course: Course, like: Tensor) -> Lure | None:
        """If a final term drops the clones that stay at home."""
        home = self._problem.own_dynamics.start.draw(64, 0).to(like)
        lure = course.lure_from(self._problem.domain.centre(home))
        if lure is None or lure.keeps(home).all():
            return None
        return replace(lure, strength=max(top.action for top in self._tops) + _LURED)

    def _points(self, shape: tuple[int, int]) -> Tensor:
        cloud = self.rivals[0].cloud
        rows = torch.linspace(0, len(cloud) - 1, shape[0] * shape[1], device=cloud.device).long()
        return cloud[rows].unflatten(0, shape)

    def is_followed(self, candidate: Candidate) -> bool:
        """Whether its clones hold as much weight as the trials showed, and stay in the phase."""
        if candidate.steering.network is None:
            return False
        if not self._is_steady:
            value, variance, _ = candidate.trial
            return variance < _HOPELESS and value > max(rival.floor for rival in self.rivals)
        rival, (value, variance, _) = self.rivals[0], candidate.trial
        # Clones that run as one wave may stand anywhere, but they gain more than those at home.
        is_faster = value - math.sqrt(variance) / 8 > rival.home_value + max(1.0, abs(value)) / 100
        return is_faster or rival.holds(self._weight, candidate.points)

    @property
    def are_at_rest(self) -> bool:
        """Whether it is a phase that stays in one place. The way there then tells u nothing."""
        return self._is_steady and not (self._problem.horizon.cycle or self.rivals[0].is_running)

    @property
    def is_alone(self) -> bool:
        """Whether one phase or route holds all the weight, so that no other must be kept."""
        return len(self._tops) == 1

    @cached_property
    def _tops(self) -> list[Top]:
        own = [rival.beside for rival in self.rivals]
        return [rival.top for rival in self.rivals] + [top for top in own[:1] if top and all(own)]

    def anchors(self, course: Course) -> tuple[Tensor, Tensor]:
        """At each time of the lessons: points (times, n, dim), and the pull at each."""
        if self._anchors is None:
            times = np.array([t for one in course.windows() for t, _, _ in course.nodes(one)])
            stream = random_stream(self._problem.seed("anchors"))
            place = self._in_the_phase if self._is_steady else self._along
            x, pulls = zip(*(place(top, times, stream) for top in self._tops), strict=True)
            self._anchors = self._problem.domain.wrap(torch.cat(x, 1)), torch.cat(pulls, 1)
        return self._anchors

    def _in_the_phase(
        self, top: Top, times: np.ndarray, stream: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        cloud, cycle = self.rivals[0].cloud, self._problem.horizon.cycle
        x = cloud[torch.randint(len(cloud), (len(times), _ANCHORS), generator=stream, device=CPU)]
        x = x + (place_at(top, times) - top.x[0])[:, None] if cycle else x
        pulls = torch.stack([pull_at(top, t, cycle).p for t in times.tolist()])
        return x, pulls[:, None].expand_as(x)

    def _along(self, top: Top, times: np.ndarray, stream: torch.Generator) -> tuple[Tensor, Tensor]:
        """Most are early or late. Only points all along a passage at one time show why it pays."""
        weight, count = self._weight, max(_LEAST_ANCHORS, _ANCHORS // len(self._tops))
        # A lead-in brings the clones to where the route begins.
        fades = top.x.new_tensor(_LEAD_IN).exp()[:, None]
        knots = torch.cat([weight.centre.lerp(top.x[0], fades), top.x])
        pulls, edges = torch.cat([fades * top.pull[0], top.pull]), [*_LEAD_IN, *top.times]
        lengths, edges_, now = (
            weight.lengths(knots.diff(dim=0)),
            knots.new_tensor(edges),
            knots.new_tensor(times)[:, None],
        )
        passage = lengths.sum() ** 2 / (lengths**2 / edges_.diff()).sum().clamp_min(1e-300)
        reach = _PASSAGES * passage * (now > 0)
        is_near = (edges_[:-1] <= now + reach) & (edges_[1:] >= now - reach)
        is_own = (edges_[:-1] < now) & (edges_[1:] >= now * (1 - 1e-12))
        near = (lengths + 1e-300) * is_near
        rows = torch.multinomial(
            2 * near / near.sum(1, True) + is_own, count, True, generator=stream
        )
        x = knots[rows].lerp(
            knots[rows + 1], torch.rand(*rows.shape, 1, generator=stream, device=CPU).double()
        )
        offsets = weight.spread(
            x.transpose(0, 1), [just_before(max(t, 1e-9)) for t in times.tolist()], stream
        )[0]
        return x + offsets.transpose(0, 1), pulls[rows]

    def coordinates(self, course: Course, t: float) -> Coordinates | None:
        """Those that lead there, with the protocol as it stands at time t."""
        tops = self._tops
        ways, pulls = (torch.cat([getattr(top, name) for top in tops]) for name in ("x", "pull"))
        x = self.anchors(course)[0].flatten(0, 1)
        return self._problem.reduction.first(reaction_coordinates(self._weight, ways, pulls, x, t))

    def lessons(self, steering: Steering) -> list[Lesson]:
        """At the anchors, with the pull as the steering that they improve on."""
        course, like = steering.course, steering.like
        stream = random_stream(self._problem.seed("anchors"), device=like.device)
        sizes = [NODES * len(window) for window in course.windows()]
        parts = zip(
            course.windows(),
            *(one.to(like).split(sizes) for one in self.anchors(course)),
            strict=True,
        )
        return [lesson_at(steering, window, x, stream, pulls) for window, x, pulls in parts]
