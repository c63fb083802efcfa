"""Equally weighted paths of the tilted ensemble, and the observable along them."""

import copy
import logging
import math
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..measure.trajectory import Trajectory
from ..model.scans.protocol import inside
from ..runtime.progress import counting
from ..runtime.resampling import effective_fraction, systematic_resample
from ..runtime.sampling import derive_seed, random_stream
from .histories import Batch, Histories

# A path has no twin to correct its steps. Those of the error bar put a variance off by up to 4%,
# and each halving by four times less. The variance of these few paths has a noise of 9% or more.
_HALVINGS, _FEW_PATHS = 2, 256
_MOST_STEPS, _MOST_TIMES, _MOST_NUMBERS = 200_000, 513, 2**26
_LEAST_SIZE, _MOST_ROUNDS = 256, 6
# A steady stretch lasts this many memories, unless the user says otherwise.
_MEMORIES = 4
logger = logging.getLogger(__name__)


@torch.no_grad()
def tilted_paths(
    histories: Histories, count: int, seed: int, duration: float | None = None
) -> tuple[Tensor, Tensor]:
    """Times (m,) and paths (count, m, dim). Angles begin within their period, and do not wrap."""
    problem = histories.problem
    if not histories.can_run:
        raise InputError("paths need a flow with a smooth score: use flow.kind auto")
    duration = duration or _MEMORIES * histories.memory
    # At a boundary, or where D varies, the error is of first order only.
    is_smooth = not problem.dynamics.boundaries and problem.dynamics.diffusion_field is None
    halvings = _HALVINGS - (count <= _FEW_PATHS and is_smooth)
    if (steps := histories.steps(halvings, duration)) > _MOST_STEPS:
        raise InputError(f"paths would need {steps:.1e} steps: the system is too stiff for them")
    size = max(_LEAST_SIZE, math.ceil(1.25 * count))
    most_times = min(_MOST_TIMES, max(17, _MOST_NUMBERS // (2 * size * problem.dynamics.dim)))
    batches: list[Batch] = []
    for attempt in range(_MOST_ROUNDS):
        own = derive_seed(seed, "paths", attempt)
        with counting(f"batch {attempt + 1}", steps):
            batches.append(histories.fresh(size, own, halvings, most_times, duration))
        if not _log_weights(batches).logsumexp(0).isfinite():
            raise InputError("no paths: the particles ran off to infinity")
        independent = _independent_paths(batches)
        if independent >= count / 2:
            break
    if independent < count / 4:
        logger.warning(
            "the particles are guided poorly: these %d paths are worth about %d independent ones",
            count,
            independent,
        )
    stream, log_weights = (
        random_stream(seed, "choice", device=problem.device),
        _log_weights(batches),
    )
    rows = systematic_resample(log_weights, stream, count)
    rows = rows[torch.randperm(count, generator=stream, device=rows.device)]
    x = torch.cat([batch.x[0] for batch in batches])[rows][..., : problem.domain.dim].double()
    turns = problem.domain.wrap(x[:, :1]) - x[:, :1]
    return torch.from_numpy(batches[0].times), (x + turns).cpu()


def _log_weights(batches: list[Batch]) -> Tensor:
    return torch.cat([batch.log_weights[0] for batch in batches])


def _independent_paths(batches: list[Batch]) -> float:
    """The effective number of ancestors: paths that share one share their late part."""
    totals = []
    for batch in batches:
        ancestors, log_weights = batch.ancestors[0], batch.log_weights[0]
        own = torch.arange(len(ancestors), device=ancestors.device)
        weights = torch.bincount(ancestors.where(ancestors >= 0, own), log_weights.softmax(0))
        totals.append(weights.log() + log_weights.logsumexp(0))
    pooled = torch.cat(totals)
    return float(effective_fraction(pooled)) * len(pooled)


@torch.no_grad()
def observable_along(trajectory: Trajectory, times: np.ndarray, x: Tensor) -> Tensor:
    """O up to each time, (n, m), for paths (n, m, dim): by the midpoint rule, and so only rough."""
    dynamics, increments = trajectory.problem.own_dynamics, [x.new_zeros(len(x))]
    for index, (a, b) in enumerate(pairwise(times.tolist())):
        before, after = x[:, index, : dynamics.dim], x[:, index + 1, : dynamics.dim]
        middle, t = dynamics.domain.wrap((before + after) / 2), inside((a + b) / 2, a, b)
        gain = 0 * increments[0]
        if dynamics.density is not None:
            gain = gain + (b - a) * dynamics.density(middle, t)
        if dynamics.current is not None:
            gain = gain + (dynamics.current(middle, t) * (after - before)).sum(-1)
        increments.append(gain)
    if not trajectory.is_steady:
        instants = dynamics.instants.until(trajectory.end)
    else:
        instants = dynamics.instants.in_cycles(round(times[-1] / (dynamics.cycle or math.inf)))
    for instant in (one for one in instants if one.t > times[0] or not one.t):
        index = int(np.abs(times - instant.t).argmin())
        increments[index] = increments[index] + instant(dynamics.domain.wrap(x[:, index]))
    return torch.stack(increments, 1).cumsum(1)


def protocol_times(histories: Histories, times: np.ndarray) -> np.ndarray:
    """A steady stretch counts time from zero, but lies where the protocol has settled."""
    return times + (histories.trajectory.end if histories.is_steady else 0.0)


@torch.no_grad()
def rough_spread(histories: Histories) -> float | None:
    """The standard deviation of O over one `memory`, from a few paths. None if they are dear."""
    problem = histories.problem
    if not histories.can_run or histories.steps(0, histories.memory) > _MOST_STEPS / 40:
        return None
    histories = copy.copy(histories)
    histories.margin = 0.0
    seed, most_times = problem.seed("spread"), _MOST_NUMBERS // (256 * problem.dynamics.dim)
    batch = histories.fresh(64, seed, 0, most_times, histories.memory, stride=2)
    times = protocol_times(histories, batch.times)
    totals = observable_along(histories.trajectory, times, batch.x[0])[:, -1].double()
    weights = batch.log_weights[0].softmax(0)
    variance = weights @ (totals - weights @ totals).square().nan_to_num(0.0, 0.0, 0.0)
    spread = problem.reduction.mean(float(variance), problem.device) ** 0.5
    return spread if 1e-12 * float(totals.abs().median()) < spread < math.inf else None
