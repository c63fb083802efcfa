"""Exact answers for linear systems with quadratic observables, from Riccati equations."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import schur, solve_continuous_lyapunov
from torch import Tensor

from ..errors import InputError
from ..model.checks import checked_dynamics
from ..model.declarations import System
from ..model.derivatives import gradient
from ..model.diffusion import Diffusion
from ..model.dynamics import Dynamics
from ..model.scans.protocol import inside, just_after
from ..runtime.sampling import normal_points
from .answer import Reference, checked_request

MAX_DIM = 2000
_OUTPUTS = 48
_DOUBLINGS, _MAX_CYCLES = 40, 400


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

    def at(self, t: float) -> _Coefficients:
        dynamics, lam, dim = self.dynamics, self.lam, self.dynamics.dim
        steps = torch.cat([torch.zeros(1, dim), torch.eye(dim), self._tests]) * self.width
        x = self.centre + steps

        def affine(values: Tensor, name: str) -> tuple[np.ndarray, np.ndarray]:
            matrix = (values[1 : dim + 1] - values[0]) / self.width[:, None]
            misfit = (values - values[0] - steps @ matrix).abs().amax(1)
            if not (misfit <= 1e-8 * values.abs().amax(1) + 1e-10 * values.abs().max()).all():
                raise NotLinear(f"the {name} is not linear")
            return values[0].numpy(), matrix.T.numpy()

        spread = dynamics.diffusion(x[-len(self._tests) :], t)
        if spread.varies and not (spread.values == spread.values[0]).all():
            raise NotLinear("the diffusion depends on x")
        diffusion = (spread.matrix[0] if spread.varies else spread.matrix).numpy()
        force, coupling = affine(dynamics.drift(x, t).detach(), "drift")
        level, slope, curvature = 0.0, np.zeros(dim), np.zeros((dim, dim))
        if dynamics.density is not None:
            with torch.enable_grad():
                density = dynamics.density(x.requires_grad_(), t)
                slope, curvature = affine(gradient(density, x), "density's gradient")
            level, delta = float(density[0].detach()), steps.numpy()
            quadratic = level + delta @ slope + 0.5 * (delta @ curvature * delta).sum(1)
            # A step has no gradient, so the values must be compared as well.
            if not np.allclose(quadratic, density.detach(), 1e-7, 1e-12 * abs(quadratic).max()):
                raise NotLinear("the density is not quadratic")
            level, slope, curvature = -lam * level, -lam * slope, -lam * curvature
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
        self, state: np.ndarray, start: float, end: float, outputs: int
    ) -> np.ndarray | None:
        """The states at evenly spaced times after `start`, or None if they diverge."""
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
        return solution.y.T if solution.status == 0 else None


def solve_linear(system: System, lam: float, t_end: float | None = None) -> Reference:
    """ln Z at `t_end`, or without it the SCGF, where the tilted density stays Gaussian.

    That needs a Gaussian start, D independent of x, affine f and g, and a quadratic a. All of it
    is tested on the plugin at every time used, and `InputError` says what does not hold.
    """
    lam, t_end = checked_request(lam, t_end)
    model = _Model(checked_dynamics(system, t_end), lam)
    state = np.concatenate([[0.0], np.zeros(model.dynamics.dim), model.cov.ravel()])
    diverged = Reference("linear", math.inf, 0.0, ("Z diverges",))
    times, rows = [0.0], [_summary(model, state)]
    if t_end is None and (cycle := model.dynamics.protocol.cycle):
        return _cyclic(model, state, cycle) or diverged
    horizon = t_end or max(model.dynamics.breaks, default=0.0)
    for start, end in model.dynamics.segments(horizon) if horizon else []:
        outputs = max(2, math.ceil(_OUTPUTS * (end - start) / horizon))
        states = model.integrate(state, start, end, outputs)
        if states is None:
            return diverged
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
    for _ in range(_MAX_CYCLES):
        state = np.concatenate([[0.0], state[1:]])
        for start, end in model.dynamics.segments(cycle):
            if (states := model.integrate(state, start, end, 1)) is None:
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
    is_constant = t >= model.dynamics.protocol.constant_from()
    for _ in range(_DOUBLINGS):
        if is_constant and (fixed := _fixed_point(model, state, t)) is not None:
            return Reference("linear", fixed, 1e-10 * max(1.0, abs(fixed)))
        states = model.integrate(state, t, t + span, len(window))
        if states is None:
            return None
        slopes = np.diff(states[:, 0], prepend=state[0]) * len(window) / span
        previous, rate = rate, float(np.average(slopes, weights=window))
        earlier, change = change, abs(rate - previous)
        if max(change, earlier / 100) <= 1e-8 * max(abs(rate), 1e-3):
            return Reference("linear", rate, change + 1e-10)
        state, t, span = states[-1], t + span, 2 * span
    return Reference("linear", rate, change, ("the growth rate did not settle",))
