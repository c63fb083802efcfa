"""Seeded random systems in one and two dimensions, which no default was designed around."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from dpf_lightning import Gaussian, Generator, Observable, System, Uniform

DOMAINS = ("l", "c", "ll", "cc", "cl")


@dataclass(frozen=True)
class Case:
    domain: str
    system: System
    lam: float
    t_end: float | None


def random_case(seed: int) -> Case:
    """Polynomial drifts on lines (l), Fourier series on circles (c), and a random observable."""
    rng = np.random.default_rng(seed)
    domain = DOMAINS[seed % len(DOMAINS)]
    dim = len(domain)
    periods = [float(rng.choice([2.0, 2 * math.pi])) if kind == "c" else None for kind in domain]

    def functions(x, degree):
        """Terms up to `degree`: powers on lines, harmonics on circles, and their products."""
        single = []
        for i, period in enumerate(periods):
            if period is None:
                single.append([(x[..., i] ** k, k) for k in range(1, degree + 1)])
            else:
                phase = 2 * math.pi * x[..., i] / period
                waves = (torch.cos, torch.sin)
                single.append([(f(k * phase), k) for k in range(1, degree + 1) for f in waves])
        terms = [torch.ones_like(x[..., 0])] + [term for group in single for term, _ in group]
        if dim == 2:
            terms += [a * b for a, k in single[0] for b, m in single[1] if k + m <= degree]
        return torch.stack(terms, -1)

    def series(degree, outputs, size):
        count = functions(torch.zeros(dim), degree).shape[-1]
        weights = torch.tensor(rng.normal(size=(count, outputs)) * size / math.sqrt(count))
        return lambda x: functions(x, degree) @ weights

    force, density, current = series(2, dim, 1.5), series(2, 1, 1.0), series(1, dim, 0.8)
    confinement = torch.tensor([rng.uniform(0.5, 1.5) * (kind == "l") for kind in domain])
    root = (
        np.diag(np.sqrt(rng.uniform(0.25, 1.0, dim))) + np.tril(rng.normal(size=(dim, dim)), -1) / 5
    )
    use_density, use_current = [(True, False), (False, True), (True, True)][rng.integers(3)]
    lines = domain.count("l")
    start = Gaussian(rng.uniform(-0.7, 0.7, lines), rng.uniform(0.1, 0.4, lines))
    system = System(
        Generator(dim, lambda x, t: force(x) - confinement * x**3, root @ root.T, periods),
        Observable(
            density=(lambda x, t: density(x)[..., 0]) if use_density else None,
            current=(lambda x, t: current(x)) if use_current else None,
        ),
        start if lines else Uniform(),
    )
    lam = float(rng.choice([-1, 1]) * rng.uniform(0.2, 1.5))
    return Case(domain, system, lam, float(rng.uniform(0.5, 3.0)) if rng.random() < 0.6 else None)
