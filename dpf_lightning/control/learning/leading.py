"""The networks that lead clones to a phase or along routes, and what joins them."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ...runtime.sampling import random_stream
from ...search.coordinates import Coordinates
from ..batches import TrainingBatch, energy_at
from ..candidate import Candidate
from ..leads import Leads
from ..networks.designs import Design
from ..networks.harmonic import harmonic_terms
from ..networks.inputs import Embedding, Inputs
from ..networks.mixture import Mixture
from ..networks.network import LeftNetwork
from ..networks.patches import Patches
from ..networks.projected import Projected
from ..networks.terms import Term
from .training import network_for

# For each reaction coordinate, and for all of them together.
_UNITS, _JOINT_UNITS = 16, 4
_STEPS = 500


def _projected(found: Coordinates) -> Design:
    units = _UNITS * len(found.axes) + _JOINT_UNITS * (len(found.axes) > 1)
    kind = partial(Projected, axes=found.axes, periods=found.periods)
    return Design([(kind, Patches([], []), units)], _STEPS)


def designs_at_rest(leads: Leads) -> list[Design]:
    """What a harmonic term leaves of a phase lies along the few directions that bend."""
    return [_projected(leads.coordinates)] if leads.are_at_rest and leads.coordinates else []


def led_network(leads: Leads, plain: Candidate, design: Design) -> LeftNetwork:
    """Units on the reaction coordinates, and a harmonic term on the rest.

    A phase at rest needs only the latter. Where many angles turn, the `design` must serve.
    """
    course, like, terms = plain.course, plain.steering.like, list[Term]()
    problem, clouds = course.problem, [x for x, _ in leads.anchors(course)]
    embedding, first = Embedding(problem.domain, problem.structure.flat), problem.reduction.first
    if leads.are_at_rest and not problem.domain.bounded:
        terms += first(harmonic_terms(course, embedding, clouds[0]))
    if not terms and (found := leads.coordinates):
        terms += network_for(_projected(found), plain).terms
        terms += first(harmonic_terms(course, embedding, clouds[0], found.axes))
    network = LeftNetwork(embedding, terms) if terms else network_for(design, plain)
    inputs = Inputs(network.embedding, torch.cat(clouds).flatten(0, 1)[None].to(like))
    for term in network.to(like.device, like.dtype).terms:
        term.initialize(inputs, 1.0, random_stream(problem.settings.seed, device=like.device))
    return network


def level_of(network: LeftNetwork, batches: Sequence[TrainingBatch]) -> Tensor:
    """On the basis in time: what u lacks of ln l. With it, its clones gain nothing on average."""
    rows, gains = [], []
    for batch in batches:
        assert batch.clock.rates is not None
        energy = energy_at(network.at(batch.clock), batch.points, batch.diffusion, False)
        rows.append(batch.clock.rates * batch.durations[:, None].sqrt())
        gains.append(energy.mean(1) * batch.durations.sqrt())
        rows += [(jump.signs @ jump.sides.basis)[None] for jump in batch.jumps]
        gains += [gain.mean()[None] for gain in batch.gains(network)]
    return -torch.linalg.pinv(torch.cat(rows).double()) @ torch.cat(gains).double()


def mixed(networks: Sequence[LeftNetwork], levels: Sequence[Tensor]) -> LeftNetwork:
    """They share the terms that were not fitted."""
    first = networks[0]
    routes = [[term for term in network.terms if not term.is_held] for network in networks]
    mixture = Mixture(first.embedding, Patches([], []), 0, first.terms[0].functions, routes)
    mixture.to(next(first.parameters())).levels.copy_(torch.stack([*levels], 1))
    return LeftNetwork(first.embedding, [mixture, *(term for term in first.terms if term.is_held)])
