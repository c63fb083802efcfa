"""Time steps for θ̇ = F⁻¹h and d ln Z/dt = rate."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from .projection import Projection

# The method's γ. The first is third order on linear problems if K is their Jacobian. The second is
# L-stable, and damps stiff modes even where K misjudges them, as long steps need.
ACCURATE = (3 + math.sqrt(3)) / 6
DAMPING = 1 + math.sqrt(0.5)


@dataclass(frozen=True)
class TrialStep:
    """A proposed step. The errors are those of the first-order step that it contains."""

    change: Tensor
    log_z_change: float
    change_error: Tensor
    log_z_error: float = 0.0
    iterations: int = 0
    fallbacks: int = 0


def euler_step(start: Projection, dt: float) -> TrialStep:
    """The paper's explicit step, of order 1."""
    change = dt * start.velocity()
    return TrialStep(change, dt * start.rate, change_error=0 * change)


def newton_step(
    start: Projection, project_end: Callable[[Tensor], Projection], dt: float
) -> TrialStep:
    """Two Newton iterations for an implicit Euler step: pseudo-transient continuation.

    It damps whatever is faster than dt, so it is no way to follow the dynamics, only to end them.
    Its error is the second iteration's change, which shows how far the linearisation holds.
    """
    first = start.velocity(dt)
    end = project_end(dt * first)
    end.add_transport()
    second = end.velocity(dt, anchor=first)
    return TrialStep(dt * second, dt * end.rate, dt * (second - first), fallbacks=end.fallbacks)


def rosenbrock_step(
    start: Projection,
    project_end: Callable[[Tensor], Projection],
    dt: float,
    gamma: float,
    trend: Tensor | None = None,
) -> TrialStep:
    """A two-stage Rosenbrock-W method (ROS2) for θ - t v, of order 2 whatever K and v are.

        (F + γ dt K) k₁ = h(θ, t) + γ dt K v
        (F + γ dt K) k₂ = h(θ + dt k₁, t + dt) + γ dt K (2 k₁ - v)      change = dt (k₁ + k₂) / 2

    With the last step's θ̇ as the `trend` v, stiff modes follow a steady protocol without a lag.
    `project_end` projects at the step's end time, after the given change of θ.
    """
    damping = gamma * dt
    first = start.velocity(damping, anchor=trend)
    end = project_end(dt * first)
    second = end.velocity(damping, anchor=2 * first - (0 if trend is None else trend))
    return TrialStep(
        change=dt * (first + second) / 2,
        log_z_change=dt * (start.rate + end.rate) / 2,
        change_error=dt * (second - first) / 2,
        log_z_error=abs(dt * (end.rate - start.rate) / 2),
        iterations=end.iterations,
        fallbacks=end.fallbacks,
    )
