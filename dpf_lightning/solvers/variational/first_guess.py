"""A first guess at the weights' course in time, for a flow that may lose its normalisation.

Training from the constant start passes through weights that no samples can follow. Steps in time
do not, since the walkers follow each one.
"""

from copy import deepcopy

import numpy as np
import torch
from torch import Tensor

from ...errors import NumericalError
from ...flows.density import Density
from ...problem import Problem
from ...road import SETTLING_STEPS
from ..tdvp.stepper import Policy, Stepper, StepState
from .time_basis import TimeBasis


def stepped_guess(problem: Problem, flow: Density, basis: TimeBasis, max_size: int) -> Tensor:
    """Coefficients that follow the first TDVP steps, then hold still. `flow` grows with them."""
    ahead = deepcopy(flow)
    stepper, state = Stepper(problem, ahead), StepState()
    times, thetas = [0.0], [flow.vector()]
    while state.steps < SETTLING_STEPS and not problem.horizon.is_reached(times[-1]):
        try:
            state, step = stepper.step(state, Policy())
        except NumericalError:
            break
        if ahead.size > max_size:
            break
        flow.restructure(ahead.structure())
        times.append(step.t)
        thetas.append(ahead.vector())
    changes = torch.stack([flow.padded(theta) - flow.vector() for theta in thetas]).double().cpu()
    nodes = basis.gauss(4 * basis.degree)
    targets = np.stack([np.interp(nodes.times, times, one) for one in changes.T.numpy()], 1)
    fitted = np.linalg.lstsq(nodes.values[:, 1:], targets, rcond=None)[0]
    return problem.reduction.from_first(torch.from_numpy(fitted).to(problem.device))
