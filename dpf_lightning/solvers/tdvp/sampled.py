"""The projection onto any flow, from samples or a quadrature."""

import math
from functools import cached_property, partial

import torch
from torch import Tensor

from ...flows.density import Density, Local
from ...flows.surfaces import SurfaceTerms
from ...model.derivatives import gradient
from ...model.diffusion import Diffusion
from ...model.dynamics import Dynamics
from ...model.tilt import TiltedOperator
from ...runtime.reduction import Average
from .metric import Metric
from .projection import RESIDUAL_POINTS, Projection, Scheme, gauge_rows
from .solvers import Solution, solve_cg, solve_dense, solve_in_sample_space
from .tangent import Rows, Slope, Tangent, chunks

# Nominal seconds that a step spends on a residual which its force does not give.
_RESIDUAL_SECONDS = 0.2


def _slope(tangent: Tangent, direction: Tensor, average: Average, step: float) -> Slope:
    """`step` is in widths of the cloud."""
    speed = float((average(direction**2) / average.variance(tangent.x)).sum().sqrt())
    return Slope(tangent, direction, step / (speed or 1.0))


def _slopes(
    tangent: Tangent,
    dynamics: Dynamics,
    t: float,
    signs: Tensor | None,
    average: Average,
    step: float,
) -> list[Rows]:
    """Rows whose squares sum to K: along each noise direction, or one random one for each point.

    Not a method: that would tie projection and metric in a cycle, and keep their arrays alive.
    """
    x = tangent.x
    diffusion = dynamics.diffusion(x, t)
    units = [signs] if signs is not None else torch.ones_like(x[0]).diag()
    return [
        _slope(tangent, diffusion.root_times(unit.expand_as(x)), average, step) for unit in units
    ]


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
        self._total = signs = None
        if (nodes := flow.nodes(theta)) is not None:
            self._total = self._on_nodes(*nodes)
        # In the plane the nodes are few, and may have missed part of the density.
        if self._total is None or (flow.dim > 1 and not abs(self._total - 1) < 1e-6):
            self._total, signs = None, self._on_samples()
        gauge = gauge_rows(flow, theta, self.x, self.tangent.blocks(), self.average)
        if (mean := flow.mean_jacobian(theta)) is not None:
            # One weight sets the normalisation alone, and is to keep it: <J>·θ̇ = 0.
            gauge = torch.cat([gauge, mean[None]])
        slopes = partial(
            _slopes, self.tangent, operator.dynamics, t, signs, self.average, self._slope_step
        )
        self.metric = Metric(self.tangent, slopes, self.average, scheme.shift, gauge, stiffness)
        if scheme.force != "weak":
            self._growth, self.force = self._energy, self.metric.covariance(self._energy)
        else:
            self._growth, self.force = self._weak_force()
        self._surfaces: SurfaceTerms | None = None
        if flow.boundaries:
            self._surfaces = SurfaceTerms(flow, theta, operator, t, self._total, flow.emphasis)
            self.force = (
                self.force + self._surfaces.force - self._surfaces.rate * self.metric.mean_row
            )
        self._finite(self.force, "force")

    def _on_nodes(self, x: Tensor, weights: Tensor) -> float:
        """Take this rank's share of a quadrature. Returns the integral of what weighs it."""
        reduction = self.scheme.reduction
        self.x = x[share := reduction.share(len(x))]
        self.tangent = self._tangent()
        log_prob = torch.cat([local.log_prob for _, local in self.tangent.locals()])
        log_weights = weights[share].log() + self.flow.emphasis * log_prob
        self.average = self._own_average = Average(log_weights, reduction)
        return float(reduction.sum(log_weights.exp().sum()))

    def _on_samples(self) -> Tensor | None:
        """Returns the direction in which K is sampled at each."""
        flow, scheme = self.flow, self.scheme
        parts = scheme.points.split(scheme.chunk)
        placed = [flow.place(self.theta, z, scheme.temperature) for z in parts]
        self.x, log_weights = (torch.cat(parts) for parts in zip(*placed, strict=True))
        del placed
        self.average = self._own_average = Average(log_weights, scheme.reduction)
        signs = scheme.signs
        if (guided := flow.guided_points(scheme.points)) is not None:
            self.x = torch.cat([self.x, guided])
            signs = None if signs is None else signs.repeat(2, 1)
            even = torch.full_like(log_weights, -math.log(scheme.samples))
            self.average = Average(torch.cat([self.average.weights.log(), even]), scheme.reduction)
        self.tangent = self._tangent()
        return signs

    def _tangent(self) -> Tangent:
        differences = self.scheme.settings.fisher_products == "finite_difference"
        return Tangent(self.flow, self.theta, self.x, self.scheme.chunk, differences)

    @cached_property
    def _energy(self) -> Tensor:
        return torch.cat([self._energy_at(part, local) for part, local in self.tangent.locals()])

    def _energy_at(self, part: slice, local: Local) -> Tensor:
        fields = self.operator.strong_fields(self.x[part], self.t)
        laplacian = self._laplacian(local, fields.diffusion, part)
        return fields.local_energy(local.score, laplacian)

    def _laplacian(self, local: Local, diffusion: Diffusion, part: slice) -> Tensor:
        return local.laplacian(diffusion)

    @property
    def _slope_step(self) -> float:
        return 10 * torch.finfo(self.theta.dtype).eps ** 0.5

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
            self.metric.add_transport(
                _slope(self.tangent, torch.cat(velocities), self.average, self._slope_step)
            )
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
        self.fallbacks += self.scheme.reduction.first(solution.fell_back)
        velocity = self.scheme.reduction.from_first(solution.value)
        self._guess = self._finite(velocity, "parameter velocity")
        return velocity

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
        growth = self._growth - self._followed if self.scheme.force != "weak" else self._growth
        rate = float(self._finite(self.average(growth).double(), "growth rate"))
        return rate if self._surfaces is None else self._agreed(rate + self._surfaces.rate)

    @cached_property
    def _widths(self) -> Tensor:
        return self.average.variance(self.x).sqrt()

    @property
    def spill(self) -> float:
        return 0.0 if self._surfaces is None else self._agreed(self._surfaces.spill(self._widths))

    @cached_property
    def residual(self) -> float | None:
        costs, ranks = self.flow.costs, self.scheme.reduction
        if self.scheme.force != "weak" or costs.laplacian_passes <= 1:
            variance = self.average.variance(self._energy - self._followed)
        elif (count := int(_RESIDUAL_SECONDS / costs.laplacian_seconds)) >= 16 * ranks.size:
            part = slice(min(count, 4 * RESIDUAL_POINTS) // ranks.size)
            energy = self._energy_at(part, self.flow.at(self.theta, self.x[part]))
            average = Average(self.average.weights[part].log(), ranks)
            variance = average.variance(energy - self._followed[part])
        else:
            return None
        if self._surfaces is not None:
            variance = variance + self._agreed(self._surfaces.mean_square(self._widths))
        return math.sqrt(self._finite(variance, "residual"))

    @property
    def fresh_residual(self) -> float:
        has_grown = self.flow.size > self.flow.least_size and self._total is None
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
