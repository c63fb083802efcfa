"""Standard models from other fields, written after the defaults of steered clones were fixed."""

import math

import numpy as np
import torch

from dpf_lightning import Gaussian, Generator, Observable, Potential, System, solve
from dpf_lightning.results.summary import headline

from .suite import FIRST_SEED, Suite, cause, listed, table

_SECONDS = 300


def burgers(n=32, damping=0.5, noise=0.25):
    """Fluids: Burgers' equation on a ring, in a form that conserves energy. O is ∫ Σ u² dt."""

    def drift(u):
        ahead, behind = u.roll(-1, -1), u.roll(1, -1)
        return -(ahead + u + behind) * (ahead - behind) / 3 - damping * u

    energy = Observable(lambda u: u.square().sum(-1))
    return System(Generator(n, drift, noise), energy, Gaussian([0.0] * n, noise / damping))


def _burgers_scgf(lam, n=32, damping=0.5, noise=0.25):
    """Advection leaves Σ u² alone, which is then a square-root process."""
    return n / 2 * (damping - math.sqrt(damping**2 + 4 * noise * lam))


def _competition(n):
    others = np.random.default_rng(0).normal(0.5 / n, 0.2 / n**0.5, (n, n))
    return np.eye(n) + others * (1 - np.eye(n))


def ecosystem(n=20, noise=0.1):
    """Ecology: Lotka and Volterra's random competition, in log abundances. O is ∫ biomass dt."""
    competition = torch.tensor(_competition(n))

    def drift(y):
        return 1 - y.exp() @ competition.to(y).T

    biomass = Observable(lambda y: y.exp().sum(-1))
    return System(Generator(n, drift, noise), biomass, Gaussian([-0.5] * n, 0.1))


def _ecosystem_scgf(lam, n=20, noise=0.1):
    """The left function is a product of powers of the abundances, as long as all coexist."""
    powers = np.linalg.solve(_competition(n).T, np.full(n, -lam))
    assert np.linalg.solve(_competition(n), 1 + 2 * noise * powers).min() > 0
    return powers.sum() + noise * powers @ powers


def spin_glass(n=12):
    """Disordered magnets: soft Sherrington-Kirkpatrick spins in a reversing field. O is work."""
    random = np.triu(np.random.default_rng(0).normal(0, 0.7 / n**0.5, (n, n)), 1)
    bonds = torch.tensor(random)

    def energy(s, t):
        return (s**4 / 4 - s * (s @ bonds.to(s)) - (1 - t) / 2 * s).sum(-1)

    spins = Potential(energy)
    return System(Generator(n, spins.force, 1.0), spins.work, spins.boltzmann(1.0))


def traffic(n=12, gap=2.8):
    """Traffic: Bando's optimal velocity on a ring road. O is the mean distance gained."""

    def drift(x):
        # Positions count from even spacing.
        position, speed = x.chunk(2, -1)
        wanted = (gap + position.roll(-1, -1) - position - 2).tanh() + math.tanh(2)
        return torch.cat([speed, 1.5 * (wanted - speed)], -1)

    generator = Generator(2 * n, drift, [0.0] * n + [0.1] * n)
    distance = Observable(lambda x: x[..., n:].mean(-1))
    return System(generator, distance, Gaussian([0.0] * n + [1.6] * n, 0.05))


def neurons(n=16):
    """Neuroscience: FitzHugh-Nagumo cells, coupled by their mean voltage. O is its integral."""

    def drift(x):
        v, w = x.chunk(2, -1)
        coupling = 0.2 * (v.mean(-1, keepdim=True) - v)
        return torch.cat([v - v**3 / 3 - w + coupling, 0.3 * (v + 0.7 - 0.8 * w)], -1)

    generator = Generator(2 * n, drift, [0.1] * n + [0.0] * n)
    voltage = Observable(lambda x: x[..., :n].mean(-1))
    return System(generator, voltage, Gaussian([-1.2] * n + [-0.6] * n, 0.05))


# Each with its λ, its horizon, and its answer if that is known.
MODELS = {
    "Burgers' fluid": (burgers, 0.5, None, _burgers_scgf(0.5)),
    "an ecosystem": (ecosystem, 1, None, _ecosystem_scgf(1)),
    # Jarzynski: the last potential mirrors the first.
    "a spin glass": (spin_glass, 1, 2.0, 0.0),
    "a ring road": (traffic, 2, None, None),
    "excitable neurons": (neurons, -1, None, None),
}


def measure(name):
    build, lam, t_end, answer = MODELS[name]
    result = solve(build(), lam, t_end, steady=t_end is None, seed=FIRST_SEED, time_limit=_SECONDS)
    (value, error), is_ok = headline(result), result.status == "ok"
    found = {"value": value, "error": error, "answer": answer, "seconds": result.seconds}
    return found | {"ok": is_ok, "cause": "" if is_ok else result.warnings[0]}


def report(rows):
    cells = [
        (
            row["case"][0],
            f"{row['value']:.5f} ± {row['error']:.1e}",
            "not known" if row["answer"] is None else f"{row['answer']:.5f}",
            f"{row['seconds']:.0f}",
        )
        for row in rows
    ]
    others = [f"{row['case'][0]}: {cause(row)}" for row in rows if not row["ok"]]
    known = [row for row in rows if row["ok"] and row["answer"] is not None]
    text = table(("Model", "Result", "Answer", "Seconds"), cells) + listed("Not `ok`:", others)
    return text, all(abs(row["value"] - row["answer"]) <= 5 * row["error"] for row in known)


SUITES = [Suite("other_fields", lambda: [(name,) for name in MODELS], measure, report)]
