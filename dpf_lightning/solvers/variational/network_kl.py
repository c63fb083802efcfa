"""Method `global` on a neural flow: the stepwise KL divergence, by stochastic gradients.

Time enters every layer. Each sees its usual inputs times a few functions of t that vanish at
t = 0, so the network is the start there whatever it learns. A piece of work gives a loss on fresh
times and samples, and whoever drives the run takes the optimizer's step.
"""

import copy
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.integrate import trapezoid
from torch import Tensor

from ...flows.neural.flow import ExternalFlow
from ...problem import Problem
from ...runtime.sampling import derive_seed
from ..solver import Progress
from ..tdvp.start import starting_flow
from .network_residuals import NetworkResiduals
from .time_basis import Nodes, TimeBasis
from .whole_interval import WholeInterval

_DEGREE, _TIMES, _SAMPLES = 6, 8, 32
_WARM_UP_STEPS = 20
# Learning rates. At three times the second, a spline's bins close up and do not open again.
_SMOOTH_RATE, _KINKED_RATE = 3e-3, 7e-4
# Adam's default would remember the large first gradients for most of a run.
_BETAS = 0.9, 0.99
# Steps between the reports of where the density was.
_VISITS_APART = 50


@dataclass
class _State:
    """`moments` is Adam's state when it was last saved."""

    degree: int
    iterations: int = 0
    moments: dict[int, Any] = field(default_factory=dict)


class NetworkKL(WholeInterval):
    """Method `global` on a neural flow, trained by Adam."""

    flow: ExternalFlow
    state: _State

    def __init__(self, problem: Problem, stored: dict[str, Any] | None = None) -> None:
        super().__init__(problem, stored)
        settings = problem.settings.spacetime
        self.state = _State(**stored["state"]) if stored else _State(settings.degree or _DEGREE)
        self.basis = TimeBasis(self.segments, self.state.degree)
        if stored is None:
            self._take(starting_flow(problem))
            self.coefficients = self.flow.vector().new_zeros(self.basis.size - 1, self.flow.size)
        self.coefficients = torch.nn.Parameter(self.coefficients.float().clone())
        is_smooth = math.isfinite(self.flow.costs.laplacian_passes)
        rate = settings.learning_rate or (_SMOOTH_RATE if is_smooth else _KINKED_RATE)
        self.optimizer = torch.optim.Adam([self.coefficients], rate, _BETAS)
        moments = {"state": copy.deepcopy(self.state.moments)}
        self.optimizer.load_state_dict(self.optimizer.state_dict() | moments)

    def pace(self) -> float:
        """The next step's share of the learning rate: it rises briefly, and falls as a cosine."""
        done, total = self.state.iterations, self.problem.settings.spacetime.max_iterations
        return min((done + 1) / _WARM_UP_STEPS, (1 + math.cos(math.pi * done / total)) / 2)

    def advance(self, optimizer: Any = None) -> Progress:
        if self.state.iterations < self.problem.settings.spacetime.max_iterations:
            return self._train()
        self._trace()
        return Progress()

    @cached_property
    def _quicker(self) -> ExternalFlow:
        return self.flow.quicker()

    def _residuals(
        self, instants: tuple[list[float], Tensor, Tensor], count: int, *purpose: str | int
    ) -> NetworkResiduals:
        problem, (times, thetas, velocities) = self.problem, instants
        span = min(end - start for start, end in self.segments) / self.state.degree
        seed = derive_seed(problem.settings.seed, *purpose)
        single = times, thetas.float(), velocities.float()
        return NetworkResiduals(problem, self._quicker, single, span, count, seed)

    def _fresh_times(self) -> Nodes:
        seed = derive_seed(self.problem.settings.seed, "times", self.state.iterations)
        count = math.ceil(_TIMES / len(self.segments))
        return self.basis.shifted(max(2, count), float(np.random.default_rng(seed).random()))

    @torch.enable_grad()
    def _train(self) -> Progress:
        problem, nodes, iteration = self.problem, self._fresh_times(), self.state.iterations
        count = problem.settings.spacetime.samples or max(_SAMPLES, 2 * problem.reduction.size)
        coefficients = self.coefficients.to(problem.device, torch.float32, copy=True)
        # One point where the plugin overflows must not cost all that was learned.
        coefficients.register_hook(lambda slope: slope.nan_to_num(0.0, 0.0, 0.0))
        thetas, velocities = self._along(nodes, coefficients)
        residuals = self._residuals((nodes.inner, thetas, velocities), count, "training", iteration)
        shares = residuals.variances.new_tensor(nodes.weights / self.t_end)
        variance = max(float(shares @ residuals.variances), 1e-30)
        # The loss is the divergence's logarithm, whose gradient no units and no rare point inflate.
        own = problem.reduction.size * (shares @ residuals.objective()) / variance
        loss = math.log(variance) + own - own.detach()
        report = self._reported(self.t_end * float(shares @ residuals.rates), variance)
        visited = list(zip(nodes.inner, residuals.x.unbind(1), strict=True))
        self.state.iterations += 1
        return Progress([], report, visited=[] if iteration % _VISITS_APART else visited, loss=loss)

    def _trace(self) -> None:
        """The whole curve, on many fresh samples."""
        nodes = self.basis.lobatto(4 * self.state.degree + 1, self.problem.settings.save_times)
        thetas, velocities = self._along(nodes, self.problem.like(self.coefficients.detach()))
        rates, variances = [], []
        for index, instant in enumerate(zip(nodes.inner, thetas, velocities, strict=True)):
            t, theta, velocity = instant
            one = [t], theta[None], velocity[None]
            residuals = self._residuals(one, self.flow.costs.samples, "curve", index)
            rates.append(float(residuals.rates))
            variances.append(float(residuals.variances))
        self._end_with(nodes, thetas, rates, variances)
        self._reported(self.path.log_z[-1], float(trapezoid(variances, nodes.times)) / self.t_end)

    @property
    def _advice(self) -> str:
        return "Raise spacetime.max_iterations, or try method tdvp"

    def state_dict(self) -> dict[str, Any]:
        self.state.moments = copy.deepcopy(self.optimizer.state_dict()["state"])
        return super().state_dict()
