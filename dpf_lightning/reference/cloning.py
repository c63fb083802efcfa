"""Reference answers by the cloning algorithm."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, PluginError, has_run_away, not_finite_near
from ..model.checks import checked_dynamics
from ..model.declarations import System
from ..model.instants import Instant, instant_at
from ..model.registry import as_system
from ..model.scans.protocol import just_after
from ..model.tilt import TiltedOperator
from ..particles.engine import advance
from ..particles.grid import Interval, TimeGrid
from ..particles.motion import Cloning, fastest_rate
from ..particles.plain import PlainClones
from ..particles.population import Particles
from ..runtime.progress import counting, showing
from ..runtime.sampling import CPU, derive_seed
from ..runtime.threads import ThreadShare
from .answer import NO_LIMIT, Reference, checked_request, require_no_total_entropy

# The default step, in units of the shortest time scale.
_STEP = 0.1
_FORGOTTEN = 0.2
_OUTPUT_TIMES, _REPEATS = 16, 8
_MAX_STEPS = 200_000
_MOST_GAPS = 3.0
# Where the density diverges as s^(ν - 1), the steps' error is of order ν, and 1 / (2^ν - 1) gaps
# remain. This covers ν down to about 0.15.
GAPS_AT_A_WEAK_END = 10.0
FEWEST_CLONES = 16
_ROUGH_BOUNDARIES = ("reflecting", "absorbing", "natural", "repelling", "jump")


def solve_cloning(
    system: System | str,
    lam: float,
    t_end: float | None = None,
    *,
    clones: int = 2000,
    repeats: int = _REPEATS,
    dt: float | None = None,
    duration: float | None = None,
    seed: int = 0,
) -> Reference:
    """ln Z at `t_end`, or without it the SCGF, from independent populations of clones.

    The error covers the spread of the repeats and the biases of a finite population and step,
    judged from a second run with a quarter of the clones and twice the step.

    Raises `PluginError`, naming the place, if many clones meet a value that is not finite.

    Args:
        clones: Size of each population.
        repeats: Number of populations.
        dt: Time step. By default a tenth of the shortest time scale.
        duration: For the SCGF, the time simulated; its first quarter is discarded. By default
            sixteen times what the clones need to forget their start.
    """
    with showing(), ThreadShare():
        return cloning_answer(
            as_system(system), lam, t_end, CPU, clones, repeats, dt, duration, seed
        )


@torch.no_grad()
def cloning_answer(
    system: System,
    lam: float,
    t_end: float | None,
    device: torch.device,
    clones: int,
    repeats: int = _REPEATS,
    dt: float | None = None,
    duration: float | None = None,
    seed: int = 0,
) -> Reference:
    lam, t_end = checked_request(lam, t_end)
    if clones < FEWEST_CLONES or repeats < 2:
        raise InputError(f"cloning needs at least {FEWEST_CLONES} clones and 2 repeats")
    operator = TiltedOperator(checked_dynamics(system, t_end), lam)
    require_no_total_entropy(operator.dynamics, t_end, "cloning")
    run = CloningRun.of(operator, t_end, seed, device, dt, duration)
    with counting("cloning", 1.5 * run.horizon / run.dt):
        found = run.estimate(clones, [run.batch(clones, repeats, seed)])
    error, warnings = math.hypot(found.noise, found.bias), found.warnings
    if found.lost_at:
        cause = not_finite_near(found.lost_at)
        if found.lost > found.noise and not has_run_away(found.lost_at):
            raise PluginError(f"plugin '{system.name}': {cause}")
        error, warnings = math.hypot(error, found.lost), (cause, *warnings)
    return Reference("cloning", found.value, error, warnings, found.curves)


class Batch(NamedTuple):
    """`fine` and `rough` hold each population's ln Z at their times: (times, populations)."""

    times: list[float]
    fine: Tensor
    rough_times: list[float]
    rough: Tensor
    lost: float
    lost_at: list[float]


@dataclass(frozen=True)
class Estimate:
    """`lost` is what the value lacks for clones that met no finite value, first at `lost_at`."""

    value: float
    noise: float
    bias: float
    warnings: tuple[str, ...]
    curves: dict[str, np.ndarray]
    lost: float = 0.0
    lost_at: Sequence[float] = ()


@dataclass(frozen=True)
class CloningRun:
    """How long, and in what steps, to simulate. A `steady` one gives the SCGF."""

    operator: TiltedOperator
    horizon: float
    dt: float
    steady: bool
    device: torch.device

    @classmethod
    def of(
        cls,
        operator: TiltedOperator,
        t_end: float | None,
        seed: int,
        device: torch.device = CPU,
        dt: float | None = None,
        duration: float | None = None,
    ) -> "CloningRun":
        if dt is None or (t_end is None and duration is None):
            pilot_dt, memory = _pilot(operator, t_end, seed, device)
            dt, duration = dt or pilot_dt, duration or 16 * memory
        changes = 0.0 if t_end else operator.dynamics.protocol.stationary_from()
        if math.isinf(changes):
            raise InputError(f"cloning gives no SCGF: {NO_LIMIT}")
        horizon = t_end or (duration or 0.0) + 4 * max([changes, *operator.dynamics.breaks])
        if t_end is None and (cycle := operator.dynamics.protocol.cycle):
            # What is discarded and what is measured are both whole cycles.
            horizon, dt = 4 * cycle * math.ceil(horizon / cycle / 4), min(dt, cycle / 32)
        if horizon / dt > _MAX_STEPS:
            raise InputError(
                f"cloning would need {horizon / dt:.1e} steps: the system is too stiff for it"
            )
        return cls(operator, horizon, dt, t_end is None, device)

    @property
    def _instants(self) -> list[Instant]:
        own = self.operator.dynamics.instants
        if self.steady:
            return own.in_cycles(round(self.horizon / (own.cycle or self.horizon)))
        return own.until(self.horizon)

    def batch(self, clones: int, repeats: int, seed: int) -> Batch:
        """Fine populations, and rough ones with a quarter of the clones and twice the step."""
        (times, fine, last), (rough_times, rough, _) = (
            run_populations(
                self.operator,
                self.horizon,
                k * self.dt,
                repeats,
                clones // k**2,
                derive_seed(seed, k),
                self.device,
                self._instants,
            )
            for k in (1, 2)
        )
        return Batch(times.tolist(), fine, rough_times.tolist(), rough, last.lost, last.lost_at)

    def estimate(self, clones: int, batches: Sequence[Batch]) -> Estimate:
        """From batches of one size. The bias comes from the gap between fine and rough."""
        times, fine, rough_times, rough, lost, places = zip(*batches, strict=True)
        found = self._compared(
            clones,
            np.array(times[0]),
            torch.cat(fine, 1),
            np.array(rough_times[0]),
            torch.cat(rough, 1),
        )
        duration = 0.75 * self.horizon if self.steady else 1.0
        return replace(found, lost=sum(lost) / len(lost) / duration, lost_at=max(places, key=len))

    def _compared(
        self, clones: int, times: np.ndarray, fine: Tensor, rough_times: np.ndarray, rough: Tensor
    ) -> Estimate:
        if not (fine.abs().max() < 1e20 and rough.abs().max() < 1e20):
            cause = "the clones diverged; try a smaller dt"
            if self._instants and max(fine.max(), rough.max()) < 1e20:
                cause = "whole populations were dropped, or diverged; try more clones"
            return Estimate(0.0, 0.0, math.inf, (cause,), {})
        value, noise = _summarise(times, fine, self.steady)
        rough_value, rough_noise = _summarise(rough_times, rough, self.steady)
        gap, gap_noise = abs(value - rough_value), math.hypot(noise, rough_noise)
        curves = {} if self.steady else {"t": times, "log_z": _log_mean(fine).numpy()}
        # One population's ln Z must be known to well within one for rare paths to be represented.
        spread = float(fine[-1].std()) * (0.25 if self.steady else 1.0)
        slow = GAPS_AT_A_WEAK_END * self.operator.dynamics.boundaries.diverge
        if spread <= 0.3 and gap <= 4 * gap_noise:
            # At a boundary the steps' error is of first order, and all of the gap remains.
            share = 1.0 if self.operator.dynamics.boundaries.having(*_ROUGH_BOUNDARIES) else 1 / 3
            return Estimate(value, noise, max(share, slow) * math.hypot(gap, gap_noise), (), curves)
        warning = (
            f"the population of {clones} clones is too small, or the step too long: "
            f"a quarter of them gives {rough_value:.6g} against {value:.6g}"
        )
        # The bias then falls more slowly than 1 / clones, and several more such gaps are to come.
        bias = max(gap, gap_noise) * max(slow, min(_MOST_GAPS, max(1.0, 2 * spread)))
        return Estimate(value, noise, bias, (warning,), curves)


def run_populations(
    operator: TiltedOperator,
    horizon: float,
    dt: float,
    repeats: int,
    clones: int,
    seed: int,
    device: torch.device = CPU,
    instants: Sequence[Instant] = (),
) -> tuple[np.ndarray, Tensor, Particles]:
    """Output times, every population's ln Z at each of them, and the last clones."""
    x = operator.dynamics.start.draw(repeats * clones, seed).view(repeats, clones, -1)
    particles = Particles(Cloning(operator, just_after(0.0)), x.to(device), seed)
    if instant := instant_at(instants, 0.0):
        particles.reweigh(operator.log_gain(instant, particles.x))
    model, times, rows = PlainClones(operator, instants), [0.0], [particles.log_totals()]
    for piece in operator.dynamics.protocol.pieces(horizon):
        start, end = piece.start, piece.end
        count = math.ceil(_OUTPUT_TIMES * (end - start) / horizon)
        steps = math.ceil((end - start) / count / min(dt, piece.longest_step / 4))
        for a, b in pairwise(np.linspace(start, end, count + 1).tolist()):
            advance(particles, model, TimeGrid.even(Interval(a, b, (start, end)), steps))
            times.append(b)
            rows.append(particles.log_totals())
    return np.array(times), torch.stack(rows).cpu(), particles


def _summarise(times: np.ndarray, log_z: Tensor, steady: bool) -> tuple[float, float]:
    """ln Z or the growth rate, with its standard error over the populations."""
    first = int(np.searchsorted(times, times[-1] / 4 * (1 - 1e-9))) if steady else 0
    growth = log_z[-1] - log_z[first] * steady
    duration = float(times[-1] - times[first]) if steady else 1.0
    return float(_log_mean(growth)) / duration, float(growth.std()) / len(growth) ** 0.5 / duration


def _log_mean(log_z: Tensor) -> Tensor:
    return log_z.logsumexp(-1) - math.log(log_z.shape[-1])


def _pilot(
    operator: TiltedOperator, t_end: float | None, seed: int, device: torch.device
) -> tuple[float, float]:
    """A step, and the time in which clones forget their start, from a small population."""
    x = operator.dynamics.start.draw(512, seed)
    operators = TiltedOperator(operator.dynamics, 0.0), operator
    pilots = [
        Particles(Cloning(one, just_after(0.0)), x[None].to(device), seed) for one in operators
    ]
    t, rates, domain = 0.0, [], operator.dynamics.domain
    narrow = None if t_end else operator.dynamics.natural_variance(domain.centre(x)).sqrt() / 8
    for _ in range(500):
        moving = [fastest_rate(pilot.motion, pilot.x[::4]) for pilot in pilots]
        rates.append(max(*moving, float(pilots[1].weight_rate.std()), 1e-30))
        dt = 3 * _STEP / rates[-1]
        interval = Interval(t, t := min(t + 4 * dt, t_end or math.inf))
        for pilot, one in zip(pilots, operators, strict=True):
            advance(pilot, PlainClones(one), TimeGrid.even(interval, 4))
        # A narrow start is forgotten at once, long before the slowest mode has decayed.
        before, now = (domain.scale(cloud).cpu() for cloud in (pilots[0].ancestors, pilots[0].x))
        if narrow is not None and ((before < narrow) & (now > 1.5 * before)).any():
            pilots[0].ancestors, rates = pilots[0].x, rates[-1:]
        if t >= t_end * (1 - 1e-12) if t_end else pilots[0].correlation() < _FORGOTTEN:
            break
    # A narrow start spreads quickly but harmlessly, so the later rates set the step.
    dt = _STEP / float(np.median(rates[len(rates) // 2 :]))
    return min(dt, t_end / 64) if t_end else dt, max(t, 20 * dt)
