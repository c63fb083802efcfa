"""The tilted density at every time of a run, rebuilt from a checkpoint without its plugin."""

import copy
import logging
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import normflows
import torch
from torch import Tensor

from ..coordinates.domain import Domain
from ..errors import InputError
from ..flows.building import restored_flow
from ..flows.context import FlowContext
from ..flows.path import Path
from ..fluctuations.expectations import Expectations, expectations_of
from ..fluctuations.histories import Histories
from ..inputs.validation import validated
from ..measure.clouds import CloneTrajectory
from ..measure.trajectory import Trajectory
from ..model.declarations import System
from ..model.registry import build_system
from ..problem import Problem
from ..run.resources import device_for
from ..run.untilted import supply_untilted_density
from ..runtime.reduction import Reduction
from ..runtime.sampling import normal_points
from ..solvers.endings import Ending
from ..solvers.steered import restored_trajectory
from ..solvers.tdvp.state import EvolutionState
from .continuation import require_same_system
from .control import Control, learned_control

_GHOST_NODES = 49
_EXPECTATION_SECONDS = 4.0
NEEDS_SYSTEM = (
    "this needs the system's functions, which a stored run does not hold: "
    'use load(directory, system="{}"), or pass the System itself'
)
logger = logging.getLogger(__name__)


class Ensemble:
    """Always float64. Only `trajectory`, and what rests on it, needs the `system`.

    That work is done on the `device`, by default the one that the run's settings give here.
    """

    def __init__(
        self,
        checkpoint: dict[str, Any],
        model: normflows.NormalizingFlow | None,
        system: System | str | None = None,
        device: torch.device | None = None,
    ) -> None:
        self._device = device
        self._checkpoint, self._model, self._system = checkpoint, model, system
        self.path = Path.restored(checkpoint["engine"]["path"])
        self.breaks = tuple(checkpoint["breaks"])
        findings = (checkpoint["engine"].get("assessment") or {}).get("findings", {})
        self._log_mass = (findings.get("normalization") or (0.0,))[0]
        self.domain = Domain(tuple(checkpoint["periods"]))
        flow_domain = Domain((*self.domain.periods, None)) if checkpoint["ghost"] else self.domain
        self.settings = validated(checkpoint["settings"])
        context = FlowContext(self.settings, flow_domain, copy.deepcopy(model))
        self.flow = restored_flow(checkpoint["engine"]["flow"], context).cpu().double()

    @cached_property
    def trajectory(self) -> Trajectory:
        checkpoint, system, engine = self._checkpoint, self._system, self._checkpoint["engine"]
        settings = validated({**checkpoint["settings"], "dtype": "float64"})
        if settings.method == "bound":
            raise InputError("a run of method bound gives only samples: use tdvp or global")
        if system is None:
            raise InputError(NEEDS_SYSTEM.format(settings.system))
        state = EvolutionState(Ending.HORIZON)
        if self.flow.is_empirical:
            state.ending = engine["ending"] and Ending(engine["ending"])
        elif settings.method == "tdvp":
            state = EvolutionState.restored(engine["state"])
        if not state.has_arrived:
            raise InputError("the flow of this run did not reach its end: see the run's warnings")
        built = build_system(system, settings.params, ()) if isinstance(system, str) else system
        if self.flow.is_empirical:
            problem = Problem(built, settings.with_default_flow(method="steered"))
        else:
            problem = Problem(built, settings, self._model)
        require_same_system(checkpoint, problem.own_dynamics, settings.system)
        problem.place(self._device or device_for(settings, self.domain.dim), Reduction())
        supply_untilted_density(problem)
        if self.flow.is_empirical:
            return restored_trajectory(problem, engine)
        cycle = problem.horizon.cycle if state.ending is Ending.PERIODIC else None
        flow = copy.deepcopy(self.flow).to(problem.device)
        return Trajectory(problem, flow, self.path, state.rate, cycle)

    @cached_property
    def histories(self) -> Histories:
        return Histories(self.trajectory)

    @cached_property
    def expectations(self) -> Expectations:
        return expectations_of(self.histories, _EXPECTATION_SECONDS)

    @cached_property
    def control(self) -> Callable[[Tensor, float], Tensor]:
        trajectory = self.trajectory
        return (
            learned_control(trajectory)
            if isinstance(trajectory, CloneTrajectory)
            else Control(trajectory)
        )

    def theta(self, t: float) -> Tensor:
        if not self.flow.is_empirical:
            return self.path.theta_at(t, self.breaks).double()
        nearest = min(self.path.times, key=lambda kept: abs(kept - t))
        if not math.isclose(nearest, t, rel_tol=1e-7):
            logger.warning("clones were kept only at result.times: these are of t = %g", nearest)
        return self.path.theta_at(nearest, ())

    @torch.no_grad()
    def sample(self, count: int, t: float, seed: int) -> Tensor:
        x = self.flow.draw(self.theta(t), normal_points(count, self.flow.dim, seed, quasi=False))
        return self.domain.wrap(x[:, : self.domain.dim])

    def log_prob(self, x: Tensor, t: float) -> Tensor:
        theta = self.theta(t)
        if self._checkpoint["settings"]["method"] == "steered":
            raise InputError("method steered has no density: use sample or expect")
        if self.flow.is_empirical:
            logger.warning(
                "clones gave this answer, so log_prob is only a Gaussian's, fitted to them"
            )
        if self.flow.dim == self.domain.dim:
            # A flow's missing normalisation is measured at the end, and spread evenly over time.
            return self._log_prob(theta, x) - self._log_mass * t / (self.path.times[-1] or 1.0)
        ghosts = torch.linspace(-6, 6, _GHOST_NODES, dtype=x.dtype, device=x.device)
        joint = self._log_prob(theta, torch.cartesian_prod(x[:, 0], ghosts))
        return joint.view(len(x), -1).logsumexp(1) + math.log(ghosts[1] - ghosts[0])

    def _log_prob(self, theta: Tensor, x: Tensor) -> Tensor:
        return torch.cat([self.flow.log_prob(theta, part) for part in x.split(4096)])
