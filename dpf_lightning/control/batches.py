"""What a network learns from: stretches of its own clones' paths, and the variance of E on them.

E is taken to first order in the change of u since the paths were made. That is policy iteration,
which leads to the leading eigenfunction. E itself is as constant for a u that drives clones away.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, groupby
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.diffusion import Diffusion
from ..model.instants import instant_at
from ..particles.ancestry import Ancestry
from ..particles.engine import advance
from ..particles.grid import Interval, TimeGrid
from ..particles.motion import Cloning
from ..particles.population import Particles
from ..runtime.placing import placed
from ..runtime.sampling import random_stream
from .course import NODES, Course
from .laps import Laps
from .networks.network import LearnedLeft, LeftNetwork
from .networks.terms import Clock
from .steering import Steering

Points = dict[str, Tensor]
# A step, in units of the shortest time scale.
STEP = 0.3
# A lap of more steps than this resamples its clones less often.
_LONG_LAP = 600
# What counts is the variance of ∫E dt. This share of E's own gives more samples to learn from.
_POINTWISE = 0.3
# In widths of the cloud: the layer whose clones stand for those at a wall.
_WALL_LAYER = 1 / 3
# Every so-many-th path of a phase is stretched by this factor.
_FLANK_EVERY, _FLANK = 8, 2.0


class Jump(NamedTuple):
    """An instant at a batch's `node`. There a clone gains u at the two `sides`, times `signs`."""

    node: int
    sides: Clock
    signs: Tensor


@dataclass(frozen=True)
class TrainingBatch:
    """Paths through one window. `durations` is the time that each of their points stands for.

    `points` holds, each of shape (times, n, ...): "x", the "slope" ∇u and the "drift" that
    moved them, and the "rate" c - ∇u·D∇u; "noise" if the `diffusion` varies; and what `_at_walls`
    gives. If it has `jumps`, "gain" is what the observable gives at each.

    In a long window E forgets itself between two points, whose sum then overstates its variance by
    the `coarseness`.
    """

    clock: Clock
    durations: Tensor
    points: Points
    diffusion: Diffusion
    is_lead_in: bool
    jumps: Sequence[Jump]
    coarseness: float = 1.0

    def picked(self, count: int, stream: torch.Generator) -> "TrainingBatch":
        """Some of its paths, at random."""
        total = self.points["x"].shape[1]
        paths = torch.randint(total, (count,), generator=stream, device=stream.device)
        return replace(self, points=_combined([self], lambda own: own[0].index_select(1, paths)))

    def residuals(
        self, energies: Tensor, gains: Sequence[Tensor] = (), fluxes: Tensor | None = None
    ) -> Tensor:
        """Rows whose squares add up to the variance that the window gives a clone's log-weight.

        From E (times, n, ...), what clones gain at each jump (n, ...), and the fluxes at walls.
        """
        durations = self.durations.view(-1, *[1] * (energies.ndim - 1))
        energies, *gains = energies - energies.mean(1, True), *(one - one.mean(0) for one in gains)
        rows = [
            sum(gains, torch.tensordot(self.durations, energies, 1)),
            (energies * (_POINTWISE * durations.sum() * durations).sqrt()).flatten(0, 1),
            *(one * _POINTWISE**0.5 for one in gains),
            *([] if fluxes is None else [(fluxes * durations.sqrt()).flatten(0, 1)]),
        ]
        return torch.cat(rows).div_((max(1, energies.shape[1] - 1) * self.coarseness) ** 0.5)

    def gains(self, network: LeftNetwork | None) -> list[Tensor]:
        """At each jump: what the observable gives, and the change of u."""
        found = []
        for node, sides, signs in self.jumps:
            gain, x = self.points["gain"][node], self.points["x"][node].expand(len(signs), -1, -1)
            change = signs @ network.at(sides).derivatives(x, None, 0).value if network else 0.0
            found.append(gain + change)
        return found

    @property
    def plain_variance(self) -> Tensor:
        """Of the weights of clones that nothing steers."""
        return self.residuals(self.points["rate"], self.gains(None)).square().sum()


def _combined(
    batches: Sequence[TrainingBatch], combine: Callable[[list[Tensor]], Tensor]
) -> Points:
    return {name: combine([one.points[name] for one in batches]) for name in batches[0].points}


def noise_at(points: Points, constant: Diffusion) -> Diffusion:
    return Diffusion(points["noise"]) if "noise" in points else constant


def energy_at(left: LearnedLeft, points: Points, diffusion: Diffusion, is_linear: bool) -> Tensor:
    """E at points (times, n). `weight_variance` explains `is_linear`."""
    noise = noise_at(points, diffusion)
    _, slope, source = left.derivatives(points["x"], noise, 2)
    energy = points["rate"] + source + (points["drift"] * slope).sum(-1)
    if is_linear:
        return energy
    change = slope - points["slope"]
    return energy + (change * noise.times(change)).sum(-1)


def flux_at(left: LearnedLeft, points: Points) -> Tensor:
    slope = left.derivatives(points["wall"], None, 1).slope
    return points["flux"] - (points["normal"] * slope).sum(-1)


def weight_variance(
    network: LeftNetwork, batches: Sequence[TrainingBatch], is_linear: bool
) -> Tensor:
    """Under the network's steering, summed over batches that have as many paths.

    If E `is_linear` in u, about the steering that gave the batches, this is policy iteration.
    """
    total = batches[0].durations.new_zeros(())
    for _, alike in groupby(batches, lambda batch: batch.is_lead_in):
        own, clock = list(alike), batches[0].clock
        if clock.rates is None:
            points = _combined(own, lambda parts: torch.cat(parts).flatten(0, 1)[None])
        else:
            points = _combined(own, torch.cat)
            clock = Clock(*map(torch.cat, zip(*(one.clock for one in own), strict=True)))
        left, sizes = network.at(clock), [len(one.durations) for one in own]
        energies = energy_at(left, points, own[0].diffusion, is_linear).view(sum(sizes), -1)
        fluxes: Sequence[Tensor | None] = [None] * len(own)
        if "wall" in points:
            fluxes = flux_at(left, points).view_as(energies).split(sizes)
        for batch, energy, flux in zip(own, energies.split(sizes), fluxes, strict=True):
            total = total + batch.residuals(energy, batch.gains(network), flux).square().sum()
    return total


def practice(steering: Steering, numbers: Sequence[int]) -> tuple[Laps, TimeGrid]:
    """In the long steps of training. Its groups are small, and so no path is dropped."""
    grid = steering.course.grid(STEP, NODES)
    return Laps(steering, spares=True, gap=1 + grid.steps // _LONG_LAP), grid.part(numbers)


def batches_of(
    steering: Steering, clones: Particles, seed: int, leads_in: bool = True
) -> list[TrainingBatch]:
    """Takes the clones through one lap, or through its part after the lead-in."""
    course, batches = steering.course, []
    intervals, stream = course.intervals, random_stream(seed, "lesson", device=clones.x.device)
    numbers = [one for one in steering.numbers if leads_in or intervals[one].start >= 0]
    for window in (own for own in course.windows() if own[0] in numbers):
        model, grid = practice(steering, window)
        lines = Ancestry(accumulate(count // NODES for count in grid.counts for _ in range(NODES)))
        advance(clones, model, grid, lines)
        x = lines.paths().flatten(0, 1)[:, 1:].transpose(0, 1)
        x = _with_flanks(x, course) if course.least_rate and not course.edges else x
        batches.append(batch_at(steering, window, x, stream, is_alive=clones.is_alive.flatten()))
    return batches


def _with_flanks(x: Tensor, course: Course) -> Tensor:
    """Paths (times, n, dim) in a phase at rest, some of them stretched away from its centre.

    A harmonic u falls too steeply beyond its clones, and the few that get there would gain much.
    """
    if course.problem.domain.bounded or course.problem.domain.walls:
        return x
    centre, x = x.flatten(0, 1).nanmedian(0).values, x.clone()
    x[:, ::_FLANK_EVERY] = centre.lerp(x[:, ::_FLANK_EVERY], _FLANK)
    return x


def batch_at(
    steering: Steering,
    window: list[int],
    x: Tensor,
    stream: torch.Generator,
    slopes: Tensor | None = None,
    is_alive: Tensor | bool = True,
) -> TrainingBatch:
    """From points (times, n, dim), for the steering's own ∇u or for other `slopes`."""
    course, nodes = steering.course, steering.course.nodes(window)
    times = [course.time(t, interval) for t, _, interval in nodes]
    clouds = x if course.edges else x.flatten(0, 1)[None]
    given = [None] * len(clouds) if slopes is None else slopes.reshape_as(clouds)
    rows = [
        _points(steering, t, cloud, stream, slope)
        for t, cloud, slope in zip(times, clouds, given, strict=False)
    ]
    points = {
        name: torch.cat([row[name] for row in rows]).unflatten(0, x.shape[:2]) for name in rows[0]
    }
    jumps, points["gain"] = _jumps(course, [course.intervals[number] for number in window], x)
    is_sound = (points["drift"].sum(-1) + points["rate"] + points["gain"]).isfinite().all(0)
    points = {name: part[:, is_sound & is_alive] for name, part in points.items()}
    noise = course.operator(times[0]).dynamics.diffusion(x[0, :1], times[0])
    lengths = x.new_tensor([length for _, length, _ in nodes])
    return TrainingBatch(course.clock(times, x), lengths, points, noise, times[0] < 0, jumps)


def joined(first: TrainingBatch, second: TrainingBatch) -> TrainingBatch:
    """The paths of both, through one window. Their variance ties u on one to u on the other."""
    return replace(first, points=_combined([first, second], lambda own: torch.cat(own, 1)))


def _jumps(course: Course, window: list[Interval], x: Tensor) -> tuple[list[Jump], Tensor]:
    jumps, gains = [], torch.zeros_like(x[..., 0])
    for place, interval in enumerate(window, start=1):
        if instant := instant_at(course.instants, interval.end):
            node, after = place * NODES - 1, course.after(interval.end)
            gains[node] = course.log_gain(instant, x[node], spares=True)
            sides = [course.time(interval.end, interval), *([] if after is None else [after])]
            jumps.append(Jump(node, course.clock(sides, x), x.new_tensor([-1, 1][: len(sides)])))
    return jumps, gains


def _points(
    steering: Steering, t: float, x: Tensor, stream: torch.Generator, slope: Tensor | None
) -> Points:
    plain, left = Cloning(steering.course.operator(t), t), steering.left(t)
    (drift, rates), noise = plain.drift_and_weight_rate(x, stream), plain.diffusion(x)
    if slope is None:
        slope = torch.zeros_like(x) if left is None else left.slope(x)
    push = noise.times(slope)
    points = {
        "x": x,
        "slope": slope,
        "drift": drift + 2 * push,
        "rate": rates.mean(0).to(x) - (push * slope).sum(-1),
    }
    return points | ({"noise": noise.values} if noise.varies else {}) | _at_walls(plain, x, stream)


def _at_walls(plain: Cloning, x: Tensor, stream: torch.Generator) -> Points:
    """At a reflecting wall a clone gains the flux n·D(λg - ∇u) times its time there.

    Each point is moved onto one "wall". "flux" is n·λDg there and "normal" is Dn, both weighted
    so that the square of that flux is about the rate of variance which it gives.
    """
    if not (walls := plain.operator.dynamics.boundaries.having("reflecting")):
        return {}
    picked = torch.randint(len(walls), (len(x), 1), generator=stream, device=x.device)
    _, axes, positions, _ = (placed(column, x)[picked] for column in walls.sides)
    on_wall, layer = x.scatter(1, axes, positions), _WALL_LAYER * plain.domain.scale(x)[axes]
    fields = plain.operator.fields(on_wall, plain.t, weighs=False)
    normal = fields.diffusion.times(torch.zeros_like(x).scatter(1, axes, 1.0))
    nearness = (-(x.gather(1, axes) - positions).abs() / layer).exp()
    weights = (2 * len(walls) * nearness / normal.gather(1, axes)).sqrt().nan_to_num(0.0, 0.0)
    flux = (weights * fields.guided_tilt().gather(1, axes))[:, 0].nan_to_num(0.0, 0.0, 0.0)
    return {"wall": on_wall, "flux": flux, "normal": weights * normal}
