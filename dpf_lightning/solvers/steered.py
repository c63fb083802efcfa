"""The solver that needs no flow."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..accuracy.goals import scale_of
from ..control.learning.learner import Learner
from ..errors import InputError, NumericalError, shown_place
from ..flows.building import restored_flow
from ..flows.path import Path
from ..measure.assessment import Assessment, Findings
from ..measure.clouds import CloneTrajectory
from ..measure.estimator import (
    DENSITY,
    DENSITY_ADVICE,
    NOT_FINITE,
    POPULATION_BIAS,
    SLOW_MIXING,
    START_SAMPLES,
    STEP_BIAS,
)
from ..problem import Problem
from ..search.rivals import Rival
from .endings import Ending
from .solver import Outcome, Progress, Snapshot, Solver, tolerance_doubts

_ADVICE = {
    STEP_BIAS: "Most of it comes from the time step: the system is stiff or rough",
    POPULATION_BIAS: "A few clones carry the weight. A λ closer to zero is easier",
    NOT_FINITE: "Most of it is the weight of paths that met values which are not finite",
    SLOW_MIXING: "The clones have not reached a steady state, and there may be none",
    DENSITY: DENSITY_ADVICE,
    START_SAMPLES: "Most of it comes from the start: give more samples",
}
_NOISE = "Most of it is sampling noise. A λ closer to zero is easier"
_MISSED = (
    "no clone reaches the part of the final set near {}. Ask for each part in a run of its own"
)
_ONCE = (
    "terms that act only once were left out. They change no SCGF unless they make Z diverge, "
    "which was not checked"
)


def restored_trajectory(problem: Problem, stored: dict[str, Any]) -> CloneTrajectory:
    """Of a solver that has ended."""
    flow = restored_flow(stored["flow"], problem.flow_context).to(problem.device)
    path = Path.restored(stored["path"])
    best = Learner(problem, stored["learner"] | {"training": None}).best
    rates = list(stored["rates"])
    return CloneTrajectory(
        problem, flow, path, rates[-1], problem.horizon.cycle, best=best, rates=rates
    )


class SteeredSolver(Solver):
    """Method `steered`: it learns a left function, and its clones then give the answer.

    Until it ends, its `trajectory` is the start alone. `notes` says why it replaced a flow.
    """

    def __init__(
        self, problem: Problem, stored: dict[str, Any] | None = None, leads: Sequence[Rival] = ()
    ) -> None:
        super().__init__(problem := problem.for_steering(), None)
        if problem.horizon.never_repeats:
            raise InputError(
                "method steered needs a protocol that comes to rest or repeats. If it repeats, "
                "declare its period: Generator(..., cycle=...)"
            )
        self.shares, self.notes = True, list(stored["notes"]) if stored else list[str]()
        if stored is not None and stored["t_end"] != problem.horizon.end:
            stored, self.was_extended = None, True
        self.learner = Learner(problem, stored and stored["learner"], leads)
        self._ending = stored and stored["ending"] and Ending(stored["ending"])
        self.doubts = list(stored["doubts"]) if stored else list[str]()
        if stored is None:
            self._take(CloneTrajectory.through(self.learner.best, []))
        else:
            self._take(restored_trajectory(problem, stored))

    def _take(self, trajectory: CloneTrajectory) -> None:
        self.trajectory, self.flow, self.path = trajectory, trajectory.flow, trajectory.path

    @property
    def ending(self) -> Ending | None:
        return self._ending or None

    @property
    def status(self) -> str:
        learner, training = self.learner, self.learner.training
        if training is None:
            return "clones" if learner.tried else "plain clones"
        share = training.taken / training.steps
        return f"network {learner.tried}, {share:.0%}: variance {training.loss:.2g}"

    def advance(self, optimizer: Any = None) -> Progress:
        learner, horizon = self.learner, self.problem.horizon
        try:
            if learner.is_done and learner.is_astray:
                return self.end_with(
                    Ending.LOST if learner.has_given_way else Ending.FAILED,
                    "no network keeps its clones where they were led",
                )
            if learner.is_done:
                if place := learner.missed_part():
                    self.doubts.append(_MISSED.format(shown_place(place)))
                self._take(CloneTrajectory.of(learner.best))
                steady = Ending.PERIODIC if horizon.cycle else Ending.STATIONARY
                return self.end_with(steady if horizon.is_steady else Ending.HORIZON)
            learner.advance()
        except NumericalError as error:
            return self.end_with(Ending.FAILED, str(error))
        best, training = learner.best, learner.training
        values = {"rate" if horizon.is_steady else "log_z": best.trial.value}
        values["loss"] = training.loss if training else best.trial.variance
        visited = [] if best.x is None else [(horizon.end or 0.0, best.x.flatten(0, 1))]
        finite = {name: value for name, value in values.items() if math.isfinite(value)}
        return Progress(training=finite if learner.tried else {}, visited=visited)

    def end_with(self, ending: Ending, *doubts: str) -> Progress:
        self._ending = ending
        self.doubts.extend(doubts)
        return Progress()

    def assessment(self) -> Assessment:
        is_steady, log_z = self.problem.horizon.is_steady, self.path.log_z[-1]
        findings = Findings(estimator="clones_scgf" if is_steady else "clones")
        if is_steady or self.doubts:
            findings.log_z = log_z, scale_of(log_z)
        if self.doubts:
            findings.unseen, findings.scgf = 0.0, self._unknown if is_steady else None
        trajectory = replace(self.trajectory, best=self.learner.best)
        return Assessment(trajectory, is_steady, findings, clones_may_serve=False)

    @property
    def _unknown(self) -> tuple[float, float]:
        value = self.learner.best.trial.value
        return value, scale_of(value)

    def _outcome(self, answer: tuple[float, float], doubts: list[str], *notes: str) -> Outcome:
        best, t = self.learner.best, self.path.times[-1]
        network = best.steering.network
        details = {"steered": 1.0, "parameters": network.size if network else 0}
        details |= {"cycle": self.problem.horizon.cycle} if self.problem.horizon.cycle else {}
        notes = (*self.notes, *notes)
        if network is None and self.learner.tried > 1:
            notes += ("no network did better than plain clones",)
        if slowness := best.steering.slowness:
            notes += (
                f"the clones' steps are several times slower than they could be, as {slowness}",
            )
        if self.problem.horizon.is_steady and self.problem.own_dynamics.instants.act_once:
            notes += (_ONCE,)
        outcome = Outcome(t, *answer, doubts=tuple(doubts), notes=notes, details=details)
        if not self.problem.horizon.is_steady:
            return replace(outcome, t_reached=self.problem.horizon.end or t)
        log_z, notes = answer[0] * t, (*notes, "clones give the SCGF alone, and no ln Z")
        return replace(
            outcome,
            log_z=log_z,
            log_z_error=scale_of(log_z),
            notes=notes,
            scgf=answer[0],
            scgf_error=answer[1],
        )

    def verdict(self, findings: Findings | None) -> Outcome:
        assert findings is not None and findings.log_z is not None
        answer, doubts = findings.scgf or findings.log_z, self.doubts + findings.doubts
        if not self.doubts:
            advice = (
                "See the cause above" if doubts else _ADVICE.get(findings.largest_error, _NOISE)
            )
            name = "ln Z" if findings.scgf is None else "the SCGF"
            doubts += tolerance_doubts(name, *answer, self.problem.settings.tolerance, advice)
        return self._outcome(answer, doubts, *findings.notes)

    def cut_short(self, found: tuple[float, float] | None) -> Outcome:
        stage = "before its checks" if found else "before its error was measured"
        doubts = [f"time_limit ended the run {stage}. Resume it to go on", *self.doubts]
        outcome = self._outcome(found or self._unknown, doubts)
        return replace(outcome, details=outcome.details | {"cut_short": 1.0})

    def last_rows(self, outcome: Outcome) -> Progress:
        """All of them, in place of any that a flow left."""
        path = self.path
        rows: list[dict[str, float | None]] = [
            {"t": t, "log_z": log_z, "rate": rate}
            for t, log_z, rate in zip(path.times, path.log_z, self.trajectory.rates, strict=True)
        ]
        if len(rows) > 1:
            rows[-1] |= {"log_z": outcome.log_z}
            rows[-1] |= {} if outcome.scgf is None else {"rate": outcome.scgf}
        return Progress(list(map(Snapshot, rows, path.thetas)), began_again=True)

    def cloud(self, snapshot: Snapshot) -> tuple[Tensor, Tensor]:
        x = self.flow.cloud(self.problem.like(snapshot.theta))
        x = x[self.problem.reduction.share(len(x))]
        return x, torch.zeros_like(x[:, 0])

    def parameters(self) -> Tensor:
        network = self.learner.best.steering.network
        parts = [part.detach().flatten() for part in network.parameters()] if network else []
        return torch.cat([self.learner.best.steering.like, *parts])

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "learner": self.learner.state_dict(),
            "rates": list(self.trajectory.rates),
            "ending": self.ending and self.ending.value,
            "doubts": list(self.doubts),
            "notes": list(self.notes),
            "t_end": self.problem.horizon.end,
        }
