"""Points from which a flow's moments are taken."""

import torch
from torch import Tensor

from ..flows.density import Density
from ..problem import Problem
from ..runtime.sampling import derive_seed, normal_points

_RUNNING_POINTS, _MATCHED_POINTS = 1024, 128
_FINAL_NUMBERS = 2**21


class MomentClouds:
    """The points from which a flow's moments are taken.

    Exact for a Gaussian flow. Otherwise quasi-random, and much larger for the final result.
    """

    def __init__(self, problem: Problem, flow: Density) -> None:
        self.problem, self.flow = problem, flow
        self._points: dict[tuple[bool, bool], Tensor] = {}

    def __call__(self, theta: Tensor, final: bool) -> tuple[Tensor, Tensor]:
        flow, problem = self.flow, self.problem
        theta, key = problem.like(flow.padded(theta)), (flow.has_exact_fisher, final)
        if key not in self._points:
            z = self._base_points(theta, final)
            self._points[key] = problem.like(z[problem.reduction.share(len(z))])
        chunk = max(16, 2**24 // flow.costs.floats)
        parts = [flow.place(theta, z) for z in self._points[key].split(chunk)]
        x, log_weights = (torch.cat(part) for part in zip(*parts, strict=True))
        return problem.observed(x), log_weights

    def _base_points(self, theta: Tensor, final: bool) -> Tensor:
        flow, seed = self.flow, derive_seed(self.problem.settings.seed, "moments")
        if flow.has_exact_fisher and (frame := flow.frame(theta)):
            count = _MATCHED_POINTS + 2 * self.problem.reduction.size
            return frame.layer.matched_points(count, seed)
        most = min(2**16, _FINAL_NUMBERS // flow.dim) if final else 0
        return normal_points(max(_RUNNING_POINTS, most), flow.dim, seed)
