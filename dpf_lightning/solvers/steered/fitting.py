"""Gauss-Newton steps for a small network, each on paths that it has just steered."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch

from ...runtime.sampling import randn_like, random_stream
from ...steering.candidate import Candidate, Trial
from ...steering.clones import Steering
from ...steering.leads import Leads
from ...steering.lessons import Lesson, joined
from .gauss_newton import FIRST_DAMPING, GaussNewton
import os
E=lambda k,d: type(d)(os.environ.get(k,d))
_STEPS, _LEAST_STEPS, _FIRST_STEPS, _PATHS = E('N',24), 6, E('A',3), E('PATHS',96)
# It ends once so many steps have not lowered the variance by this factor.
_PATIENCE, _GAIN, _MISSED = 3, 1.2, 2.0
# A running state holds only under a good network, but a stronger tilt holds it for a poor one.
_OVERSHOOTS = (2.0, 2.0, 1.5, 1.5, 1.25, 1.25, 1.1, 1.1)


def _near_its_slopes(lesson: Lesson, stream: torch.Generator) -> Lesson:
    """The same, with a cost for any change of ∇u. It has the form of a flux through a wall."""
    own = lesson.points
    normals = lesson.diffusion.root_times(randn_like(own["x"], stream)) * E('PROX',2.)
    held = {"wall": own["x"], "normal": normals, "flux": (normals * own["slope"]).sum(-1)}
    return replace(lesson, points=own | held)


class Fitting:
    """Of a candidate's network. `losses` holds the weights' variance on each step's fresh paths."""

    def __init__(self, candidate: Candidate, stored: dict[str, Any] | None, leads: Leads) -> None:
        assert candidate.steering.network is not None
        self.candidate, self._leads, self.steps = candidate, leads, _STEPS
        candidate.course.least_pace = leads.pace / 2
        self._newton = GaussNewton(candidate.steering.network, candidate.course)
        self.taken, self._damping, self.losses = 0, FIRST_DAMPING, list[float]()
        if stored is not None:
            self.taken, self._damping = stored["taken"], stored["damping"]
            self.losses = list(stored["losses"])

    @property
    def loss(self) -> float:
        return self.losses[-1] if self.losses else math.inf

    @property
    def so_far(self) -> Candidate:
        """With a guess at its trial. A few hundred paths miss much of the variance."""
        candidate, course = self.candidate, self.candidate.course
        if len(self.losses) < _PATIENCE or course.overshoot != 1 or candidate.log_weights is None:
            return replace(candidate, trial=Trial(0.0, math.inf))
        duration = course.duration if course.repeats else 1.0
        value = course.problem.reduction.first(float(candidate.log_weights.logsumexp(1).median()))
        variance = _MISSED * max(self.losses[-_PATIENCE:])
        return replace(candidate, trial=Trial(value / duration, variance / duration))

    @cached_property
    def _anchors(self) -> list[Lesson]:
        return self._leads.lessons(self.candidate.steering)

    def advance(self, seed: int) -> None:
        candidate = self.candidate
        stream = random_stream(seed, "paths", device=candidate.steering.like.device)
        self._overshoot()
        if not self.taken:
            lessons = [_near_its_slopes(one, stream) for one in self._anchors]
            for _ in range(_FIRST_STEPS):
                self._step(lessons, is_linear=True)
            for _ in range(E('B',2)):
                self._step(self._anchors)
            self._damping = max(self._damping, FIRST_DAMPING)
        else:
            if self.taken % 5 == 3:
                candidate.survey(seed + 1)
            self._step(self._lessons(seed, stream))
        self.taken += 1
        before, last = self.losses[:-_PATIENCE], self.losses[-_PATIENCE:]
        if len(self.losses) >= _LEAST_STEPS and last[-1] < 2 * min(self.losses):
            self.end_if(min(before[-_PATIENCE:]) < _GAIN * min(last))

    def end_if(self, is_enough: bool) -> None:
        self.taken = self.steps if is_enough else self.taken

    def _overshoot(self) -> None:
        candidate, factor = self.candidate, 1.0
        if self._leads.rivals[0].is_running and self.taken < len(_OVERSHOOTS):
            factor = _OVERSHOOTS[self.taken]
        if factor != (old := candidate.steering).course.overshoot:
            course, self.losses = replace(old.course, overshoot=factor), []
            candidate.steering = Steering(course, old.network, old.like, old.kernel_seconds)

    def _lessons(self, seed: int, stream: torch.Generator) -> list[Lesson]:
        """Anchors keep what its own clones may lose: all of it at first, and later a minor route."""
        candidate, leads = self.candidate, self._leads
        if (own := candidate.lessons(seed)) is None:
            return self._anchors
        self.losses.append(self._newton.loss(own))
        if not candidate.course.edges:
            return own
        own = [one.picked(_PATHS, stream) for one in own]
        if leads.is_alone and self.taken > E('ANCH',3):
            return own
        return [joined(a, b.picked(_PATHS // 2, stream)) for a, b in zip(own, self._anchors, strict=True)]

    def _step(self, lessons: list[Lesson], is_linear: bool = False) -> None:
        self._damping = self._newton.step(lessons, self._damping, is_linear)
        # The old one holds the weights as they were.
        self.candidate.steering = replace(self.candidate.steering)

    def stored(self) -> dict[str, Any]:
        own = {"taken": self.taken, "damping": self._damping, "losses": list(self.losses)}
        return own | {"candidate": self.candidate.stored()}
