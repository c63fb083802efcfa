"""Cumulants, control forces, rare paths and self-chosen sweeps, against exact answers."""

import argparse
import math
import sys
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


def cumulants():
    solve("ring_current", 1.0, steady=True)
    for name, lam, t_end, solver in CUMULANT_ROWS:
        system = get_system(name, **({"n": 100} if name == "rotors" else {}))
        exact = exact_cumulants(solver, system, lam, t_end) if callable(solver) else [solver]
        plain, full = (
            solve(system, lam, t_end, steady=t_end is None, cumulants=on) for on in (False, True)
        )
        cost, line, passed = full.seconds / plain.seconds, "", full.status == "ok"
        for label, known in zip(("mean", "variance"), exact, strict=False):
            value, error = (getattr(full, f"observable_{label}{end}") for end in ("", "_error"))
            line += f"{label} {known:.6g} miss {value - known:.1e} error {error:.1e}  "
            passed &= abs(value - known) <= 3 * error
        line += f"{full.seconds:.1f} s, {cost:.1f} plain runs"
        yield f"{name} λ={lam:g} t={t_end}: {line}", passed and cost <= 3


def control():
    ring, plane = [np.arange(2000) / 2000], [np.linspace(-3, 3, 401)] * 2
    for name, lam, axes, dt in (
        ("ring_current", -2.0, ring, 5e-4),
        ("maier_stein", 1.0, plane, 0.01),
    ):
        system = get_system(name)
        result, (x, exact) = solve(system, lam, steady=True), grid_control(system, lam, axes)
        # Where the density is above a hundredth of its peak.
        log_prob, began = result.log_prob(x), time.perf_counter()
        visited = log_prob > log_prob.max() - math.log(100)
        misses = (result.control(x[visited]) - exact[visited]).norm(dim=1)
        line = f"{name} λ={lam:g}: largest miss {misses.max():.1e}"
        yield f"{line}, in {time.perf_counter() - began:.0f} s", misses.max() <= 1e-2
        mean, error = simulated_mean(result, system, 1000 * dt, dt)
        known = exact_cumulants(solve_spectral, system, lam, None)[0]
        line = f"{name}: simulation gives {mean:.4f} ± {error:.4f} for {known:.4f}"
        yield line, abs(mean - known) <= 3 * error


def paths():
    count, lam, variance = 20_000, -1.5, 0.25
    times, x = solve(area_under_ou(Gaussian([0.0], variance)), lam, 3.0).paths(count, seed=0)
    (mean, covariance), x = ou_paths(times, lam, variance), x[..., 0]
    variances = covariance.diagonal()
    spread = (variances * variances[:, None] + covariance**2).sqrt()
    for label, misses in (
        ("mean curve", (x.mean(0) - mean) / variances.sqrt()),
        ("covariance", (x.T.cov() - covariance) / spread),
    ):
        worst = float(misses.abs().max()) * count**0.5
        yield (
            f"OU {label}, {count} paths, {len(times)} times: at most {worst:.1f} errors",
            worst < 4,
        )
    result, began = solve(get_system("phi4_ring", n=64), 1.0, 1.0), time.perf_counter()
    x = result.paths(1000, seed=0)[1]
    seconds, distinct = time.perf_counter() - began, len(x[:, -1].unique(dim=0))
    line = f"phi4_ring 64: paths {tuple(x.shape)}, {distinct} distinct, in {seconds:.0f} s"
    yield f"{line} after a run of {result.seconds:.0f} s", seconds + result.seconds < 75


def _swept(table, *flags):
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        status = command(["sweep", *flags, "--out", f"{folder}/all", "--wandb.mode", "disabled"])
        rows = np.genfromtxt(f"{folder}/all/{table}", delimiter=",", names=True)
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
    line = f"ring I(s) on [{rows['value'][0]:.1f}, {rows['value'][-1]:.1f}]: miss {miss:.1e}"
    yield f"{line} over |s| ≤ 5, in {seconds:.0f} s", passed and miss <= 1e-4 and seconds < 150

    rows, seconds, passed = _swept("distribution.csv", "--system", "dragged_trap", "--t_end", "2")
    mean = 1 + math.exp(-2)
    exact = np.exp(-((rows["value"] - mean) ** 2) / (4 * mean)) / math.sqrt(4 * math.pi * mean)
    miss, lowest = np.abs(rows["density"] / exact - 1)[exact > 1e-12].max(), exact[[0, -1]].max()
    line = f"dragged trap P(W) down to {lowest:.0e}: relative miss {miss:.1e}, in {seconds:.0f} s"
    yield line, passed and miss < 1e-2 and lowest <= 1e-12


def main():
    parts = {part.__name__: part for part in (cumulants, control, paths, sweeps)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; default: all")
    failures = 0
    for name in parser.parse_args().parts or parts:
        for line, passed in parts[name]():
            print(line + " MISSED" * (not passed), flush=True)
            failures += not passed
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
