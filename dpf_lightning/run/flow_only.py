"""A flow that serves another run, and needs no error bar of its own."""

from typing import cast

from ..errors import InputError
from ..flows.density import Density
from ..measure.trajectory import Trajectory
from ..problem import Problem
from ..solvers.endings import Ending
from ..solvers.tdvp.evolution import Evolution
from .machine import Machine
from .plan import to_the_end


def evolved(
    problem: Problem, purpose: str, flow: Density | None = None
) -> tuple[Trajectory, float]:
    """To the horizon or the steady state, with its last residual. `purpose` names it in errors."""
    # It is the density that is wanted, however rough.
    problem.may_be_steered = False
    machine = Machine(to_the_end, problem, warm=flow)
    evolution = cast(Evolution, machine.run.solver)
    while machine.next_attempt() is not None:
        # Particles can mend a Gaussian's SCGF, but not its shape.
        evolution.state.may_grow = True
        machine.advance()
    state = evolution.state
    if state.ending not in (Ending.HORIZON, Ending.STATIONARY, Ending.PERIODIC):
        cause = state.doubts[0] if state.doubts else "it reaches no steady state"
        raise InputError(f"no flow was found for {purpose}: {cause}")
    return evolution.assessment().trajectory, state.residual or 0.0
