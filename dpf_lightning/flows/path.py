"""A flow's parameters as a function of time."""

import itertools
from bisect import bisect_left
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor
from torch.nn.functional import pad

from ..runtime.sampling import CPU

_STORED_NUMBERS = 2_000_000


@dataclass(frozen=True)
class Step:
    """A flow's step. `rate`, `residual` and `speed` (the Fisher norm of θ̇) are at its start."""

    t: float
    dt: float
    log_z: float
    rate: float
    residual: float | None
    speed: float
    rejected: int
    solver_iterations: int
    solver_fallbacks: int
    leapt: bool = False
    spill: float = 0.0


class Segment:
    """A smooth stretch of a path, interpolated by cubic splines."""

    def __init__(self, times: list[float], thetas: Tensor, log_z: list[float]) -> None:
        self.times, self.start, self.end = times, times[0], times[-1]
        self.piece = self.start, self.end
        self._theta = CubicSpline(times, thetas.double().numpy())
        self._log_z = CubicSpline(times, log_z)

    def theta(self, t: float, derivative: int = 0) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(self._theta(t, derivative)))

    def rate(self, t: float) -> float:
        return float(self._log_z(t, 1))


@dataclass
class Path:
    """Nodes (t, θ, ln Z). A long path of a large flow keeps every second node, then every fourth…

    θ may lengthen along the path: a flow that grew has zeros where its new weights would be.
    """

    times: list[float] = field(default_factory=list)
    log_z: list[float] = field(default_factory=list)
    thetas: list[Tensor] = field(default_factory=list)
    pinned: list[bool] = field(default_factory=list)
    offered: int = 0
    stride: int = 1

    def append(self, t: float, theta: Tensor, log_z: float, pinned: bool = False) -> None:
        """Add a node. A pinned one is always kept, and so is the last."""
        if self.times and not self.pinned[-1] and (self.offered - 1) % self.stride:
            self._keep(range(len(self.times) - 1))
        self.times.append(t)
        self.log_z.append(log_z)
        self.thetas.append(theta.detach().to(CPU))
        self.pinned.append(pinned or len(self.times) == 1)
        self.offered += 1
        if len(self.times) - sum(self.pinned) > max(8, _STORED_NUMBERS // max(1, len(theta))):
            self.stride *= 2
            self._keep(self._thinned(0, len(self.times) - 1, 2))

    def segments(
        self, breaks: tuple[float, ...], thinning: int = 1, fewest: int = 16
    ) -> list[Segment]:
        """The path, cut at the breaks. `thinning` drops nodes, but keeps the `fewest`."""
        last = len(self.times) - 1
        inner = {bisect_left(self.times, t * (1 - 1e-12)) for t in breaks}
        cuts = sorted({0, last, *(index for index in inner if index < last)})
        segments = []
        for first, end in itertools.pairwise(cuts):
            every = max(1, min(thinning // self.stride, (end - first) // fewest))
            nodes = self._thinned(first, end, every)
            thetas = self._stacked(nodes)
            times, log_z = ([values[i] for i in nodes] for values in (self.times, self.log_z))
            segments.append(Segment(times, thetas, log_z))
        return segments

    def theta_at(self, t: float, breaks: tuple[float, ...]) -> Tensor:
        index = min(bisect_left(self.times, t * (1 - 1e-12)), len(self.times) - 1)
        if abs(self.times[index] - t) <= 1e-12 * t:
            return self._stacked([index])[0]
        return next(part for part in self.segments(breaks) if t <= part.end).theta(t)

    def _thinned(self, first: int, last: int, every: int) -> list[int]:
        regular = range(first, last - every // 2, every)
        return sorted({*regular, last, *(i for i in range(first, last) if self.pinned[i])})

    def _keep(self, indices: Any) -> None:
        columns: list[list[Any]] = [self.times, self.log_z, self.thetas, self.pinned]
        for values in columns:
            values[:] = [values[i] for i in indices]

    def _stacked(self, indices: Any) -> Tensor:
        size = len(self.thetas[-1])
        return torch.stack([pad(self.thetas[i], (0, size - len(self.thetas[i]))) for i in indices])

    def state_dict(self) -> dict[str, Any]:
        return {
            "times": list(self.times),
            "log_z": list(self.log_z),
            "thetas": self._stacked(range(len(self.times))) if self.times else torch.zeros(0),
            "pinned": list(self.pinned),
            "offered": self.offered,
            "stride": self.stride,
        }

    @classmethod
    def through(cls, times: list[float], thetas: Tensor, log_z: list[float]) -> "Path":
        """A finished path with exactly these nodes."""
        return cls(times, log_z, list(thetas.detach().to(CPU)), [False] * len(times))

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Path":
        lists = {name: list(state[name]) for name in ("times", "log_z", "thetas", "pinned")}
        return cls(**lists, offered=state["offered"], stride=state["stride"])
