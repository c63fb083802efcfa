"""ln ∫p at the end of a path, for a flow that is normalised only at its start.

By thermodynamic integration, ln ∫p = ∫ <J>·dθ. Half of the chains follow θ forwards and half
backwards, so that their lag cancels, and their difference shows it. Each step adds a control
variate ∇·(p G ∇u) / p, whose mean is zero for any u. With u = β·J and K β = Cov(J, J) dθ, for
K = <∇J · G ∇Jᵀ>, it removes the slowest part of the noise.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...flows.hamiltonian import LEAPS, Chains
from ...sampling import derive_seed, random_stream, signs_like
from ...systems.diffusion import Diffusion
from .. import calibration
from ..effort import ROUND_SECONDS
from ..guide import Trajectory
from .base import STEP_BIAS, Estimator, Measurement, Round

_LEGS = 16
# The fewest steps for each unit of the path's length in the Fisher norm.
_STEPS_PER_LENGTH = 12
# The fewest chains each way, and the numbers at which their work outweighs a step's overhead.
_CHAINS, _CHAIN_NUMBERS, _STEP_OVERHEAD = 16, 2**13, 3e-3


class Normalization(Estimator):
    """The path is cut into straight legs. A first round finds their lengths, leaps and β."""

    def __init__(self, trajectory: Trajectory) -> None:
        super().__init__(trajectory)
        self.flow, thetas = trajectory.flow, trajectory.path.thetas
        nodes = sorted({round(k * (len(thetas) - 1) / _LEGS) for k in range(_LEGS + 1)})
        self.corners = [self.problem.like(self.flow.padded(thetas[node])) for node in nodes]
        self.legs, self.rounds, self.halvings = list[dict[str, Any]](), list[Tensor](), 0
        self._chain_seconds = (LEAPS + 3) * self.flow.costs.laplacian_seconds / 2

    def run(self, request: Round) -> float:
        if not self.legs:
            return self._survey()
        # Slow sweeps of few chains have the same noise as quick ones of many, and less lag.
        lengths, chains = (
            [leg["length"] for leg in self.legs],
            max(_CHAINS, _CHAIN_NUMBERS // self.flow.dim),
        )
        step_seconds = chains * self._chain_seconds + _STEP_OVERHEAD
        density = max(_STEPS_PER_LENGTH, ROUND_SECONDS / (2 * step_seconds * (sum(lengths) + 1)))
        counts = [max(3, math.ceil(density * length)) << self.halvings for length in lengths]
        sums = [self._sweep(counts, chains, request.seed, forwards) for forwards in (True, False)]
        self.rounds.append(self.problem.reduction.gather(torch.stack(sums, 1)).cpu())
        return 2 * sum(counts) * step_seconds

    def measurement(self) -> Measurement | None:
        if not self.rounds:
            return None
        sums = torch.cat(self.rounds)
        means, noise = sums.mean(0), float(sums.var(0).sum() / len(sums)) ** 0.5 / 2
        lag = calibration.SWEEP_LAG * float(means[0] - means[1]) / 2
        return Measurement(float(means.mean()), noise, {STEP_BIAS: abs(lag)})

    def halve_steps(self) -> bool:
        self.halvings, self.rounds = self.halvings + 1, []
        return True

    def _survey(self) -> float:
        """Alike on every rank."""
        flow, count = self.flow, max(2 * self.flow.costs.samples, min(2048, 2**16 // self.flow.dim))
        stream = random_stream(self.problem.settings.seed, "survey", device=self.problem.device)
        x = self.problem.like(
            self.problem.dynamics.start.draw(
                count, derive_seed(self.problem.settings.seed, "survey")
            )
        )
        chains = Chains(x, self.problem.domain.scale(x), flow.dim**-0.25 / 2)
        for first, last in zip(self.corners, self.corners[1:], strict=False):
            for fraction in (0.1, 0.3, 0.5):
                chains = Chains(chains.x, self.problem.domain.scale(chains.x), chains.leap)
                chains = chains.moved(flow, first.lerp(last, fraction), stream)
            middle, step = (first + last) / 2, 1e-3
            rows = flow.at(middle, chains.x).jacobian.double()
            nudge = step * chains.scale * signs_like(chains.x, stream)
            slopes = (flow.at(middle, chains.x + nudge).jacobian - rows) / step
            rows = rows - rows.mean(1, keepdim=True)
            change, stiffness = (last - first).double() @ rows, slopes @ slopes.T
            stiffness.diagonal().mul_(1 + 1e-6).add_(1e-30)
            beta = torch.linalg.solve_ex(stiffness, rows @ change).result.nan_to_num(0.0).to(middle)
            # Fresh points tell how much of it helps, and so undo any overfitting.
            chains = chains.moved(flow, middle, stream)
            pair = torch.stack(
                [flow.at(middle, chains.x).along(last - first), self._control(middle, beta, chains)]
            )
            covariance = pair.cov()
            beta = beta * (-covariance[0, 1] / covariance[1, 1]).nan_to_num(0.0, 0.0, 0.0).clamp(
                0, 1
            )
            leg = {"length": float(change.std()), "leap": chains.leap}
            self.legs.append(leg | {"beta": beta.cpu(), "scale": chains.scale.cpu()})
        return 5 * len(self.legs) * count * self._chain_seconds

    def _control(self, theta: Tensor, beta: Tensor, chains: Chains) -> Tensor:
        """ln p is linear in θ, so derivatives of u = β·J are differences of its own."""
        here, there = self.flow.at(theta, chains.x), self.flow.at(theta + beta, chains.x)
        metric = Diffusion(chains.scale**2)
        control = there.laplacian(metric) - here.laplacian(metric)
        return control + (metric.times(here.score) * (there.score - here.score)).sum(1)

    def _sweep(self, counts: list[int], size: int, seed: int, forwards: bool) -> Tensor:
        """Each chain's integral, by Gauss-Legendre quadrature on every leg."""
        flow, problem, order = self.flow, self.problem, 1 if forwards else -1
        stream = random_stream(seed, order + 1, device=problem.device)
        x = (
            problem.like(problem.dynamics.start.draw(size, seed))
            if forwards
            else self.trajectory.steady_guide.samples(size, seed)
        )
        total = x.new_zeros(size, dtype=torch.float64)
        for index in range(len(self.legs))[::order]:
            leg, first, last = self.legs[index], self.corners[index], self.corners[index + 1]
            beta, scale = problem.like(leg["beta"]), problem.like(leg["scale"])
            chains = Chains(x, scale, leg["leap"])
            nodes, weights = np.polynomial.legendre.leggauss(counts[index])
            for node, weight in zip(nodes[::order].tolist(), weights.tolist(), strict=True):
                theta = first.lerp(last, (1 + node) / 2)
                chains = chains.moved(flow, theta, stream, adapt=False)
                change = flow.at(theta, chains.x).along(last - first)
                total += weight / 2 * (change + self._control(theta, beta, chains))
            x = chains.x
        return total

    def state_dict(self) -> dict[str, Any]:
        return {"legs": list(self.legs), "rounds": list(self.rounds), "halvings": self.halvings}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.legs, self.rounds = list(state["legs"]), list(state["rounds"])
        self.halvings = state["halvings"]
