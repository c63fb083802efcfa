"""Finding identical particles among a system's coordinates, however they are stored."""

import itertools
from collections import Counter

import torch
from torch import Tensor

from ..model.calling import generic_weights
from ..model.dynamics import Dynamics

_MAX_COMPONENTS = 4


def labels(rows: Tensor) -> list[int]:
    """Equal numbers for the rows that are equal but for rounding."""
    keys, order = (rows @ generic_weights(rows.shape[1], rows)).nan_to_num(0.0).sort()
    is_new = keys.diff(prepend=keys[:1]) > 1e-10 * rows.nan_to_num(0.0).abs().max()
    return is_new.cumsum(0)[order.argsort()].tolist()


def summary(dynamics: Dynamics, x: Tensor, times: list[float]) -> Tensor:
    """Numbers (n, m) that no exchange of identical particles, and no other symmetry, changes."""
    x = dynamics.domain.wrap(x)
    parts = [] if dynamics.start.log_prob is None else [dynamics.start.log_prob(x)]
    parts += [dynamics.instants.generic_sum(x, dynamics.horizon)] if dynamics.instants else []
    for t, function in itertools.product(times, dynamics.functions):
        parts.append((function(x, t).detach() + 0.3).asinh().square().reshape(len(x), -1).sum(1))
    return torch.stack(parts, 1)


def identical_particles(dynamics: Dynamics, times: list[float]) -> list[list[int]] | None:
    """Each particle's coordinates, component by component; None if there are no such particles."""
    x = dynamics.start.draw(2, 4)
    spread = dynamics.diffusion(x, times[0]).values
    before, periods = summary(dynamics, x, times), dynamics.domain.periods

    def can_swap(first: list[int], second: list[int]) -> bool:
        swapped = x.clone()
        swapped[:, first + second] = x[:, second + first]
        alike = all(
            periods[i] == periods[j] and spread[i] == spread[j]
            for i, j in zip(first, second, strict=True)
        )
        return alike and torch.allclose(summary(dynamics, swapped, times), before, 1e-10, 1e-10)

    # Exchanges with one particle generate all the others.
    if all(can_swap([0], [axis]) for axis in range(1, dynamics.dim)):
        return [[axis] for axis in range(dynamics.dim)]
    particles, left = list[list[int]](), set(range(dynamics.dim))
    while left:
        own = _same_particle(dynamics, min(left), times)
        if not 1 < len(own) <= _MAX_COMPONENTS or not left.issuperset(own):
            return None
        if particles and len(own) != len(particles[0]):
            return None
        orders = map(list, itertools.permutations(own))
        match = next((one for one in orders if not particles or can_swap(particles[0], one)), None)
        if match is None:
            return None
        particles.append(match)
        left -= set(own)
    return particles if len(particles) > 2 else None


def _same_particle(dynamics: Dynamics, axis: int, times: list[float]) -> list[int]:
    """With all particles at one place, move `axis` and one other coordinate.

    Other particles' coordinates are many that give the same result. Its own are few.
    """
    found, waiting = {axis}, [axis]
    width = dynamics.domain.scale(dynamics.start.draw(256, 1)).median()
    while waiting and len(found) <= _MAX_COMPONENTS:
        x = (dynamics.start.middle + 0.37 * width).repeat(dynamics.dim, 1)
        x[:, waiting.pop()] += 0.43 * width
        x.diagonal().add_(0.29 * width)
        classes = labels(summary(dynamics, x, times))
        counts = Counter(classes)
        rare = {other for other, kind in enumerate(classes) if counts[kind] < _MAX_COMPONENTS - 1}
        waiting += sorted(rare - found)
        found |= rare
    return sorted(found)
