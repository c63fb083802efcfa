"""Whether a place lies within an ensemble, which is known by samples."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..model.calling import generic_weights
from .weight import PathWeight

# In its own widths, an ensemble reaches at least so far, and so far beyond any sample.
_LEAST_REACH, _BEYOND = 4.0, 0.5
# With so many samples for each feature, their correlations can be told.
_SAMPLES_EACH, _LEAST_SAMPLES = 4, 16


class Edge(NamedTuple):
    """A plane that bounds an ensemble, `reach` of its widths from its centre."""

    weight: PathWeight
    centre: Tensor
    normal: Tensor
    reach: float

    def distances(self, x: Tensor) -> Tensor:
        """From the centre towards the plane, for points (n, dim), as a share of the reach."""
        return (self.weight.features(x) - self.centre) @ self.normal / self.reach


class Region:
    """The extent of an ensemble that is known by samples.

    Half of the samples choose a direction, and the others measure the ensemble along it. The share
    `strays` of them does not count, if it lies apart.
    """

    def __init__(self, weight: PathWeight, x: Tensor, strays: float = 0.0) -> None:
        self._strays = strays
        rows = weight.features(x[x.isfinite().all(1)])
        # Clones have copies, which must not stand on both sides.
        keys = rows @ generic_weights(rows.shape[1], rows)
        order = keys.argsort()
        numbers = (keys[order].diff(prepend=keys[:1] - 1) != 0).cumsum(0)
        fitted, self._tested = (rows[order[numbers % 2 == half]] for half in (0, 1))
        count = int(numbers[-1]) // 2 if len(rows) else 0
        self._weight, self.is_known = weight, count >= _LEAST_SAMPLES and rows.shape[1] > 0
        if not self.is_known:
            return
        self._centre, self._spreads, self._inverse = rows.mean(0), rows.std(0) + 1e-9, None
        if count >= _SAMPLES_EACH * rows.shape[1]:
            scaled = (fitted - self._centre) / self._spreads
            ridge = 1e-5 * torch.ones_like(self._centre).diag()
            self._inverse = (scaled.T @ scaled / len(scaled) + ridge).inverse()

    def edge_towards(self, x: Tensor) -> Edge:
        """The one that faces the mean of these points."""
        normal = (self._weight.features(x).mean(0) - self._centre) / self._spreads
        normal = (normal if self._inverse is None else self._inverse @ normal) / self._spreads
        offsets = (self._tested - self._centre) @ normal
        offsets = offsets.clamp_max(offsets.quantile(1 - self._strays))
        width = float(offsets.square().mean().sqrt()) + 1e-9 * float(normal.norm()) + 1e-300
        reach = max(_LEAST_REACH, float(offsets.max()) / width + _BEYOND)
        return Edge(self._weight, self._centre, normal / width, reach)

    def distance(self, x: Tensor, earlier: Tensor | None = None) -> float:
        """Of a point or a cloud. Beyond one it lies outside.

        A cloud is judged in the direction where it was `earlier`, since its chance offsets add up.
        """
        if not self.is_known:
            return 0.0
        edge = self.edge_towards(x if earlier is None else earlier)
        return float(edge.distances(x).nan_to_num(0.0, 0.0, 0.0).median())
