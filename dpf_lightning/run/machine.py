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
from .state import Attempt, Plan, Row, Run, Stored, Warm


@dataclass
class Entry:
    """One attempt in the log. It has not `ended` while it is under way."""

    name: str
    ended: str | None = None
    pieces: int = 0
    seconds: float = 0.0


class Machine:
    """Goes down the rows, and makes each attempt whose condition holds when its turn comes.

    One that ends with `Ending.AGAIN` sends it back to the first row. After the last, `outcome` is
    set. `Run` explains the arguments.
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
        state = stored["plan"] if stored else {"log": [], "after": None, "attempt": None}
        self.log = [Entry(**entry) for entry in state["log"]]
        # The row of the attempt that ended last.
        self._after: str | None = state["after"]
        self._attempt: Attempt | None = None
        if self.run.solver.was_extended:
            self._after = None
            self.log = [replace(entry, ended=entry.ended or "again") for entry in self.log]
        elif state["attempt"] is not None:
            self._attempt = self._row(self.log[-1].name).attempt(self.run, state["attempt"])

    def _row(self, name: str) -> Row:
        for row in self.run.plan:
            if row.name == name:
                return row
        raise InputError(f"this version knows no attempt called '{name}'")

    @torch.no_grad()
    def next_attempt(self) -> Attempt | None:
        """The one under way, or else the next whose condition holds."""
        if self._attempt is None:
            plan = self.run.plan
            rows = plan[plan.index(self._row(self._after)) + 1 :] if self._after else plan
            if row := next((row for row in rows if self._first(bool(row.applies(self.run)))), None):
                self.log.append(Entry(row.name))
                self._attempt = row.attempt(self.run, None)
        return self._attempt

    @torch.no_grad()
    def advance(self, optimizer: Any = None) -> Progress:
        """Do one piece of work."""
        run, began = self.run, time.perf_counter()
        run.optimizer, run.progress = optimizer, Progress()
        if (attempt := self.next_attempt()) is None:
            return self._end_with(run.verdict())
        entry = self.log[-1]
        with phase(status := attempt.status(self._row(entry.name).activity) if is_shown() else ""):
            ending = self._first(attempt.advance())
        # It stands while the piece is logged and saved.
        report(status)
        share_cores()
        run.agree()
        entry.pieces, entry.seconds = entry.pieces + 1, entry.seconds + time.perf_counter() - began
        if ending is not None:
            entry.ended, self._attempt, self._after = ending.value, None, entry.name
        if ending is Ending.AGAIN:
            self._after = None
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
        place = {"log": list(map(asdict, self.log)), "after": self._after, "attempt": attempt}
        return self.run.state_dict() | {"plan": place}
