"""Seeded random systems with walls, natural ends, kinks, periodic driving or inertia."""

import math

import numpy as np
import torch

from dpf_lightning import (
    Absorbing,
    Gaussian,
    Generator,
    Observable,
    System,
    Uniform,
    solve_spectral,
)

from .collocation import collocation_answer
from .hard_systems import Solved
from .hopping import hopping_answer
from .kramers import kramers_scgf

TAU = 2 * math.pi
NATURAL_FROM = 40


def _wave(rng, size, number=None):
    height, phase = size * rng.normal(), rng.uniform(0, TAU)
    number = number or rng.uniform(0.5, 2.0)
    return lambda x: height * (number * x + phase).sin()


def _observable(rng, number=None):
    """A bounded density, a current, or both."""
    density, current, level = _wave(rng, 1.0, number), _wave(rng, 0.4, number), rng.normal() / 2
    has_density, has_current = [(True, False), (False, True), (True, True)][rng.integers(3)]
    return Observable(
        density=(lambda x, t: density(x[..., 0])) if has_density else None,
        current=(lambda x, t: level + current(x)) if has_current else None,
    )


def walled(rng, lam, t_end):
    """A half-line or an interval whose ends reflect or absorb, from any kind of start."""
    low, length, noise = rng.uniform(-2, 1), rng.uniform(1, 3), rng.uniform(0.2, 1.0)
    ends = [Absorbing(x) if rng.random() < 0.3 else x for x in (low, low + length)]
    force, stiffness, place = (
        _wave(rng, 1.0),
        rng.uniform(0.7, 2),
        low + length * rng.uniform(0.2, 0.8),
    )
    start = [Gaussian([place], 0.0), Gaussian([place], rng.uniform(0.02, 0.4)), Uniform()][
        rng.integers(3)
    ]
    cuts = [low, place, low + length]
    if rng.random() < 0.4 and isinstance(start, Gaussian):
        ends[1], cuts[2] = None, place + 4 + 6 * math.sqrt(noise / stiffness)
    generator = Generator(1, lambda x, t: force(x) - stiffness * (x - place), noise, walls=[ends])
    return _solved("wall", System(generator, _observable(rng), start), lam, t_end, cuts)


def kinked(rng, lam, t_end):
    """Dry friction or a one-sided spring on a line, or a sawtooth on a circle."""
    noise, size, place, form = (
        rng.uniform(0.3, 1.0),
        rng.uniform(0.3, 1.5),
        rng.uniform(0.2, 0.8),
        rng.integers(3),
    )
    if form == 0:
        drive = rng.normal() / 2

        def sawtooth(x, t):
            return drive + size / 2 * torch.where(x % 1 < place, -1 / place, 1 / (1 - place))

        system = System(Generator(1, sawtooth, noise, 1.0), _observable(rng, TAU), Uniform())
        return _solved("sawtooth", system, lam, t_end, [0.0, place, 1.0])
    force = _wave(rng, 0.5)

    def drift(x, t):
        return force(x) - x - size * ((x - place).sign() if form == 1 else 8 * (x - place).relu())

    start = Gaussian([rng.uniform(-0.5, 0.5)], rng.uniform(0.1, 0.4))
    system = System(Generator(1, drift, noise), _observable(rng), start)
    return _solved(
        "jump" if form == 1 else "kink",
        system,
        lam,
        t_end,
        [-8.0, place, 8.0 if form == 1 else 4.0],
    )


def cyclic(rng, lam, t_end):
    """A rocked or flashing force, on a ring or in a box. Always steady."""
    noise, cycle, rocking, flashing = (
        rng.uniform(0.3, 1.0),
        rng.uniform(0.5, 5),
        rng.normal(),
        rng.random(),
    )
    force, is_ring = _wave(rng, 1.0, 1.0), rng.random() < 0.6

    def drift(x, t):
        phase = TAU * t / cycle
        return force(x) * (1 + flashing * phase.cos()) + rocking * phase.sin()

    space = {"periods": TAU} if is_ring else {"walls": [(0.0, 2.0)]}
    system = System(
        Generator(1, drift, noise, cycle=cycle, **space), _observable(rng, 1.0), Uniform()
    )
    return _solved(
        "cycle" if is_ring else "cycle wall", system, lam, None, [0.0, TAU if is_ring else 2.0]
    )


def inertial(rng, lam, t_end):
    """A mass in a washboard or an anharmonic well; distance travelled, or area."""
    friction, temperature, push = rng.uniform(0.7, 2), rng.uniform(0.4, 1), rng.normal() / 2
    depth, is_ring = rng.uniform(0.2, 1), rng.random() < 0.5

    def drift(z, t):
        x, v = z.unbind(-1)
        return torch.stack(
            [v, push - friction * v - (depth * x.sin() if is_ring else x + depth / 3 * x**3)], -1
        )

    generator = Generator(2, drift, [0.0, friction * temperature], [TAU if is_ring else None, None])
    observable = Observable(density=lambda z, t: z[..., int(is_ring)] / 2)
    system = System(generator, observable, Gaussian([0.0] * (2 - is_ring), temperature))
    if t_end is None and not is_ring:
        # Without noise in x, a grid finds no leading mode in a steep well.
        slope, rate = lambda x: x + depth / 3 * x**3 - push, lambda x: -lam * x / 2
        answer = kramers_scgf(slope, rate, friction, temperature)
        return Solved("inertia", system, lam, t_end, *answer)
    exact = solve_spectral(system, lam, t_end, tolerance=1e-5)
    return Solved("inertia", system, lam, t_end, exact.value, exact.error)


def natural_end(rng, lam, t_end):
    """Noise that dies out linearly. The density goes as the distance to the power strength - 1.

    So it diverges for a strength below one, where Feller's condition fails.
    """
    strength = float(rng.choice([1.0, *[math.exp(rng.uniform(math.log(0.1), math.log(8)))] * 4]))
    low, noise, form = (
        float(rng.choice([0, rng.uniform(-2, 2)])),
        rng.uniform(0.3, 2),
        rng.integers(4),
    )
    length, pull = rng.uniform(1, 3), rng.uniform(0.3, 2)
    bend, density = _wave(rng, 0.3), _wave(rng, 1.0)
    other = math.exp(rng.uniform(math.log(0.3), math.log(4)))

    def drift(x, t):
        height = x - low
        if form == 3:
            return noise * (strength - (strength + other) * height / length)
        return noise * strength - height * (pull * noise + (form > 0) * bend(x))

    def diffusion(x, t):
        return noise * (x - low) * (1 - (form == 3) * (x - low) / length)

    high = low + (length if form else (25 + 3 * strength) / pull)
    end = [None, high, Absorbing(high), high][form]
    start = Gaussian(
        [low + length * rng.uniform(0.25, 0.7)], (length * rng.uniform(0.06, 0.2)) ** 2
    )
    generator = Generator(1, drift, diffusion, walls=[(low, end)])
    system = System(generator, Observable(lambda x, t: density(x[..., 0])), start)
    answer = collocation_answer(system, lam, t_end, low, high)
    return Solved(f"natural end of strength {strength:.2g}", system, lam, t_end, *answer)


def _solved(label, system, lam, t_end, cuts):
    return Solved(label, system, lam, t_end, *hopping_answer(system, lam, t_end, cuts))


def side_by_side(systems):
    """Independent systems of one coordinate each, on their own axes."""

    def each(part, x, t):
        functions = [part(system) for system in systems]
        pairs = zip(functions, x.split(1, -1), strict=True)
        return torch.cat([f(y, t).reshape(y.shape) if f else 0 * y for f, y in pairs], -1)

    generators, starts = [one.generator for one in systems], [one.initial for one in systems]
    generator = Generator(
        len(systems),
        lambda x, t: each(lambda one: one.generator.drift, x, t),
        [one.diffusion for one in generators],
        walls=[one.walls[0] for one in generators],
    )
    observable = Observable(
        lambda x, t: each(lambda one: one.observable.density, x, t).sum(-1),
        lambda x, t: each(lambda one: one.observable.current, x, t),
    )
    return System(
        generator, observable, Gaussian([s.mean[0] for s in starts], [s.cov for s in starts])
    )


def edged_case(seed):
    """Of five draws one is each kind, and one a product of three to six with walls and kinks.

    From `NATURAL_FROM` on, every second draw has a natural end.
    """
    rng = np.random.default_rng([seed, 2])
    lam = float(rng.choice([-1, 1]) * rng.uniform(0.2, 1.5))
    t_end = None if rng.random() < 0.5 else float(rng.uniform(0.5, 3.0))
    if seed >= NATURAL_FROM and seed % 2:
        return natural_end(rng, lam, t_end)
    if seed % 5 < 4:
        return (walled, kinked, cyclic, inertial)[seed % 5](rng, lam, t_end)
    factors, dim = [], int(rng.integers(3, 7))
    while len(factors) < dim:
        factor = rng.choice([walled, kinked])(rng, lam, t_end)
        factors += [factor] * isinstance(factor.system.initial, Gaussian)
    return Solved(
        " ".join(factor.label for factor in factors),
        side_by_side([factor.system for factor in factors]),
        lam,
        t_end,
        sum(factor.value for factor in factors),
        sum(factor.error for factor in factors),
    )
