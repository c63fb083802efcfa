"""ln ∫p at the end of a path, for a flow that is normalised only at its start.

By thermodynamic integration, ln ∫p = ∫ <J>·dθ. Chains follow θ forwards and then backwards, so
that their lag cancels, and the difference shows it. Each step subtracts the control variate
∇·(p G ∇u) / p, whose mean is zero for any u. With u = β·J, least squares gives the β for which it
cancels most of J·dθ.
"""

import math
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from ..accuracy import calibration
from ..accuracy.goals import scale_of
from ..flows.hamiltonian import LEAPS, Chains
from ..model.diffusion import Diffusion
from ..runtime.sampling import derive_seed, random_stream
from .estimator import STEP_BIAS, Estimator, Measurement, Round
from .trajectory import Trajectory

_LEGS = 8
# The fewest steps for each unit of the path's length in the Fisher norm.
_STEPS_PER_LENGTH = 16
# The fewest chains, and the numbers at which their work outweighs a step's overhead.
_CHAINS, _CHAIN_NUMBERS, _STEP_OVERHEAD = 32, 2**14, 3e-3
# Trajectories that bring chains to a corner, and the points that a fit takes for each weight.
_SETTLING, _POINTS_PER_WEIGHT = 4, 8
# The rounds that a fit of every weight may cost. It cuts the variance severalfold.
_SURVEY_ROUNDS = 6
# In the Fisher norm, for one coordinate. A longer path has probably passed through weights at which
# the density has no finite mass, and the chains ran away. It is followed only within the budget.
_LONGEST = 20
_GAUSS_NODES = (0.5 - 12**-0.5, 0.5 + 12**-0.5)


class Normalization(Estimator):
    """ln ∫p by thermodynamic integration.

    The path is cut into straight legs. A first round finds their lengths, leaps and β.
    """

    stored = ("legs", "rounds", "halvings", "steps")

    @classmethod
    def suits(cls, trajectory: Trajectory) -> bool:
        """It gives no answer by itself."""
        return False

    def __init__(self, trajectory: Trajectory) -> None:
        super().__init__(trajectory)
        self.flow, thetas = trajectory.flow, trajectory.path.thetas
        nodes = sorted({round(k * (len(thetas) - 1) / _LEGS) for k in range(_LEGS + 1)})
        self.corners = [self.problem.like(self.flow.padded(thetas[node])) for node in nodes]
        self.legs, self.rounds, self.halvings = list[dict[str, Any]](), list[Tensor](), 0
        self.steps = 0
        # In single precision, and with one derivative for the most part.
        self._pass_seconds = self.flow.costs.laplacian_seconds / 3
        # Slow sweeps of few chains have the same noise as quick ones of many, and less lag.
        size = min(_CHAIN_NUMBERS // self.flow.dim, int(2 * _STEP_OVERHEAD / self._pass_seconds))
        self._size = max(_CHAINS, size)
        self._step_seconds = self._size * (LEAPS + 3) * self._pass_seconds + _STEP_OVERHEAD

    @property
    def _length(self) -> float:
        return sum(leg["length"] for leg in self.legs)

    @property
    def _can_follow(self) -> bool:
        affordable = self.effort.budget / (2 * _STEPS_PER_LENGTH * self._step_seconds)
        return self._length <= max(_LONGEST * math.sqrt(self.flow.dim), affordable)

    def run(self, request: Round) -> float:
        if not self.legs:
            return self._survey(request.seconds)
        lengths, step_seconds = [leg["length"] for leg in self.legs], self._step_seconds
        density = max(_STEPS_PER_LENGTH, request.seconds / (2 * step_seconds * (self._length + 1)))
        pairs = [math.ceil(density * length / 2 + 0.1) << self.halvings for length in lengths]
        self.steps = min(self.steps or 2 * sum(pairs), 2 * sum(pairs))
        sums = self._there_and_back(pairs, self._size, request.seed)
        self.rounds.append(self.problem.reduction.gather(sums).cpu())
        return 4 * sum(pairs) * step_seconds

    def measurement(self) -> Measurement | None:
        if not self._can_follow:
            return Measurement(0.0, 0.0, {"runaway chains": scale_of(self.flow_value)})
        if not self.rounds:
            return None
        sums = torch.cat(self.rounds)
        noise = float(sums.mean(1).std()) / math.sqrt(len(sums))
        lag = calibration.sweep_lag(float(sums.diff().mean()) / 2, self._length, self.steps)
        return Measurement(float(sums.mean()), noise, {STEP_BIAS: lag})

    def halve_steps(self) -> bool:
        self.halvings, self.rounds, self.steps = self.halvings + 1, [], 0
        return True

    def _survey(self, seconds: float) -> float:
        """Where a fit of every weight is too dear, β lies along θ and dθ."""
        flow, problem = self.flow, self.problem
        count = max(256, _POINTS_PER_WEIGHT * flow.size)
        fits_all = (
            2 * len(self.corners) * flow.size * count * self._pass_seconds
            < _SURVEY_ROUNDS * seconds
        )
        count = max(count, min(1024, 2**15 // flow.dim)) if fits_all else 256
        seed = derive_seed(problem.settings.seed, "survey")
        stream = random_stream(seed, device=problem.device)
        x = problem.like(problem.dynamics.start.draw(count, seed))
        chains, fits = Chains(x, flow.chain_scale(x), flow.dim**-0.25 / 2), []
        for index, theta in enumerate(self.corners):
            for _ in range(_SETTLING):
                chains = Chains(chains.x, flow.chain_scale(chains.x), chains.leap)
                chains = chains.moved(flow, theta, stream)
            nearby = torch.stack(self.corners[max(0, index - 1) : index + 2])
            directions = torch.ones_like(theta).diag() if fits_all else nearby
            fits.append((chains, *self._fit(theta, chains, directions)))
        for (first, last), ends in zip(pairwise(self.corners), pairwise(fits), strict=True):
            change = (last - first).double()
            self.legs.append(
                {
                    "length": float(
                        torch.stack([(change @ rows).std() for _, rows, _ in ends]).max()
                    ),
                    "leap": min(chains.leap for chains, _, _ in ends),
                    "betas": torch.stack([fit @ change for _, _, fit in ends]).cpu(),
                    "scales": torch.stack([chains.scale for chains, _, _ in ends]).cpu(),
                }
            )
        self.legs = problem.reduction.first(self.legs)
        passes = _SETTLING * (LEAPS + 1) + 2 * len(directions)
        return len(self.corners) * count * passes * self._pass_seconds

    def _fit(self, theta: Tensor, chains: Chains, directions: Tensor) -> tuple[Tensor, Tensor]:
        """J at the chains, and the matrix that takes dθ to β, within the span of `directions`."""
        rows = self.flow.at(theta, chains.x).jacobian.double()
        controls = torch.stack([self._control(one, chains, chains.scale) for one in directions])
        controls = controls.double() - controls.mean(1, keepdim=True)
        normal = controls @ controls.T
        normal.diagonal().mul_(1 + 1e-7).add_(1e-30)
        shares = torch.linalg.solve_ex(normal, controls @ rows.T).result.nan_to_num(0.0, 0.0, 0.0)
        return rows, directions.double().T @ shares

    def _control(self, beta: Tensor, chains: Chains, scale: Tensor) -> Tensor:
        """G:∇∇u + G∇ln p·∇u, for G = scale scaleᵀ."""
        assert chains.score is not None
        metric = Diffusion(scale**2 if scale.ndim == 1 else scale @ scale.T)
        return self.flow.generated(beta, chains.x, metric.times(chains.score), metric.values)

    def _there_and_back(self, pairs: list[int], size: int, seed: int) -> Tensor:
        """Each chain's integral each way (size, 2), by two-point Gauss quadrature."""
        flow, problem = self.flow, self.problem
        stream = random_stream(seed, "sweep", device=problem.device)
        x = problem.like(problem.dynamics.start.draw(size, seed))
        totals = x.new_zeros(size, 2, dtype=torch.float64)
        for way, order in enumerate((1, -1)):
            for index in range(len(self.legs))[::order]:
                leg, (first, last) = self.legs[index], self.corners[index : index + 2]
                ends = (first, last), problem.like(leg["betas"]), problem.like(leg["scales"])
                chains, count = Chains(x, ends[2].mean(0), leg["leap"]), pairs[index]
                shares = [(k + node) / count for k in range(count) for node in _GAUSS_NODES]
                for share in shares[::order]:
                    theta, beta, scale = (a.lerp(b, share) for a, b in ends)
                    chains = chains.moved(flow, theta, stream, adapt=False)
                    change = flow.at(theta, chains.x).along(last - first)
                    totals[:, way] += (change - self._control(beta, chains, scale)) / (2 * count)
                x = chains.x
        return totals
