"""Standard models from other fields, written after the defaults of steered clones were fixed."""

import math

import numpy as np
import torch
from scipy.integrate import solve_ivp

from dpf_lightning import Gaussian, Generator, Observable, System, solve
from dpf_lightning.results.summary import headline

from .suite import Suite, cause, listed, table

_SECONDS = 300


def dyson_gas(n=8, repulsion=2.0):
    """Random matrices: eigenvalues that repel as 1/distance in a trap. O is ∫ Σ x² dt."""

    def drift(x):
        own = torch.eye(n).to(x)
        return repulsion * (1 / (x[..., :, None] - x[..., None, :] + own) - own).sum(-1) - x

    start = Gaussian(np.linspace(-5, 5, n).tolist(), 0.02)
    return System(Generator(n, drift, 0.5), Observable(lambda x: x.square().sum(-1)), start)


def _dyson_scgf(lam, n=8, repulsion=2.0):
    """Σ x² is a square-root process, whose left function is an exponential."""
    return (1 - math.sqrt(1 + 2 * lam)) / 2 * (repulsion * n * (n - 1) + n)


def heston():
    """Finance: a log-price whose variance is a square-root process. O is its change."""

    def noise(x):
        mixing = x.new_tensor([[1.0, 0.0], [-0.6 * 0.4, 0.8 * 0.4]])
        return (x[..., 1].clamp_min(0) + 1e-12).sqrt()[..., None, None] * mixing

    generator = Generator(2, lambda x: [-x[..., 1] / 2, 2 * (0.2 - x[..., 1])], noise=noise)
    return System(generator, Observable(current=[1.0, 0.0]), Gaussian([0.0, 0.2], 0.0))


def _heston_log_z(lam, t_end):
    """It is affine in the variance."""

    def rates(t, y):
        return [0.4 * y[1], (lam**2 + lam) / 2 + (0.24 * lam - 2) * y[1] + 0.08 * y[1] ** 2]

    return solve_ivp(rates, (0, t_end), [0, 0], rtol=1e-10, atol=1e-12).y[:, -1] @ [1, 0.2]


def power_grid(n=10, temperature=0.5):
    """Engineering: swing equations on a ring of generators and loads. O is the energy fed in."""
    power = torch.tensor([0.3, -0.3] * (n // 2))

    def drift(x):
        phase, speed = x.chunk(2, -1)
        lines = (phase.roll(1, -1) - phase).sin() + (phase.roll(-1, -1) - phase).sin()
        return torch.cat([speed, power.to(x) + lines - speed], -1)

    noise, periods = [0.0] * n + [temperature] * n, [2 * math.pi] * n + [None] * n
    fed = Observable(lambda x: x[..., n:] @ power.to(x))
    return System(Generator(2 * n, drift, noise, periods), fed, Gaussian([0.0] * n, temperature))


def repressilator(n=9):
    """Biology: a ring of genes that repress one another, in log levels. O is the total level."""

    def drift(y):
        return (0.2 + 4 * torch.sigmoid(-3 * y.roll(1, -1))) * (-y).exp() - 1

    level = Observable(lambda y: y.exp().sum(-1))
    return System(Generator(n, drift, 0.05), level, Gaussian([0.3] * n, 0.1))


def laser_array(n=16):
    """Optics: the complex Ginzburg-Landau equation on a ring. O is the total intensity."""

    def drift(x):
        a, b = x.chunk(2, -1)
        da, db = (0.3 * (part.roll(1, -1) + part.roll(-1, -1) - 2 * part) for part in (a, b))
        intensity = a * a + b * b
        real, imaginary = (
            a + da - db - intensity * (a + b / 2),
            b + db + da - intensity * (b - a / 2),
        )
        return torch.cat([real, imaginary], -1)

    intensity = Observable(lambda x: x.square().sum(-1))
    return System(Generator(2 * n, drift, 0.2), intensity, Gaussian([0.0] * 2 * n, 0.5))


# Each with its λ, its horizon, and its answer if that is known.
MODELS = {
    "Dyson's gas": (dyson_gas, 0.5, None, _dyson_scgf(0.5)),
    "Heston's price": (heston, 2, 2.0, _heston_log_z(2, 2.0)),
    # Gallavotti and Cohen: λ = 1 / temperature gives zero.
    "a power grid": (power_grid, 2, None, 0.0),
    "a repressilator": (repressilator, 0.2, None, None),
    "a laser array": (laser_array, 0.5, None, None),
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
