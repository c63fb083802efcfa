"""A flow that serves another run, and needs no error bar of its own."""

from ..accuracy.guide import Trajectory
from ..errors import InputError
from ..flows.density import Density
from ..problem import Problem
from ..tdvp.evolution import Evolution


def evolved(
    problem: Problem, purpose: str, flow: Density | None = None
) -> tuple[Trajectory, float]:
    """To the horizon or the steady state, with its last residual. `purpose` names it in errors."""
    engine = Evolution(problem, flow=flow)
    while not engine.state.ending:
        # Particles can mend a Gaussian's SCGF, but not its shape.
        engine.state.may_grow = True
        engine.advance()
    state = engine.state
    if state.ending not in ("horizon", "stationary", "periodic"):
        cause = (
            state.doubts[0].partition(". Resume")[0]
            if state.doubts
            else "it reaches no steady state"
        )
        raise InputError(f"no flow was found for {purpose}: {cause}")
    cycle = problem.cycle if state.ending == "periodic" else None
    return Trajectory(problem, engine.flow, engine.path, state.rate, cycle), state.residual or 0.0
