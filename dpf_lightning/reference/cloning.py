"""Reference answers by the cloning algorithm."""

import math

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..population import Cloning, Population, fastest_rate
from ..sampling import derive_seed
from ..systems.checks import checked_dynamics
from ..systems.declarations import System
from ..systems.protocol import inside, just_after
from ..systems.tilt import TiltedOperator
from .answer import Reference, checked_request

# The default step, in units of the shortest time scale.
_STEP = 0.1
_FORGOTTEN = 0.2
_OUTPUT_TIMES = 16
_MAX_STEPS = 200_000


@torch.no_grad()
def solve_cloning(
    system: System,
    lam: float,
    t_end: float | None = None,
    *,
    clones: int = 2000,
    repeats: int = 8,
    dt: float | None = None,
    duration: float | None = None,
    seed: int = 0,
) -> Reference:
    """ln Z at `t_end`, or without it the SCGF, from independent populations of clones.

    The error covers the spread of the repeats and the biases of a finite population and step,
    judged from a second run with a quarter of the clones and twice the step.

    Args:
        clones: Size of each population.
        repeats: Number of populations.
        dt: Time step. By default a tenth of the shortest time scale.
        duration: For the SCGF, the time simulated; its first quarter is discarded. By default
            sixteen times what the clones need to forget their start.
    """
    lam, t_end = checked_request(lam, t_end)
    if clones < 16 or repeats < 2:
        raise InputError("cloning needs at least 16 clones and 2 repeats")
    operator = TiltedOperator(checked_dynamics(system, t_end), lam)
    if dt is None or (t_end is None and duration is None):
        pilot_dt, memory = _pilot(operator, t_end, seed)
        dt, duration = dt or pilot_dt, duration or 16 * memory
    horizon = t_end or (duration or 0.0) + 4 * max(operator.dynamics.breaks, default=0.0)
    if horizon / dt > _MAX_STEPS:
        raise InputError(
            f"cloning would need {horizon / dt:.1e} steps: the system is too stiff for it"
        )
    times, fine = run_populations(operator, horizon, dt, repeats, clones, derive_seed(seed, 1))
    _, rough = run_populations(
        operator, horizon, 2 * dt, repeats, clones // 4, derive_seed(seed, 2)
    )
    if not (fine.abs().max() < 1e20 and rough.abs().max() < 1e20):
        return Reference("cloning", 0.0, math.inf, ("the clones diverged; try a smaller dt",))
    value, noise = summarise(times, fine, steady=t_end is None)
    rough_value, rough_noise = summarise(times, rough, steady=t_end is None)
    warnings = []
    # One population's ln Z must be known to well within one for rare paths to be represented.
    spread = float(fine[-1].std()) * (1.0 if t_end else 0.25)
    if spread > 0.3 or abs(value - rough_value) > 4 * math.hypot(noise, rough_noise):
        warnings.append(
            f"the population of {clones} clones is too small, or the step too long: "
            f"a quarter of them gives {rough_value:.6g} against {value:.6g}"
        )
    error = math.hypot(noise, (value - rough_value) / (1 if warnings else 3))
    curves = {"t": times, "log_z": _log_mean(fine).numpy()} if t_end else {}
    return Reference("cloning", value, error, tuple(warnings), curves)


def run_populations(
    operator: TiltedOperator, horizon: float, dt: float, repeats: int, clones: int, seed: int
) -> tuple[np.ndarray, Tensor]:
    """Output times, and every population's ln Z at each of them."""
    dynamics = operator.dynamics
    x = dynamics.start.draw(repeats * clones, seed).view(repeats, clones, -1)
    population = Population(Cloning(operator, just_after(0.0)), x, seed)
    times, log_z = [0.0], [population.log_totals()]
    for piece in dynamics.protocol.pieces(horizon):
        start, end = piece.start, piece.end
        population.evaluate(Cloning(operator, just_after(start)))
        outputs = math.ceil(_OUTPUT_TIMES * (end - start) / horizon)
        between = math.ceil((end - start) / outputs / min(dt, piece.longest_step / 4))
        grid = np.linspace(start, end, outputs * between + 1)
        for index, t in enumerate(grid[1:].tolist(), start=1):
            population.step(Cloning(operator, inside(t, start, end)), float(grid[1] - grid[0]))
            if index % between == 0:
                times.append(t)
                log_z.append(population.log_totals())
    return np.array(times), torch.stack(log_z)


def summarise(times: np.ndarray, log_z: Tensor, steady: bool) -> tuple[float, float]:
    """ln Z or the growth rate, with its standard error over the populations."""
    first = int(np.searchsorted(times, times[-1] / 4 * (1 - 1e-9))) if steady else 0
    growth, duration = log_z[-1] - log_z[first], float(times[-1] - times[first]) if steady else 1.0
    return float(_log_mean(growth)) / duration, float(growth.std()) / len(growth) ** 0.5 / duration


def _log_mean(log_z: Tensor) -> Tensor:
    return log_z.logsumexp(-1) - math.log(log_z.shape[-1])


def _pilot(operator: TiltedOperator, t_end: float | None, seed: int) -> tuple[float, float]:
    """A step, and the time in which clones forget their start, from a small population."""
    x, operators = (
        operator.dynamics.start.draw(512, seed),
        (TiltedOperator(operator.dynamics, 0.0), operator),
    )
    pilots = [Population(Cloning(one, just_after(0.0)), x[None], seed) for one in operators]
    t, rates = 0.0, []
    for _ in range(500):
        moving = [fastest_rate(pilot.motion, pilot.x[::4]) for pilot in pilots]
        rates.append(max(*moving, float(pilots[1].weight_rate.std()), 1e-30))
        dt = 3 * _STEP / rates[-1]
        for _ in range(4):
            dt = min(dt, t_end - t) if t_end else dt
            t += dt
            for pilot, one in zip(pilots, operators, strict=True):
                pilot.step(Cloning(one, t), dt)
        if t >= t_end * (1 - 1e-12) if t_end else pilots[0].correlation() < _FORGOTTEN:
            break
    # A narrow start spreads quickly but harmlessly, so the later rates set the step.
    dt = _STEP / float(np.median(rates[len(rates) // 2 :]))
    return min(dt, t_end / 64) if t_end else dt, max(t, 20 * dt)
