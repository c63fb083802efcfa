"""Small problems as the field states them, each with an answer from elsewhere."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.integrate import quad
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.sparse import diags
from scipy.special import exprel, jn_zeros, log_ndtr, softmax
from scipy.stats import poisson

from dpf_lightning import (
    Absorbing,
    EntropyProduction,
    Gaussian,
    Generator,
    Observable,
    Potential,
    System,
    Table,
)

NOTHING = Observable(density=0.0)


@dataclass(frozen=True)
class Case:
    """ln Z at `t_end`, or without it the SCGF."""

    system: System
    lam: float
    t_end: float | None
    answer: float
    error: float = 0.0


def escape_squared(n):
    """From the unit ball in n dimensions, in s = r². Zero is a natural end."""
    generator = Generator(1, 2.0 * n, lambda s: 4 * s, walls=[(0.0, Absorbing(1.0))])
    zero = {2: jn_zeros(0, 1)[0], 3: math.pi}[n]
    return Case(System(generator, NOTHING, Gaussian([0.25], 0.01)), 0, None, -(zero**2))


def escape_radius():
    """The same for the disc, in r. The drift is singular at an end that is never reached."""
    generator = Generator(1, lambda r: 1 / r, 1.0, walls=[(0.0, Absorbing(1.0))])
    system = System(generator, NOTHING, Gaussian([0.5], 0.01))
    return Case(system, 0, None, -(jn_zeros(0, 1)[0] ** 2))


def two_species(supply=10.0):
    """The chemical Langevin equation of 0 → A → B → 0. An affine ln l gave the answer."""

    def diffusion(x):
        a, b = x.unbind(-1)
        rows = torch.stack([supply + a, -a], -1), torch.stack([-a, a + b], -1)
        return torch.stack(rows, -2) / 2

    generator = Generator(2, lambda x: [supply - x[..., 0], x[..., 0] - x[..., 1]], diffusion)
    system = System(generator, Observable(lambda x: x[..., 1]), Gaussian([supply, supply], 0.0))
    return Case(system, 0.2, 2, -3.779788, 1e-4)


def noisy_spin():
    """It stays on the sphere, so it has no density. Spherical harmonics gave the answer."""

    def diffusion(x):
        turn = torch.stack([-x[..., 1], x[..., 0], 0 * x[..., 0]], -1)
        return turn[..., :, None] * turn[..., None, :] / 2

    def drift(x):
        return [-x[..., 0] / 2, -x[..., 1] / 2 - x[..., 2], x[..., 1]]

    start = Gaussian([0.0, 0.0, -1.0], 0.0)
    system = System(Generator(3, drift, diffusion), Observable(lambda x: x[..., 2]), start)
    return Case(system, 1, 2, 1.1320768, 1e-7)


def tracer(temperature=2e-4, friction=0.1):
    """A heavy particle's displacement in a cellular flow. The answer is by direct simulation."""

    def drift(z):
        x, y, u, v = 2 * math.pi * z[..., 0], 2 * math.pi * z[..., 1], z[..., 2], z[..., 3]
        return [u, v, friction * (x.sin() * y.cos() - u), -friction * (x.cos() * y.sin() + v)]

    noise = [0, 0, friction * temperature, friction * temperature]
    generator = Generator(4, drift, noise, periods=[1, 1, None, None])
    system = System(generator, Observable(lambda z: z[..., 2]), Gaussian([0.0, 0.0], temperature))
    return Case(system, 1, 5, 0.08343, 2e-4)


def trap_along(centre):
    """A unit trap at unit temperature, which begins in equilibrium at zero."""
    trap = Potential(lambda x, t: (x[..., 0] - centre(t)) ** 2 / 2)
    return System(Generator(1, trap.force, 1.0), trap.work, Gaussian([0.0], 1.0))


def tabulated_trap(rows, digits, answer):
    """The work is Gaussian, which gave the answer."""
    times = np.linspace(0, 1, rows)
    centres = np.round(5 * np.sin(np.pi / 2 * times) ** 2, digits)
    return Case(trap_along(Table(times, centres)), 0.5, 1, answer, 1e-6)


def optimal_trap():
    """Schmiedl and Seifert's protocol. The work is Gaussian, with mean 25/3 and variance 50/3."""
    system = trap_along(
        lambda t: torch.where(t <= 0, 0.0, torch.where(t < 1, 5 * (t + 1) / 3, 5.0))
    )
    return Case(system, 0.5, 1, -25 / 12)


def staircase():
    """A double well is tilted in four jumps. Jarzynski's equality gives the answer."""

    def energy(x, tilt):
        return (x**2 - 1) ** 2 - tilt * x

    def log_partition(tilt):
        return math.log(quad(lambda x: math.exp(-energy(x, tilt)), -5, 5)[0])

    well = Potential(lambda x, t: energy(x[..., 0], (5 * t).floor().clamp_max(4) / 2))
    system = System(Generator(1, well.force, 1.0), well.work, well.boltzmann(1.0))
    return Case(system, 1, 1, log_partition(2.0) - log_partition(0.0))


def stratonovich():
    """y = asinh x follows dy = -y dt + B dW, with three noises for two coordinates. O = ∫ y₀ dt."""
    mixing = torch.tensor([[0.6, 0.3, 0.0], [0.2, -0.4, 0.5]], dtype=torch.float64)
    generator = Generator(
        2,
        lambda x: -x.asinh() * (1 + x**2).sqrt(),
        noise=lambda x: (1 + x**2).sqrt()[..., None] * mixing.to(x),
        calculus="stratonovich",
    )
    system = System(generator, Observable(lambda x: x[..., 0].asinh()), Gaussian([0.0, 0.0], 0.0))
    variance = 0.45 * quad(lambda s: (1 - math.exp(-s)) ** 2, 0, 2)[0]
    return Case(system, 1, 2, variance / 2)


def total_entropy(dim):
    """A ring of driven quartic wells that starts far from its steady state. Z(1) = 1."""

    def drift(x):
        turn = (
            x.flip(-1) * x.new_tensor([1.0, -1.0]) if dim == 2 else x.roll(1, -1) - x.roll(-1, -1)
        )
        return turn / 2 - x - 0.3 * x**3

    start = Gaussian([1.5] * dim, 0.3)
    return Case(System(Generator(dim, drift, 1.0), EntropyProduction(total=True), start), 1, 1, 0.0)


def relaxing_trap():
    """From a shifted start the total entropy is Gaussian, with a variance of twice its mean."""
    system = System(
        Generator(1, lambda x: -x, 1.0), EntropyProduction(total=True), Gaussian([2.0], 1.0)
    )
    mean = 2 * (1 - math.exp(-2))
    return Case(system, 0.5, 1, -mean / 4)


def arriving(generator, start, inside):
    return System(
        generator, Observable(final=lambda x: torch.where(inside(x), 0.0, math.inf)), start
    )


def barrier_crossing(noise=0.0092, t_end=8.0):
    """From the left well into the right one. Extrapolated grids give the answer."""
    generator = Generator(1, lambda x: x - x**3, noise)
    system = arriving(generator, Gaussian([-1.0], noise / 2), lambda x: x[..., 0] > 0.5)
    coarse, fine = (_arrival_on_a_grid(noise, t_end, cells) for cells in (1600, 3200))
    return Case(system, 1, t_end, fine + (fine - coarse) / 3, abs(fine - coarse) / 10)


def _arrival_on_a_grid(noise, t_end, cells):
    """Hopping with detailed balance. Uniformisation adds only positive terms: tails are exact."""
    x = -2 + 4 * (np.arange(cells) + 0.5) / cells
    steps = np.diff(x**4 / 4 - x**2 / 2) / noise
    up, down = (noise * (cells / 4) ** 2 / exprel(sign * steps) for sign in (1, -1))
    leaving = np.append(up, 0) + np.append(0, down)
    mean = (fastest := leaving.max()) * t_end
    hop = diags([up / fastest, 1 - leaving / fastest, down / fastest], [-1, 0, 1], format="csr")
    p, total = softmax(-((x + 1) ** 2) / noise), 0.0
    for share in poisson.pmf(np.arange(int(mean + 10 * mean**0.5)), mean):
        p, total = hop @ p, total + (share and share * p[x > 0.5].sum())
    return math.log(total)


def linear_arrival(dim=20, widths=7.0, t_end=1.0):
    """A random non-reciprocal network ends beyond a plane, so many widths out."""
    rng = np.random.default_rng(0)
    matrix = 0.6 * rng.standard_normal((dim, dim)) / dim**0.5 - np.eye(dim)
    normal, decay = rng.standard_normal(dim), expm(matrix * t_end)
    steady = solve_continuous_lyapunov(matrix, -np.eye(dim))
    cov = steady + decay @ (0.3 * np.eye(dim) - steady) @ decay.T
    level = widths * (normal @ cov @ normal) ** 0.5
    matrix, normal = torch.tensor(matrix), torch.tensor(normal)
    generator, start = Generator(dim, lambda x: x @ matrix.to(x).T, 0.5), Gaussian([0.0] * dim, 0.3)
    system = arriving(generator, start, lambda x: x @ normal.to(x) > level)
    return Case(system, 1, t_end, float(log_ndtr(-widths)))


CASES = {
    "escape from a disc, in r²": lambda: escape_squared(2),
    "escape from a ball, in r²": lambda: escape_squared(3),
    "escape from a disc, in r": escape_radius,
    "two species": two_species,
    "a noisy spin": noisy_spin,
    "a tracer": tracer,
    "a table of 300 rows": lambda: tabulated_trap(300, 12, -2.471503),
    "a table of 1,000 rounded rows": lambda: tabulated_trap(1000, 4, -2.471513),
    "the optimal protocol": optimal_trap,
    "a staircase": staircase,
    "Stratonovich noise": stratonovich,
    "total entropy, linear": relaxing_trap,
    "total entropy in 2 dimensions": lambda: total_entropy(2),
    "total entropy in 16 dimensions": lambda: total_entropy(16),
    "a rare crossing of a barrier": barrier_crossing,
    "a rare arrival in 20 dimensions": linear_arrival,
}
