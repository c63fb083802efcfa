"""What a result says of the phases and routes that competed."""

import math
from dataclasses import replace

import numpy as np

from ..errors import shown_place
from ..problem import Problem
from ..search.rivals import Rival
from ..solvers.solver import Outcome

# A trial keeps to one timing of a route, and may find this much less than the route holds.
_LOG_UNDERRATED = 3.0


def with_rivals(
    outcome: Outcome, rivals: list[Rival], problem: Problem, is_over: bool = True
) -> Outcome:
    """One that may outweigh the answer, and that no run has followed, makes it unreliable."""
    (value, error), is_steady = outcome.answer, problem.settings.steady
    doubts, notes, rows, missing = list[str](), list[str](), [], 0.0
    for rival in rivals:
        x = problem.observed(problem.domain.centre(rival.cloud)).tolist()
        what = f"a {'phase' if is_steady else 'route'} near {shown_place(x)}"
        if rival.is_missed_by(value, error, problem.settings.tolerance):
            can_follow = problem.may_be_steered
            advice = "No run could follow it" if can_follow else "Use tdvp with remove_bias true"
            doubts += [f"the run misses {what}, which may hold more weight. {advice}"] * is_over
            missing = max(missing, _missing(rival, value, is_steady))
        elif is_steady:
            notes.append(f"{what} competes, and has ψ = {rival.value:.6g} ± {rival.error:.1g}")
        else:
            notes.append(f"clones were led along {what}")
        if not rival.is_running:
            rows.append(
                {"value": rival.value, "error": rival.error, "is_rough": not rival.has_run, "x": x}
            )
    error = math.hypot(error, missing)
    return replace(
        replace(outcome, scgf_error=error) if is_steady else replace(outcome, log_z_error=error),
        doubts=(*dict.fromkeys(doubts), *outcome.doubts),
        notes=(*outcome.notes, *dict.fromkeys(notes)),
        fields=outcome.fields | ({"rivals": rows} if rows else {}),
    )


def _missing(rival: Rival, value: float, is_steady: bool) -> float:
    """By how much the answer may be too low without it."""
    if is_steady:
        return max(0.0, rival.value - value) + (0.0 if rival.is_running else rival.error)
    return float(np.logaddexp(0.0, rival.value + _LOG_UNDERRATED - value))
