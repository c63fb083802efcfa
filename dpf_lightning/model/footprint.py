"""A plugin's values where a run's density went, by which a later change there is noticed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..runtime.sampling import CPU
from .dynamics import Dynamics
from .fingerprint import digest
from .scans.protocol import just_after, just_before

_MOST_CLOUDS, _FEWEST_CLOUDS = 32, 4
_MOST_POINTS, _FEWEST_POINTS, _MOST_NUMBERS = 128, 4, 2**17
# Particles go further out than samples do. Stored runs rely on these factors.
_INFLATIONS = (1.0, 1.5, 2.3, 3.5)
# Of a digest, for each number in it: what another machine's rounding may change.
_SLACK = 1e-9


class Footprint:
    """Clouds of points, spread over a run: when they grow many, every second one is dropped."""

    def __init__(self, dynamics: Dynamics, state: Mapping[str, Any] | None = None) -> None:
        self._dynamics, dim = dynamics, dynamics.dim
        self._clouds: list[dict[str, Any]] = list(state["clouds"]) if state else []
        self._offered: int = state["offered"] if state else 0
        self._stride: int = state["stride"] if state else 1
        self._points = min(_MOST_POINTS, max(_FEWEST_POINTS, _MOST_NUMBERS // (_MOST_CLOUDS * dim)))
        self._most = min(_MOST_CLOUDS, max(_FEWEST_CLOUDS, _MOST_NUMBERS // (self._points * dim)))

    def add(self, t: float, x: Tensor) -> None:
        """Points (n, dim) of the density at time t. The latest are always kept."""
        if self._clouds and (self._offered - 1) % self._stride:
            self._clouds.pop()
        if len(self._clouds) >= self._most:
            self._clouds, self._stride = self._clouds[::2], 2 * self._stride
        x = x[: self._points].detach().to(CPU, torch.float64, copy=True)
        self._offered += 1
        if x.isfinite().all():
            self._clouds.append({"t": just_before(t) if t else just_after(0.0), "x": x})

    def state_dict(self) -> dict[str, Any]:
        for cloud in self._clouds:
            if "digests" not in cloud:
                cloud["digests"] = _digests(self._dynamics, cloud)
        return {"clouds": list(self._clouds), "offered": self._offered, "stride": self._stride}


def changed_parts(stored: Mapping[str, Any], dynamics: Dynamics) -> list[str]:
    """The names of the functions whose values differ on a stored footprint."""
    changed: dict[str, None] = {}
    for cloud in stored["clouds"]:
        now, slack = _digests(dynamics, cloud), _SLACK * cloud["x"].numel()
        for name, then in cloud["digests"].items():
            if name not in now or not np.allclose(now[name], then, rtol=0, atol=slack):
                changed[name] = None
    return list(changed)


@torch.no_grad()
def _digests(dynamics: Dynamics, cloud: Mapping[str, Any]) -> dict[str, list[float]]:
    t, x, start, dynamics = cloud["t"], cloud["x"], dynamics.start, dynamics.as_written
    points = torch.cat([x.mean(0) + factor * (x - x.mean(0)) for factor in _INFLATIONS])
    points = dynamics.domain.wrap(points)
    functions = {"drift": dynamics.drift, "density": dynamics.density, "current": dynamics.current}
    values = {name: function(points, t) for name, function in functions.items() if function}
    if dynamics.diffusion_field is not None:
        values["diffusion"] = dynamics.diffusion_field(points, t).sum(-1)
    if dynamics.instants:
        values["instants"] = dynamics.instants.generic_sum(points, t)
    if start.normal is None and start.log_prob is not None:
        values["initial"] = start.log_prob(points)
    # The huge values of far points must not drown the others.
    return {
        name: [digest(part.asinh()) for part in value.chunk(len(_INFLATIONS))]
        for name, value in values.items()
    }
