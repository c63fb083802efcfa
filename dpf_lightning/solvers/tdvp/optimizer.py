"""The TDVP optimizer."""

from dataclasses import asdict, replace
from typing import Any

import normflows
import torch
from torch import Tensor

from ...errors import InputError
from ...flows.density import Density
from ...flows.path import Step
from ...model.calling import full_precision
from ...model.declarations import System
from ...problem import Problem
from ...runtime.sampling import normal_points
from ...storage.migration import migrated_optimizer
from .sharing import proven_flow
from .stepper import Policy, Stepper, StepState


class TDVP(torch.optim.Optimizer):
    """Moves a flow's parameters so that Z·p follows the tilted Fokker-Planck equation.

    Each `step()` advances `t` and `log_z`; the learning rate is the time step, and adapts.
    `log_z` is the flow's own value: `solve` also removes its bias and gives an error bar.

        optimizer = TDVP(system, lam=1.0, t_end=2.0)
        while optimizer.t < 2.0:
            optimizer.step()

    Args:
        system: The system to evolve.
        flow: A normflows model to evolve in place, or the `flow` section of the settings.
        settings: Any keys of a config, such as `lam`, `t_end`, `tolerance` and `tdvp`.
    """

    def __init__(
        self,
        system: System | Stepper,
        flow: normflows.NormalizingFlow | dict[str, Any] | None = None,
        **settings: Any,
    ) -> None:
        if not isinstance(system, Stepper):
            problem = Problem.from_keywords(system, flow, settings)
            if problem.own_dynamics.instants:
                raise InputError("TDVP cannot take an observable with terms at instants: use solve")
            system = Stepper(problem, proven_flow(problem))
        self._stepper, self._state = system, StepState()
        self.t, self.log_z = 0.0, 0.0
        super().__init__(self._flow.trainable(), {"lr": 0.0})

    @property
    def _flow(self) -> Density:
        return self._stepper.flow

    def sample(self, n: int, seed: int = 0) -> Tensor:
        """n points from the tilted ensemble at the current time."""
        z = normal_points(n, self._flow.dim, seed, quasi=False).to(self._flow.vector())
        return self._stepper.problem.observed(self._flow.draw(self._flow.vector(), z))

    @torch.no_grad()
    @full_precision()
    def step(self, closure: None = None, policy: Policy | None = None) -> Step:  # type: ignore[override]
        """Advance by one accepted step. Raises `ArithmeticError` if no step size works."""
        if closure is not None:
            closure()
        state = replace(self._state, t=self.t, log_z=self.log_z)
        self._state, step = self._stepper.step(state, policy or Policy())
        self.t, self.log_z = step.t, step.log_z
        self.param_groups[0].update(lr=step.dt, params=self._flow.trainable())
        return step

    def __getstate__(self) -> dict[str, Any]:
        """Torch's own keeps only the parameter groups, so that a copy could not step."""
        own = {name: getattr(self, name) for name in ("_stepper", "_state", "t", "log_z")}
        return {**super().__getstate__(), **own}

    def state_dict(self) -> dict[str, Any]:
        """Everything that the next step depends on, the whole flow included, and torch's keys."""
        tensors = {name: tensor.clone() for name, tensor in self._flow.state_dict().items()}
        return {**super().state_dict(), **self.step_state(), "flow": tensors}

    def step_state(self) -> dict[str, Any]:
        """The state without the flow's buffers, for one who stores the flow itself."""
        flow = {"structure": self._flow.structure(), "theta": self._flow.vector()}
        return {"format": 2, **asdict(self._state), "t": self.t, "log_z": self.log_z, **flow}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        stored, device = migrated_optimizer(state_dict), self._stepper.problem.device
        self._state, self.t, self.log_z = (
            StepState.restored(stored, device),
            stored["t"],
            stored["log_z"],
        )
        self._flow.restructure(stored["structure"])
        if "flow" in stored:
            self._flow.load_state_dict(stored["flow"])
        self._flow.assign(stored["theta"])
        self._stepper.take(self._flow)
        self.param_groups[0].update(lr=stored["dt"] or 0.0, params=self._flow.trainable())
