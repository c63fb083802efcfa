"""The control force (Doob transform): the drift f - 2λDg + 2D∇ln h of the tilted paths.

h(x, t) = <exp(-λ O_{t→T}) | x_t = x> obeys the adjoint equation, backwards in time. For a fixed
Gaussian π, the product σ = πh is the tilted density of another system at λ = 1. With F = f - ∇·D
and G = -λg - ∇ln π, that system has the noise D, and

    drift f,           current G + D⁻¹F,   density λa          if D is invertible,
    drift 2∇·D - f,    current G,          density λa + ∇·F    otherwise.

The first form keeps the walls and jumps. A second flow evolves σ, as the first did the density.
"""

import copy
import logging
from bisect import bisect_right
from collections.abc import Callable

import torch
from torch import Tensor

from ..accuracy.goals import scale_of
from ..control.adjoint import AdjointLeft, Envelope
from ..control.steering import Steering
from ..errors import InputError, PluginError
from ..measure.clouds import CloneTrajectory
from ..measure.trajectory import Trajectory
from ..model.declarations import Generator, Observable, System
from ..model.derivatives import differentiable_divergence, matrix_divergence
from ..model.scans.protocol import inside, just_before
from ..model.starts.initial import Gaussian, Uniform
from ..model.tilt import TiltedOperator
from ..particles.motion import LeftFunction
from ..problem import Problem
from ..run.flow_only import evolved
from ..runtime.sampling import CPU, normal_points
from ..solvers.tdvp.sharing import proven_flow

# In one or two dimensions a slope is worth this much more of the tolerance than a value.
_TIGHTENING = 10
_FULL_COVARIANCE_DIM, _FIRST_SIZE = 128, 60
# Of the scale of the growth rate: a larger residual earns a warning.
_ROUGH_RESIDUAL = 0.1
logger = logging.getLogger(__name__)


class Control:
    """Solves for h when it is made, which takes about as long as the run did."""

    @torch.no_grad()
    def __init__(self, trajectory: Trajectory) -> None:
        self._problem = problem = trajectory.problem
        self._end, self._cycle = trajectory.end, trajectory.cycle
        self._stationary = stationary = trajectory.is_steady
        self._is_frozen = problem.horizon.is_constant_after(0.0) or (stationary and not self._cycle)
        first = self._end - self._cycle * (1 + 1e-9) if self._cycle else 0.0
        self._pieces = [part for part in trajectory.segments if part.start >= first]
        self._operator = TiltedOperator(problem.own_dynamics, problem.settings.lam)
        self._is_trivial = problem.settings.lam == 0 and not problem.domain.walls.having(
            "absorbing"
        )
        if self._is_trivial:
            return
        self._envelope = Envelope(problem.domain.unbounded, *_pooled_moments(trajectory))
        try:
            self._adjoint = self._solved(self._adjoint_system(trajectory))
        except PluginError as error:
            raise InputError(
                f"the control force cannot be found for this system: {error}"
            ) from None

    @torch.no_grad()
    def __call__(self, x: Tensor, t: float) -> Tensor:
        """For x (n, dim). Under periodic driving t is any time, and in a steady state unused."""
        parts = self._problem.domain.wrap(x).split(2048)
        fields = [self._operator.fields(x, self._own_time(self._lag(t)), False) for x in parts]
        if self._is_trivial:
            return torch.cat([part.tilted_drift() for part in fields])
        return torch.cat(list(map(self.left(t).steered_drift, parts, fields)))

    def left(self, t: float) -> LeftFunction:
        adjoint = self._adjoint
        if self._stationary and not self._cycle:
            return AdjointLeft(adjoint.last_flow, self._envelope)
        lag = adjoint.end - (self._cycle or adjoint.end) + self._lag(t)
        return AdjointLeft(adjoint.flow_at(min(adjoint.end, lag)), self._envelope)

    def _lag(self, t: float) -> float:
        return -t % self._cycle if self._cycle else self._end - t

    def _own_time(self, lag: float) -> float:
        """The system's time when the adjoint's is `lag`, on the right side of a break."""
        if self._is_frozen:
            return just_before(self._end)
        lag = lag % self._cycle if self._cycle else lag
        index = min(bisect_right(self._breaks, lag), len(self._pieces) - 1)
        piece = self._pieces[-1 - index]
        return inside(self._end - lag, piece.start, piece.end)

    @property
    def _breaks(self) -> list[float]:
        return [] if self._is_frozen else [self._end - part.start for part in self._pieces[:0:-1]]

    def _adjoint_system(self, trajectory: Trajectory) -> System:
        own, lam, declared = self._operator.dynamics, self._operator.lam, self._problem.system
        x = self._problem.observed(trajectory.steady_guide.cloud(16, 0)[0])
        is_singular = own.diffusion(x, self._own_time(0.0)).is_singular()
        if own.boundaries.having("natural", *["reflecting", "absorbing", "jump"] * is_singular):
            raise PluginError("D is singular, and the process meets a wall, an end or a jump")
        if own.boundaries.having("repelling"):
            raise PluginError("the drift is singular at a wall")

        def spreading(x: Tensor, t: float) -> Tensor:
            field = own.diffusion_field
            return 0 * x if field is None else matrix_divergence(lambda y: field(y, t), x)

        def drift(x: Tensor, t: float) -> Tensor:
            return 2 * spreading(x, t) - own.drift(x, t) if is_singular else own.drift(x, t)

        def transport(x: Tensor, t: float) -> Tensor:
            return own.drift(x, t) - spreading(x, t)

        def current(x: Tensor, t: float) -> Tensor:
            total = -self._envelope.score(x)
            if own.current is not None:
                total = total - lam * own.current(x, t)
            return total if is_singular else total + own.diffusion(x, t).solve(transport(x, t))

        def density(x: Tensor, t: float) -> Tensor:
            total = 0 * x[..., 0] if own.density is None else lam * own.density(x, t)
            if is_singular:
                return total + differentiable_divergence(lambda y: transport(y, t), x)
            return total

        def backwards(function: Callable[[Tensor, float], Tensor]) -> Callable[..., Tensor]:
            return lambda x, t: function(x, self._own_time(0.0 if self._is_frozen else float(t)))

        generator = Generator(
            own.dim,
            backwards(drift),
            backwards(own.diffusion_field) if own.diffusion_field else own.diffusion(x, 0.0).values,
            own.domain.periods,
            [*self._breaks, self._cycle] if self._cycle else self._breaks,
            declared.generator.walls,
            self._cycle,
        )
        initial = (
            Gaussian(self._envelope.mean, self._envelope.cov) if own.domain.unbounded else Uniform()
        )
        observable = Observable(backwards(density), backwards(current))
        return System(generator, observable, initial, name=declared.name)

    def _solved(self, system: System) -> Trajectory:
        settings = self._problem.settings
        tolerance = settings.tolerance / (_TIGHTENING if system.generator.dim <= 2 else 1)
        t_end = None if self._stationary else self._end
        settings = settings.for_side_run(
            lam=1.0, tolerance=max(1e-10, tolerance), t_end=t_end, steady=self._stationary
        )
        problem = Problem(system, settings)
        problem.place(self._problem.device, self._problem.reduction)
        # The drift that confines the density drives σ outwards, down the well's steep flanks.
        problem.is_swept = True
        flow = proven_flow(problem)
        # Where h is nearly flat, a Gaussian's residual is small and no one new term lowers it.
        while not problem.structure.keeps_gaussians and (choices := flow.larger(_FIRST_SIZE)):
            flow.restructure(choices[0][1])
        left, residual = evolved(problem, "the control force", flow)
        if residual > _ROUGH_RESIDUAL * scale_of(left.rate):
            logger.warning("the control force is rough: its residual is %.2g", residual)
        return left


def learned_control(trajectory: CloneTrajectory) -> Callable[[Tensor, float], Tensor]:
    """The drift of the clones themselves, which is as good as their weights are even."""
    best, cycle = trajectory.best, trajectory.cycle
    course, (value, variance, _) = best.course, best.trial
    # The weights' variance is twice the divergence of their paths from the tilted ones.
    if variance > _ROUGH_RESIDUAL * (scale_of(value) if best.steering.network else 0.0):
        logger.warning(
            "the control force is rough: its paths' weights have variance %.2g", variance
        )
    network = best.steering.network and copy.deepcopy(best.steering.network).double()
    steering = Steering(course, network, best.steering.like.double())

    @torch.no_grad()
    def control(x: Tensor, t: float) -> Tensor:
        t = t % cycle if cycle else t
        ahead = [one for one in course.intervals if one.end > t and one.start >= 0]
        motion = steering.motion(course.time(t, (ahead or course.intervals[-1:])[0]))
        return torch.cat([motion.drift(part) for part in x.split(2048)])

    return control


def _pooled_moments(trajectory: Trajectory) -> tuple[Tensor, Tensor]:
    """The mean and covariance of π on the lines: those of the density, pooled over its path."""
    problem, flow, end = trajectory.problem, trajectory.flow, trajectory.end
    span = (trajectory.cycle or 0.0) if trajectory.is_steady else end
    times = [end - span * k / 8 for k in range(8 if span else 1)]
    z = normal_points((4096 if flow.normalized else 512) // len(times), flow.dim, 0)
    clouds = [flow.draw(trajectory.guide(t).theta, problem.like(z)).cpu() for t in times]
    lines = problem.domain.unbounded
    x = problem.observed(torch.cat(clouds))[:, lines]
    if problem.structure.interactions is not None:
        # Sites that are alike must stay alike, or the second flow could share no weights.
        sites = torch.tensor(problem.structure.interactions.sites, device=CPU)[lines]
        counts = sites.bincount().clamp_min(1)
        mean = (sites.bincount(x.mean(0)) / counts)[sites]
        return mean, (sites.bincount((x - mean).square().mean(0)) / counts)[sites]
    is_full = 1 < len(lines) <= _FULL_COVARIANCE_DIM and not flow.boundaries
    return x.mean(0), x.T.cov() if is_full else (x - x.mean(0)).square().mean(0)
