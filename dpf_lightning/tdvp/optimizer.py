"""The TDVP optimizer."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import normflows
import torch
from torch import Tensor

from ..accuracy.goals import Goals, scale_of
from ..errors import NumericalError
from ..flows.adaptive import AdaptiveFlow
from ..flows.density import Density
from ..problem import Problem
from ..sampling import normal_points
from ..systems.calling import full_precision
from ..systems.declarations import System
from ..systems.protocol import Piece, just_after, just_before, same_time
from .growth import Growth
from .integrator import ACCURATE, DAMPING, Attempt, euler_step, landing, resized, rosenbrock_step
from .projection import Projection, SampledProjection
from .projector import Projector
from .start import starting_flow

MAX_RETRIES = 20
_MIN_STEPS = 16


@dataclass(frozen=True)
class Step:
    """One step. `rate`, `residual` and `speed` (the Fisher norm of θ̇) are at its start."""

    t: float
    dt: float
    log_z: float
    rate: float
    residual: float | None
    speed: float
    rejected: int
    solver_iterations: int
    solver_fallbacks: int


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
        system: System,
        flow: normflows.NormalizingFlow | dict[str, Any] | None = None,
        **settings: Any,
    ) -> None:
        problem = Problem.from_keywords(system, flow, settings)
        self._begin(problem, starting_flow(problem))

    @classmethod
    def _of(cls, problem: Problem, flow: Density) -> "TDVP":
        optimizer = cls.__new__(cls)
        optimizer._begin(problem, flow)
        return optimizer

    def _begin(self, problem: Problem, flow: Density) -> None:
        super().__init__(flow.trainable(), {})
        self._problem, self._flow = problem, flow
        settings = self._settings = problem.settings
        self._projector = Projector(flow, problem.operator, settings, problem.reduction)
        self._goals = Goals(settings.tolerance, flow.dim)
        self._growth = Growth(settings.flow.max_parameters)
        self.t, self.log_z = 0.0, 0.0
        self._steps, self._dt = 0, settings.tdvp.dt
        self._last_velocity: Tensor | None = None
        self._relative_error = 0.3

    def sample(self, n: int, seed: int = 0) -> Tensor:
        """n points from the tilted ensemble at the current time."""
        z = normal_points(n, self._flow.dim, seed, quasi=False).to(self._flow.vector())
        return self._problem.observed(self._flow.draw(self._flow.vector(), z))

    @torch.no_grad()
    @full_precision()
    def step(self, closure: None = None) -> Step:  # type: ignore[override]
        """Advance by one accepted step. Raises `ArithmeticError` if no step size works."""
        if closure is not None:
            closure()
        start = self._grown(self._project_here())
        theta, stop = self._flow.vector(), self._next_stop()
        speed = start.norm(start.velocity())
        dt = self._dt or self._first_dt(speed, start.rate, stop)
        cause = "the error estimate stays too large"
        for rejected in range(MAX_RETRIES):
            t_next = self._end_of_step(dt, stop)
            if t_next - self.t <= 1e-12 * self.t:
                break
            taken = t_next - self.t
            try:
                attempt = self._attempt(start, theta, t_next)
                error = self._error(attempt, start, taken)
            except NumericalError as failure:
                if self._settings.tdvp.dt is not None:
                    raise
                cause, error = str(failure), math.inf
            if error <= 1:
                # A step cut short by a stop says little about the next one.
                proposal = resized(taken, error)
                self._accept(
                    attempt, theta, t_next, max(proposal, dt) if proposal > taken else proposal
                )
                iterations, fallbacks = (
                    start.iterations + attempt.iterations,
                    start.fallbacks + attempt.fallbacks,
                )
                return Step(
                    self.t,
                    taken,
                    self.log_z,
                    start.rate,
                    start.residual,
                    speed,
                    rejected,
                    iterations,
                    fallbacks,
                )
            dt = resized(taken, error)
        raise NumericalError(f"the time step collapsed at t = {self.t:.6g}: {cause}")

    @torch.no_grad()
    def _project_end(self) -> Projection:
        """The projection at the current time, on the earlier side of any break there."""
        return self._projector(self._flow.vector(), just_before(self.t), self._steps)

    @property
    def _is_relaxing(self) -> bool:
        """Whether all that is left is to reach a steady state, by whatever way."""
        return self._settings.steady and self._problem.is_autonomous_after(self.t)

    def _project_here(self) -> Projection:
        theta = self._flow.vector()
        guess = self._last_velocity
        guess = guess if guess is not None and len(guess) == len(theta) else None
        return self._projector(theta, just_after(self.t), self._steps, guess)

    def _grown(self, start: Projection) -> Projection:
        if not isinstance(self._flow, AdaptiveFlow) or self._settings.flow.kind != "auto":
            return start
        horizon = None if self._settings.steady else self._settings.t_end
        scale = scale_of(start.rate) if horizon is None else self._log_z_scale(start) / horizon
        goal = self._goals.residual * scale
        if self._is_relaxing:
            # The SCGF does not depend on the way there, so a small flow serves while it moves fast.
            goal = max(goal, (0.03 if self._flow.dim <= 2 else 1.0) * start.norm(start.velocity()))
        return self._growth.improve(
            self._flow, start, self._project_here, lambda: self._projector.samples, goal
        )

    def _log_z_scale(self, start: Projection) -> float:
        """About the size of the final ln Z, erring low so that tolerances err tight."""
        t_end = self._settings.t_end
        remaining = 0.0 if t_end is None else min(max(t_end - self.t, 0.0), 3 * self.t + t_end / 10)
        return scale_of(self.log_z + start.rate * remaining)

    def _piece(self) -> Piece:
        """The smooth piece of the protocol that the next step lies in."""
        t = self.t * (1 + 2e-12)
        return next(piece for piece in self._problem.pieces(t) if piece.end > t)

    def _next_stop(self) -> float:
        t_end = self._settings.t_end
        end = t_end if t_end is not None and t_end > self.t else math.inf
        stops = (self._piece().end, *self._settings.save_times)
        ahead = [t for t in stops if t > self.t and not same_time(t, self.t)]
        return min([end, *(t for t in ahead if not same_time(t, end))])

    def _first_dt(self, speed: float, rate: float, stop: float) -> float:
        pace = max(speed / math.sqrt(self._flow.dim), 1e-3 * abs(rate))
        return min(0.01 / pace if pace else math.inf, stop / 64 if stop < math.inf else 0.01)

    def _end_of_step(self, dt: float, stop: float) -> float:
        settings = self._settings
        if settings.tdvp.dt is not None:
            return stop if self.t + dt * (1 + 1e-6) >= stop else self.t + dt
        dt = min(dt, self._piece().longest_step)
        if settings.t_end is not None and not settings.steady:
            dt = min(dt, settings.t_end / _MIN_STEPS)
        elif self.t > 0:
            dt = min(dt, self.t / 3)
        return landing(self.t, dt, stop)

    def _attempt(self, start: Projection, theta: Tensor, t_next: float) -> Attempt:
        dt = t_next - self.t
        if self._settings.tdvp.scheme == "euler":
            return euler_step(start, dt)

        def project_end(change: Tensor) -> Projection:
            moved = (theta + change).to(theta.dtype)
            end = self._projector(moved, just_before(t_next), self._steps, change / dt)
            if isinstance(end, SampledProjection) and isinstance(start, SampledProjection):
                end.metric.share_stiffness(start.metric)
            return end

        return rosenbrock_step(
            start,
            project_end,
            dt,
            DAMPING if self._is_relaxing and not self._flow.is_gaussian else ACCURATE,
        )

    def _error(self, attempt: Attempt, start: Projection, dt: float) -> float:
        """The step's error in units of what is allowed."""
        if self._settings.tdvp.dt is not None:
            return 0.0
        flow, root = self._flow, math.sqrt(self._flow.dim)
        allowed = self._goals.step(flow.is_gaussian)
        rounding = 100 * torch.finfo(flow.vector().dtype).eps
        shape = allowed
        if self._is_relaxing:
            # Only the end state matters; but steps at the edge of stability would never settle.
            allowed = min(20 * allowed, 0.02)
            shape = min(allowed, self._relative_error * start.norm(attempt.change) / root)
        elif not flow.is_gaussian:
            # No step need be much more exact than the projection that it follows.
            shape = min(10 * allowed, max(allowed, 0.5 * (start.residual or 0.0) * dt / root))
        errors = [
            start.norm(attempt.change_error) / root / max(shape, rounding),
            attempt.log_z_error / self._log_z_scale(start) / max(allowed, rounding),
        ]
        if isinstance(flow, AdaptiveFlow):
            # The Fisher norm is blind to the tails; this bounds the error of ln p everywhere.
            errors.append(float(attempt.change_error[flow.affine.size :].norm()))
        return max(errors) if all(map(math.isfinite, errors)) else math.inf

    def _accept(self, attempt: Attempt, theta: Tensor, t_next: float, dt: float) -> None:
        self._flow.assign(self._problem.reduction.from_first(theta + attempt.change))
        if self._projector.scheme(theta, self._steps).solver == "cg":
            self._last_velocity = attempt.change / (t_next - self.t)
        self.t, self.log_z = t_next, self.log_z + attempt.log_z_change
        self._steps, self._dt = self._steps + 1, self._settings.tdvp.dt or dt

    def state_dict(self) -> dict[str, Any]:
        """Everything that the next step depends on, the flow's shape and weights included."""
        return {
            "t": self.t,
            "log_z": self.log_z,
            "steps": self._steps,
            "dt": self._dt,
            "growth": asdict(self._growth),
            "last_velocity": self._last_velocity,
            "structure": self._flow.structure(),
            "theta": self._flow.vector(),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.t, self.log_z = state_dict["t"], state_dict["log_z"]
        self._steps, self._dt = state_dict["steps"], state_dict["dt"]
        self._growth = Growth(**state_dict["growth"])
        self._flow.restructure(state_dict["structure"])
        self._flow.assign(state_dict["theta"])
        velocity = state_dict["last_velocity"]
        self._last_velocity = None if velocity is None else velocity.to(self._problem.device)
