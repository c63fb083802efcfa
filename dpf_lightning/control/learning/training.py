"""Adam on the variance of the weights, at paths that the network itself has just steered."""

import copy
import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...runtime.sampling import random_stream
from ..batches import TrainingBatch, weight_variance
from ..candidate import Candidate
from ..course import NODES, WINDOW
from ..networks.designs import Design
from ..networks.inputs import Embedding, Inputs
from ..networks.network import LeftNetwork

_LEARNING_RATE, _WARM_UP, _BETAS = 0.03, 20, (0.9, 0.99)
# Steps on each lap's paths, at least; laps in a piece of work; and those that are kept.
_STEPS_A_LAP, _LAPS_A_PIECE, _KEPT_LAPS = 50, 5, 3
# A step takes as many paths as have about this many numbers in the network at one time.
_BATCH_FLOATS, _BATCH_PATHS, _LEAST_PATHS, _WINDOWS = 50_000, (16, 64), 8, 2
# Nominal seconds of a step: for each term, and for each number in its batch.
_TERM_SECONDS, _FLOAT_SECONDS = 1.5e-3, 4e-8
_POINTS_A_WEIGHT = 3
# How much u varies on the way to a rare set, as far as a learning rate needs to know.
_GUIDED_SIZE = 3.0


def network_for(design: Design, best: Candidate) -> LeftNetwork:
    """Its new terms come first. Those that led the clones to a phase or route stay as they are."""
    problem, held = best.course.problem, best.steering.network
    embedding, functions = Embedding(problem.domain, problem.structure.flat), best.course.functions
    terms = [kind(embedding, patches, units, functions) for kind, patches, units in design.terms]
    terms += [term for term in held.terms if term.is_held] if held else []
    like = best.steering.like
    return LeftNetwork(embedding, terms).to(like.device, like.dtype)


def initialize(
    network: LeftNetwork, plain: Candidate, batches: list[TrainingBatch], seed: int
) -> None:
    """u will vary about as much as a plain clone's log-weight does, until the tilt saturates."""
    x = torch.cat([batch.points["x"].flatten(0, 1) for batch in batches])
    x = x[:: max(1, len(x) // 4096)]
    held = plain.steering.network
    parts = (weight_variance(held, [one], False) if held else one.plain_variance for one in batches)
    spread = math.sqrt(sum(parts))
    size = min(spread / 2, x.shape[1] ** 0.5)
    if (guiding := plain.course.guiding) and guiding.wants_more(plain.points):
        # The units must cover the whole way to a rare set.
        ends, rows = (guiding.near_parts(plain.points), torch.arange(len(x), device=x.device))
        x, size = x.lerp(ends[rows % len(ends)], rows.to(x)[:, None] / len(x)), _GUIDED_SIZE
    for term in (one for one in network.terms if not one.is_held):
        term.initialize(Inputs(network.embedding, x[None]), size, random_stream(seed))


def _paths(network: LeftNetwork) -> int:
    return max(_BATCH_PATHS[0], min(_BATCH_PATHS[1], _BATCH_FLOATS // network.floats))


def _step_seconds(network: LeftNetwork) -> float:
    seconds = _TERM_SECONDS * len(network.terms) + _FLOAT_SECONDS * _paths(network) * network.floats
    return seconds * (3 if network.terms[0].functions else 1.5)


def training_seconds(candidate: Candidate, steps: int) -> float:
    """Nominal. Its laps take about as long as its steps."""
    assert candidate.steering.network is not None
    return 2 * steps * _step_seconds(candidate.steering.network) + 12 * candidate.lap_seconds


def has_too_many_weights(candidate: Candidate, steps: int) -> bool:
    """Each point of a batch gives one number. With too few, a network learns only their noise."""
    network = candidate.steering.network
    assert network is not None
    return network.size * _POINTS_A_WEIGHT > steps * _paths(network) * WINDOW * NODES


class Training:
    """Adam's steps on a candidate's network. `loss` is the variance on the last fresh paths."""

    def __init__(self, candidate: Candidate, steps: int, stored: dict[str, Any] | None) -> None:
        assert candidate.steering.network is not None
        self.candidate, self.network, self.steps = candidate, candidate.steering.network, steps
        self._adam = torch.optim.Adam(self.network.parameters(), betas=_BETAS, foreach=True)
        self._reduction, self.taken, self.loss = candidate.course.problem.reduction, 0, math.inf
        if stored is not None:
            self.taken, groups = stored["taken"], self._adam.state_dict()["param_groups"]
            self._adam.load_state_dict(
                {"state": copy.deepcopy(stored["moments"]), "param_groups": groups}
            )

    def advance(self, seed: int) -> None:
        """One piece. It keeps no paths for the next, so that a checkpoint need not either."""
        candidate, pool = self.candidate, list[list[TrainingBatch]]()
        stream = random_stream(seed, "batches", device=candidate.steering.like.device)
        each = candidate.lap_seconds / _step_seconds(self.network)
        each = int(max(_STEPS_A_LAP, min(each, self.steps / 8)))
        for lap in range(_LAPS_A_PIECE):
            if lap == 2:
                candidate.survey(seed + _LAPS_A_PIECE)
            if self.taken >= self.steps or (fresh := candidate.batches(seed + lap)) is None:
                return
            pool = [fresh, *pool][:_KEPT_LAPS]
            if candidate.course.guiding:
                # On its own paths alone, a network settles on setting out for a rare set at the
                # last moment. Earlier paths may hold most of Z, and would then never be met.
                pool.insert(1, candidate.head_starts(fresh, seed + lap))
            self.loss = self._reduction.mean(float(self._loss(fresh, 64, stream)), stream.device)
            for _ in range(min(each, self.steps - self.taken)):
                # Each lap's E has its own offset, so a step takes the paths of one.
                batches = pool[self.taken % len(pool)]
                first = self.taken // len(pool) * _WINDOWS % len(batches)
                self._step((batches * 2)[first : first + min(_WINDOWS, len(batches))], stream)
            if (guiding := candidate.course.guiding) and guiding.wants_more(candidate.points):
                # Steps count only once the clones arrive. Older paths had a weaker pull.
                candidate.course.guiding, pool = guiding.stronger(self.loss), []
                self.taken = min(self.taken, max(_WARM_UP, self.taken - each))
            # The old one holds the weights as they were.
            candidate.steering = replace(candidate.steering)

    def _loss(self, batches: list[TrainingBatch], paths: int, stream: torch.Generator) -> Tensor:
        return weight_variance(self.network, [one.picked(paths, stream) for one in batches], True)

    def _step(self, batches: list[TrainingBatch], stream: torch.Generator) -> None:
        weights = [
            part for part in self.network.parameters() if part.numel() and part.requires_grad
        ]
        with torch.enable_grad():
            paths = _paths(self.network) // self._reduction.size // len(batches)
            loss = self._loss(batches, max(_LEAST_PATHS, paths), stream)
            # The logarithm keeps a rare, wild path from throwing the weights.
            parts = torch.autograd.grad((loss + self.loss + 1e-30).log(), weights)
        total = self._reduction.sum(torch.cat([part.flatten() for part in parts]))
        parts = total.nan_to_num(0.0, 0.0, 0.0).split([part.numel() for part in weights])
        for own, part in zip(weights, parts, strict=True):
            own.grad = part.view_as(own)
        self.taken += 1
        pace = min(1.0, self.taken / _WARM_UP) * (1 - (self.taken - 1) / self.steps)
        self._adam.param_groups[0]["lr"] = _LEARNING_RATE * pace
        self._adam.step()

    def stored(self) -> dict[str, Any]:
        moments = copy.deepcopy(self._adam.state_dict()["state"])
        return {"taken": self.taken, "moments": moments, "candidate": self.candidate.stored()}
