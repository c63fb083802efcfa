"""The one loop that weighs, resamples and moves particles.

A model says where particles start, how they move and what weight they gain. The mean total weight
is then an unbiased estimate of the model's Feynman-Kac average. Collectors keep whatever else is
wanted. The division follows Chopin and Papaspiliopoulos, An Introduction to Sequential Monte Carlo.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import ClassVar, Generic, Protocol, TypeVar

from ..runtime.progress import count_steps
from ..runtime.threads import share_cores
from .population import Population

State = TypeVar("State", bound=Population)
Step = TypeVar("Step")


class FeynmanKac(ABC, Generic[State, Step]):
    """A group is resampled when its effective fraction falls below `resample_below`."""

    resample_below: ClassVar[float] = 0.6

    @abstractmethod
    def start(self, shape: tuple[int, int], seed: int) -> State:
        """Fresh particles, in groups: `shape` is (groups, size)."""

    @abstractmethod
    def steps(self, particles: State) -> Iterable[Step]:
        """They are asked for one by one, and so may depend on the particles."""

    @abstractmethod
    def weigh(self, particles: State, step: Step) -> None:
        """Add the weight that is known before the step, and that resampling should heed."""

    def length(self, step: Step) -> int:
        """The steps in time that it stands for."""
        return 1

    def may_resample(self, step: Step) -> bool:
        return True

    @abstractmethod
    def move(self, particles: State, step: Step) -> None:
        """Take the step, and add the weight that depends on where it ends."""


class Collector(Protocol):
    def collect(self, particles: Population, steps: int) -> None:
        """Called before the first step and after each, with the number that have been taken."""


def run_particles(
    model: FeynmanKac[State, Step], particles: State, *collectors: Collector
) -> State:
    """Take particles, fresh or from an earlier run, through all of the model's steps."""
    taken = 0
    for collector in collectors:
        collector.collect(particles, taken)
    for step in model.steps(particles):
        taken += model.length(step)
        model.weigh(particles, step)
        particles.resample(model.resample_below * model.may_resample(step))
        model.move(particles, step)
        count_steps(model.length(step))
        share_cores()
        for collector in collectors:
            collector.collect(particles, taken)
    return particles
