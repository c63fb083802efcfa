"""What a family of flows is told when it makes one."""

from collections.abc import Callable
from dataclasses import dataclass

import normflows
import torch

from ..coordinates.domain import Domain
from ..inputs.settings import Settings
from ..model.starts.initial import Start
from ..model.tilt import TiltedOperator
from ..runtime.sampling import CPU
from ..structure.interactions import Interactions
from .density import Density

# By how much a flow fails to follow the operator at t = 0, in units of what a run would accept.
Residual = Callable[[Density], float]


@dataclass(frozen=True)
class FlowContext:
    """`operator` is absent when a stored run is opened without its plugin.

    Attributes:
        model: A user's own normflows model.
        interactions: The structure that the flow is to use, if any.
        widening: The factor on the ranges of intervals.
        origin: A density to begin from in place of the system's start, for a steady run.
        dense_size: The most weights that the method can spend on a full covariance.
    """

    settings: Settings
    domain: Domain
    model: normflows.NormalizingFlow | None = None
    operator: TiltedOperator | None = None
    device: torch.device = CPU
    interactions: Interactions | None = None
    dense_size: int = 13_000
    widening: float = 1.0
    origin: Start | None = None
