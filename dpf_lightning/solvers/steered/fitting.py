"""The network that leads clones to a phase or along routes, and its Gauss-Newton steps."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...model.diffusion import Diffusion
from ...runtime.sampling import randn_like, random_stream
from ...steering.candidate import Candidate, Trial
from ...steering.clones import Steering
from ...steering.designs import Design
from ...steering.harmonic import harmonic_terms
from ...steering.inputs import Embedding, Inputs
from ...steering.leads import Leads
from ...steering.lessons import Lesson, joined
from ...steering.network import LeftNetwork
from ...steering.patches import Patches
from ...steering.projected import Projected
from ...steering.terms import Term
from .gauss_newton import FIRST_DAMPING, GaussNewton
from .training import network_for

# For each reaction coordinate, and for all of them together.
_UNITS, _JOINT_UNITS = 16, 4
# Steps on the anchors alone: towards the pull, and then on E. So many more still see them.
_PULLED_STEPS, _ANCHORED_STEPS, _JOINED_STEPS = 2, 2, 3
_STEPS, _PATHS, _SURVEY_STEPS = 24, 96, 5
# It ends once so many steps have not lowered the variance by this factor.
_PATIENCE, _GAIN = 3, 1.2
# A step is taken back if it raises the variance by this factor. A few paths miss that share of it.
_SETBACK, _MISSED = 50.0, 0.5
# A running state holds only under a good network, but a stronger tilt holds it for a poor one.
_OVERSHOOTS = (2.0, 2.0, 1.5, 1.5, 1.25, 1.25, 1.1, 1.1)


def led_network(leads: Leads, plain: Candidate, design: Design, t: float) -> LeftNetwork:
    """Units on the reaction coordinates, and a harmonic term on the rest.

    A phase at rest needs only the latter. Where many angles turn, the `design` must serve.
    """
    course, like, terms = plain.course, plain.steering.like, list[Term]()
    problem, x = course.problem, leads.anchors(course)[0]
    embedding, first = Embedding(problem.domain, problem.structure.flat), problem.reduction.first
    if leads.are_at_rest and not problem.domain.bounded:
        terms += first(harmonic_terms(course, embedding, x))
    if not terms and (found := leads.coordinates(course, t)):
        units = _UNITS * len(found.axes) + _JOINT_UNITS * (len(found.axes) > 1)
        terms.append(Projected(embedding, Patches([], []), units, course.functions, *found))
        terms += first(harmonic_terms(course, embedding, x, found.axes))
    network = LeftNetwork(embedding, terms) if terms else network_for(design, plain)
    inputs = Inputs(network.embedding, x.flatten(0, 1)[None].to(like))
    for term in network.to(like.device, like.dtype).terms:
        term.initialize(inputs, 1.0, random_stream(problem.settings.seed, device=like.device))
    return network


class Fitting:
    """Of a candidate's network. `losses` holds the weights' variance on each step's fresh paths."""

    def __init__(self, candidate: Candidate, stored: dict[str, Any] | None, leads: Leads) -> None:
        assert candidate.steering.network is not None
        self.candidate, self._network, self._leads = candidate, candidate.steering.network, leads
        self.steps = 0 if all(term.is_held for term in self._network.terms) else _STEPS
        self.taken, self._damping, self.losses = 0, FIRST_DAMPING, list[float]()
        self._best: dict[str, Tensor] = {}
        if stored is not None:
            self.taken, self._damping = stored["taken"], stored["damping"]
            self.losses, self._best = list(stored["losses"]), stored["best"]

    @property
    def loss(self) -> float:
        return self.losses[-1] if self.losses else math.inf

    @property
    def so_far(self) -> Candidate:
        """With a guess at its trial."""
        candidate, course = self.candidate, self.candidate.course
        if len(self.losses) < _PATIENCE or course.overshoot != 1 or candidate.log_weights is None:
            return replace(candidate, trial=Trial(0.0, math.inf))
        duration = course.duration if course.repeats else 1.0
        value = course.problem.reduction.first(float(candidate.log_weights.logsumexp(1).median()))
        variance = max(self.losses[-_PATIENCE:]) / _MISSED
        return replace(candidate, trial=Trial(value / duration, variance / duration))

    @cached_property
    def _newton(self) -> GaussNewton:
        return GaussNewton(self._network, self.candidate.course)

    @cached_property
    def _anchors(self) -> list[Lesson]:
        return self._leads.lessons(self.candidate.steering)

    def advance(self, seed: int) -> None:
        """One piece: the steps on the anchors, or else a lap and a step."""
        stream = random_stream(seed, "paths", device=self.candidate.steering.like.device)
        self._overshoot()
        if not self.taken:
            held = [_near_its_slopes(lesson, stream) for lesson in self._anchors]
            for step in range(_PULLED_STEPS + _ANCHORED_STEPS):
                self._step(held if step < _PULLED_STEPS else self._anchors, step < _PULLED_STEPS)
            self._damping = max(self._damping, FIRST_DAMPING)
        else:
            if self.taken % _SURVEY_STEPS == _SURVEY_STEPS // 2:
                self.candidate.survey(seed + 1)
            self._learn_from(self.candidate.lessons(seed), stream)
        self.taken += 1
        before, last = self.losses[-2 * _PATIENCE : -_PATIENCE], self.losses[-_PATIENCE:]
        if len(before) == _PATIENCE and self.loss < 2 * min(self.losses):
            self.end_if(min(before) < _GAIN * min(last))

    def end_if(self, is_enough: bool) -> None:
        self.taken = self.steps if is_enough else self.taken

    def _overshoot(self) -> None:
        candidate, factor = self.candidate, 1.0
        if self._leads.rivals[0].is_running and self.taken < len(_OVERSHOOTS):
            factor = _OVERSHOOTS[self.taken]
        if factor != (old := candidate.steering).course.overshoot:
            course, self.losses = replace(old.course, overshoot=factor), []
            candidate.steering = Steering(course, old.network, old.like, old.kernel_seconds)

    def _learn_from(self, own: list[Lesson] | None, stream: torch.Generator) -> None:
        """Anchors keep what its own clones may lose: everything at first, later a minor route."""
        leads, loss = self._leads, math.inf if own is None else self._newton.loss(own)
        if self.losses and not loss < _SETBACK * min(self.losses):
            self._network.load_state_dict(self._best)
            self.candidate.steering = replace(self.candidate.steering)
            self._damping *= _SETBACK
            return
        if own is None:
            self._step(self._anchors)
            return
        self.losses.append(loss)
        if loss == min(self.losses):
            self._best = self._network.stored()["tensors"]
        own = [lesson.picked(_PATHS, stream) for lesson in own]
        if not (leads.rivals[0].is_running or (leads.is_alone and self.taken > _JOINED_STEPS)):
            own = [*map(joined, own, (one.picked(_PATHS // 2, stream) for one in self._anchors))]
        self._step(own)

    def _step(self, lessons: list[Lesson], is_linear: bool = False) -> None:
        self._damping = self._newton.step(lessons, self._damping, is_linear)
        # The old one holds the weights as they were.
        self.candidate.steering = replace(self.candidate.steering)

    def stored(self) -> dict[str, Any]:
        own = {"taken": self.taken, "damping": self._damping, "losses": list(self.losses)}
        return own | {"best": self._best, "candidate": self.candidate.stored()}


def _near_its_slopes(lesson: Lesson, stream: torch.Generator) -> Lesson:
    """The same, with a cost for any change of ∇u. That has the form of a flux through a wall."""
    own = lesson.points
    noise = Diffusion(own["noise"]) if "noise" in own else lesson.diffusion
    normals = 2 * noise.root_times(randn_like(own["x"], stream))
    held = {"wall": own["x"], "normal": normals, "flux": (normals * own["slope"]).sum(-1)}
    return replace(lesson, points=own | held)
