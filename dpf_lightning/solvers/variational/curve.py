"""A trained space-time flow as a path and as rows of the history."""

import numpy as np
from scipy.interpolate import CubicSpline
from torch import Tensor

from ...flows.path import Path
from ..solver import Snapshot
from .time_basis import Nodes

OUTPUT_NODES = 49


def integrated(known: Nodes, rates: np.ndarray, wanted: Nodes) -> tuple[np.ndarray, np.ndarray]:
    """Rates at the `known` nodes, as the rate and its running integral at the `wanted` ones."""
    rate, integral, total = np.zeros(len(wanted.times)), np.zeros(len(wanted.times)), 0.0
    for segment in np.unique(wanted.segment):
        source, target = known.segment == segment, wanted.segment == segment
        spline = CubicSpline(known.times[source], rates[source])
        running = spline.antiderivative()(wanted.times[target])
        rate[target], integral[target] = spline(wanted.times[target]), total + running - running[0]
        total = integral[target][-1]
    return rate, integral


def as_path(nodes: Nodes, thetas: Tensor, log_z: np.ndarray) -> tuple[Path, list[int]]:
    """The path, and the nodes on it: a break is a node of two segments, and counts once."""
    later = [
        i
        for i in range(len(nodes.times))
        if i + 1 == len(nodes.times) or nodes.times[i + 1] > nodes.times[i]
    ]
    return Path.through(nodes.times[later].tolist(), thetas[later], log_z[later].tolist()), later


def snapshots(path: Path, columns: dict[str, list[float]], final_log_z: float) -> list[Snapshot]:
    rows = []
    for i, (t, log_z, theta) in enumerate(zip(path.times, path.log_z, path.thetas, strict=True)):
        final = i + 1 == len(path.times)
        values: dict[str, float | None] = {name: column[i] for name, column in columns.items()}
        values |= {"t": t, "log_z": final_log_z if final else log_z, "parameters": len(theta)}
        rows.append(
            Snapshot(values | ({"correction": final_log_z - log_z} if final else {}), theta, final)
        )
    return rows
