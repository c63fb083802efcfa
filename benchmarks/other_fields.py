"""Standard models from other fields, written after the defaults of steered clones were fixed."""

import math

import numpy as np
import torch
from scipy.integrate import solve_ivp

from dpf_lightning import Gaussian, Generator, Observable, System, solve
from dpf_lightning.results.summary import headline

from .suite import Suite, cause, listed, table

_SECONDS = 600


def lotka_volterra(n=20):
    """Ecology: species with random interactions, in ln N. O is the total abundance."""
    rng = np.random.default_rng(0)
    matrix = torch.tensor(np.eye(n) + (0.5 + 0.5 * n**0.5 * rng.standard_normal((n, n))) / n)
    generator = Generator(n, lambda y: 1 - y.exp() @ matrix.to(y).T + 0.05 * (-y).exp(), 0.1)
    return System(generator, Observable(lambda y: y.exp().sum(-1)), Gaussian([-0.5] * n, 0.1))


def fitzhugh_nagumo(n=16):
    """Neuroscience: a ring of excitable cells, with noise in the voltage alone. O is its sum."""

    def drift(x):
        v, w = x.chunk(2, -1)
        coupling = 0.5 * (v.roll(1, -1) + v.roll(-1, -1) - 2 * v)
        return torch.cat([v - v**3 / 3 - w + coupling, 0.3 * (v + 0.9 - 0.5 * w)], -1)

    generator = Generator(2 * n, drift, [0.1] * n + [0.0] * n)
    start = Gaussian([-1.2] * n + [-0.6] * n, 0.05)
    return System(generator, Observable(lambda x: x[..., :n].sum(-1)), start)


def interest_rates(n=10):
    """Finance: square-root diffusions that revert to their mean. Z is the price of a bond."""
    drift = lambda r: 1 - 1.5 * r + 0.5 * r.mean(-1, keepdim=True)  # noqa: E731
    generator = Generator(n, drift, noise=lambda r: 0.6 * r.clamp_min(0).add(1e-12).sqrt())
    return System(generator, Observable(lambda r: r.sum(-1)), Gaussian([1.0] * n, 0.0))


def _bond_price(n=10, t_end=2.0):
    """Its logarithm is affine in the rates."""
    solution = solve_ivp(
        lambda t, y: [y[1], -1 - y[1] + 0.18 * y[1] ** 2], (0, t_end), [0, 0], rtol=1e-10
    )
    return n * solution.y[:, -1].sum()


def frenkel_kontorova(n=8):
    """Friction: a pulled chain with inertia on a substrate. O is the distance that it slides."""

    def drift(x):
        q, p = x.chunk(2, -1)
        springs = (q.roll(1, -1) - q).sin() + (q.roll(-1, -1) - q).sin()
        return torch.cat([p, 0.4 - q.sin() + springs - p], -1)

    generator = Generator(2 * n, drift, [0.0] * n + [1.0] * n, [2 * math.pi] * n + [None] * n)
    return System(generator, Observable(lambda x: x[..., n:].sum(-1)), Gaussian([0.0] * n, 1.0))


def kuramoto_sivashinsky(n=24, spacing=1.2):
    """Flame fronts: the noisy equation on a grid, with some damping. O is the energy."""

    def drift(u):
        right, left = u.roll(-1, -1), u.roll(1, -1)
        bend = (right + left - 2 * u) / spacing**2
        fourth = (bend.roll(1, -1) + bend.roll(-1, -1) - 2 * bend) / spacing**2
        return -bend - fourth - (right + u + left) * (right - left) / (6 * spacing) - 0.1 * u

    energy = Observable(lambda u: u.square().sum(-1) / 2)
    return System(Generator(n, drift, 0.1), energy, Gaussian([0.0] * n, 1.0))


# Each with its λ, its horizon, and its answer if that is known.
MODELS = {
    "Lotka-Volterra": (lotka_volterra, 0.5, None, None),
    "FitzHugh-Nagumo": (fitzhugh_nagumo, 0.2, None, None),
    "interest rates": (interest_rates, 1, 2.0, _bond_price()),
    # Gallavotti and Cohen: λ = force / temperature gives zero.
    "Frenkel-Kontorova": (frenkel_kontorova, 0.4, None, 0.0),
    "Kuramoto-Sivashinsky": (kuramoto_sivashinsky, 0.1, None, None),
}


def measure(name):
    build, lam, t_end, answer = MODELS[name]
    result = solve(build(), lam, t_end, steady=t_end is None, time_limit=_SECONDS)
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
