"""What the attempts of a run share, and what an attempt is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, ClassVar

from .. import road
from ..flows.density import Density
from ..measure.assessment import Assessment
from ..measure.trajectory import Trajectory
from ..problem import Problem
from ..search.rivals import Rival
from ..search.routes import distinct_routes
from ..search.survey import Survey
from ..solvers.endings import Ending
from ..solvers.solver import Outcome, Progress, Solver
from ..solvers.steered import SteeredSolver
from ..solvers.tdvp.evolution import Evolution
from ..solvers.variational.network_kl import NetworkKL
from ..solvers.variational.path_bound import PathBound
from ..solvers.variational.stepwise_kl import StepwiseKL
from . import budgets
from .rivals import with_rivals

Stored = dict[str, Any]
Warm = Density | Rival


@dataclass
class Addendum:
    """What attempts add to the solver's verdict. `Outcome` explains the fields."""

    doubts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    details: dict[str, float] = field(default_factory=dict)
    fields: dict[str, Any] = field(default_factory=dict)


class Run:
    """One problem's solver, and all that has been found about its answer.

    `stored` resumes a run. `warm` starts a steady one in another's density or phase. A run with
    `leads` was sent to those phases or routes, after so many `moves`. `rivals` are the ones that
    compete with its own, and None until they have been judged. `done` names the attempts that have
    ended since it last began again.

    During a piece of work, `optimizer` is the solver's own as a launcher has wrapped it, if one
    has, and `progress` is what the piece will report.
    """

    def __init__(
        self,
        plan: "Plan",
        problem: Problem,
        stored: Stored | None,
        warm: Warm | None,
        leads: Sequence[Rival] = (),
    ) -> None:
        self.plan, self.problem, self.settings = plan, problem, problem.settings
        by_clones = road.begins_with_clones(problem, isinstance(warm, Rival))
        if isinstance(warm, Rival):
            leads, warm = [replace(warm, cloud=problem.domain.wrap(warm.cloud))], None
        self.survey, self.leads, self.moves = Survey(problem), list(leads), 0
        self.rivals: list[Rival] | None = None
        if stored is not None:
            search = stored["search"]
            self.leads, self.moves = [*map(Rival.restored, search["leads"])], search["moves"]
            self.rivals = search["rivals"] and [*map(Rival.restored, search["rivals"])]
        self.solver: Solver
        if by_clones if stored is None else "learner" in stored:
            self.solver = SteeredSolver(problem, stored, self.leads)
        elif self.settings.method == "tdvp":
            self.solver = Evolution(
                problem, stored, warm, self.leads[-1].cloud if self.leads else None
            )
        else:
            kind: Any = PathBound if self.settings.method == "bound" else StepwiseKL
            kind = NetworkKL if self.settings.is_stochastic else kind
            self.solver = kind(problem, stored)
        self.optimizer: Any = None
        self.progress = Progress()
        self.forget_findings()
        if self.solver.was_extended:
            self.rivals = None
        elif stored is not None:
            self.addendum, self.done = Addendum(**stored["addendum"]), set(stored["plan"]["done"])
            if stored["assessment"] is not None:
                self.assessment.load_state_dict(stored["assessment"])

    def forget_findings(self) -> None:
        self._assessment: Assessment | None = None
        self.addendum, self.done = Addendum(), set[str]()

    def first_new(self, *attempts: "type[Attempt]") -> "type[Attempt] | None":
        return next((one for one in attempts if one.name not in self.done), None)

    @property
    def has_arrived(self) -> bool:
        return self.solver.ending is not None and self.solver.ending.has_arrived

    @property
    def assessment(self) -> Assessment:
        """Of a flow that has ended."""
        if self._assessment is None:
            self._assessment = own = self.solver.assessment()
            if own.stationary and not self.problem.is_side_run:
                has_phases = self.problem.reduction.first(len(self.survey.tops) > 1)
                own.trajectory = replace(own.trajectory, may_leak=has_phases)
        self._assessment.is_brief = self.can_move
        return self._assessment

    def adopt(self, other: "Run") -> None:
        """Take another run's solver and findings in place of its own."""
        self.solver, self._assessment, self.addendum = (
            other.solver,
            other.assessment,
            other.addendum,
        )
        self.rivals, self.leads, self.moves = other.rivals, other.leads, other.moves

    @property
    def open_rivals(self) -> list[Rival]:
        return [rival for rival in self.rivals or [] if rival.is_open]

    def reopen_rivals(self) -> None:
        """A phase's own run may have beaten only the full answer, and not the rough one."""
        if self.settings.steady and (ran := [one for one in self.rivals or [] if one.has_run]):
            value, error = self.own_verdict().answer
            for rival in ran:
                rival.is_open |= rival.value - value > 2 * math.hypot(error, rival.error)

    @property
    def misses_a_rival(self) -> bool:
        answer = self.own_verdict().answer if self.rivals else (0.0, 0.0)
        return any(one.is_missed_by(*answer, self.settings.tolerance) for one in self.rivals or [])

    @property
    def can_move(self) -> bool:
        """Whether it will turn to a rival. Until then a rough answer of its own is enough."""
        may_move = self.moves < budgets.MOVES and self.problem.may_be_steered
        is_timeless = not (self.settings.steady or self.problem.horizon.constant_from)
        if may_move and self.leads and self.open_rivals and is_timeless:
            # Clones that were led along these routes before would miss them again.
            tops = [rival.top for rival in (*self.leads, *self.open_rivals)]
            return len(distinct_routes(self.survey.weight, tops)) > len(self.leads)
        return may_move and bool(self.open_rivals)

    def agree(self) -> None:
        if self._assessment is not None:
            self._assessment.findings = self.problem.reduction.first(self._assessment.findings)

    @property
    def trajectory(self) -> Trajectory | None:
        """The flow along its path, if that arrived and can guide particles."""
        can_guide = self.has_arrived and self.solver.is_assessed
        return self.assessment.trajectory if can_guide else None

    def so_far(self) -> tuple[float, float] | None:
        """The answer and its error, once there is a measurement of what was asked for."""
        assessment = self._assessment
        is_asked = assessment is not None and assessment.stationary == self.settings.steady
        return assessment.so_far() if assessment and is_asked else None

    @property
    def is_in_doubt(self) -> bool:
        """Once it has ended: whether its error bar itself may be wrong."""
        findings, ending = self.assessment.findings, self.solver.ending
        is_suspect = bool(findings.doubts) or self.misses_a_rival
        return is_suspect or ending is None or ending.is_fatal or ending is Ending.UNSETTLED

    def own_verdict(self) -> Outcome:
        """Of its solver alone."""
        solver = self.solver
        return solver.verdict(self.assessment.findings if solver.is_assessed else None).finite()

    def verdict(self) -> Outcome:
        own, more = with_rivals(self.own_verdict(), self.rivals or [], self.problem), self.addendum
        if self.rivals is not None and self.survey.is_needed and (cause := self.survey.obstacle):
            own = replace(
                own, notes=(*own.notes, f"{cause}, so no search was made for other phases")
            )
        return replace(
            own,
            doubts=(*own.doubts, *more.doubts),
            notes=(*own.notes, *more.notes),
            details=own.details | more.details,
            fields=own.fields | more.fields,
        )

    def cut_short(self) -> Outcome:
        """The best so far. Its error covers the rivals that no run has followed yet."""
        outcome = self.solver.cut_short(self.so_far())
        return with_rivals(outcome, self.open_rivals, self.problem, is_over=False)

    def state_dict(self) -> Stored:
        assessment = None if self._assessment is None else self._assessment.state_dict()
        found = {"assessment": assessment, "addendum": asdict(self.addendum)}
        rivals = None if self.rivals is None else [rival.stored() for rival in self.rivals]
        search = {
            "leads": [one.stored() for one in self.leads],
            "moves": self.moves,
            "rivals": rivals,
        }
        return self.solver.state_dict() | found | {"search": search}


class Attempt(ABC):
    """Work in pieces of a few seconds, between which a run can be saved and interrupted.

    `stored` is what `state_dict` gave, or None for a fresh attempt. Checkpoints and results hold
    its `name`, and the display shows its `activity`.
    """

    name: ClassVar[str]
    activity: ClassVar[str] = "error bar"
    by_name: ClassVar[dict[str, "type[Attempt]"]] = {}

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            Attempt.by_name[cls.name] = cls

    def __init__(self, run: Run, stored: Stored | None) -> None:
        self.run, self.problem, self.stored = run, run.problem, stored
        self.solver: Any = run.solver

    @abstractmethod
    def advance(self) -> Ending | None:
        """Do one piece. The last says why the attempt ended."""

    @property
    def share_done(self) -> float | None:
        """How far it is, if that can be told."""
        return None

    @property
    def status(self) -> str:
        """For the display: how far it is, and the answer so far."""
        share, found = self.share_done, self.run.so_far()
        text = self.activity if share is None else f"{self.activity} {min(0.99, share):.0%}"
        name = "ψ" if self.run.settings.steady else "ln Z"
        return text if found is None else f"{text}: {name} = {found[0]:.6g} ± {found[1]:.1e}"

    def cut_short(self) -> Outcome:
        """The best so far, at the time limit. The attempt must still be able to go on."""
        return self.run.cut_short()

    def state_dict(self) -> Stored:
        """Tensors and plain values only. Every rank calls it."""
        return {}


# Gives the attempt that a run should make next, or None once it has its answer.
Plan = Callable[[Run], type[Attempt] | None]
