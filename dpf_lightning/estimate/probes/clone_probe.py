"""Small populations of plain clones that try a place out, and the hazard that they report."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import shown_place
from ...guides.guide import Guide
from ...particles.diffusing import Particles
from ...particles.plain import Cloning, FarClones, Tick
from ...problem import Problem
from ...runtime.sampling import CPU, random_stream
from ...smc.runner import run_particles
from ..calibration import LOG_FOLLOWED, UNSEEN_DEPTH
from ..effort import seconds_per_particle_step

STEPS, WITNESSES, _FEWEST_POPULATIONS = 60, 6, 6
# Nominal seconds: of a round's steps, and of its substeps; and of a step, however small.
_SECONDS, _STEP_OVERHEAD = 1.5, 4e-4
# Of what a steering foresees: what it may miss, so far from where it was trained.
_FORESIGHT_ERROR = 0.25


class Hazard(NamedTuple):
    """What a probe found: the amount by which the answer may be off, why, and where.

    Without `advice` of its own, the user is told to move the start or λ.
    """

    allowance: float = 0.0
    cause: str = ""
    x: list[float] | None = None
    advice: str = ""

    def describe(self, problem: Problem) -> str:
        x = torch.tensor(self.x, dtype=torch.float64, device=CPU)
        return self.cause.format(shown_place(problem.observed(x).tolist()))


class CloneProbe:
    """Small populations of plain clones, each from one point, with the protocol held still."""

    def __init__(self, guide: Guide, starts: Tensor, clones: int, pace: float) -> None:
        bulk, _ = guide.cloud(256, 1)
        log_prob = guide.flow.log_prob(guide.theta, bulk)
        self.guide, self.dt, self.time = guide, 0.3 / pace, 0.0
        self._floor = float(log_prob.mean() - 3 * log_prob.std()) - UNSEEN_DEPTH
        x = starts.to(bulk)[:, None].expand(-1, clones, -1)
        self.clones = Particles(Cloning(guide.operator, guide.t), x, 0)
        self._clone_seconds = 3 * guide.operator.pass_seconds
        self._model = FarClones(guide.operator, [], bulk=guide.bulk)

    def run(self, steps: int) -> Tensor:
        """By how much each population's growth rate exceeds what the flow knows of.

        No state can outgrow the flow by more than the largest residual in it. Nor is it one if
        the clones only cash in what the steering foresaw, which goes to `foreseen`.
        """
        before, favoured = self.clones.log_totals(), self._favoured_totals()
        self._model.ticks = [Tick(self.guide.t, self.dt)] * steps
        self._model.spare = _SECONDS / (len(self.clones.x) * self._clone_seconds + _STEP_OVERHEAD)
        run_particles(self._model, self.clones)
        self.time += steps * self.dt
        gain = (self.clones.log_totals() - before) / (steps * self.dt) - self.guide.rate
        lasting = (self._favoured_totals() - favoured) / (steps * self.dt) - self.guide.rate
        foreseen = (gain - lasting).clamp_min(0)
        self.foreseen = foreseen * (1 + _FORESIGHT_ERROR)
        gain = gain - self.foreseen
        # Clones that the drift still sweeps along are in no state, nor are those that were lost.
        assert self._model.behind is not None
        gain = gain.masked_fill((self._model.behind | ~self.clones.is_alive).all(1), 0.0)
        if gain.max() <= 0 or (residual := residual_at(self.guide, self.clones.x)) is None:
            return gain
        return gain.minimum(residual.view(self.clones.shape).amax(1).clamp_min(0))

    def _favoured_totals(self) -> Tensor:
        favour = self.guide.log_favour(self.clones.x).view(self.clones.shape)
        return (self.clones.log_weights + favour).logsumexp(-1)

    def narrow(self, merits: Tensor, steps: int) -> Tensor:
        """Keep as many of the best populations as can afford these steps, and say which."""
        x, size = self.clones.x.unflatten(0, self.clones.shape), self.clones.shape[1]
        count = max(_FEWEST_POPULATIONS, int(_SECONDS / (steps * size * self._clone_seconds)))
        kept = merits.argsort(descending=True)[:count].sort().values
        if len(kept) < len(x):
            self.clones = Particles(
                self.clones.motion, x[kept], steps, self.clones.log_weights[kept]
            )
        return kept

    def depth(self) -> Tensor:
        """How far each population lies beyond what the flow sees."""
        log_prob = self.guide.flow.log_prob(self.guide.theta, self.clones.x)
        return self._floor - log_prob.view(self.clones.shape).median(-1).values

    def confirmed(self, population: int, margin: float, is_frozen: bool) -> tuple[Tensor, Tensor]:
        """Every population begins again from that one's clones, and must go on gaining there.

        Returns their common gain, and whether it is sure. In many dimensions, clones that are
        still on their way in gain for a long time, but ever less. Ever more is no state either,
        if the protocol `is_frozen` only for the probe.
        """
        x = self.clones.x.unflatten(0, self.clones.shape)
        self.clones = Particles(self.clones.motion, x[population].expand(WITNESSES, -1, -1), 1)
        before = self.depth().median()
        # A gain that grows with time shows only over a stretch as long as all the rounds before.
        early, late = self.run(4 * STEPS), self.run((24 if is_frozen else 4) * STEPS)
        gain, noise = late.mean(), 3 * late.std() / len(late) ** 0.5
        lasts = gain - noise > margin and gain + noise > 0.7 * early.mean()
        if is_frozen:
            lasts = lasts and gain - noise < early.mean() / 0.9
        return gain.expand_as(late), (self.depth() > 0.5 * before) & lasts

    def fastest(self, gain: Tensor, suspects: Tensor, horizon: float | None, what: str) -> Hazard:
        """The suspect population that grows fastest."""
        best, own = int(gain.where(suspects, -math.inf).argmax()), self.guide.rate
        rates = f"weight grows at about {own + float(gain[best]):.3g} against its own {own:.3g}"
        cause = f"the flow missed {what} near {{}}, where {rates}"
        return Hazard(
            _unseen_growth(float(gain[best]), horizon), cause, self.place_of(best).tolist()
        )

    def place_of(self, population: int) -> Tensor:
        """Its clone that pays most."""
        clones = self.clones.x.unflatten(0, self.clones.shape)[population]
        return clones[self.clones.weight_rate[population].argmax()]


def _unseen_growth(gain: float, horizon: float | None) -> float:
    """What a state that outgrows the flow by `gain` adds to the SCGF, or at most to ln Z."""
    if horizon is None:
        return gain
    return log_one_plus(LOG_FOLLOWED + gain * horizon) - log_one_plus(LOG_FOLLOWED)


def log_one_plus(log_share: float) -> float:
    return max(0.0, log_share) + math.log1p(math.exp(-abs(log_share)))


def residual_at(guide: Guide, x: Tensor) -> Tensor | None:
    """None if it would take more than a few seconds. Where it is not finite, it counts as huge."""
    if len(x) * seconds_per_particle_step(guide.flow, guide.operator) > 3:
        return None
    pair = guide.drift_and_weight_rate(x.to(guide.theta), random_stream("known"))[1]
    return pair.mean(0).nan_to_num(1e30, 1e30, -1e30)
