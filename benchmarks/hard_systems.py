"""Systems that hide their answer: far rewards, short pulses, heavy tails, and products of them."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats
from scipy.integrate import quad, solve_ivp

from dpf_lightning import Gaussian, Generator, Observable, System, Uniform

from .line_answers import finite_volume_answer

SMOOTH_FROM = 100


def rotation(dim, seed):
    return torch.from_numpy(np.linalg.qr(np.random.default_rng(seed).normal(size=(dim, dim))).Q)


def product(factors, seed=None):
    """Independent systems on one line each, side by side, and with a seed on turned axes.

    ln Z and the SCGF are the sums of the factors'.
    """
    dim = len(factors)
    axes = torch.eye(dim, dtype=torch.float64) if seed is None else rotation(dim, seed)

    def each(functions, x, t):
        y = (x @ axes.T.to(x)).split(1, -1)
        return [function(part, t) for function, part in zip(functions, y, strict=True)]

    def drift(x, t):
        return torch.cat(each([one.generator.drift for one in factors], x, t), -1) @ axes.to(x)

    def density(x, t):
        return sum(each([one.observable.density for one in factors], x, t))

    def log_density(start):
        if not isinstance(start, Gaussian):
            return lambda y, t: start(y)
        return lambda y, t: -((y[..., 0] - start.mean[0]) ** 2) / (2 * start.cov)

    def turned(diagonal):
        return axes.T @ torch.tensor(diagonal, dtype=torch.float64).diag() @ axes

    starts = [one.initial for one in factors]
    if all(isinstance(start, Gaussian) for start in starts):
        means = torch.tensor([start.mean[0] for start in starts], dtype=torch.float64)
        initial = Gaussian(means @ axes, turned([start.cov for start in starts]))
    else:

        def initial(x):
            return sum(each([log_density(start) for start in starts], x, None))

    diffusion = turned([one.generator.diffusion for one in factors])
    return System(Generator(dim, drift, diffusion), Observable(density=density), initial)


def hidden(system, seed=0, others=5):
    """A system on a line among unobserved Ornstein-Uhlenbeck coordinates, on turned axes."""
    idle = [
        System(
            Generator(1, lambda x, t, k=k: -k * x, 0.7),
            Observable(density=lambda x, t: 0 * x[..., 0]),
            Gaussian([0.0], 0.7 / k),
        )
        for k in np.linspace(0.8, 2.0, others).tolist()
    ]
    return product([*idle[:2], system, *idle[2:]], seed)


@dataclass(frozen=True)
class Solved:
    """A system with its answer at one λ and horizon."""

    label: str
    system: System
    lam: float
    t_end: float | None
    value: float
    error: float = 1e-9


def line(drift, diffusion, density, initial):
    return System(Generator(1, drift, diffusion), Observable(density=density), initial)


def window(low, high, height=1.0):
    return lambda x, t: height * ((x[..., 0] > low) & (x[..., 0] < high)).to(x.dtype)


def bump(centre, width, height=1.0):
    return lambda x, t: height * (-(((x[..., 0] - centre) / width) ** 2) / 2).exp()


def dragged_trap(height, when, width):
    """Work as a unit trap moves out and back along a Gaussian pulse, from equilibrium."""

    def centre(t):
        return height * torch.exp(-(((t - when) / width) ** 2) / 2)

    def power(x, t):
        return -(t - when) / width**2 * centre(t) * (centre(t) - x[..., 0])

    return line(lambda x, t: centre(t) - x, 1.0, power, Gaussian([0.0], 1.0))


def student(nu, scale=1.0):
    return lambda x: -(nu + x.shape[-1]) / 2 * torch.log1p((x / scale).square().sum(-1) / nu)


def far_reward(rng, lam, t_end):
    """A window or a bump, four to eight widths out, that pays or costs little or much."""
    place, size = rng.uniform(2.8, 5.5), rng.uniform(0.4, 1.2)
    height = -rng.choice([-1, 1, 1, 1]) * math.exp(rng.uniform(0, math.log(40))) / lam
    reward = window(place, place + size, height)
    if rng.random() < 0.5:
        reward = bump(place + size, size / 3, height)
    bend, slope = rng.choice([0, 0, 0.03]), rng.choice([0, 0.3])
    system = line(
        lambda x, t: -x - bend * x**3,
        0.5,
        lambda x, t: reward(x, t) + slope * x[..., 0],
        Gaussian([0.0], 0.5),
    )
    return Solved("reward", system, lam, t_end, *finite_volume_answer(system, lam, t_end))


def smooth_reward_among_others(rng, lam, t_end):
    """A bump five to nine widths out, which pays about what it costs to stay there.

    One to ten other coordinates stand beside it, and in half of the draws the axes are turned.
    """
    noise, widths_out = rng.uniform(0.4, 1.2), rng.uniform(5, 9)
    width = rng.uniform(0.25, 0.7)
    height = widths_out**2 / 4 * math.exp(rng.uniform(0, 1.2))
    reward = bump(widths_out * noise**0.5, width * noise**0.5, -height / lam)
    own = line(lambda x, t: -x, noise, reward, Gaussian([0.0], noise))
    answer = finite_volume_answer(own, lam, t_end, -6 * noise**0.5, (widths_out + 4) * noise**0.5)
    others = [plain_well(rng, lam, t_end) for _ in range(rng.integers(1, 11))]
    factors = rng.permutation([Solved("smooth reward", own, lam, t_end, *answer), *others])
    return _together(factors, int(rng.integers(2**31)) if rng.random() < 0.5 else None)


def pulse(rng, lam, t_end):
    """The work is Gaussian and ΔF = 0, so ln Z = λ(λ - 1) <W>."""
    height, when = rng.uniform(0.5, 3), t_end * rng.uniform(0.2, 0.8)
    width = t_end * 10 ** rng.uniform(-3.5, -1.7)

    def overlap(lag):
        """The autocorrelation of the trap's speed, at a lag in widths."""
        return math.sqrt(math.pi) / 2 * height**2 * (1 - lag**2 / 2) * math.exp(-(lag**2) / 4)

    work = quad(lambda lag: overlap(lag) * math.exp(-lag * width), 0, 20, epsabs=1e-13)[0]
    return Solved("pulse", dragged_trap(height, when, width), lam, t_end, lam * (lam - 1) * work)


def heavy_tail(rng, lam, t_end):
    """From x, <exp(-κ∫x²)> = exp(-A x² - B), by Riccati equations; quadrature does the rest."""
    nu, scale = rng.uniform(1, 5), rng.uniform(0.4, 1.5)
    stiffness, kappa = rng.choice([0.0, 1.0]), 10 ** rng.uniform(-2, -0.5)
    a, b = solve_ivp(
        lambda t, y: [kappa - 2 * stiffness * y[0] - 2 * y[0] ** 2, y[0]],
        (0, t_end),
        [0.0, 0.0],
        rtol=1e-11,
        atol=1e-13,
    ).y[:, -1]
    mean = stats.t(nu, scale=scale).expect(lambda x: math.exp(-a * x**2), epsabs=1e-11)
    system = line(
        lambda x, t: -stiffness * x,
        0.5,
        lambda x, t: kappa / lam * x[..., 0] ** 2,
        student(nu, scale),
    )
    return Solved("tail", system, lam, t_end, math.log(mean) - b, 1e-8)


def plain_well(rng, lam, t_end):
    stiffness, bend, slope = rng.uniform(0.5, 2), rng.choice([0, 0.1]), rng.uniform(-0.5, 0.5)
    system = line(
        lambda x, t: -stiffness * x - bend * x**3,
        0.5,
        lambda x, t: slope * x[..., 0],
        Gaussian([0.0], 0.4),
    )
    return Solved("well", system, lam, t_end, *finite_volume_answer(system, lam, t_end, high=6.0))


def hard_case(seed):
    """Of four draws, one is a far reward, one a pulse, one a heavy tail and one a product.

    From `SMOOTH_FROM` on, every second draw is a smooth reward among other coordinates.
    """
    rng, kinds = np.random.default_rng([seed, 1]), (far_reward, pulse, heavy_tail)
    lam = float(rng.choice([-1, 1]) * rng.uniform(0.2, 1.5))
    if seed >= SMOOTH_FROM:
        if seed % 2:
            t_end = None if rng.random() < 0.6 else float(rng.uniform(0.5, 5.0))
            return smooth_reward_among_others(rng, lam, t_end)
        seed //= 2
    may_be_steady = seed % 4 in (0, 3)
    t_end = None if may_be_steady and rng.random() < 0.4 else float(rng.uniform(0.5, 3.0))
    if seed % 4 < 3:
        return kinds[seed % 4](rng, lam, t_end)
    dim, kinds = int(rng.integers(3, 13)), kinds if t_end else kinds[:1]
    hard = int(rng.integers(1, dim + 1) if rng.random() < 0.4 else rng.integers(1, 3))
    chosen = [*rng.choice(kinds, hard), *[plain_well] * (dim - hard)]
    return _together([kind(rng, lam, t_end) for kind in rng.permutation(chosen)], seed)


def _together(factors, seed):
    counts = Counter(factor.label for factor in factors)
    return Solved(
        " ".join(f"{count} {label}" for label, count in sorted(counts.items())),
        product([factor.system for factor in factors], seed),
        factors[0].lam,
        factors[0].t_end,
        sum(factor.value for factor in factors),
        sum(factor.error for factor in factors),
    )


def random_chain(n, seed=0):
    """Work as random couplings of an open chain of angles rise from zero: ln Z = Σ ln I₀(J)."""
    couplings = torch.from_numpy(np.random.default_rng(seed).uniform(-1.5, 1.5, n - 1))

    def drift(x, t):
        return t * torch.nn.functional.pad(couplings * x.diff().sin(), (1, 1)).diff()

    power = Observable(density=lambda x, t: -(couplings * x.diff().cos()).sum(-1))
    system = System(Generator(n, drift, 1.0, periods=2 * math.pi), power, Uniform())
    return Solved("random chain", system, 1.0, 1.0, float(couplings.i0().log().sum()))
