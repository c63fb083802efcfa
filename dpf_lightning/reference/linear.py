"""Exact answers for linear systems with quadratic observables, from Riccati equations."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import schur, solve_continuous_lyapunov
from torch import Tensor

from ..errors import InputError
from ..model.calling import PluginFunction
from ..model.checks import checked_dynamics
from ..model.declarations import System
from ..model.derivatives import gradient
from ..model.diffusion import Diffusion
from ..model.dynamics import Dynamics
from ..model.instants import Instant, Instants, instant_at
from ..model.registry import as_system
from ..model.scans.protocol import inside, just_after
from ..runtime.sampling import normal_points
from .answer import NO_LIMIT, Reference, checked_request

MAX_DIM = 2000
_OUTPUTS = 48
_DOUBLINGS, _MAX_CYCLES = 40, 400
# A reweighting that widens a density by more than the inverse of this has lost its digits.
_LEAST_NARROWING = 1e-9
# A level, a slope and a curvature.
Quadratic = tuple[float, np.ndarray, np.ndarray]


class NotLinear(InputError):
    """The system is outside what the Riccati equations cover."""


@dataclass(frozen=True)
class _Coefficients:
    """f̃ = force + coupling δ and c = level + slope·δ + ½ δ·curvature δ, with δ = x - centre."""

    force: np.ndarray
    coupling: np.ndarray
    diffusion: np.ndarray
    level: float
    slope: np.ndarray
    curvature: np.ndarray


class _Model:
    """Reads the coefficients off the plugin at any time, and tests that they are all of it."""

    def __init__(self, dynamics: Dynamics, lam: float) -> None:
        if dynamics.domain.walls:
            raise NotLinear("Riccati equations know no walls")
        if dynamics.domain.bounded or dynamics.start.normal is None or dynamics.dim > MAX_DIM:
            raise NotLinear(f"needs a Gaussian start on at most {MAX_DIM} unbounded coordinates")
        self.dynamics, self.lam = dynamics, lam
        self.centre, cov = dynamics.start.normal
        self.width = Diffusion(cov).diagonal.sqrt()
        if dynamics.start.points:
            cov = dynamics.start.points[1]
            natural = dynamics.natural_variance(self.centre).sqrt()
            self.width = self.width.where(Diffusion(cov).diagonal > 0, natural)
        self.cov = Diffusion(cov).matrix.numpy()
        reach = torch.tensor([0.1, 0.3, 1, 1, 3, 3, 10, 30, 100, 1e3], dtype=torch.float64)
        self._tests = normal_points(len(reach), dynamics.dim, 0, quasi=False) * reach[:, None]

    @cached_property
    def _steps(self) -> Tensor:
        dim = self.dynamics.dim
        return torch.cat([torch.zeros(1, dim), torch.eye(dim), self._tests]) * self.width

    def _affine(self, values: Tensor, name: str) -> tuple[np.ndarray, np.ndarray]:
        matrix = (values[1 : self.dynamics.dim + 1] - values[0]) / self.width[:, None]
        misfit = (values - values[0] - self._steps @ matrix).abs().amax(1)
        # Rounding is bounded by the straight line's terms, since a far value may be anything.
        terms = (values[0].abs() + self._steps.abs() @ matrix.abs()).amax(1)
        if not (values.isfinite().all() and (misfit <= 1e-8 * terms + 1e-10 * terms.max()).all()):
            raise NotLinear(f"the {name} is not linear")
        return values[0].numpy(), matrix.T.numpy()

    def _tilt(self, function: Callable[[Tensor], Tensor], name: str) -> Quadratic:
        """The level, slope and curvature of -λ times a quadratic function."""
        with torch.enable_grad():
            values = function(x := (self.centre + self._steps).requires_grad_())
            slope, curvature = self._affine(gradient(values, x), f"{name}'s gradient")
        level, delta = float(values[0].detach()), self._steps.numpy()
        quadratic = level + delta @ slope + 0.5 * (delta @ curvature * delta).sum(1)
        # A step has no gradient, so the values must be compared as well.
        slack = 1e-12 * abs(quadratic).max()
        if not (math.isfinite(slack) and np.allclose(quadratic, values.detach(), 1e-7, slack)):
            raise NotLinear(f"the {name} is not quadratic")
        return -self.lam * level, -self.lam * slope, -self.lam * curvature

    def gain_at(self, instant: Instant | None) -> Quadratic:
        if instant is None:
            return 0.0, np.zeros(self.dynamics.dim), np.zeros_like(self.cov)
        return self._tilt(instant, f"term at t = {instant.t:g}")

    def reweighted(self, state: np.ndarray, gain: Quadratic) -> np.ndarray | None:
        """None if it diverges."""
        (level, slope, curvature), (mean, cov) = gain, self.unpack(state)
        if not (slope.any() or curvature.any()):
            return np.concatenate([[state[0] + level], state[1:]])
        narrowing, pull = np.eye(len(mean)) - cov @ curvature, slope + curvature @ mean
        if (factors := np.linalg.eigvals(narrowing).real).min() <= _LEAST_NARROWING:
            return None
        cov = np.linalg.solve(narrowing, cov)
        level += ((slope + pull) @ mean + pull @ cov @ pull - np.log(factors).sum()) / 2
        return np.concatenate([[state[0] + level], mean + cov @ pull, cov.ravel()])

    def backward_rates(self, t: float, left: np.ndarray) -> np.ndarray:
        """∂_t of the level, slope and curvature of u, the logarithm of the left function."""
        k, (slope, curvature) = self.at(t), self.unpack(left)
        drift = k.force + k.diffusion @ slope
        level = k.level + drift @ slope + (k.diffusion * curvature).sum()
        half = k.curvature / 2 + curvature @ (k.coupling + k.diffusion @ curvature)
        slope = k.slope + slope @ k.coupling + curvature @ (drift + k.diffusion @ slope)
        return -np.concatenate([[level], slope, (half + half.T).ravel()])

    def at(self, t: float) -> _Coefficients:
        dynamics, lam, dim = self.dynamics, self.lam, self.dynamics.dim
        x, affine = self.centre + self._steps, self._affine
        spread = dynamics.diffusion(x[-len(self._tests) :], t)
        if spread.varies and not (spread.values == spread.values[0]).all():
            raise NotLinear("the diffusion depends on x")
        diffusion = (spread.matrix[0] if spread.varies else spread.matrix).numpy()
        force, coupling = affine(dynamics.drift(x, t).detach(), "drift")
        level, slope, curvature = 0.0, np.zeros(dim), np.zeros((dim, dim))
        if (density := dynamics.density) is not None:
            level, slope, curvature = self._tilt(lambda points: density(points, t), "density")
        if dynamics.current is not None:
            g, twist = (
                lam * part for part in affine(dynamics.current(x.detach(), t).detach(), "current")
            )
            net, net_coupling = diffusion @ g - force, diffusion @ twist - coupling
            level += g @ net - (diffusion * twist).sum()
            slope = slope + net @ twist + g @ net_coupling
            curvature = curvature + twist.T @ net_coupling + net_coupling.T @ twist
            force, coupling = force - 2 * diffusion @ g, coupling - 2 * diffusion @ twist
        return _Coefficients(force, coupling, diffusion, level, slope, curvature)

    def unpack(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean's offset from the centre, and the covariance. ln Z is the first entry."""
        dim = self.dynamics.dim
        return state[1 : dim + 1], state[dim + 1 :].reshape(dim, dim)

    def rates(self, t: float, state: np.ndarray) -> np.ndarray:
        k, (mean, cov) = self.at(t), self.unpack(state)
        pull = k.slope + k.curvature @ mean
        growth = k.level + (k.slope + pull) @ mean / 2 + (k.curvature * cov).sum() / 2
        half = (k.coupling + cov @ k.curvature / 2) @ cov + k.diffusion
        return np.concatenate(
            [[growth], k.force + k.coupling @ mean + cov @ pull, (half + half.T).ravel()]
        )

    def integrate(
        self,
        state: np.ndarray,
        start: float,
        end: float,
        outputs: int,
        instants: Sequence[Instant] = (),
    ) -> np.ndarray | None:
        """The states at even times after `start`, the last after its instant. None if infinite."""
        width = self.width.numpy()
        scales = np.concatenate([[1.0], width, np.outer(width, width).ravel()])

        def rates(t: float, values: np.ndarray) -> np.ndarray:
            if not abs(values / scales)[1:].max() < 1e30:
                raise OverflowError
            return self.rates(inside(t, start, end), values)

        try:
            solution = solve_ivp(
                rates,
                (start, end),
                state,
                method="LSODA" if len(state) < 200 else "DOP853",
                t_eval=np.linspace(start, end, outputs + 1)[1:],
                max_step=(end - start) / 16,
                rtol=1e-11,
                atol=1e-12 * scales,
            )
        except OverflowError:
            return None
        last = (
            None
            if solution.status
            else self.reweighted(solution.y[:, -1], self.gain_at(instant_at(instants, end)))
        )
        return None if last is None else np.vstack([solution.y.T[:-1], last])


def solve_linear(system: System | str, lam: float, t_end: float | None = None) -> Reference:
    """ln Z at `t_end`, or without it the SCGF, where the tilted density stays Gaussian.

    That needs a Gaussian start, D independent of x, affine f and g, and a quadratic a. All of it
    is tested on the plugin at every time used, and `InputError` says what does not hold.
    """
    lam, t_end = checked_request(lam, t_end)
    model = _Model(checked_dynamics(as_system(system), t_end), lam)
    state = np.concatenate([[0.0], np.zeros(model.dynamics.dim), model.cov.ravel()])
    diverged = Reference("linear", math.inf, 0.0, ("Z diverges",))
    if t_end is not None and model.dynamics.instants.are_open:
        model.dynamics.instants = _system_entropy(model.dynamics, state, t_end)
    instants = model.dynamics.instants.of_run(t_end)
    backwards = partial(_backwards, model, state, instants, t_end)
    if (first := model.reweighted(state, model.gain_at(instant_at(instants, 0.0)))) is None:
        return backwards() or diverged
    state, times, rows = first, [0.0], [_summary(model, first)]
    if t_end is None and (cycle := model.dynamics.protocol.cycle):
        return _cyclic(model, state, cycle) or diverged
    horizon = t_end or max(model.dynamics.breaks, default=0.0)
    for start, end in model.dynamics.segments(horizon) if horizon else []:
        outputs = max(2, math.ceil(_OUTPUTS * (end - start) / horizon))
        states = model.integrate(state, start, end, outputs, instants)
        if states is None:
            return backwards() or diverged
        times += np.linspace(start, end, outputs + 1)[1:].tolist()
        rows, state = rows + [_summary(model, values) for values in states], states[-1]
    if t_end is None:
        return _steady(model, state, horizon) or diverged
    table = np.array(rows)
    curves = {
        "t": np.array(times),
        "log_z": table[:, 0],
        "cov_trace": table[:, 1],
        "mean": table[:, 2:],
    }
    return Reference(
        "linear", float(state[0]), 1e-9 * max(1.0, abs(float(state[0]))), curves=curves
    )


def _backwards(
    model: _Model, start: np.ndarray, instants: list[Instant], t_end: float | None
) -> Reference | None:
    """ln Z from the left function. A later instant may restore a norm that the density lost."""
    if t_end is None or not instants:
        return None
    left = np.zeros_like(start)

    def gained(left: np.ndarray, t: float) -> np.ndarray:
        level, slope, curvature = model.gain_at(instant_at(instants, t))
        return left + np.concatenate([[level], slope, curvature.ravel()])

    for a, b in reversed(model.dynamics.segments(t_end)):
        with np.errstate(all="ignore"):
            solution = solve_ivp(
                lambda t, left, a=a, b=b: model.backward_rates(inside(t, a, b), left),
                (b, a),
                gained(left, b),
                method="DOP853",
                rtol=1e-11,
                atol=1e-12,
            )
        if solution.status:
            return None
        left = solution.y[:, -1]
    left = gained(left, 0.0)
    if (state := model.reweighted(start, (left[0], *model.unpack(left)))) is None:
        return None
    return Reference("linear", float(state[0]), 1e-9 * max(1.0, abs(float(state[0]))))


def _system_entropy(dynamics: Dynamics, state: np.ndarray, t_end: float) -> Instants:
    """ln p_0(x_0) - ln p_t(x_t)."""
    model = _Model(dynamics, 0.0)
    for start, end in dynamics.segments(t_end):
        if (states := model.integrate(state, start, end, 1)) is None:
            raise InputError("the untilted density spreads without limit")
        state = states[-1]
    mean, cov = map(torch.from_numpy, model.unpack(state))
    first = dynamics.start.log_prob
    last = torch.distributions.MultivariateNormal(model.centre + mean, (cov + cov.T) / 2).log_prob
    assert first is not None
    return Instants(
        [PluginFunction(lambda x, _: first(x), "start's density", 0)],
        final=[PluginFunction(lambda x, _: -last(x), "untilted density", 0)],
    )


def _summary(model: _Model, state: np.ndarray) -> np.ndarray:
    mean, cov = model.unpack(state)
    return np.concatenate([[state[0], cov.trace()], model.centre.numpy() + mean])


def _fixed_point(model: _Model, state: np.ndarray, t: float) -> float | None:
    """The growth rate at the algebraic equation's stable solution, if `state` must end there."""
    k, dim = model.at(just_after(t)), model.dynamics.dim
    hamiltonian = np.block([[k.coupling.T, k.curvature], [-2 * k.diffusion, -k.coupling]])
    _, vectors, stable = schur(hamiltonian, sort="lhp")
    if stable != dim or np.linalg.cond(vectors[:dim, :dim]) > 1e8:
        return None
    cov = np.linalg.solve(vectors[:dim, :dim].T, vectors[dim:, :dim].T)
    closed = k.coupling + cov @ k.curvature
    if np.linalg.eigvals(closed).real.max() > -1e-7 * np.abs(closed).max():
        return None
    # The distance Δ from it blows up only if Δ ∫ exp(Bᵀs) curvature exp(Bs) ds ever reaches one.
    values, axes = np.linalg.eigh(k.curvature)
    reach = solve_continuous_lyapunov(closed.T, -(axes * np.abs(values)) @ axes.T)
    if np.abs(np.linalg.eigvals((model.unpack(state)[1] - cov) @ reach)).max() > 0.9:
        return None
    mean = -np.linalg.solve(closed, k.force + cov @ k.slope)
    return float(model.rates(just_after(t), np.concatenate([[0.0], mean, cov.ravel()]))[0])


def _cyclic(model: _Model, state: np.ndarray, cycle: float) -> Reference | None:
    """Repeats the first cycle until the growth over it stops changing."""
    rate = change = math.inf
    instants = model.dynamics.instants.in_cycles()
    for _ in range(_MAX_CYCLES):
        state = np.concatenate([[0.0], state[1:]])
        for start, end in model.dynamics.segments(cycle):
            if (states := model.integrate(state, start, end, 1, instants)) is None:
                return None
            state = states[-1]
        earlier, change, rate = change, abs(state[0] / cycle - rate), float(state[0] / cycle)
        # What remains of a geometric series.
        if change < earlier < math.inf and (rest := change / (1 - change / earlier)) < 1e-8:
            return Reference("linear", rate, rest + 1e-9)
    return Reference("linear", rate, _MAX_CYCLES * change, ("the growth rate did not settle",))


def _steady(model: _Model, state: np.ndarray, t: float) -> Reference | None:
    """Doubles the time until the growth rate, averaged with a smooth window, stops changing."""
    first = model.at(just_after(t))
    span = 4 / max(
        np.abs(first.coupling).sum(1).max(),
        (first.diffusion / model.width.numpy() ** 2).max(),
        1e-6,
    )
    window = np.sin(np.pi * (np.arange(256) + 0.5) / 256) ** 8
    rate = change = math.inf
    protocol = model.dynamics.protocol
    rest, alike = protocol.constant_from(), protocol.stationary_from()
    for _ in range(_DOUBLINGS):
        if t >= rest and (fixed := _fixed_point(model, state, t)) is not None:
            return Reference("linear", fixed, 1e-10 * max(1.0, abs(fixed)))
        states = model.integrate(state, t, t + span, len(window))
        if states is None:
            return None
        slopes = np.diff(states[:, 0], prepend=state[0]) * len(window) / span
        previous, rate = rate, float(np.average(slopes, weights=window))
        earlier, change = change, abs(rate - previous)
        if math.isinf(alike):
            return Reference("linear", rate, max(1.0, abs(rate)), (NO_LIMIT,))
        if t >= alike and max(change, earlier / 100) <= 1e-8 * max(abs(rate), 1e-3):
            return Reference("linear", rate, change + 1e-10)
        state, t, span = states[-1], t + span, 2 * span
    return Reference("linear", rate, change, ("the growth rate did not settle",))
