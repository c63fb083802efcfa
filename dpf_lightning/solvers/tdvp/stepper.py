"""One accepted TDVP step: a state goes in, and the next one and its diagnostics come out."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ... import road
from ...accuracy.effort import seconds_per_particle_step
from ...accuracy.goals import scale_of
from ...errors import NumericalError
from ...flows.backward import BackwardGuide
from ...flows.density import Density
from ...flows.path import Step
from ...model.scans.protocol import just_after, just_before
from ...problem import Problem
from ...runtime.sampling import derive_seed
from .controller import Controller, resized
from .growth import GrowthState, grown
from .integrator import ACCURATE, DAMPING, TrialStep, euler_step, newton_step, rosenbrock_step
from .projection import Projection
from .projector import Projector

MAX_RETRIES = 20
_TOO_LARGE = NumericalError("the error estimate stays too large")


@dataclass(frozen=True)
class StepState:
    """All that the next step depends on, beside the flow. `velocity` is the last step's θ̇."""

    t: float = 0.0
    log_z: float = 0.0
    steps: int = 0
    dt: float | None = None
    velocity: Tensor | None = None
    growth: GrowthState = field(default_factory=GrowthState)

    @classmethod
    def restored(cls, stored: dict[str, Any], device: torch.device) -> "StepState":
        velocity = None if stored["velocity"] is None else stored["velocity"].to(device)
        t, log_z, steps, dt = (stored[name] for name in ("t", "log_z", "steps", "dt"))
        return cls(t, log_z, steps, dt, velocity, GrowthState(**stored["growth"]))


@dataclass(frozen=True)
class Policy:
    """What a whole run knows and a step does not. `Controller` explains the last two."""

    may_grow: bool = True
    relative_error: float = 0.3
    may_use_newton: bool = False


class Stepper:
    """Moves the flow's parameters, and keeps nothing else between steps."""

    def __init__(self, problem: Problem, flow: Density) -> None:
        self.problem = problem
        self.take(flow)

    def take(self, flow: Density) -> None:
        problem, self.flow = self.problem, flow
        self.projector = Projector(flow, problem.operator, problem.settings, problem.reduction)

    @cached_property
    def _has_inertia(self) -> bool:
        dynamics = self.problem.dynamics
        return dynamics.diffusion(dynamics.start.draw(8, 0), just_after(0.0)).is_singular()

    def step(self, state: StepState, policy: Policy) -> tuple[StepState, Step]:
        problem, t, fixed_dt = self.problem, state.t, self.problem.settings.tdvp.dt
        first = problem.reduction.first
        is_relaxing = problem.horizon.is_relaxing(t)
        relative_error = policy.relative_error if is_relaxing else None
        control = Controller(problem, self.flow, t, state.log_z, relative_error, steps=state.steps)
        start, growth = self._projected_and_grown(state, control, policy.may_grow)
        if is_relaxing and policy.may_use_newton and fixed_dt is None and start.add_transport():
            control = replace(control, is_newton=True)
        speed, cause = start.norm(start.velocity()), _TOO_LARGE
        dt = fixed_dt or state.dt or control.first_dt(speed, start.rate)
        for rejected in range(MAX_RETRIES):
            t_next = first(control.end_of_step(dt))
            if (taken := t_next - t) <= 1e-12 * t:
                break
            try:
                attempt = self._attempt(state, start, t_next, control)
                cause, error = _TOO_LARGE, first(control.error(attempt, start, taken))
            except NumericalError as failure:
                if fixed_dt is not None:
                    raise
                cause, error = failure, math.inf
            proposal = resized(taken, error)
            if error <= 1:
                self.flow.assign(problem.reduction.from_first(self.flow.vector() + attempt.change))
                self._bring_samples(t_next, taken, state.steps)
                log_z = state.log_z + attempt.log_z_change
                # A step cut short by a stop says little about the next one.
                dt = max(proposal, dt) if proposal > taken else proposal
                velocity = attempt.change / taken
                solves = start.iterations + attempt.iterations, start.fallbacks + attempt.fallbacks
                report = Step(
                    t_next,
                    taken,
                    log_z,
                    start.rate,
                    start.residual,
                    speed,
                    rejected,
                    *solves,
                    control.is_newton,
                    start.spill,
                )
                return StepState(t_next, log_z, state.steps + 1, dt, velocity, growth), report
            dt = proposal
        raise type(cause)(f"the time step collapsed at t = {t:.6g}: {cause}")

    def _bring_samples(self, t: float, dt: float, step: int) -> None:
        theta, seed = self.flow.vector(), derive_seed(self.problem.settings.seed, "follow", step)
        guided = BackwardGuide(self.flow, self.problem.operator, just_before(t), theta)
        self.flow.follow(theta, seed, guided, dt)
        # Walkers are chaotic, so a difference in the last bit would soon part those of two ranks.
        for buffer in self.flow.buffers() if not self.flow.normalized else ():
            buffer.copy_(self.problem.reduction.from_first(buffer))

    def _projected_and_grown(
        self, state: StepState, control: Controller, may_grow: bool
    ) -> tuple[Projection, GrowthState]:
        flow = self.flow

        def project() -> Projection:
            fits = state.velocity is not None and len(state.velocity) == flow.size
            guess = state.velocity if fits else None
            return self.projector(flow.vector(), just_after(state.t), state.steps, guess)

        start, horizon = project(), self.problem.horizon.end
        scale = control.log_z_scale(start.rate) / horizon if horizon else scale_of(start.rate)
        goal = control.goals.residual * scale
        if control.relative_error is not None:
            # The SCGF does not depend on the way there, so a small flow serves while it moves fast.
            is_cheap = flow.dim <= 2 or not flow.normalized
            goal = max(goal, (0.03 if is_cheap else 1.0) * start.norm(start.velocity()))
        if flow.boundaries:
            # What a moving front leaves behind would only teach the flow the samples' noise.
            lag = control.goals.tolerance * (0.1 if flow.dim == 1 else 50)
            goal = max(goal, lag * start.norm(start.velocity()))
        particle_step = seconds_per_particle_step(flow, self.problem.operator)
        max_size = road.largest_flow(self.problem, flow) if may_grow else 0
        is_relaxing = control.relative_error is not None
        return grown(flow, state.growth, start, project, goal, max_size, particle_step, is_relaxing)

    def _attempt(
        self, state: StepState, start: Projection, t_next: float, control: Controller
    ) -> TrialStep:
        is_relaxing = control.relative_error is not None
        dt, theta = t_next - state.t, self.flow.vector()
        if self.problem.settings.tdvp.scheme == "euler":
            return euler_step(start, dt)

        is_swept = self.problem.is_swept or self._has_inertia
        if self.flow.boundaries or (is_swept and not self.flow.has_exact_fisher):
            # There disturbances are carried faster than diffusion damps them.
            start.add_transport()

        def project_end(change: Tensor) -> Projection:
            moved, t = (theta + change).to(theta.dtype), just_before(t_next)
            return self.projector(moved, t, state.steps, change / dt, start)

        if control.is_newton:
            return newton_step(start, project_end, dt)

        # Shared weights are often exact, and a lag would then be all of their residual.
        has_trend = not self.flow.normalized and not is_relaxing
        trend = (
            self.flow.padded(state.velocity) if has_trend and state.velocity is not None else None
        )
        # A switch leaves a kink at a boundary that should vanish at once, and would ring instead.
        is_ringing = (
            bool(self.flow.boundaries)
            and (start.residual or 0.0) > start.norm(start.velocity()) / 10
        )
        gamma = (
            DAMPING if is_ringing or (is_relaxing and not self.flow.has_exact_fisher) else ACCURATE
        )
        return rosenbrock_step(start, project_end, dt, gamma, trend)
