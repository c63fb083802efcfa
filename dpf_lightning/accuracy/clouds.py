"""Points from which a flow's moments are taken."""

import torch
from torch import Tensor

from ..flows.adaptive import AdaptiveFlow
from ..flows.density import Density
from ..problem import Problem
from ..sampling import derive_seed, matched_points, normal_points

_RUNNING_POINTS = 1024
_FINAL_NUMBERS = 2**21


class MomentClouds:
    """Exact for a Gaussian flow. Otherwise quasi-random, and much larger for the final result."""

    def __init__(self, problem: Problem, flow: Density) -> None:
        self.problem, self.flow = problem, flow
        self._points: dict[tuple[bool, bool], Tensor] = {}

    def __call__(self, theta: Tensor, final: bool) -> tuple[Tensor, Tensor]:
        flow, problem = self.flow, self.problem
        gaussian = flow.is_gaussian
        if (gaussian, final) not in self._points:
            z = self._base_points(gaussian, final)
            self._points[gaussian, final] = problem.like(z[problem.reduction.share(len(z))])
        theta = problem.like(flow.padded(theta) if isinstance(flow, AdaptiveFlow) else theta)
        chunk = max(16, 2**24 // flow.floats_per_point())
        parts = [flow.place(theta, z) for z in self._points[gaussian, final].split(chunk)]
        x, log_weights = (torch.cat(part) for part in zip(*parts, strict=True))
        return problem.observed(x), log_weights

    def _base_points(self, gaussian: bool, final: bool) -> Tensor:
        flow, seed = self.flow, derive_seed(self.problem.settings.seed, "moments")
        if gaussian:
            assert isinstance(flow, AdaptiveFlow)
            modes = flow.affine.modes
            count = 2 * (flow.dim if modes is None else 64 + modes.shape[1])
            return matched_points(count + 2 * self.problem.reduction.size, flow.dim, seed, modes)
        count = (
            min(2**16, max(_RUNNING_POINTS, _FINAL_NUMBERS // flow.dim))
            if final
            else _RUNNING_POINTS
        )
        return normal_points(count, flow.dim, seed)
