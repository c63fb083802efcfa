"""The tilted density at every time of a run, rebuilt from a checkpoint without its plugin."""

import copy
import math
from typing import Any

import normflows
import torch
from torch import Tensor

from ..accuracy.path import Path
from ..coordinates.domain import Domain
from ..flows.building import restored_flow
from ..flows.context import FlowContext
from ..inputs.validation import validated
from ..sampling import normal_points

_GHOST_NODES = 49


class Ensemble:
    """Always float64, on the CPU."""

    def __init__(self, checkpoint: dict[str, Any], model: normflows.NormalizingFlow | None) -> None:
        self.path = Path.restored(checkpoint["engine"]["path"])
        self.breaks = tuple(checkpoint["breaks"])
        findings = (checkpoint["engine"].get("assessment") or {}).get("findings", {})
        self._log_mass = (findings.get("normalization") or (0.0,))[0]
        self.domain = Domain(tuple(checkpoint["periods"]))
        flow_domain = Domain((*self.domain.periods, None)) if checkpoint["ghost"] else self.domain
        context = FlowContext(validated(checkpoint["settings"]), flow_domain, copy.deepcopy(model))
        self.flow = restored_flow(checkpoint["engine"]["flow"], context).cpu().double()

    def theta(self, t: float) -> Tensor:
        return self.path.theta_at(t, self.breaks).double()

    @torch.no_grad()
    def sample(self, count: int, t: float, seed: int) -> Tensor:
        x = self.flow.draw(self.theta(t), normal_points(count, self.flow.dim, seed, quasi=False))
        return self.domain.wrap(x[:, : self.domain.dim])

    def log_prob(self, x: Tensor, t: float) -> Tensor:
        theta = self.theta(t)
        if self.flow.dim == self.domain.dim:
            # A flow's missing normalisation is measured at the end, and spread evenly over time.
            return self._log_prob(theta, x) - self._log_mass * t / (self.path.times[-1] or 1.0)
        ghosts = torch.linspace(-6, 6, _GHOST_NODES, dtype=x.dtype, device=x.device)
        joint = self._log_prob(theta, torch.cartesian_prod(x[:, 0], ghosts))
        return joint.view(len(x), -1).logsumexp(1) + math.log(ghosts[1] - ghosts[0])

    def _log_prob(self, theta: Tensor, x: Tensor) -> Tensor:
        return torch.cat([self.flow.log_prob(theta, part) for part in x.split(4096)])
