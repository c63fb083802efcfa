"""What a network learns from: stretches of its own clones' paths, and the variance of E on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import torch
from torch import Tensor

from ..model.diffusion import Diffusion
from ..particles.diffusing import Particles
from ..particles.plain import Cloning
from ..runtime.sampling import random_stream
from ..smc.collectors import Ancestry
from ..smc.runner import run_particles
from .clones import Laps, Steering
from .network import LeftNetwork
from .terms import Clock

# A step, in units of the shortest time scale; and the points that are kept of each interval.
STEP, NODES = 0.3, 4
# What counts is the variance of ∫E dt. This share of E's own gives more samples to learn from.
_POINTWISE = 0.3


@dataclass(frozen=True)
class Lesson:
    """Paths x (times, n, dim) through one window, with the plain motion's drift and weight rate.

    `durations` is the time that each point stands for.
    """

    clock: Clock
    durations: Tensor
    x: Tensor
    drift: Tensor
    rate: Tensor
    diffusion: Diffusion
    is_lead_in: bool

    def joined(self, other: "Lesson", most: int) -> "Lesson":
        """With the newest paths of both."""
        return _combined([self, other], lambda parts: torch.cat(parts, 1)[:, -most:])

    def picked(self, count: int, stream: torch.Generator) -> "Lesson":
        """Some of its paths, at random."""
        paths = torch.randint(self.x.shape[1], (count,), generator=stream, device=stream.device)
        return _combined([self], lambda parts: parts[0].index_select(1, paths))

    def variance(self, energy: Tensor) -> Tensor:
        """Of what the window adds to a clone's log-weight."""
        pointwise = self.durations.sum() * self.durations @ energy.var(1)
        return (self.durations @ energy).var() + _POINTWISE * pointwise


def _combined(lessons: Sequence[Lesson], combine: Callable[[list[Tensor]], Tensor]) -> Lesson:
    """The last one, with every field that differs from point to point combined."""
    last = lessons[-1]
    x, drift, rate = (
        combine([getattr(one, name) for one in lessons]) for name in ("x", "drift", "rate")
    )
    noise = last.diffusion
    noise = Diffusion(combine([one.diffusion.values for one in lessons])) if noise.varies else noise
    return replace(last, x=x, drift=drift, rate=rate, diffusion=noise)


def weight_variance(network: LeftNetwork, lessons: Sequence[Lesson]) -> Tensor:
    """Under the network's steering, summed over lessons that have as many paths."""
    total = lessons[0].x.new_zeros(())
    for _, alike in groupby(lessons, lambda lesson: lesson.is_lead_in):
        own, clock = list(alike), lessons[0].clock
        if clock.rates is None:
            whole = _combined(own, lambda parts: torch.cat(parts).flatten(0, 1)[None])
        else:
            whole = _combined(own, torch.cat)
            clock = Clock(*map(torch.cat, zip(*(one.clock for one in own), strict=True)))
        _, slope, source = network.at(clock).derivatives(whole.x, whole.diffusion, 2)
        carried = ((whole.drift + whole.diffusion.times(slope)) * slope).sum(-1)
        energy = (whole.rate + source + carried).view(-1, own[0].x.shape[1])
        total = total + sum(map(Lesson.variance, own, energy.split([len(one.x) for one in own])))
    return total


def lessons_of(steering: Steering, clones: Particles, seed: int) -> list[Lesson]:
    """Takes the clones through one lap."""
    course, schedule, lessons = steering.course, steering.schedule(STEP, NODES), []
    intervals, stream = course.intervals, random_stream(seed, "lesson", device=clones.x.device)
    for window in course.windows():
        if window[0] not in steering.numbers:
            continue
        kept, times, durations = [0], [], []
        for number in window:
            one, length = (
                intervals[number],
                (intervals[number].end - intervals[number].start) / NODES,
            )
            kept += [kept[-1] + node * schedule[number] // NODES for node in range(1, NODES + 1)]
            times += [course.time(one.start + node * length, one) for node in range(1, NODES + 1)]
            durations += [length] * NODES
        lines = Ancestry(set(kept))
        run_particles(Laps(steering, schedule, window), clones, lines)
        x = lines.paths().flatten(0, 1)[:, 1:].transpose(0, 1)
        fields = []
        for t, points in zip(times, x if course.edges else [x.flatten(0, 1)], strict=False):
            plain = Cloning(course.operator(t), t)
            drift, rates = plain.drift_and_weight_rate(points, stream)
            noise = plain.diffusion(points)
            fields.append((drift, rates.mean(0).to(x), noise.values if noise.varies else rates[0]))
        drift, rate, values = (
            torch.cat(part).unflatten(0, x.shape[:2]) for part in zip(*fields, strict=True)
        )
        is_sound = (drift.sum(-1) + rate).isfinite().all(0) & clones.is_alive.flatten()
        x, drift, rate = (part[:, is_sound] for part in (x, drift, rate))
        noise = Diffusion(values[:, is_sound]) if noise.varies else noise
        clock, lengths = course.clock(times, x), x.new_tensor(durations)
        lessons.append(Lesson(clock, lengths, x, drift, rate, noise, times[0] < 0))
    return lessons
