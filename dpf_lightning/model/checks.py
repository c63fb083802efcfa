"""Checks that catch a plugin's mistakes before they turn into wrong numbers."""

import logging
import math
from itertools import islice
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from ..errors import PluginError
from ..runtime.remarks import gathered_remarks
from ..runtime.sampling import CPU, randn_like, random_stream
from .calling import PluginFunction
from .declarations import System
from .derivatives import pullback
from .diffusion import require_semidefinite
from .dynamics import Dynamics
from .forms import shown_time
from .potential import working_potentials
from .scans.bends import MAX_BENDS, MAX_DIM, Scan
from .scans.protocol import declared_segments, inside, just_after

# The largest share of its size by which rounding may change a function.
_PLACEMENT_SLACK = 1e-3
# A system is checked again for each side run and reference solver, and remarked on once.
_remarked = WeakValueDictionary[int, System]()
logger = logging.getLogger(__name__)


def check_system(system: System, t_end: float = 1.0) -> None:
    """Raise `PluginError`, naming the function and what was expected, if a system is faulty.

    Every function is tried on points from the initial density, at times up to `t_end`, for its
    shape, finite values, periodicity and derivatives; D must be positive semidefinite.
    """
    checked_dynamics(system, t_end)


def checked_dynamics(
    system: System, t_end: float | None, steady: bool = False, watched: float = 0.0
) -> Dynamics:
    """Without a `t_end` it is always `steady`. `Dynamics.look_ahead` explains `watched`."""
    with gathered_remarks() as remarks:
        dynamics = _checked(system, t_end, steady or t_end is None, watched)
    dynamics.remarks = tuple(remarks)
    for text in remarks if id(system) not in _remarked else ():
        logger.warning(text)
    _remarked[id(system)] = system
    return dynamics


def _checked(system: System, t_end: float | None, steady: bool, watched: float) -> Dynamics:
    if not isinstance(system, System):
        raise PluginError(f"expected a System, got {type(system).__name__}")
    try:
        dynamics = Dynamics(system, t_end)
        # A batch as long as x is wide would hide a mix-up of the two axes.
        x = dynamics.start.draw(11 if dynamics.dim == 13 else 13, 0)
        segments = declared_segments(dynamics.breaks, 0.0, t_end or 1.0)[:8]
        _check_segments(dynamics, x, segments)
        if steady:
            dynamics.look_ahead(watched)
        if dynamics.limit or dynamics.span > segments[-1][1]:
            _check_segments(dynamics, x, dynamics.sampled_segments(2)[-1:])
        _check_boundaries(dynamics, x)
        _check_power(dynamics, x, t_end)
        _check_instants(dynamics, x, t_end)
        _check_cycle(dynamics, steady)
    except PluginError as error:
        raise PluginError(f"plugin '{system.name}': {error}") from error
    # Whatever fails later has nothing around it that could name the plugin.
    for function in dynamics.functions:
        function.label = f"plugin '{system.name}': {function.label}"
    return dynamics


def _check_segments(dynamics: Dynamics, x: Tensor, segments: list[tuple[float, float]]) -> None:
    for start, end in segments:
        for fraction in (0.0, 0.618, 1.0):
            _check_at(dynamics, x, inside(start + fraction * (end - start), start, end))
        for function in dynamics.functions:
            if function is not dynamics.density:
                _check_continuous(function, dynamics, x, (start + end) / 2)


def _check_cycle(dynamics: Dynamics, steady: bool) -> None:
    if (cycle := dynamics.cycle) and dynamics.protocol.mismatch(cycle) > 1e-6:
        raise PluginError(
            f"cycle: the functions differ at t and t + {cycle:.9g}. Expected their exact period"
        )
    if cycle and steady and not dynamics.protocol.lasts(cycle):
        raise PluginError("cycle: the functions repeat at first, but not at late times")


def check_placement(
    dynamics: Dynamics, t_end: float | None, dtype: torch.dtype, device: torch.device
) -> None:
    """Raise unless every function gives on this dtype and device what float64 gives on the CPU."""
    if (dtype, device) == (torch.float64, CPU):
        return
    placed = dynamics.start.draw(13, 0).to(device, dtype)
    x = placed.to(CPU, torch.float64)
    for start, end in dynamics.segments(t_end or 1.0)[:8]:
        t = start + 0.618 * (end - start)
        for function in dynamics.functions:
            expected, found = function(x, t).detach(), function(placed, t).detach().to(x)
            # Rounding may move one point across a step of the function.
            misses = (found - expected).abs().reshape(len(x), -1).amax(1).nan_to_num(math.inf)
            if (misses > _PLACEMENT_SLACK * expected.abs().max() + 1e-30).sum() > 1:
                raise PluginError(
                    f"{function.label}: in {str(dtype).removeprefix('torch.')} on {device} its "
                    f"values differ by {float(misses.max()):.2g} from those in float64 on the CPU. "
                    "Make new tensors from x, as in torch.zeros_like(x), and avoid subtracting "
                    "large numbers; or use dtype float64 and trainer.accelerator cpu"
                )


def _check_at(dynamics: Dynamics, x: Tensor, t: float) -> None:
    for function in dynamics.functions:
        values = _without_side_effects(function, x, t)
        if not values.isfinite().all():
            raise PluginError(
                f"{function.label}: expected finite values, got NaN or infinity at t = "
                f"{shown_time(t)} on points from the initial density. Keep a logarithm, a root or "
                "a quotient off zero, as in (r2 + 1e-6).sqrt()"
            )
        _check_pointwise(function, dynamics, x, t, values)
        _check_derivative(function, x, t)
    if dynamics.diffusion_field is not None:
        name = f"diffusion at t = {shown_time(t)}"
        require_semidefinite(dynamics.diffusion_field(x, t).detach(), name)


def _without_side_effects(function: PluginFunction, x: Tensor, t: float) -> Tensor:
    values = function(given := x.clone(), t).detach()
    if not torch.equal(given, x):
        raise PluginError(f"{function.label}: changes x in place. Write x = x + a, not x += a")
    return values


def _check_power(dynamics: Dynamics, x: Tensor, t_end: float | None) -> None:
    """A potential's power must add up to its change, or some work would go uncounted."""
    if dynamics.density is None:
        return
    with working_potentials() as potentials:
        for a, b in declared_segments(dynamics.breaks, 0.0, t_end or dynamics.cycle or 1.0):
            for t in (a, b):
                dynamics.density(x, inside(t, a, b))
    for potential in potentials:
        changes = dynamics.worked.get(potential) or dynamics.changes_of(potential)
        changes.require_whole_power()
        if potential not in dynamics.worked:
            changes.require_no_jump()


def _check_instants(dynamics: Dynamics, x: Tensor, t_end: float | None) -> None:
    terms = (term for instant in dynamics.instants.of_run(t_end) for term in instant.terms)
    for t, function, _ in islice(terms, 16):
        values = _without_side_effects(function, x, t)
        if not (values > -math.inf).all():
            raise PluginError(
                f"{function.label}: expected finite values, or +inf to drop a path, got NaN or "
                "-inf on points from the initial density"
            )
        _check_pointwise(function, dynamics, x, t, values)


def _close(first: Tensor, second: Tensor, scale: Tensor) -> bool:
    first, second, scale = (part.nan_to_num(math.nan, math.pi) for part in (first, second, scale))
    return bool((first - second).abs().max() <= 1e-5 * scale.abs().max() + 1e-13)


def _check_pointwise(
    function: PluginFunction, dynamics: Dynamics, x: Tensor, t: float, values: Tensor
) -> None:
    """That a value depends on its own point alone, and repeats with the periods."""
    if not _close(function(x[2:7].clone(), t), values[2:7], values):
        raise PluginError(
            f"{function.label}: the value at a point changes with the rest of the batch. "
            "x holds many points: write x[..., 0], not x[0], and x.sum(-1), not x.sum(). "
            "Draw no random numbers"
        )
    for axis, period in enumerate(dynamics.domain.periods):
        if period is None:
            continue
        shifted = x.clone()
        shifted[:, axis] += period
        if not _close(function(shifted, t), values, values):
            raise PluginError(
                f"{function.label}: expected a periodic function of coordinate {axis}, with "
                f"period {period:g}, but its value changes after one period"
            )


def _check_continuous(function: PluginFunction, dynamics: Dynamics, x: Tensor, t: float) -> None:
    """A jump in x puts a delta function into the operator, which no derivative would show.

    On a few lines through the start, the roughest cell is magnified until only a jump is left.
    """
    ends = x.mean(0) + 4 * (x[:3] - x.mean(0))
    first, span = ends, 2 * (x.mean(0) + 0.01 * x.std(0) - ends)
    rows = torch.arange(len(ends), device=x.device)
    grid = torch.linspace(0, 1, 33, dtype=x.dtype, device=x.device)[:, None]
    for level in range(8):
        points = first[:, None] + grid * span[:, None]
        values = function(dynamics.domain.wrap(points.flatten(0, 1)), t).detach()
        steps = values.nan_to_num(0.0).reshape(len(ends), len(grid), -1).diff(dim=1)
        if level == 0:
            sizes = steps.abs().amax(-1).median(1).values + 1e-6 * values.abs().amax()
        smooth = steps.unfold(1, 5, 1).median(-1).values[:, [0, 0, *range(28), 27, 27]]
        jumps, cell = (steps - smooth).abs().amax(-1).max(1)
        first, span = points[rows, cell], span / 32
    places = dynamics.domain.wrap(first[jumps > 0.01 * sizes])
    if len(places) and function is dynamics.diffusion_field:
        raise PluginError(
            f"{function.label}: expected a function that is continuous in x, but it has a jump. "
            "Smooth it over a short distance, as in tanh(x / width) for sign(x)"
        )
    if not all(_is_on_jump(dynamics, place) for place in places):
        if _has_many_jumps(function, dynamics, x, t):
            raise PluginError(
                f"{function.label}: it has more than {MAX_BENDS} jumps along one coordinate, as "
                "the force of a potential has that is interpolated linearly. Interpolate by a "
                "spline, as Table(points, values, smooth=True) does"
            )
        raise PluginError(
            f"{function.label}: it has a jump that moves, or that involves several coordinates. "
            f"Expected at most {MAX_BENDS} jumps for each of at most {MAX_DIM} coordinates, each "
            "at a fixed value of one of them. Change coordinates, or smooth the jump"
        )


def _has_many_jumps(function: PluginFunction, dynamics: Dynamics, x: Tensor, t: float) -> bool:
    axes = Scan(dynamics.domain, x).all_bends([function], [(t, t)]).having("jump").axes
    return any(axes.count(axis) > MAX_BENDS for axis in axes)


def _is_on_jump(dynamics: Dynamics, place: Tensor) -> bool:
    if not dynamics.boundaries.contain(place):
        return True
    for boundary in dynamics.boundaries.having("jump"):
        distance = float(place[boundary.axis]) - boundary.position
        if period := dynamics.domain.periods[boundary.axis]:
            distance = math.remainder(distance, period)
        if abs(distance) < 1e-6 * boundary.length:
            return True
    return False


def _check_boundaries(dynamics: Dynamics, x: Tensor) -> None:
    """Without noise across it, a wall or a jump of the drift would gather a heap of paths."""
    has_noise = (
        dynamics.diffusion(x, just_after(0.0)).diagonal.reshape(-1, dynamics.dim).amax(0) > 0
    )
    if has_noise.all() and not dynamics.domain.walls:
        return
    for boundary in dynamics.boundaries:
        sides = [
            x.index_fill(
                1, torch.tensor(boundary.axis, device=CPU), boundary.position + k * boundary.gap
            )
            for k in (-1, 1)
        ]
        if boundary.inward and boundary.role != "natural" and not has_noise[boundary.axis]:
            raise PluginError(
                f"walls: coordinate {boundary.axis} has no noise, and a wall needs some. For a "
                "particle with inertia, confine it with a force"
            )
        if boundary.role == "natural":
            inside = sides[boundary.inward > 0]
            push = boundary.inward * dynamics.drift(inside, just_after(0.0))[:, boundary.axis]
            if (
                push.min()
                < -1e-6 * dynamics.drift(x, just_after(0.0))[:, boundary.axis].abs().max()
            ):
                raise PluginError(
                    f"walls: D vanishes at the end {boundary.position:g} of coordinate "
                    f"{boundary.axis}, but the drift there points outwards"
                )
        if boundary.role == "jump" and not has_noise[boundary.axis]:
            left, right = (
                dynamics.drift(side, just_after(0.0))[:, boundary.axis] for side in sides
            )
            if not _close(left, right, left):
                raise PluginError(
                    f"drift: it jumps along coordinate {boundary.axis}, which has no noise"
                )


def _check_derivative(function: PluginFunction, x: Tensor, t: float) -> None:
    """Compare autograd with finite differences, which see through detach() and NumPy."""
    stream = random_stream("derivative")
    with torch.enable_grad():
        points = x.clone().requires_grad_()
        values = function(points, t)
        cotangent = randn_like(values, stream)
        try:
            slopes = pullback(values, points, cotangent)
        except RuntimeError as error:
            raise function.failure(error, x, t) from error
    if not slopes.isfinite().all():
        raise PluginError(
            f"{function.label}: expected a finite derivative, but torch gives NaN or infinity. "
            "For a distance that can be zero write (d**2).sum(-1), or (r2 + 1e-6).sqrt(), in place "
            "of sqrt or norm. Both branches of torch.where must be finite"
        )
    step = 1e-4 * x.std(0) * randn_like(x, stream)
    change = (function(x + step, t) - function(x - step, t)).detach().nan_to_num(0.0) / 2
    measured = (change * cotangent).reshape(len(x), -1).sum(-1)
    predicted = (slopes * step).sum(-1)
    slack = 1e-2 * measured.abs().max() + 1e-12 * values.detach().abs().max()
    if ((measured - predicted).abs() > slack).sum() > len(x) // 2:
        raise PluginError(
            f"{function.label}: torch's derivative disagrees with finite differences. Expected "
            "differentiable torch operations, without NumPy, .detach() or .item(). For a "
            "force from an energy write Potential(U).force, or give autograd.grad create_graph=True"
        )
