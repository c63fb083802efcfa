"""A flow that serves another run, and needs no error bar of its own."""

import logging

from ..accuracy.goals import scale_of
from ..accuracy.guide import Trajectory
from ..errors import InputError
from ..flows.density import Density
from ..problem import Problem
from ..tdvp.evolution import Evolution

# Of the scale of the growth rate: a larger residual earns a warning.
_ROUGH_RESIDUAL = 0.1
logger = logging.getLogger(__name__)


def evolved(problem: Problem, purpose: str, flow: Density | None = None) -> Trajectory:
    """To the horizon or the steady state. `purpose` names it in messages."""
    engine = Evolution(problem, flow=flow)
    while not engine.state.ending:
        # Particles can mend a Gaussian's SCGF, but not its shape.
        engine.state.may_grow = True
        engine.advance()
    state = engine.state
    if state.ending not in ("horizon", "stationary", "periodic"):
        cause = state.doubts[0] if state.doubts else "it reaches no steady state"
        raise InputError(f"no flow was found for {purpose}: {cause}")
    if (state.residual or 0.0) > _ROUGH_RESIDUAL * scale_of(state.rate):
        logger.warning("the flow for %s is rough: its residual is %.2g", purpose, state.residual)
    cycle = problem.cycle if state.ending == "periodic" else None
    return Trajectory(problem, engine.flow, engine.path, state.rate, cycle)
