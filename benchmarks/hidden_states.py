"""Random systems with a better state than the one in which they begin, and an exact answer.

Each is a product of independent modes, so that its ln Z or ψ is the sum of theirs. A few modes hide
a state, and the others are harmonic. Half of the draws lie on turned axes.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from dpf_lightning import Gaussian, Generator, Observable, System

from .hard_systems import Solved, line, rotation
from .line_answers import finite_volume_answer


@dataclass(frozen=True)
class Mode:
    """Z counts exp(∫ gain dt), or on a circle exp(gain · distance). `ends` hold all its weight."""

    label: str
    drift: Callable
    gain: Callable | float
    noise: float
    start: tuple[float, float]
    ends: tuple[float, float] | None


def second_well(rng, size):
    """A quartic double well, whose barrier is 10 to 30 times the noise."""
    speed, reward = rng.uniform(0.7, 3), size * rng.uniform(0.3, 1) * rng.choice([-1, 1])
    noise = speed / 4 / rng.uniform(10, 30)
    start = -math.copysign(1, reward), noise / 2 / speed
    return Mode(
        "well", lambda y: speed * (y - y**3), lambda y: reward * y, noise, start, (-2.2, 2.2)
    )


def second_trap(rng, size):
    """A stiff or soft trap, six to nine widths out on the flank of a harmonic one."""
    noise, out, width = rng.uniform(0.3, 1), rng.uniform(6, 9), rng.uniform(0.6, 1.6)
    unit = math.sqrt(noise)
    place, width, depth = out * unit, width * unit, noise * out * width * rng.uniform(3, 5)

    def drift(y):
        return -y - 2 * depth / width**2 * (y - place) * (-(((y - place) / width) ** 2)).exp()

    slope = size * rng.uniform(0.5, 1.5) * 2 / place
    return Mode(
        "trap", drift, lambda y: slope * y, noise, (0.0, noise), (-7 * unit, place + 6 * unit)
    )


def far_reward(rng, size):
    """A smooth reward that pays more than it costs to stay there."""
    noise, out, width = rng.uniform(0.3, 1), rng.uniform(6, 8), rng.uniform(0.6, 1.2)
    unit, height = math.sqrt(noise), out**2 / 4 * rng.uniform(1.3, 2)

    def gain(y):
        return height * (-(((y / unit - out) / width) ** 2) / 2).exp()

    return Mode("reward", lambda y: -y, gain, noise, (0.0, noise), (-7 * unit, (out + 5) * unit))


def running_state(rng, size):
    """A washboard that pins a particle, until a tilt of its current makes it run."""
    force, noise = rng.uniform(0.2, 0.6), rng.uniform(0.03, 0.08)
    tilt = rng.uniform(1.0, 1.5) / (2 * noise) * (1.1 - force)
    start = math.asin(force), noise
    return Mode("running", lambda y: force - y.sin(), tilt, noise, start, None)


def _answer(mode, t_end):
    if mode.ends is None and t_end is None:
        k, count = np.arange(-96, 97), 1024
        drifts = mode.drift(torch.arange(count).double() * math.tau / count).numpy()
        shifted = 1j * k + mode.gain
        backward = np.fft.fft(drifts)[k[:, None] - k] / count * shifted
        backward += np.diag(mode.noise * shifted**2)
        return float(np.linalg.eigvals(backward).real.max()), 1e-7
    if mode.ends is not None:
        start = Gaussian([mode.start[0]], mode.start[1])
        own = line(lambda x, t: mode.drift(x), mode.noise, lambda x, t: mode.gain(x[..., 0]), start)
        return finite_volume_answer(own, -1.0, t_end, *mode.ends)
    coarse, middle, fine = (_on_a_ring(mode, t_end, count) for count in (200, 400, 800))
    rough, better = (4 * middle - coarse) / 3, (4 * fine - middle) / 3
    return better + (better - rough) / 15, abs(better - rough) / 15


def _on_a_ring(mode, t_end, count):
    """By hops between cells. Every number is positive, since the weights span many decades."""
    step, cells = math.tau / count, np.arange(count)
    push = mode.drift(torch.from_numpy((cells + 0.5) * step)).numpy() * step / 2 / mode.noise
    ahead, behind = (mode.noise / step**2 * np.exp(one) for one in (push, -np.roll(push, 1)))
    shift, squarings = (ahead + behind).max(), 22
    dt, hops = t_end / 2**squarings, np.diag(shift - ahead - behind)
    hops[cells, (cells + 1) % count] = ahead * math.exp(mode.gain * step)
    hops[cells, cells - 1] = behind * math.exp(-mode.gain * step)
    matrix, log_size = np.eye(count), 0.0
    for order in range(12, 0, -1):
        matrix = np.eye(count) + dt / order * hops @ matrix
    matrix *= math.exp(-shift * dt)
    for _ in range(squarings):
        matrix = matrix @ matrix
        matrix = np.where(matrix > 1e-140 * (size := matrix.max()), matrix / size, 0.0)
        log_size = 2 * log_size + math.log(size)
    offsets = (cells * step - mode.start[0] + math.pi) % math.tau - math.pi
    start = np.exp(-(offsets**2) / 2 / mode.start[1])
    return log_size + math.log(start @ matrix.sum(1) / start.sum())


def _harmonic_answer(rates, noises, costs, t_end):
    """For the gain -cost y², from the stationary start."""
    gammas = np.sqrt(rates**2 + 4 * noises * costs)
    if t_end is None:
        return float((rates - gammas).sum() / 2)
    mixed = (rates / gammas + gammas / rates) / 2
    rest = (1 + mixed + (1 - mixed) * np.exp(-2 * gammas * t_end)) / 2
    return float(((rates - gammas) * t_end - np.log(rest)).sum() / 2)


def hidden_case(seed):
    """Three draws in five are steady. One in four has several switches."""
    rng = np.random.default_rng([seed, 38])
    dim, is_steady = round(math.exp(rng.uniform(-0.3, math.log(64.4)))), rng.random() < 0.6
    kind = rng.choice(
        [second_well, second_trap, far_reward, running_state], p=[0.4, 0.3, 0.15, 0.15]
    )
    has_several = kind is not running_state and rng.random() < 0.3
    kinds = [kind, *rng.choice([second_well, second_trap], rng.integers(1, 4) * has_several)][:dim]
    t_end = (
        None
        if is_steady
        else float(rng.uniform(2, 5) if kind is far_reward else rng.uniform(15, 30))
    )
    modes = [one(rng, rng.uniform(0.1, 1) if is_steady else rng.uniform(0.8, 1.5)) for one in kinds]
    count = len(modes)
    rates, noises = rng.uniform(0.7, 2, dim - count), rng.uniform(0.2, 0.8, dim - count)
    costs = rng.uniform(0, 0.5, dim - count) * rng.integers(2)
    axes = rotation(dim, seed) if rng.random() < 0.5 else torch.eye(dim, dtype=torch.float64)
    if is_running := kind is running_state:
        axes = torch.block_diag(axes[:1, :1] ** 0, torch.linalg.qr(axes[1:, 1:]).Q)
    stiffness, prices = torch.from_numpy(rates), torch.from_numpy(costs)

    def drift(x, t):
        y = x @ axes.T.to(x)
        own = [mode.drift(y[..., k, None]) for k, mode in enumerate(modes)]
        return torch.cat([*own, -stiffness.to(x) * y[..., count:]], -1) @ axes.to(x)

    def density(x, t):
        y = x @ axes.T.to(x)
        gains = [mode.gain(y[..., k]) for k, mode in enumerate(modes) if mode.ends]
        return y[..., count:].square() @ prices.to(x) - sum(gains)

    def turned(diagonal):
        diagonal = torch.tensor(diagonal, dtype=torch.float64)
        return diagonal if axes.equal(torch.eye(dim).to(axes)) else axes.T @ diagonal.diag() @ axes

    mean = torch.tensor([mode.start[0] for mode in modes] + [0.0] * (dim - count)).to(axes) @ axes
    start = Gaussian(mean, turned([*(mode.start[1] for mode in modes), *(noises / rates)]))
    current = -modes[0].gain * axes[0] if is_running else None
    periods = [math.tau, *[None] * (dim - 1)] if is_running else None
    generator = Generator(dim, drift, turned([*(mode.noise for mode in modes), *noises]), periods)
    values, errors = zip(*(_answer(mode, t_end) for mode in modes), strict=True)
    label = " ".join(f"{n} {name}" for name, n in Counter(mode.label for mode in modes).items())
    value = sum(values) + _harmonic_answer(rates, noises, costs, t_end)
    system = System(generator, Observable(density, current), start)
    return Solved(f"{label} in {dim}", system, 1.0, t_end, value, sum(errors))
