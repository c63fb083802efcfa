"""Systems of other kinds than `hidden_states.py` draws, each meant to defeat the search."""

import math

import numpy as np
import torch
from scipy.linalg import eigh_tridiagonal, solve_banded

from dpf_lightning import Gaussian, Generator, Observable, System, solve

from .hard_systems import Solved, line
from .line_answers import finite_volume_answer
from .suite import Suite, compared, is_right, seeds, table

_NOISE, _SECONDS = 0.02, 180
_WELL = line(lambda x, t: x - x**3, _NOISE, lambda x, t: x[..., 0], Gaussian([-1.0], _NOISE / 2))


def _by_hops(system, lam, t_end, ends, cells):
    """For a line whose drift may change in time, and whose noise may change with x."""
    x, step = np.linspace(*ends, cells + 1, retstep=True)
    points, generator = torch.from_numpy(x)[:, None], system.generator
    noise = (
        generator.diffusion(points, 0.0).numpy().ravel() if t_end is None else generator.diffusion
    )
    gain = -lam * system.observable.density(points, 0.0).numpy()

    def hops(t):
        push = generator.drift(points, torch.tensor(t)).numpy().ravel() * step / 2 / noise
        up, down = (noise / step**2 * np.exp(one) for one in (push, -push))
        return up[:-1], gain - np.r_[up[:-1], 0] - np.r_[0, down[1:]], down[1:]

    if t_end is None:
        up, own, down = hops(0.0)
        return eigh_tridiagonal(own, np.sqrt(up * down), True, "i", (cells, cells))[0]
    # Backwards by implicit steps, which keep every number positive.
    left, dt = np.ones_like(x), t_end / (steps := cells**2 // 40)
    for t in (np.arange(steps)[::-1] + 0.5) * dt:
        up, own, down = hops(t)
        left = solve_banded(
            (1, 1), -dt * np.stack([np.r_[0, up], own - 1 / dt, np.r_[down, 0]]), left
        )
    start = np.exp(-((x - system.initial.mean[0]) ** 2) / 2 / system.initial.cov)
    return math.log(start @ left / start.sum())


def _on_a_line(system, lam, t_end, ends):
    coarse, middle, fine = (_by_hops(system, lam, t_end, ends, n) for n in (300, 600, 1200))
    value = (4 * fine - middle) / 3
    return Solved("", system, lam, t_end, value, abs(value - (4 * middle - coarse) / 3) / 5)


def brief_gate():
    """The barrier is lowered for a moment in the middle of the run."""

    def drift(x, t):
        return (1 - 0.7 * torch.exp(-((t - 9) ** 2))) * x - x**3

    return _on_a_line(
        line(drift, 0.006, _WELL.observable.density, _WELL.initial), -0.8, 20.0, (-1.45, 1.45)
    )


def calm_patch():
    """No force holds it there. The noise is weak far out, which makes a reward easy to keep."""

    def noise(x, t):
        return (1 - 0.99 * torch.exp(-(((x - 6) / 1.5) ** 4)))[..., None]

    def drift(x, t):
        return -x * (1 - torch.exp(-(((x - 6) / 1.5) ** 4)))

    def reward(x, t):
        return torch.exp(-((x[..., 0] - 6) ** 2))

    return _on_a_line(line(drift, noise, reward, Gaussian([0.0], 1.0)), -1.0, None, (-7, 11))


def curved_valley():
    """The double well and a harmonic mode, seen through x₂ = y₂ + 2y₁². D then depends on x."""

    def drift(x, t):
        a, b = x[..., 0], x[..., 1] - 2 * x[..., 0] ** 2
        return [a - a**3, -b + 4 * a * (a - a**3) + 4 * _NOISE]

    def noise(x, t):
        one, slope = torch.ones_like(x[..., 0]), 4 * x[..., 0]
        rows = [one, slope, slope, slope**2 + 1]
        return _NOISE * torch.stack(rows, -1).unflatten(-1, (2, 2))

    start = Gaussian([-1.0, 2.0], [_NOISE / 2, 0.1])
    system = System(Generator(2, drift, noise), _WELL.observable, start)
    return Solved("", system, -0.6, 15.0, *finite_volume_answer(_WELL, -0.6, 15.0, -2.2, 2.2))


def heavy_particle():
    """With inertia, begun on the worse side. The answer is that of a run begun on the better."""

    def system(place):
        def drift(x, t):
            return [x[..., 1], x[..., 0] - x[..., 0] ** 3 - 0.5 * x[..., 1]]

        start = Gaussian([place, 0.0], 0.01)
        return System(Generator(2, drift, [0.0, 0.005]), _WELL.observable, start)

    known = solve(system(1.0), -0.3, steady=True)
    return Solved("", system(-1.0), -0.3, None, known.scgf, known.scgf_error)


def eight_switches():
    """More than have reaction coordinates of their own."""
    generator = Generator(8, lambda x, t: x - x**3, _NOISE)
    start = Gaussian([-1.0] * 8, _NOISE / 2)
    value, error = finite_volume_answer(_WELL, -0.8, 15.0, -2.2, 2.2)
    system = System(generator, Observable(lambda x, t: x.sum(-1)), start)
    return Solved("", system, -0.8, 15.0, 8 * value, 8 * error)


TRAPS = {
    one.__name__: one
    for one in (brief_gate, calm_patch, curved_valley, heavy_particle, eight_switches)
}


def measure(name, seed):
    case = TRAPS[name]()
    result = solve(
        case.system, case.lam, case.t_end, steady=not case.t_end, seed=seed, time_limit=_SECONDS
    )
    return {"label": name} | compared(result, case.value, case.error)


def report(rows):
    cells = [
        (
            f"`{row['label']}`",
            "`ok`" if row["ok"] else "`unreliable`",
            f"{row['errors']:.1f}",
            round(row["seconds"]),
        )
        for row in rows
    ]
    return table(("System", "Status", "Miss, in errors", "Seconds"), cells), all(
        map(is_right, rows)
    )


SUITES = [
    Suite("traps", lambda: [(name, seed) for seed in seeds(1) for name in TRAPS], measure, report)
]
