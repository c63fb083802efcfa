"""A steering with a small population of its own, on which it is trained and tried."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..errors import NumericalError
from ..particles.engine import advance
from ..particles.population import Particles
from ..problem import Problem
from .batches import STEP, TrainingBatch, batches_of, practice
from .course import NODES, Course
from .guiding_potential import GuidingPotential
from .networks.network import LeftNetwork
from .steering import Steering

GROUPS, SIZE = 32, 8
_MOST_STEPS, _MOST_CAUTION = 20_000, 20.0
# A trial has this many blocks. In a steady state each has several laps, to outlast the memory.
_BLOCKS, _BLOCK_LAPS, _LARGER = 3, 4, 6
Value = TypeVar("Value")


class Trial(NamedTuple):
    """ln Z and the variance that one clone gives it, or in a steady state their rates.

    `drift` is the part of that rate which only changes u, beyond what chance explains.
    """

    value: float
    variance: float
    drift: float = 0.0


_UNTRIED = Trial(0.0, math.inf)


@dataclass
class Candidate:
    """A steering with a small population, on which it is trained and tried.

    `caution` shortens steps that proved too long. `x` holds the clones after the last lap. One that
    `is_lenient` takes very uneven groups for a fault of its network, and not of its steps.
    """

    steering: Steering
    x: Tensor | None = None
    log_weights: Tensor | None = None
    caution: float = 1.0
    trial: Trial = _UNTRIED
    is_lenient: bool = False
    groups: int = GROUPS

    @property
    def course(self) -> Course:
        return self.steering.course

    @property
    def shape(self) -> tuple[int, int]:
        return math.ceil(self.groups / self.course.problem.reduction.size), SIZE

    @property
    def steps(self) -> int:
        return self.course.grid(STEP, NODES).part(self.steering.numbers).steps

    @property
    def lap_seconds(self) -> float:
        return self.steering.seconds(self.steps, GROUPS * SIZE)

    def with_network(self, network: LeftNetwork) -> "Candidate":
        course = replace(self.course, relaxation_rates=list(self.course.relaxation_rates))
        return replace(self, steering=replace(self.steering, course=course, network=network))

    def copied(self) -> "Candidate":
        """With a network of its own, which training may change."""
        assert self.steering.network is not None
        network = LeftNetwork.restored(self.steering.network.stored(), self.course.problem.domain)
        return self.with_network(network.to(self.steering.like))

    def clones(
        self, seed: int, stride: int = 1, size: int = SIZE, spares: bool = False, groups: int = 0
    ) -> Particles:
        """For the next lap. More than it has are copies at first."""
        steering, shape = self.steering, (groups or self.shape[0], size)
        if not self.course.repeats or self.x is None or self.log_weights is None:
            return steering.fresh(shape, seed, stride, spares)
        rows = torch.arange(shape[0], device=self.x.device) % len(self.x)
        copies = torch.arange(size, device=self.x.device) % SIZE
        log_weights = self.log_weights[rows][:, copies].log_softmax(-1)
        return steering.holding(self.x[rows][:, copies], seed, stride, log_weights)

    def lap(self, work: Callable[[Particles], Value], seed: int, size: int = SIZE) -> Value | None:
        """None if the clones ran wild. They are then put back, and will take shorter steps."""
        if self.steps > _MOST_STEPS:
            raise NumericalError(f"clones would need {self.steps:.1e} steps: it is too stiff")
        clones, relaxation_rates = (
            self.clones(seed, size=size, spares=True),
            list(self.course.relaxation_rates),
        )
        value = work(clones)
        reduction = self.course.problem.reduction
        if reduction.mean(float(_is_wild(clones, self.is_lenient)), clones.x.device):
            if self.caution >= _MOST_CAUTION:
                raise NumericalError("the clones run off to infinity, however short their steps")
            self.caution, self.course.relaxation_rates = (
                1.5 * self.caution,
                [1.5 * relaxation_rate for relaxation_rate in relaxation_rates],
            )
            self._keep_calm_groups()
            return None
        self.x = clones.x.contiguous().unflatten(0, clones.shape)
        self.log_weights = clones.log_weights
        return value

    def _keep_calm_groups(self) -> None:
        """Some clones may already have been on their way out."""
        if self.x is not None and self.log_weights is not None:
            x = self.x.flatten(0, 1)
            drift = self.steering.motion(self.steering.first_time).drift(x).abs()
            unrest = (drift / drift.median(0).values.clamp_min(1e-30)).view(len(self.x), -1).amax(1)
            calm = unrest.argsort()[torch.arange(len(self.x), device=x.device) // 2]
            self.x, self.log_weights = self.x[calm], self.log_weights[calm]

    def survey(self, seed: int) -> bool:
        """A lap that fits the steps to the clones' surroundings. Whether it went well."""
        steering, course = self.steering, self.course

        def work(clones: Particles) -> bool:
            for number in steering.numbers:
                advance(clones, *practice(steering, [number]))
                relaxation_rate = steering.relaxation_rate(
                    clones.x[:: SIZE // 2], course.intervals[number]
                )
                relaxation_rate = course.problem.reduction.mean(
                    self.caution * relaxation_rate, clones.x.device
                )
                # A wild cloud must not set the rate, nor a quiet moment.
                course.relaxation_rates[number] *= min(
                    4.0, max(0.5, relaxation_rate / course.relaxation_rates[number])
                )
                if not course.edges:
                    course.relaxation_rates = [course.relaxation_rates[number]] * len(
                        course.relaxation_rates
                    )
            return True

        return bool(self.lap(work, seed))

    def batches(self, seed: int) -> list[TrainingBatch] | None:
        return self.lap(lambda clones: batches_of(self.steering, clones, seed), seed)

    def head_starts(self, usual: list[TrainingBatch], seed: int) -> list[TrainingBatch]:
        """Batches from groups that begin where the `usual` paths come only later."""
        points = torch.cat([one.points["x"].flatten(0, 1) for one in usual if not one.is_lead_in])
        rows = torch.linspace(0, len(points) - 1, self.shape[0], device=points.device).long()
        clones = self.steering.holding(points[rows, None].expand(-1, SIZE, -1), seed)
        return batches_of(self.steering, clones, seed, leads_in=False)

    def tried(self, seed: int, size: int = SIZE) -> Trial | None:
        """On clones that no training has seen. None if they ran wild."""
        steering, course = self.steering, self.course
        laps, totals, levels = _BLOCK_LAPS if course.repeats else 1, [], []
        model, grid = practice(steering, steering.numbers * laps)

        def work(clones: Particles) -> tuple[Tensor, Tensor]:
            advance(clones, model, grid)
            level = steering.log_left(clones.x, steering.first_time).view(clones.shape)
            return clones.log_totals(), (clones.log_weights.softmax(-1) * level).sum(-1)

        for block in range(_BLOCKS):
            if (found := self.lap(work, seed + block, size)) is None:
                return None
            totals.append(course.problem.reduction.gather(found[0]))
            levels.append(course.problem.reduction.gather(found[1]))
        rows, duration = torch.stack(totals), laps * course.duration if course.repeats else 1.0
        value = float(rows.flatten().logsumexp(0)) - math.log(rows.numel())
        change = (levels[-1] - levels[0]) / (_BLOCKS - 1) * course.repeats
        drift = max(0.0, float(change.mean().abs() - 4 * change.std() / len(change) ** 0.5))
        variance = size * float(rows.var(1).mean())
        if variance > size == SIZE and not (course.repeats or course.guiding):
            # Groups that a few clones rule hide most of their variance.
            return self.tried(seed + _BLOCKS, _LARGER * SIZE)
        if course.guiding:
            kept = self.kept_share(course.guiding)
            variance = (1 + variance) / kept - 1 if kept else math.inf
        return Trial(value / duration, variance / duration, drift / duration)

    @property
    def points(self) -> Tensor:
        """The clones of all ranks after the last lap: (n, dim)."""
        assert self.x is not None
        return self.course.problem.reduction.gather(self.x).flatten(0, 1)

    def kept_share(self, guiding: GuidingPotential) -> float:
        return float(guiding.keeps(self.points).double().mean())

    def guide_if_dropped(self) -> None:
        """For plain clones, once they have made a lap."""
        guiding = self.course.potential_from(self.course.problem.domain.centre(self.points))
        self.course.guiding = guiding if guiding and self.kept_share(guiding) < 1 else None

    def stored(self) -> dict[str, Any]:
        """Every rank must call it."""
        network, gather = self.steering.network, self.course.problem.reduction.gather
        return {
            "edges": self.course.edges,
            "paces": list(self.course.relaxation_rates),
            "network": network and network.stored(),
            "is_single": self.steering.like.dtype == torch.float32,
            "kernel_seconds": self.steering.kernel_seconds,
            "x": None if self.x is None else gather(self.x).cpu(),
            "log_weights": None if self.log_weights is None else gather(self.log_weights).cpu(),
            "caution": self.caution,
            "least_rate": self.course.least_rate,
            "ends_open": self.course.ends_open,
            "lure": (guiding := self.course.guiding) and (guiding.centre.cpu(), guiding.strength),
            "trial": tuple(self.trial),
        }

    @classmethod
    def restored(cls, stored: dict[str, Any], problem: Problem) -> "Candidate":
        dtype = torch.float32 if stored["is_single"] else torch.float64
        like, network = torch.zeros(1, dtype=dtype, device=problem.device), stored["network"]
        network = network and LeftNetwork.restored(network, problem.domain).to(like.device, dtype)
        course = Course(
            problem,
            stored["edges"],
            list(stored["paces"]),
            least_rate=stored["least_rate"],
            ends_open=stored["ends_open"],
        )
        if (held := stored["lure"]) and (guiding := course.potential_from(held[0].to(like))):
            course.guiding = replace(guiding, strength=held[1])
        steering = Steering(course, network, like, stored["kernel_seconds"])
        x, log_weights = (
            None if part is None else part[problem.reduction.share(len(part))].to(problem.device)
            for part in (stored["x"], stored["log_weights"])
        )
        return cls(steering, x, log_weights, stored["caution"], Trial(*stored["trial"]))


def _is_wild(clones: Particles, is_lenient: bool) -> bool:
    """Whether a group has died, or one has gained out of all proportion to the others."""
    totals = clones.log_totals()
    offsets = totals - totals.median()
    bound = (1e4 if is_lenient else 10) + 20 * offsets.abs().median()
    is_even = offsets.max() < bound and offsets.min() > -1e3 * bound
    return not (is_even and totals.abs().max() < 1e20 and clones.lost < 0.2)
