"""Choosing a steering. It begins as plain cloning, and a network must beat it on fresh clones."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...accuracy import calibration
from ...accuracy.effort import CloneEffort
from ...accuracy.goals import scale_of
from ...errors import NumericalError, PluginError
from ...model.scans.protocol import just_after, just_before
from ...particles.motion import Cloning, fastest_rate
from ...problem import Problem
from ...runtime.sampling import normal_points, random_stream
from ...search.rivals import Rival
from ..batches import TrainingBatch, weight_variance
from ..candidate import GROUPS, SIZE, Candidate
from ..course import Course
from ..leads import Leads
from ..networks.designs import DENSE_DIM, designs_for
from ..networks.harmonic import harmonic_terms
from ..networks.inputs import Embedding
from ..networks.network import LeftNetwork
from ..steering import Steering
from .fitting import Fitting, refit_seconds
from .leading import designs_at_rest, led_network
from .training import Training, has_too_many_weights, initialize, network_for, training_seconds

# Sound laps that fit the steps before plain clones are tried: in a finite run, and in a steady one.
_SURVEYS = {False: 2, True: 6}
# The measurement, with its shorter steps and its extrapolation, costs this many times a trial.
# At that cost, a steady one is never shorter than so many laps.
_MEASURING_COST, _LEAST_LAPS = 8.0, 5
# The same at a finite time, if the weights are so even that the longest stride does most of it.
_EVEN_COST = 2.0
# A trial cannot tell a smaller gain. A design without one is the last, unless the next is new.
_GAIN = 1.3
# Of the measurement: about what a larger network saves, since its steps cost more. A refit has
# already taken that part of the gain which longer training gives.
_SAVED_SHARE, _SHARE_AFTER_A_REFIT = 0.5, 0.3
# A harmonic term leaves heavy tails, and so a far longer measurement than its trial promises.
_SHARE_AT_REST = 3.0
# Of the plain variance: the most that a harmonic term may leave.
_EXPLAINED = 0.99
# Training soon learns the matrix of fewer lines than this.
_LEAST_LINES = 6
# No further fitting would repay a measurement of so many nominal seconds and so many laps.
_CHEAP_SECONDS, _CHEAP_LAPS = 2.0, 3


class Learner:
    """The search for the best steering, from plain cloning up to ever larger networks.

    `tried` counts the steerings, plain cloning first. `best` is final once it `is_done`. With
    `leads`, only a steering that follows them will do. A phase `has_given_way` if its clones gained
    by leaving it.
    """

    def __init__(
        self, problem: Problem, stored: dict[str, Any] | None = None, leads: Sequence[Rival] = ()
    ) -> None:
        self.problem, self._leads = (
            problem,
            Leads(problem, leads, _late_time(problem)) if leads else None,
        )
        self._designs = designs_at_rest(self._leads) if self._leads else []
        self._at_rest = len(self._designs)
        self._designs += designs_for(
            problem.own_dynamics, problem.structure.interactions, _late_time(problem)
        )
        self.tried, self.pieces, self.is_done = 0, 0, False
        self.training: Training | Fitting | None = None
        self.has_given_way: bool = stored["has_given_way"] if stored else False
        if stored is None:
            plain = _plain(problem, self._leads)
            self.best = self._plain = self._leads.placed(plain) if self._leads else plain
            return
        self.tried, self.pieces, self.is_done = stored["tried"], stored["pieces"], stored["is_done"]
        self.best = self._plain = Candidate.restored(stored["plain"], problem)
        if stored["best"] is not None:
            self.best = Candidate.restored(stored["best"], problem)
        if (training := stored["training"]) is not None:
            candidate = Candidate.restored(training["candidate"], problem)
            self.training = (
                Fitting(candidate, training, None if self.best.steering.network else self._leads)
                if "routes" in training
                else Training(candidate, self._designs[self.tried - 1].steps, training)
            )

    def advance(self) -> None:
        """One piece. Raises `NumericalError` if not even plain clones can be run."""
        self.pieces += 1
        seed = self.problem.seed("learning", self.pieces)
        if not (self.tried or self._leads):
            self._try_plain_clones(seed)
            return
        try:
            self._train(seed)
        except NumericalError:
            self._go_on(has_gained=False)

    def _try_plain_clones(self, seed: int) -> None:
        best, sound = self.best, 0
        while sound < _SURVEYS[best.course.repeats]:
            sound += best.survey(seed := seed + 1)
        best.guide_if_dropped()
        if (trial := best.tried(seed + 1)) is not None:
            best.trial = self.problem.reduction.first(trial)
            self._go_on(has_gained=True)

    def _train(self, seed: int) -> None:
        training, leads = self.training, None if self.tried else self._leads
        if training is None and leads:
            network = self._agreed(led_network(leads, self._plain, self._designs[0]))
            self.training = Fitting(self._plain.with_network(network), None, leads)
        elif training is None:
            self._begin_training(seed)
        elif training.taken == training.steps:
            self._try(training.candidate, seed)
        elif isinstance(training, Fitting):
            spare = _CHEAP_SECONDS + _CHEAP_LAPS * training.candidate.lap_seconds
            training.advance(seed, self._measuring_seconds(training.so_far) < spare)
        else:
            training.advance(seed)

    def _try(self, candidate: Candidate, seed: int) -> None:
        if not (candidate.survey(seed) and (trial := candidate.tried(seed + 1))):
            return
        before, leads = candidate.trial, self._leads
        candidate.trial = self.problem.reduction.first(trial)
        was_refitted = isinstance(self.training, Fitting) and self.training.leads is None
        is_led = leads and not self.best.steering.network and leads.is_followed(candidate)
        gain = math.inf if is_led else self._gain(candidate)
        self.best = candidate if gain > (1 if was_refitted else _GAIN) else self.best
        if isinstance(self.training, Fitting):
            self.has_given_way = not (is_led or was_refitted) and self.training.has_given_way
        elif leads and candidate.course.repeats and not leads.is_followed(candidate):
            self.has_given_way = candidate.trial.value > self.best.trial.value
        if self._repays_a_refit(candidate, before.variance):
            self.training = Fitting(candidate.copied(), None)
        else:
            self._go_on(gain > _GAIN or was_refitted, was_refitted)

    def _repays_a_refit(self, candidate: Candidate, before: float) -> bool:
        """Adam leaves a small network far from its best. Each fit gains about half of the last."""
        is_astray = self._leads is not None and not self._leads.is_followed(candidate)
        if is_astray or not before > _GAIN * (variance := candidate.trial.variance):
            return False
        share = min(_SAVED_SHARE, 1 - math.sqrt(variance / before))
        seconds = min(self._seconds(candidate), self._seconds(self.best))
        return share * seconds > refit_seconds(candidate)

    def _begin_training(self, seed: int) -> None:
        """From plain clones. On those of an earlier network it would tend to that one's shape."""
        design, plain = self._designs[self.tried - 1], self._plain
        if (batches := plain.batches(seed)) is not None:
            if self.tried == 1 and not (self._leads or plain.course.guiding):
                self._plain = plain = self._with_harmonic(plain, batches)
            network = network_for(design, plain)
            initialize(network, plain, batches, self.problem.settings.seed)
            self.training = Training(plain.with_network(self._agreed(network)), design.steps, None)

    def _with_harmonic(self, plain: Candidate, batches: list[TrainingBatch]) -> Candidate:
        """Unless the linearised problem explains little, or weights could be shared instead."""
        problem, like = self.problem, plain.steering.like
        if problem.structure.interactions or len(problem.domain.unbounded) < _LEAST_LINES:
            return plain
        clouds = torch.cat(
            [
                one.picked(GROUPS, random_stream("harmonic", device=like.device)).points["x"]
                for one in batches
            ]
        )
        embedding = Embedding(problem.domain, problem.structure.flat)
        if not (terms := problem.reduction.first(harmonic_terms(plain.course, embedding, clouds))):
            return plain
        network = LeftNetwork(embedding, terms).to(like.device, like.dtype)
        rest = sum(weight_variance(network, [one], False) for one in batches)
        share = float(rest / sum(one.plain_variance for one in batches))
        return plain.with_network(network) if problem.reduction.first(share < _EXPLAINED) else plain

    def _agreed(self, network: LeftNetwork) -> LeftNetwork:
        for tensor in network.state_dict().values():
            tensor.copy_(self.problem.reduction.from_first(tensor))
        return network

    def _seconds(self, candidate: Candidate, *rivals: Candidate) -> float:
        """Nominal, for the measurement to become safe. Infinite if it would miss the leads."""
        is_astray = self._leads is not None and not self._leads.is_followed(candidate)
        return math.inf if is_astray else self._measuring_seconds(candidate, *rivals)

    def _measuring_seconds(self, candidate: Candidate, *rivals: Candidate) -> float:
        trial, course = candidate.trial, candidate.course
        effort = CloneEffort.of_clones(self.problem, candidate.steering.seconds)
        # Clones that lag far behind would otherwise be granted the scale of their own mistake.
        value = max(one.trial.value for one in (candidate, *rivals))
        safe, lap, cost = effort.goals.safe * scale_of(value), course.duration, _MEASURING_COST
        if trial.drift > safe or not math.isfinite(trial.variance):
            return math.inf
        laps = trial.variance / safe**2 / (lap if course.repeats else 1.0)
        if course.repeats:
            size = calibration.lagless_size(trial.variance, lap, safe)
            laps = max(laps, _LEAST_LAPS * GROUPS * size)
        else:
            cost = min(cost, _EVEN_COST + cost * trial.variance)
            # The more uneven the weights, the more of their variance a trial misses.
            cost *= max(1.0, trial.variance / SIZE)
        seconds = effort.particle_seconds * self.problem.reduction.size
        return cost * candidate.steps * laps * seconds

    def _gain(self, candidate: Candidate) -> float:
        """Over the best so far. Groups that a few clones rule show only who lags less."""
        best, (value, variance, _) = self.best, candidate.trial
        if math.isinf(seconds := self._seconds(candidate, best)):
            return 0.0
        if _is_ruled(best) and value - best.trial.value > (variance + best.trial.variance) / 16:
            return math.inf
        return self._seconds(best, candidate) / max(seconds, 1e-300)

    def _go_on(self, has_gained: bool, was_refitted: bool = False) -> None:
        """To the next design, if it would take less time than it might save."""
        if not self.tried and (network := self.best.steering.network):
            # It follows the leads. So it replaces the plain clones, and later designs add to it.
            network.requires_grad_(False)
            self._plain = self.best
            self.tried += type(network.terms[0]) is self._designs[0].terms[0][0]
        self.training, self.tried = None, self.tried + 1
        if self.is_astray or self.tried > len(self._designs):
            self.is_done = True
            return
        design, seconds = self._designs[self.tried - 1], self._seconds(self.best)
        candidate = self.best.with_network(network_for(design, self.best))
        # The first network is also what gives the control force.
        cost = training_seconds(candidate, design.steps) * bool(self.tried > 1 or self._leads)
        share = 1.0 if _is_ruled(self.best) else _SAVED_SHARE
        share = _SHARE_AFTER_A_REFIT if was_refitted else share
        share = _SHARE_AT_REST if self.tried <= self._at_rest else share
        is_new = (design.is_new and not self._leads) or self.tried == self._at_rest + 1 > 1
        self.is_done = not ((has_gained or is_new) and share * seconds > cost)
        self.is_done |= self.tried > 1 and has_too_many_weights(candidate, design.steps)

    @property
    def is_astray(self) -> bool:
        """Whether no steering has followed its leads."""
        return self.has_given_way or (self._leads is not None and not self.best.steering.network)

    def missed_part(self) -> list[float] | None:
        """A place in the final set which may matter, and to which the best clones do not go."""
        if (guiding := self.best.course.guiding) is None:
            return None
        part = guiding.missed_part(self._plain.points, self.best.points)
        return None if part is None else self.problem.observed(part).tolist()

    def state_dict(self) -> dict[str, Any]:
        counts = {"tried": self.tried, "pieces": self.pieces, "is_done": self.is_done}
        counts["has_given_way"] = self.has_given_way
        training = self.training and self.training.stored()
        best = None if self.best is self._plain else self.best.stored()
        return counts | {"plain": self._plain.stored(), "best": best, "training": training}


def _is_ruled(candidate: Candidate) -> bool:
    """Whether a few clones rule its groups, so that a trial understates its variance."""
    course = candidate.course
    return candidate.trial.variance * (course.duration if course.repeats else 1.0) > 2


def _late_time(problem: Problem) -> float:
    horizon = problem.horizon
    end = horizon.end or horizon.cycle
    return just_before(end) if end else just_after(horizon.constant_from)


def _plain(problem: Problem, leads: Leads | None) -> Candidate:
    dynamics, horizon = problem.own_dynamics, problem.horizon
    x = dynamics.start.draw(64, 0)
    if dynamics.dim <= DENSE_DIM:
        # A narrow start would make every time scale look short.
        widths = dynamics.natural_variance(dynamics.domain.centre(x)).sqrt()
        x = dynamics.domain.wrap(x + widths * normal_points(len(x), dynamics.dim, 0) / 3)
    plain = Cloning(problem.operator, _late_time(problem))
    relaxation_rate = max(fastest_rate(plain, x), 1 / (horizon.end or horizon.cycle or 1e6))
    x = torch.cat([x, *(one.cloud[:64] for one in leads.rivals)]) if leads else x
    dtype = torch.float32 if _single_precision_serves(problem, plain, x) else torch.float64
    relaxation_rate, dtype = problem.reduction.first((relaxation_rate, dtype))
    like = torch.zeros(1, dtype=dtype, device=problem.device)
    steering = Steering(
        Course.of(problem, relaxation_rate, leads.knots if leads else ()), None, like
    )
    compiled = steering.compiled()
    seconds = problem.reduction.first(compiled.kernel.seconds if compiled else None)
    return Candidate(replace(steering, kernel_seconds=seconds))


def _single_precision_serves(problem: Problem, plain: Cloning, x: Tensor) -> bool:
    """Whether its rounding lies far below the tolerance, and the plugin's values agree in it."""
    rounding = calibration.rounding(torch.float32)
    if problem.dtype == torch.float32:
        return True
    if problem.own_dynamics.boundaries or problem.settings.tolerance < 30 * rounding:
        return False
    try:
        exact, rounded = (
            plain.drift_and_weight_rate(points, random_stream("precision"))
            for points in (x, x.float())
        )
    except PluginError:
        return False
    pairs = (x, x.float()), (exact[0], rounded[0]), (exact[1][0], rounded[1][0])
    return all(
        bool(((a - b).std(0) <= rounding * (a.std(0) + 1e-3 * a.abs().mean())).all())
        for a, b in pairs
    )
