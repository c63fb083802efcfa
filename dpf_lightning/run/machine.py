"""The machine that follows a plan. It knows nothing of what the attempts do."""

import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch

from ..errors import InputError
from ..problem import Problem
from ..runtime.progress import is_shown, phase, report
from ..runtime.threads import share_cores
from ..search.rivals import Rival
from ..solvers.endings import Ending
from ..solvers.solver import Outcome, Progress
from .state import Attempt, Plan, Run, Stored, Warm


@dataclass
class Entry:
    """One attempt in the log. It has not `ended` while it is under way."""

    name: str
    ended: str | None = None
    pieces: int = 0
    seconds: float = 0.0


class Machine:
    """Makes the attempts that a plan asks for, piece by piece, and then sets `outcome`.

    After one that ends with `Ending.AGAIN`, all findings are void. `Run` explains the arguments.
    """

    @torch.no_grad()
    def __init__(
        self,
        plan: Plan,
        problem: Problem,
        stored: Stored | None = None,
        warm: Warm | None = None,
        leads: Sequence[Rival] = (),
    ) -> None:
        self.run, self._first = Run(plan, problem, stored, warm, leads), problem.reduction.first
        self.outcome: Outcome | None = None
        state = stored["plan"] if stored else {"log": [], "attempt": None}
        self.log = [Entry(**entry) for entry in state["log"]]
        self._attempt: Attempt | None = None
        if self.run.solver.was_extended:
            self.log = [replace(entry, ended=entry.ended or "again") for entry in self.log]
        elif state["attempt"] is not None:
            if (name := self.log[-1].name) not in Attempt.by_name:
                raise InputError(f"this version knows no attempt called '{name}'")
            self._attempt = Attempt.by_name[name](self.run, state["attempt"])

    @torch.no_grad()
    def next_attempt(self) -> Attempt | None:
        """The one under way, or else the one that the plan asks for."""
        if self._attempt is None:
            own = self.run.plan(self.run)
            if name := self._first(own and own.name):
                self.log.append(Entry(name))
                self._attempt = Attempt.by_name[name](self.run, None)
        return self._attempt

    @torch.no_grad()
    def advance(self, optimizer: Any = None) -> Progress:
        """Do one piece of work."""
        run, began = self.run, time.perf_counter()
        run.optimizer, run.progress = optimizer, Progress()
        if (attempt := self.next_attempt()) is None:
            return self._end_with(run.verdict())
        entry = self.log[-1]
        with phase(status := attempt.status if is_shown() else ""):
            ending = self._first(attempt.advance())
        # It stands while the piece is logged and saved.
        report(status)
        share_cores()
        run.agree()
        entry.pieces, entry.seconds = entry.pieces + 1, entry.seconds + time.perf_counter() - began
        if ending is not None:
            entry.ended, self._attempt = ending.value, None
            run.done.add(entry.name)
        if ending is Ending.AGAIN:
            run.forget_findings()
        return run.progress

    @torch.no_grad()
    def cut_short(self) -> Progress:
        """Set `outcome` to the best so far, and leave the state such that the run can go on."""
        return self._end_with(self.best_so_far())

    def best_so_far(self) -> Outcome:
        attempt = self.next_attempt()
        return self.run.verdict() if attempt is None else attempt.cut_short()

    def _end_with(self, outcome: Outcome) -> Progress:
        log = [asdict(entry) | {"ended": entry.ended or "time_limit"} for entry in self.log]
        outcome = outcome.finite()
        self.outcome = self._first(replace(outcome, details=outcome.details | {"attempts": log}))
        return self.run.solver.last_rows(self.outcome)

    def state_dict(self) -> Stored:
        """Tensors and plain values only. Every rank must call it."""
        attempt = None if self._attempt is None else self._attempt.state_dict()
        place = {
            "log": list(map(asdict, self.log)),
            "done": sorted(self.run.done),
            "attempt": attempt,
        }
        return self.run.state_dict() | {"plan": place}
