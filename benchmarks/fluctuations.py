"""Cumulants, control forces, rare paths and self-chosen sweeps, against exact answers."""

import math
import tempfile
import time

import numpy as np
from scipy.interpolate import CubicSpline

from dpf_lightning import Gaussian, get_system, solve, solve_linear, solve_spectral
from dpf_lightning.cli.main import main as command

from .exact_fluctuations import (
    area_under_ou,
    exact_cumulants,
    grid_control,
    ou_paths,
    simulated_mean,
)
from .known_answers import known_answers
from .suite import FIRST_SEED, Suite, findings_report, small, table

CUMULANT_ROWS = [
    ("ring_current", -2.0, None, solve_spectral),
    ("ring_current", 1.0, 0.5, solve_spectral),
    ("double_well", 1.0, None, solve_spectral),
    ("double_well", 1.0, 1.0, solve_spectral),
    ("heat_chain", 0.2, None, solve_linear),
    ("heat_chain", 0.2, 2.0, solve_linear),
    ("harmonic_trap", 1.0, 0.6, solve_linear),
    # Bosons in momentum modes give the mean.
    ("rotors", -0.5, None, 46.539),
]


def cumulants(name, lam, t_end):
    solver = next(row[3] for row in CUMULANT_ROWS if row[0] == name)
    system = get_system(name, **({"n": 100} if name == "rotors" else {}))
    exact = exact_cumulants(solver, system, lam, t_end) if callable(solver) else [solver]
    plain, full = (
        solve(system, lam, t_end, steady=t_end is None, cumulants=on, seed=FIRST_SEED)
        for on in (False, True)
    )
    found = [
        (
            known,
            getattr(full, f"observable_{label}") - known,
            getattr(full, f"observable_{label}_error"),
        )
        for label, known in zip(("mean", "variance"), exact, strict=False)
    ]
    return {"found": found, "cost": full.seconds / plain.seconds, "ok": full.status == "ok"}


def cumulants_report(rows):
    cells, is_met = [], True
    for row in rows:
        name, lam, t_end = row["case"]
        numbers = [
            text for known, *rest in row["found"] for text in (f"{known:.6g}", *map(small, rest))
        ]
        numbers += [""] * (6 - len(numbers))
        cells.append((f"`{name}`", f"{lam:g}", t_end or "steady", *numbers, f"{row['cost']:.1f}"))
        is_covered = all(abs(miss) <= 3 * error for _, miss, error in row["found"])
        is_met &= row["ok"] and row["cost"] <= 3 and is_covered
    header = "System", "λ", "t", "Mean of O", "Miss", "Error", "Variance", "Miss", "Error", "Cost"
    return table(header, cells), is_met


def ring_control():
    return _control("ring_current", -2.0, [np.arange(2000) / 2000], 5e-4)


def plane_control():
    return _control("maier_stein", 1.0, [np.linspace(-3, 3, 401)] * 2, 0.01)


def _control(name, lam, axes, dt):
    system = get_system(name)
    result, (x, exact) = (
        solve(system, lam, steady=True, seed=FIRST_SEED),
        grid_control(system, lam, axes),
    )
    # Where the density is above a hundredth of its peak.
    log_prob, began = result.log_prob(x), time.perf_counter()
    visited = log_prob > log_prob.max() - math.log(100)
    miss = float((result.control(x[visited]) - exact[visited]).norm(dim=1).max())
    text = f"largest miss {small(miss)}, in {time.perf_counter() - began:.0f} s"
    yield f"the control force of `{name}` at λ = {lam:g}, against a grid's", text, miss <= 1e-2
    mean, error = simulated_mean(result, system, 1000 * dt, dt)
    known = exact_cumulants(solve_spectral, system, lam, None)[0]
    text = f"{mean:.4f} ± {error:.4f}, for the exact {known:.4f}"
    yield "O per unit time, simulated under that force", text, abs(mean - known) <= 3 * error


def paths():
    count, lam, variance = 20_000, -1.5, 0.25
    result = solve(area_under_ou(Gaussian([0.0], variance)), lam, 3.0, seed=FIRST_SEED)
    times, x = result.paths(count, seed=FIRST_SEED)
    (mean, covariance), x = ou_paths(times, lam, variance), x[..., 0]
    variances = covariance.diagonal()
    spread = (variances * variances[:, None] + covariance**2).sqrt()
    for label, misses in (
        ("mean curve", (x.mean(0) - mean) / variances.sqrt()),
        ("covariance", (x.T.cov() - covariance) / spread),
    ):
        worst = float(misses.abs().max()) * count**0.5
        what = (
            f"the {label} of {count:,} paths of an OU process with O = ∫x dt, at {len(times)} times"
        )
        yield what, f"at most {worst:.1f} standard errors from the exact one", worst < 4
    result = solve(get_system("phi4_ring", n=64), 1.0, 1.0, seed=FIRST_SEED)
    began = time.perf_counter()
    x = result.paths(1000, seed=FIRST_SEED)[1]
    seconds, distinct = time.perf_counter() - began, len(x[:, -1].unique(dim=0))
    text = f"{distinct:,} distinct, in {seconds:.0f} s after a run of {result.seconds:.0f} s"
    yield "1,000 paths of `phi4_ring` at 64 sites", text, seconds + result.seconds < 75


def _swept(name, *flags):
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        common = f"--wandb.mode disabled --workers 1 --seed {FIRST_SEED}".split()
        status = command(["sweep", *flags, *common, "--out", f"{folder}/all"])
        rows = np.genfromtxt(f"{folder}/all/{name}", delimiter=",", names=True)
    return rows, time.perf_counter() - began, status == 0


def sweeps():
    rows, seconds, passed = _swept("rate_function.csv", "--system", "ring_current")
    lams = np.linspace(-8, 9, 171)
    curve = CubicSpline(
        lams, [solve_spectral(get_system("ring_current"), lam).value for lam in lams]
    )
    fine, s = np.linspace(-8, 9, 170_001), np.linspace(-5, 5, 401)
    exact = np.array([(-fine * one - scgf).max() for scgf in [curve(fine)] for one in s])
    miss = np.abs(np.interp(s, rows["value"], rows["rate"]) - exact).max()
    text = f"misses the grid's I(s) by {small(miss)} at most for s from -5 to 5, in {seconds:.0f} s"
    yield "`sweep --system ring_current`", text, passed and miss <= 1e-4 and seconds < 150

    rows, seconds, passed = _swept("distribution.csv", "--system", "dragged_trap", "--t_end", "2")
    mean = 1 + math.exp(-2)
    exact = np.exp(-((rows["value"] - mean) ** 2) / (4 * mean)) / math.sqrt(4 * math.pi * mean)
    miss, lowest = np.abs(rows["density"] / exact - 1)[exact > 1e-12].max(), exact[[0, -1]].max()
    text = (
        f"misses the Gaussian P(W) by {small(miss)} at most, relative, down to 1e-12, "
        f"in {seconds:.0f} s"
    )
    yield (
        "`sweep --system dragged_trap --t_end 2`",
        text,
        passed and miss < 1e-2 and lowest <= 1e-12,
    )


def symmetry():
    answers = [a for a in known_answers() if a.system == "entropy_production" and a.lam >= -0.5]
    lams = sorted({lam for answer in answers for lam in (answer.lam, round(1 - answer.lam, 9))})
    rows, seconds, passed = _swept(
        "scgf.csv", "--system", "entropy_production", "--lams", str(lams)
    )
    rows, met, worst = {row["lam"]: row for row in rows}, 0, 0.0
    for answer in answers:
        row, mirror = rows[answer.lam], rows[round(1 - answer.lam, 9)]
        met += abs(row["scgf"] - answer.value) <= answer.allowance(answer.value) + 2 * answer.error
        error = math.hypot(row["scgf_error"], mirror["scgf_error"])
        worst = max(worst, abs(row["scgf"] - mirror["scgf"]) / error)
    text = (
        f"meets {met} of {len(answers)} answers, and ψ(λ) = ψ(1 - λ) to {worst:.1f} "
        f"errors, in {seconds:.0f} s"
    )
    yield (
        "a sweep of `entropy_production` over [-0.5, 1.5]",
        text,
        passed and met == len(answers) and worst <= 3,
    )


_PARTS = {part.__name__: part for part in (plane_control, ring_control, paths, sweeps, symmetry)}


def measure(part):
    return {"findings": list(_PARTS[part]())}


SUITES = [
    Suite("cumulants", lambda: [row[:3] for row in CUMULANT_ROWS], cumulants, cumulants_report),
    Suite(
        "control",
        lambda: [("plane_control",), ("ring_control",), ("paths",)],
        measure,
        findings_report,
    ),
    Suite("sweeps", lambda: [("sweeps",), ("symmetry",)], measure, findings_report),
]
