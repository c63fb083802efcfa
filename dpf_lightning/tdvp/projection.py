"""Projecting L p onto a flow's tangent space, at one θ and one time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from ..errors import NumericalError
from ..flows.affine import TriangularMap
from ..flows.density import Density, Local
from ..flows.surfaces import SurfaceTerms
from ..inputs.settings import TDVPSettings
from ..reduction import Average, Reduction
from ..sampling import random_stream
from ..systems.derivatives import gradient
from ..systems.diffusion import Diffusion
from ..systems.dynamics import Dynamics
from ..systems.tilt import TiltedOperator
from .metric import Metric
from .solvers import Solution, solve_cg, solve_dense, solve_in_sample_space
from .tangent import Rows, Slope, Tangent, chunks

_RESIDUAL_POINTS = 64
# Nominal seconds that a step spends on a residual which its force does not give.
_RESIDUAL_SECONDS = 0.2


@dataclass(frozen=True)
class Scheme:
    """How to sample and solve, with every "auto" decided.

    Attributes:
        samples: The number of points over all ranks.
        points: This rank's standard normal points.
        signs: For each point, the random direction in which K is sampled.
        temperature: How much wider than the density the points are spread.
    """

    samples: int
    points: Tensor
    signs: Tensor | None
    temperature: float
    force: str
    solver: str
    shift: Tensor
    chunk: int
    settings: TDVPSettings
    reduction: Reduction


class Projection(ABC):
    """The parameter velocity θ̇ and the growth rate d ln Z/dt that best follow L p."""

    iterations = 0
    fallbacks = 0

    @abstractmethod
    def velocity(self, damping: float = 0.0, anchor: Tensor | None = None) -> Tensor:
        """The solution of F θ̇ + damping K (θ̇ - anchor) = h, in float64."""

    def add_transport(self) -> bool:
        """Make K all of -∂h/∂θ, not its diffusive part alone. False if that would cost too much.

        Long steps are then Newton's, and reach a fixed point however slowly the dynamics would.
        """
        return False

    @property
    @abstractmethod
    def rate(self) -> float: ...

    @property
    @abstractmethod
    def residual(self) -> float | None:
        """The root mean square of what the flow cannot follow, if the force gives it."""

    @property
    def fresh_residual(self) -> float:
        """The residual that other samples than the projection's own would show."""
        return self.residual or 0.0

    @property
    def stiffness(self) -> Tensor | None:
        """K, if a solve has formed it."""
        return None

    @property
    def spill(self) -> float:
        """About the mass that the flow's range leaves out."""
        return 0.0

    def quadrature_gap(self) -> float:
        """The mean of `Local.quadrature_gap`."""
        return 0.0

    @abstractmethod
    def norm(self, change: Tensor) -> float:
        """The Fisher norm of a change of θ."""


def _finite(value: Tensor, name: str) -> Tensor:
    if not value.isfinite().all():
        raise NumericalError(f"the {name} is not finite")
    return value


def gauge_rows(
    flow: Density,
    theta: Tensor,
    x: Tensor,
    blocks: Iterable[tuple[slice, Tensor]],
    average: Average,
) -> Tensor:
    """Rows whose squares penalise one layer for imitating another. See `Density.gauge`."""
    if (gauge := flow.gauge(theta, x)) is None:
        return theta.new_zeros(0, len(theta))
    functions = (gauge[0] - average(gauge[0].T)[:, None]) * average.weights
    rows = functions.new_zeros(len(functions), len(theta))
    for part, block in blocks:
        rows[:, gauge[1]] += functions[:, part] @ block[gauge[1]].T
    return average.reduction.sum(rows)


def _weighted_points(flow: Density, theta: Tensor, scheme: Scheme) -> tuple[Tensor, Tensor]:
    if (nodes := flow.nodes(theta)) is not None:
        share = scheme.reduction.share(len(nodes[0]))
        return nodes[0][share], nodes[1][share]
    placed = [flow.place(theta, z, scheme.temperature) for z in scheme.points.split(scheme.chunk)]
    return torch.cat([part[0] for part in placed]), torch.cat([part[1] for part in placed])


def _slope(tangent: Tangent, direction: Tensor, average: Average) -> Slope:
    speed = float((average(direction**2) / average.variance(tangent.x)).sum().sqrt())
    return Slope(tangent, direction, 10 * torch.finfo(direction.dtype).eps ** 0.5 / (speed or 1.0))


def _slopes(
    tangent: Tangent, dynamics: Dynamics, t: float, signs: Tensor | None, average: Average
) -> list[Rows]:
    """Rows whose squares sum to K: along each noise direction, or one random one for each point.

    Not a method: that would tie projection and metric in a cycle, and keep their arrays alive.
    """
    x = tangent.x
    diffusion = dynamics.diffusion(x, t)
    units = [signs] if signs is not None else torch.ones_like(x[0]).diag()
    return [_slope(tangent, diffusion.root_times(unit.expand_as(x)), average) for unit in units]


class GaussianProjection(Projection):
    """The weak force on a Gaussian flow, whose F and K are known and need no sampling."""

    def __init__(
        self, flow: Density, theta: Tensor, t: float, operator: TiltedOperator, scheme: Scheme
    ) -> None:
        self.flow, self.theta, self.t = flow, theta, t
        self.operator, self.scheme = operator, scheme
        frame, y = flow.frame(theta), scheme.points
        assert frame is not None
        self.frame = frame
        average = Average(y.new_zeros(len(y)), scheme.reduction)
        *sampled, diffusions = zip(*map(self._sample, y.split(scheme.chunk)), strict=True)
        velocity, growth, slope = map(torch.cat, sampled)
        self._average = average
        self._guidance: tuple[Tensor, Tensor] | None = None
        # By Stein's lemma, growth moves the moments as this extra velocity would.
        velocity = velocity + (slope + average(slope)) / 2
        self._velocity = _finite(frame.matching_moments(y, velocity, average), "force")
        self._rate = float(_finite(average(growth).double(), "growth rate"))
        diffusion = diffusions[0]
        if diffusion.varies:
            diffusion = Diffusion(average(torch.cat([part.values.detach() for part in diffusions])))
        self._diffusion = _finite(frame.whitened_diffusion(diffusion), "flow's width")

    def _sample(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor, Diffusion]:
        with torch.enable_grad():
            y = y.detach().requires_grad_()
            fields = self.operator.fields(self.frame.unwhiten(y), self.t)
            velocity = fields.velocity(self.frame.pull(-y))
            growth = fields.growth(velocity)
            slope = gradient(growth, y)
        return self.frame.push(velocity.detach()), growth.detach(), slope, fields.diffusion

    def velocity(self, damping: float = 0.0, anchor: Tensor | None = None) -> Tensor:
        if not damping:
            return self._velocity.double()
        anchor = torch.zeros_like(self._velocity) if anchor is None else anchor.to(self._velocity)
        change = self._velocity - anchor
        if self._guidance is not None and isinstance(self.frame, TriangularMap):
            return (anchor + self.frame.carried(change, *self._guidance, damping)).double()
        return (anchor + self.frame.relaxed(change, self._diffusion, damping)).double()

    def add_transport(self) -> bool:
        if not isinstance(self.frame, TriangularMap):
            return False
        y = self.scheme.points
        fields = self.operator.fields(self.frame.unwhiten(y), self.t, weighs=False)
        drift = _finite(self.frame.push(fields.guided_drift(self.frame.pull(-y))), "drift")
        self._guidance = self._average(drift), self._average.outer(drift, y)
        return True

    @property
    def rate(self) -> float:
        return self._rate

    @cached_property
    def residual(self) -> float:
        reduction = self.scheme.reduction
        x = self.frame.unwhiten(self.scheme.points[: max(2, _RESIDUAL_POINTS // reduction.size)])
        local = self.flow.at(self.theta, x)
        fields = self.operator.strong_fields(x, self.t, random_stream("residual", reduction.rank))
        energy = fields.local_energy(local.score, local.laplacian(fields.diffusion))
        excess = (energy - local.along(self._velocity) - self._rate).reshape(-1, len(x))
        # The product of two sketches is free of their noise.
        square = Average(x.new_zeros(len(x)), reduction)(excess[0] * excess[-1])
        return float(_finite(square, "residual").clamp_min(0).sqrt())

    def norm(self, change: Tensor) -> float:
        return float(self.frame.fisher_norm(change.to(self._velocity)))


class SampledProjection(Projection):
    """Either force on any flow, with F and K from the same samples."""

    def __init__(
        self,
        flow: Density,
        theta: Tensor,
        t: float,
        operator: TiltedOperator,
        scheme: Scheme,
        guess: Tensor | None = None,
        stiffness: Tensor | None = None,
    ) -> None:
        self.flow, self.theta, self.t = flow, theta, t
        self.operator, self.scheme, self._guess = operator, scheme, guess
        self.x, log_weights = _weighted_points(flow, theta, scheme)
        self.average = self._own_average = Average(log_weights, scheme.reduction)
        signs = scheme.signs
        if (guided := flow.guided_points(scheme.points)) is not None:
            self.x = torch.cat([self.x, guided])
            signs = None if signs is None else signs.repeat(2, 1)
            even = torch.full_like(log_weights, -math.log(scheme.samples))
            self.average = Average(torch.cat([self.average.weights.log(), even]), scheme.reduction)
        differences = scheme.settings.fisher_products == "finite_difference"
        self.tangent = Tangent(flow, theta, self.x, scheme.chunk, differences)
        total = self._emphasise(log_weights) if flow.emphasis != 1 else None
        gauge = gauge_rows(flow, theta, self.x, self.tangent.blocks(), self.average)
        if (mean := flow.mean_jacobian(theta)) is not None:
            # One weight sets the normalisation alone, and is to keep it: <J>·θ̇ = 0.
            gauge = torch.cat([gauge, mean[None]])
        slopes = partial(_slopes, self.tangent, operator.dynamics, t, signs, self.average)
        self.metric = Metric(self.tangent, slopes, self.average, scheme.shift, gauge, stiffness)
        if scheme.force == "strong":
            self._growth, self.force = self._energy, self.metric.covariance(self._energy)
        else:
            self._growth, self.force = self._weak_force()
        self._surfaces = SurfaceTerms(flow, theta, operator, t, total) if flow.faces else None
        if self._surfaces is not None:
            self.force = (
                self.force + self._surfaces.force - self._surfaces.rate * self.metric.mean_row
            )
        _finite(self.force, "force")

    def _emphasise(self, log_weights: Tensor) -> float:
        """Weigh by p to a lower power. Returns the mean over p of the factor that this takes."""
        log_prob = torch.cat([local.log_prob for _, local in self.tangent.locals()])
        mass = self.scheme.reduction.sum(log_weights.exp().sum())
        log_weights = log_weights - mass.log() + (self.flow.emphasis - 1) * log_prob
        log_weights = log_weights.nan_to_num(-math.inf)
        self.average = self._own_average = Average(log_weights, self.scheme.reduction)
        return float(self.scheme.reduction.sum(log_weights.exp().sum()))

    @cached_property
    def _energy(self) -> Tensor:
        return torch.cat(
            [self._energy_at(self.x[part], local) for part, local in self.tangent.locals()]
        )

    def _energy_at(self, x: Tensor, local: Local) -> Tensor:
        fields = self.operator.strong_fields(x, self.t)
        laplacian = local.laplacian(fields.diffusion)
        return fields.local_energy(local.score, laplacian)

    def _weak_force(self) -> tuple[Tensor, Tensor]:
        """γ, and h = E[w·∇J] + Cov(J, γ) as a gradient with w and γ held fixed."""
        weights, growths = self.average.weights, []
        force = torch.zeros_like(self.theta, dtype=torch.float64)
        for part in chunks(len(self.x), self.scheme.chunk):
            fields = self.operator.fields(self.x[part], self.t)
            with torch.enable_grad():
                theta = self.theta.detach().requires_grad_()
                score = self.flow.at(theta, self.x[part]).score
                velocity = fields.velocity(score.detach()).detach()
                force += gradient(weights[part] * (velocity * score).sum(-1), theta)
            growths.append(fields.growth(velocity).detach())
        growth = torch.cat(growths)
        return growth, self.scheme.reduction.sum(force) + self.metric.covariance(growth)

    def add_transport(self) -> bool:
        """The guided drift, less what keeps the weights as they are, carries ln p along."""
        if self.scheme.solver != "dense" or not self.flow.normalized:
            return False
        if not self.metric.has_transport:
            velocities = []
            for part, local in self.tangent.locals():
                fields = self.operator.fields(self.x[part], self.t, weighs=False)
                score = (2 - self.flow.emphasis) * local.score
                velocities.append(fields.velocity(score) - fields.guided_tilt())
            self.metric.add_transport(_slope(self.tangent, torch.cat(velocities), self.average))
        return True

    def _solve(self, force: Tensor, damping: float) -> Tensor:
        solution: Solution
        if self.scheme.solver == "dense":
            solution = solve_dense(self.metric, force, damping)
        elif self.scheme.solver == "sample":
            solution = solve_in_sample_space(self.metric, force, damping)
        else:
            solution = solve_cg(self.metric, force, damping, self.scheme.settings, self._guess)
        self.iterations += solution.iterations
        self.fallbacks += solution.fell_back
        self._guess = _finite(solution.value, "parameter velocity")
        return solution.value

    @cached_property
    def _free_velocity(self) -> Tensor:
        return self._solve(self.force, 0.0)

    def velocity(self, damping: float = 0.0, anchor: Tensor | None = None) -> Tensor:
        if not damping:
            return self._free_velocity
        if anchor is None:
            return self._solve(self.force, damping)
        return self._solve(self.force + damping * self.metric.stiffness_times(anchor), damping)

    @cached_property
    def _followed(self) -> Tensor:
        return self.metric.along(self._free_velocity)

    @cached_property
    def rate(self) -> float:
        # J has mean zero, so the part of E_loc that the flow follows is a control variate.
        growth = self._growth - self._followed if self.scheme.force == "strong" else self._growth
        rate = float(_finite(self.average(growth).double(), "growth rate"))
        return rate if self._surfaces is None else rate + self._surfaces.rate

    @cached_property
    def _widths(self) -> Tensor:
        return self.average.variance(self.x).sqrt()

    @property
    def spill(self) -> float:
        return 0.0 if self._surfaces is None else self._surfaces.spill(self._widths)

    @cached_property
    def residual(self) -> float | None:
        costs, ranks = self.flow.costs, self.scheme.reduction
        if self.scheme.force == "strong" or costs.laplacian_passes <= 1:
            variance = self.average.variance(self._energy - self._followed)
        elif (count := int(_RESIDUAL_SECONDS / costs.laplacian_seconds)) >= 16 * ranks.size:
            part = slice(min(count, 4 * _RESIDUAL_POINTS) // ranks.size)
            energy = self._energy_at(self.x[part], self.flow.at(self.theta, self.x[part]))
            average = Average(self.average.weights[part].log(), ranks)
            variance = average.variance(energy - self._followed[part])
        else:
            return None
        if self._surfaces is not None:
            variance = variance + self._surfaces.mean_square(self._widths)
        return math.sqrt(_finite(variance, "residual"))

    @property
    def fresh_residual(self) -> float:
        has_grown = self.flow.size > self.flow.least_size and not (
            self.flow.faces and self.flow.dim == 1
        )
        fitted = min(0.5, self.flow.size / self.scheme.samples) if has_grown else 0.0
        return (self.residual or 0.0) * math.sqrt((1 + fitted) / (1 - fitted))

    @property
    def stiffness(self) -> Tensor | None:
        return self.metric.stiffness

    def quadrature_gap(self) -> float:
        if self.flow.finer() is None:
            return 0.0
        gaps = [
            gap for _, local in self.tangent.locals() if (gap := local.quadrature_gap()) is not None
        ]
        return float(self.average(torch.cat(gaps))) if gaps else 0.0

    def norm(self, change: Tensor) -> float:
        own = self._own_average
        return math.sqrt(own.variance(self.metric.along(change)[: len(own.weights)]))
