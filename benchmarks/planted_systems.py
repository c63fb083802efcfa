"""Random driven systems whose answer is planted.

Draw a drift, a noise and a bounded u. The observable is then defined so that l = exp(u) solves the
adjoint equation at λ = 1 with a chosen ψ. With u zero at both ends of a horizon T, ln Z = ψT.

u = A Σ_k sin(θ_k) with θ = L Φ + phase, where Φ is a saturating function of each site. No unit of
the solver has that form.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch

from dpf_lightning import Gaussian, Generator, Observable, System, Uniform

COUPLINGS, SITES = ("sparse", "dense", "mean-field"), ("lines", "angles", "inertia")


class Coupling:
    """A linear map of the sites, L y, with its transpose and that of its squared entries."""

    def __init__(self, kind, count, own, others, rng):
        self.kind, self.own = kind, own
        if kind == "sparse":
            self.taps = {shift: others * rng.normal() / 2**0.5 for shift in (-1, 1)} | {0: own}
        elif kind == "dense":
            noise = rng.standard_normal((count, count)) * others / count**0.5
            self.matrix = torch.tensor(own * np.eye(count) + noise)
        else:
            self.share = others * rng.normal() / count

    def __call__(self, y, transposed=False, power=1):
        if self.kind == "sparse":
            way = -1 if transposed else 1
            return sum(tap**power * y.roll(way * shift, -1) for shift, tap in self.taps.items())
        if self.kind == "dense":
            matrix = self.matrix.to(y) ** power
            return y @ (matrix if transposed else matrix.T)
        diagonal = (self.own + self.share) ** power - self.share**power
        return diagonal * y + self.share**power * y.sum(-1, keepdim=True)


@dataclass(frozen=True)
class Planted:
    label: str
    system: System
    t_end: float | None
    answer: float


def draw(seed, dim=None, coupling=None, sites=None, t_end=...):
    """What is not given is drawn too."""
    rng = np.random.default_rng(seed)
    drawn = 2 * round(2 ** rng.uniform(2, 7)), rng.choice(COUPLINGS), rng.choice(SITES)
    dim, coupling, sites = dim or drawn[0], coupling or drawn[1], sites or drawn[2]
    horizon = rng.choice([None, round(rng.uniform(0.5, 3), 1)])
    t_end, count = horizon if t_end is ... else t_end, dim // 2 if sites == "inertia" else dim
    force = Coupling(coupling, count, 0.0, rng.uniform(0.3, 1.0), rng)
    mixing = Coupling(coupling, count, rng.uniform(0.7, 1.4), rng.uniform(0.2, 0.7), rng)
    noise, height, phase = rng.uniform(0.3, 1), rng.uniform(0.15, 0.5), rng.uniform(0, 2 * math.pi)
    stiffness, cubic, push, friction = rng.uniform([-0.3, 0.2, -1, 0.5], [1, 0.8, 1, 2]).tolist()
    scgf = count * rng.uniform(-0.3, 0.3)

    def pull(q):
        if sites == "angles":
            cos, sin = q.cos(), q.sin()
            return push - stiffness * sin + cos * force(sin) - sin * force(cos)
        return push / 2 - stiffness * q - cubic * q**3 + force(q.tanh())

    def drift(x, t):
        if sites != "inertia":
            return pull(x)
        q, p = x.chunk(2, -1)
        return torch.cat([p, pull(q) - friction * p], -1)

    def shapes(x):
        """Φ's parts and their first two derivatives."""
        if sites == "angles":
            sin = x.sin()
            return sin, x.cos(), -sin
        value = x.tanh()
        slope = 1 - value * value
        return value, slope, -2 * value * slope

    def density(x, t):
        size, rate = height, 0.0
        if t_end is not None:
            size = height * (math.pi * t / t_end).sin() ** 2
            rate = height * math.pi / t_end * (2 * math.pi * t / t_end).sin()
        value, slope, bend = (part.unflatten(-1, (-1, count)) for part in shapes(x))
        angles = mixing(value.sum(-2)) + phase
        sin, by_site = angles.sin(), size * mixing(angles.cos(), transposed=True)
        carried = (drift(x, t).unflatten(-1, (-1, count)) * slope).sum(-2) * by_site
        slope, bend = slope[..., -1, :], bend[..., -1, :]
        curved = by_site**2 - size * mixing(sin, transposed=True, power=2)
        return (rate * sin + carried + noise * (curved * slope**2 + by_site * bend)).sum(-1) - scgf

    periods = 2 * math.pi if sites == "angles" else None
    generator = Generator(dim, drift, [0.0] * (dim - count) + [noise] * count, periods)
    start = Uniform() if periods else Gaussian([0.0] * dim, 0.5)
    label = f"{dim} {sites}, {coupling}, " + ("steady" if t_end is None else f"t = {t_end}")
    system = System(generator, Observable(density=density), start)
    return Planted(label, system, t_end, scgf * (t_end or 1.0))
