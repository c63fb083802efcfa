"""Gauss-Newton steps for a small network, on paths that it has just steered."""

import copy
import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ...errors import NumericalError
from ...particles.motion import Cloning
from ...runtime.sampling import randn_like, random_stream
from ..batches import TrainingBatch, joined, noise_at
from ..candidate import GROUPS, SIZE, Candidate, Trial
from ..course import NODES, WINDOW
from ..leads import Leads
from ..networks.network import LeftNetwork
from ..steering import Steering
from .gauss_newton import FIRST_DAMPING, GaussNewton
from .leading import level_of, mixed

# Steps on the anchors alone: towards the pull, and then on E. So many more still see them.
_PULLED_STEPS, _ANCHORED_STEPS, _JOINED_STEPS = 2, 2, 4
_STEPS, _PATHS, _SURVEY_STEPS = 26, 96, 5
# A network that is already trained gets so many, each of these nominal seconds for each number.
_REFIT_STEPS, _FLOAT_SECONDS = 14, 2e-7
# With more weights, one step would take minutes and gigabytes. A sum of routes then stays as it is.
_MOST_WEIGHTS = 6000
# It ends once so many steps have not lowered the variance by this factor.
_PATIENCE, _GAIN = 3, 1.2
# A step is taken back if it raises the variance by this factor. A few paths miss that share of it.
_SETBACK, _MISSED = 50.0, 0.5
# In shortest time scales: the longest window whose points still follow E.
_MEMORY = 30.0
# A running state holds only under a good network, but a stronger tilt holds it for a poor one.
_OVERSHOOTS = (2.0, 2.0, 2.0, 2.0, 1.5, 1.5, 1.25, 1.25, 1.1, 1.1)
# Of its greatest rate: by how much such a network may lag. Of the slope of c: the least that ψ has.
_LAG, _LEAST_SLOPE = 0.05, 0.5
Tensors = dict[str, Tensor]


@dataclass
class _Route:
    """The fit of one phase or route. `losses` holds the variance on each step's fresh paths.

    `best` has the weights that gave the least. In the end it has the last, beside their `level`.
    `rates` holds the greatest growth rate at each factor by which the tilt was overshot.
    """

    best: Tensors
    steps: int = 0
    damping: float = FIRST_DAMPING
    losses: list[float] = field(default_factory=list)
    level: Tensor | None = None
    rates: dict[float, float] = field(default_factory=dict)


def refit_seconds(candidate: Candidate) -> float:
    """Nominal, with its trial. Infinite unless a lap's points outnumber the weights by far."""
    network, points = candidate.steering.network, _PATHS * WINDOW * NODES
    if network is None or candidate.course.edges or not 0 < 3 * network.size < points:
        return math.inf
    step = _FLOAT_SECONDS * points * network.floats + candidate.lap_seconds
    return 2 * _REFIT_STEPS * step


class Fitting:
    """Gauss-Newton steps on a candidate's network.

    The candidate's network learns each of the `leads` in turn. Their sum counts as one more.
    Without any, a network that already steers is fitted further.
    """

    def __init__(
        self, candidate: Candidate, stored: dict[str, Any] | None, leads: Leads | None = None
    ) -> None:
        assert candidate.steering.network is not None
        self.candidate, self._network, self.leads = candidate, candidate.steering.network, leads
        self._anchored_routes = len(leads.tops) if leads else 0
        self._is_running = leads is not None and leads.rivals[0].is_running
        count = self._anchored_routes + (self._anchored_routes != 1)
        self.steps = _STEPS * count if leads else _REFIT_STEPS
        if stored is None:
            self._routes = [_Route(self._network.stored()["tensors"]) for _ in range(count)]
            self.taken = self.steps * all(term.is_held for term in self._network.terms)
        else:
            self._routes = [_Route(**copy.deepcopy(route)) for route in stored["routes"]]
            self.taken = stored["taken"]
        self._anchored: tuple[int, list[TrainingBatch]] = -1, []

    @property
    def _number(self) -> int:
        return min(self.taken // _STEPS, len(self._routes) - 1)

    @property
    def _route(self) -> _Route:
        return self._routes[self._number]

    @property
    def _has_anchors(self) -> bool:
        return self._number < self._anchored_routes

    @property
    def loss(self) -> float:
        return self._route.losses[-1] if self._route.losses else math.inf

    @property
    def _value(self) -> float:
        """ln Z in the last lap, or its rate."""
        course, log_weights = self.candidate.course, self.candidate.log_weights
        value = 0.0 if log_weights is None else float(log_weights.logsumexp(1).median())
        return course.problem.reduction.first(value / (course.duration if course.repeats else 1.0))

    @property
    def has_given_way(self) -> bool:
        """Whether a running state's rate fell to that at home before the tilt was the true one."""
        assert self.leads is not None
        rival, rates = self.leads.rivals[0], self._route.rates
        # At home the rate grows about as the tilt does, and at most as its square.
        ran = {
            one: rate
            for one, rate in rates.items()
            if rate > (2 * one) ** 2 * abs(rival.home_value)
        }
        if not (rival.is_running and ran):
            return rival.is_running and len(rates) == len({*_OVERSHOOTS})
        # A poor network may lose the state early, so its rate must be seen to be on its way down.
        fall = _LEAST_SLOPE * (self._plain_rate(low := min(ran)) - self._plain_rate(1.0))
        return ran[low] - fall + _LAG * max(ran.values()) < rival.home_value

    def _plain_rate(self, overshoot: float) -> float:
        """The mean of c in the running state. It would be ψ if nothing held that back."""
        assert self.leads is not None
        steering = self.candidate.steering
        course = replace(steering.course, overshoot=overshoot)
        plain = Cloning(course.operator(steering.first_time), steering.first_time)
        x = self.leads.rivals[0].cloud.to(steering.like)
        rates = plain.drift_and_weight_rate(x, random_stream("rate", device=x.device))[1]
        return course.problem.reduction.first(float(rates.nanmean()))

    @property
    def so_far(self) -> Candidate:
        """With a guess at its trial."""
        candidate, course, losses = self.candidate, self.candidate.course, self._route.losses
        if len(losses) < (_PATIENCE if self._has_anchors else 1) or course.overshoot != 1:
            return replace(candidate, trial=Trial(0.0, math.inf))
        duration = course.duration if course.repeats else 1.0
        return replace(candidate, trial=Trial(self._value, max(losses[-2:]) / _MISSED / duration))

    @property
    def _newton(self) -> GaussNewton:
        return GaussNewton(self._network, self.candidate.course)

    @property
    def _anchors(self) -> list[TrainingBatch]:
        if self.leads and self._anchored[0] != (number := self._number):
            batches = self.leads.batches(self.candidate.steering, number)
            self._anchored = number, [*map(self._coarse, batches)]
        return self._anchored[1]

    def _coarse(self, batch: TrainingBatch) -> TrainingBatch:
        relaxation_rate = self.leads.relaxation_rate if self.leads and not batch.is_lead_in else 0.0
        return replace(
            batch, coarseness=max(1.0, float(batch.durations.sum()) * relaxation_rate / _MEMORY)
        )

    def advance(self, seed: int, is_enough: bool) -> None:
        """One piece: the steps on a route's anchors, a lap and a step, or the route's end."""
        route, stream = self._route, random_stream(seed, device=self.candidate.steering.like.device)
        before, last = route.losses[-2 * _PATIENCE : -_PATIENCE], route.losses[-_PATIENCE:]
        if len(before) == _PATIENCE and self.loss < 2 * min(route.losses):
            is_enough |= _GAIN * min(last) > min(before) and self.loss < 1
        if (
            sum(one.numel() for one in self._network.parameters() if one.requires_grad)
            > _MOST_WEIGHTS
        ):
            if self._has_anchors:
                raise NumericalError("a route's network has too many weights to be fitted")
            is_enough = True
        # A step takes no more paths than these, and at a finite time each lap begins afresh.
        is_small = self._has_anchors and not self.candidate.course.repeats
        self.candidate.is_lenient, self.candidate.groups = (
            True,
            _PATHS // SIZE if is_small else GROUPS,
        )
        self._overshoot()
        if is_enough or route.steps == min(_STEPS, self.steps) - 1:
            self._end_the_route(seed)
            return
        if not route.steps and self._has_anchors:
            self._take(route.best)
            held = [_near_its_slopes(batch, stream) for batch in self._anchors]
            for step in range(_PULLED_STEPS + _ANCHORED_STEPS):
                self._step(held if step < _PULLED_STEPS else self._anchors, step < _PULLED_STEPS)
            route.damping = max(route.damping, FIRST_DAMPING)
        else:
            if route.steps % _SURVEY_STEPS == _SURVEY_STEPS // 2:
                self.candidate.survey(seed + 1)
            self._learn_from(self.candidate.batches(seed), stream)
        route.steps, self.taken = route.steps + 1, self.taken + 1

    def _overshoot(self) -> None:
        candidate, route, factor = self.candidate, self._route, 1.0
        if self._is_running and route.steps < len(_OVERSHOOTS):
            factor = _OVERSHOOTS[route.steps]
        if factor != (old := candidate.steering).course.overshoot:
            course, route.losses = replace(old.course, overshoot=factor), []
            candidate.steering = Steering(course, old.network, old.like, old.kernel_seconds)

    def _learn_from(self, own: list[TrainingBatch] | None, stream: torch.Generator) -> None:
        route, own = self._route, own and [*map(self._coarse, own)]
        loss = math.inf if own is None else self._newton.loss(own)
        if route.losses and not loss < _SETBACK * min(route.losses):
            self._take(route.best)
            route.damping *= _SETBACK**0.5
            return
        if own is None:
            if self._has_anchors:
                self._step(self._anchors)
            return
        route.losses.append(loss)
        if (factor := self.candidate.course.overshoot) > 1:
            route.rates[factor] = max(route.rates.get(factor, -math.inf), self._value)
        if loss == min(route.losses):
            route.best = self._network.stored()["tensors"]
        if not (self._has_anchors or route.steps):
            # The sum may be good enough as it is.
            return
        own = [one.picked(_PATHS, stream) for one in own] if self.candidate.course.repeats else own
        # Until its own clones are sound, they may lose the route.
        is_unsound = route.steps < _JOINED_STEPS or loss > _SETBACK
        if is_unsound and self._has_anchors and not self._is_running:
            own = [*map(joined, own, (one.picked(_PATHS // 2, stream) for one in self._anchors))]
        self._step(own)

    def _step(self, batches: list[TrainingBatch], is_linear: bool = False) -> None:
        self._route.damping = self._newton.step(batches, self._route.damping, is_linear)
        # The old one holds the weights as they were.
        self.candidate.steering = replace(self.candidate.steering)

    def _take(self, tensors: Tensors) -> None:
        self._network.load_state_dict(tensors)
        self.candidate.steering = replace(self.candidate.steering)

    def _end_the_route(self, seed: int) -> None:
        route, candidate, networks = self._route, self.candidate, []
        domain = candidate.course.problem.domain
        if route.losses and self.loss > 2 * min(route.losses):
            self._take(route.best)
        if len(self._routes) > 1 and self._has_anchors:
            if (batches := candidate.batches(seed)) is None:
                return
            level = candidate.course.problem.reduction.from_first(level_of(self._network, batches))
            route.best, route.level = self._network.stored()["tensors"], level.cpu()
        self.taken = min(self.steps, _STEPS * (self._number + 1))
        candidate.is_lenient, candidate.groups = False, GROUPS
        if self.taken < self.steps and not self._has_anchors:
            for one in self._routes[:-1]:
                stored = self._network.stored() | {"tensors": one.best}
                networks.append(LeftNetwork.restored(stored, domain).to(candidate.steering.like))
            levels = [one.level for one in self._routes if one.level is not None]
            self._network = mixed(networks, levels)
            self.candidate = candidate.with_network(self._network)

    def stored(self) -> dict[str, Any]:
        own = {"taken": self.taken, "routes": [*map(asdict, self._routes)]}
        return own | {"candidate": self.candidate.stored()}


def _near_its_slopes(batch: TrainingBatch, stream: torch.Generator) -> TrainingBatch:
    """The same, with a cost for any change of ∇u. That has the form of a flux through a wall."""
    own = batch.points
    normals = 2 * noise_at(own, batch.diffusion).root_times(randn_like(own["x"], stream))
    held = {"wall": own["x"], "normal": normals, "flux": (normals * own["slope"]).sum(-1)}
    return replace(batch, points=own | held)
