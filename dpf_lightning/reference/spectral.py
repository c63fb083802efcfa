"""Reference answers from a spectral grid, in one and two dimensions."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from ..errors import InputError, NumericalError
from ..model.checks import checked_dynamics
from ..model.declarations import System
from ..model.dynamics import Dynamics
from ..model.instants import instant_at
from ..model.registry import as_system
from ..model.scans.protocol import inside, just_after
from ..runtime.progress import report
from .answer import Reference, checked_request, require_no_total_entropy
from .grid import Grid

_COUNTS = {1: (96, 144, 216, 324, 486, 730), 2: (44, 60, 80, 108, 144)}
_OUTPUTS = 32
_MAX_EXPLICIT_STEPS = 2e5
_BOX_SEARCHES = 14
# The box ends where the density has fallen to this fraction of its peak, plus some room.
_EDGE = 1e-5


@dataclass(frozen=True)
class _Pass:
    """`envelope` holds the extremes over time, at each point, of the density over its peak."""

    value: float
    envelope: np.ndarray
    curves: dict[str, np.ndarray]


def solve_spectral(
    system: System | str, lam: float, t_end: float | None = None, *, tolerance: float = 1e-6
) -> Reference:
    """ln Z at `t_end`, or without it the SCGF, on a grid in one or two dimensions.

    The box is fitted to the tilted density. Grid and box then grow together until the answer
    changes by less than `tolerance` · max(1, |answer|); the last change is the error.
    """
    lam, t_end = checked_request(lam, t_end)
    dynamics = checked_dynamics(as_system(system), t_end)
    require_no_total_entropy(dynamics, t_end, "a spectral grid")
    if dynamics.dim not in _COUNTS:
        raise InputError(f"a spectral grid covers one or two dimensions, not {dynamics.dim}")
    if dynamics.domain.walls or dynamics.boundaries.having("jump"):
        raise InputError("a spectral grid cannot hold walls, nor a jump of the drift or current")
    if dynamics.start.points:
        raise InputError("a spectral grid cannot begin at a point (cov = 0)")
    if t_end is not None and dynamics.start.log_prob is None:
        raise InputError("a spectral grid needs the initial density, not samples of it")
    settled = just_after(dynamics.protocol.constant_from() if t_end is None else 0.0)
    if math.isinf(settled):
        raise InputError(
            "a spectral grid gives the SCGF only if the system ends up constant, with no cycle"
        )
    counts = _COUNTS[dynamics.dim]

    def solve(box: np.ndarray, count: int) -> tuple[Grid, _Pass]:
        report(f"a grid of {count} points for each coordinate, of at most {counts[-1]}")
        grid = Grid(dynamics, lam, box, count)
        return grid, _leading_mode(grid, settled) if t_end is None else _evolve(grid, t_end)

    box = _first_box(dynamics)
    best, change, failure = None, math.inf, None
    for count in counts:
        try:
            box, outcome, fits = _fit_box(solve, box, count, dynamics)
        except NumericalError as cause:
            failure = cause
            continue
        if best is not None:
            change = abs(outcome.value - best.value)
        best = outcome
        if not fits:
            warning = "no box holds the tilted density: Z may diverge"
            return Reference("spectral", best.value, math.inf, (warning,))
        if change <= tolerance * max(1.0, abs(best.value)):
            error = change + 1e-10 + (_cut_off(dynamics, box) if t_end else 0.0)
            return Reference("spectral", best.value, error, curves=best.curves)
        box = _widened(box, 0.02)
    if best is None:
        raise InputError(f"the spectral grid failed: {failure}")
    close = change <= 100 * tolerance * max(1.0, abs(best.value))
    warnings = () if close else (f"the grid did not converge: its last change was {change:.2g}",)
    error = change + (_cut_off(dynamics, box) if t_end else 0.0)
    return Reference("spectral", best.value, error, warnings, best.curves)


def _cut_off(dynamics: Dynamics, box: np.ndarray) -> float:
    """The share of a start outside the box. With heavy tails, no box makes it negligible."""
    if dynamics.start.normal is not None:
        return 0.0
    x, log_weights = dynamics.start.proposal.draw(2**16, 0)
    edges, lines = torch.from_numpy(box), dynamics.domain.unbounded
    outside = ((x < edges[:, 0]) | (x > edges[:, 1]))[:, lines].any(1)
    return float(log_weights.softmax(0)[outside].sum())


def _widened(box: np.ndarray, fraction: float) -> np.ndarray:
    return box + fraction * np.diff(box) * np.array([-1, 1])


def _first_box(dynamics: Dynamics) -> np.ndarray:
    """Around the start, and around every state that the drift leads to."""
    x = dynamics.start.draw(512, 0)
    mean, width = x.mean(0).numpy(), x.std(0).numpy()
    box = np.stack([mean - 5 * width, mean + 5 * width], 1)
    if dynamics.domain.unbounded:
        resting = _resting_points(dynamics, x.mean(0) + 30 * (x[:64] - x.mean(0)), x.std(0))
        if len(resting):
            box[:, 0] = np.minimum(box[:, 0], resting.min(0) - 4 * width)
            box[:, 1] = np.maximum(box[:, 1], resting.max(0) + 4 * width)
    return box


def _resting_points(dynamics: Dynamics, x: torch.Tensor, width: torch.Tensor) -> np.ndarray:
    """Where the drift takes far-flung points. A box without them could hide the leading state."""
    t, start = just_after(max(dynamics.breaks, default=0.0)), x.mean(0)
    with torch.no_grad():
        for _ in range(600):
            drift = dynamics.drift(dynamics.domain.wrap(x), t) / width
            x = x + 0.3 * width * drift / drift.norm(dim=1, keepdim=True).clamp_min(1e-300)
    returned = (((x - start) / width)[:, dynamics.domain.unbounded].abs() < 60).all(1)
    return x[returned].numpy()


def _fit_box(
    solve: Callable[[np.ndarray, int], tuple[Grid, _Pass]],
    box: np.ndarray,
    count: int,
    dynamics: Dynamics,
) -> tuple[np.ndarray, _Pass, bool]:
    """Widen the box where the density reaches its edge. True if it finally does not."""
    lines = dynamics.domain.unbounded
    for _ in range(_BOX_SEARCHES):
        grid, outcome = solve(box, count)
        # Ripples of an unresolved density are no reason to widen, which would resolve it less.
        ripple = -min(0.0, outcome.envelope[1].min())
        support = grid.support(outcome.envelope[0], min(0.3, max(_EDGE, 10 * ripple)))
        room = (support - box) * np.array([1, -1]) / np.diff(box)
        tight = np.zeros_like(room, dtype=bool)
        tight[lines] = room[lines] < 0.03
        if not tight.any():
            return box, outcome, True
        box = box + np.where(room < 0, 0.25, 0.1) * tight * np.diff(box) * np.array([-1, 1])
    return box, outcome, False


def _envelope(densities: np.ndarray) -> np.ndarray:
    scaled = densities / densities.max(-1, keepdims=True)
    return np.stack([scaled.max(0), scaled.min(0)])


def _evolve(grid: Grid, t_end: float) -> _Pass:
    dynamics, density, instants = grid.dynamics, grid.initial(), grid.dynamics.instants.until(t_end)
    # The box must also hold the density as it is before an instant.
    passed = [density]
    density = density * grid.factors(instant_at(instants, 0.0))
    density, log_z = _normalised(density)
    times, densities, log_zs = [0.0], [density], [log_z]
    points = torch.from_numpy(grid.points[:: max(1, len(density) // 16)])
    for piece in dynamics.protocol_at(points).pieces(t_end):
        start, end, constant = piece.start, piece.end, piece.degree == 0
        outputs = math.ceil(max(2, piece.degree / 4, _OUTPUTS * (end - start) / t_end))
        grid.set_time(just_after(start))
        span = (end - start) / outputs
        propagator = (
            expm(span * grid.apply(np.eye(len(density)))) if constant and grid.dim == 1 else None
        )
        for t in np.linspace(start, end, outputs + 1)[1:].tolist():
            if propagator is not None:
                density = density @ propagator
            else:
                density = _integrate(
                    grid, density, (t - span, t), None if constant else (start, end), t_end
                )
            passed.append(density)
            density, gain = _normalised(density * grid.factors(instant_at(instants, t)))
            log_z += gain
            times, densities, log_zs = [*times, t], [*densities, density], [*log_zs, log_z]
    means, traces = zip(*map(grid.moments, densities), strict=True)
    curves = {"t": times, "log_z": log_zs, "mean": means, "cov_trace": traces}
    envelope = _envelope(np.array(densities + passed))
    return _Pass(log_z, envelope, {key: np.array(values) for key, values in curves.items()})


def _normalised(density: np.ndarray) -> tuple[np.ndarray, float]:
    if not 0 < (total := density.sum()) < math.inf:
        raise NumericalError("the density overflowed or lost its sign")
    return density / total, math.log(total)


def _integrate(
    grid: Grid,
    density: np.ndarray,
    span: tuple[float, float],
    segment: tuple[float, float] | None,
    t_end: float,
) -> np.ndarray:
    """`segment` is the smooth interval around `span`, or None if the operator is constant."""

    def rate(t: float, values: np.ndarray) -> np.ndarray:
        if segment is not None:
            grid.set_time(inside(t, *segment))
        return grid.apply(values)

    if grid.dim == 1:
        options = {"method": "Radau", "jac": lambda t, values: rate(t, np.eye(len(values))).T}
    elif grid.fastest_rate * t_end > _MAX_EXPLICIT_STEPS:
        raise NumericalError("the system is too stiff for a two-dimensional grid")
    else:
        options = {"method": "DOP853"}
    solution = solve_ivp(
        rate, span, density, t_eval=span[1:], rtol=1e-8, atol=1e-10 * density.max(), **options
    )
    if not solution.success:
        raise NumericalError(solution.message)
    return solution.y[:, -1]


def _leading_mode(grid: Grid, t: float) -> _Pass:
    """The largest eigenvalue with a positive eigenvector. Others are artefacts of grid or box."""
    grid.set_time(t)
    size = len(grid.points)
    if grid.dim == 1:
        values, vectors = np.linalg.eig(grid.apply(np.eye(size)).T)
    else:
        operator = LinearOperator(
            (size, size), matvec=lambda vector: grid.apply(vector.ravel()), dtype=float
        )
        try:
            values, vectors = eigs(
                operator, 3, which="LR", v0=np.ones(size), ncv=48, tol=1e-9, maxiter=2000
            )
        except ArpackError as error:
            raise NumericalError("the leading eigenvalue did not converge") from error
    for index in np.argsort(-values.real):
        mode = (vectors[:, index] / vectors[np.abs(vectors[:, index]).argmax(), index]).real
        if (
            abs(values[index].imag) <= 1e-9 * grid.fastest_rate
            and mode.sum() > 0.5 * np.abs(mode).sum()
        ):
            return _Pass(float(values[index].real), _envelope(mode[None]), {})
    raise NumericalError("no leading eigenvector is a density")
