"""sweep, check and compare."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from benchmarks.known_answers import known_answers
from dpf_lightning import Generator, Observable, System, Uniform, register, solve
from dpf_lightning.storage.files import read_csv
from dpf_lightning.workflows import sweep_runs

from .helpers import NO_WANDB, result_json

pytestmark = pytest.mark.slow

OFF = {"mode": "disabled"}


def alter(directory, **changes):
    (Path(directory) / "result.json").write_text(json.dumps(result_json(directory) | changes))


@pytest.mark.draws
@pytest.mark.full_size
def test_ring_sweep_gives_the_rate_function(cli):
    answers = [a for a in known_answers() if a.system == "ring_current" and a.t_end is None]
    command = ("sweep", "--system", "ring_current", "--lams", str([a.lam for a in answers]))
    command += ("--refine", "false")
    status, output = cli(*command, "--out", "ring", *NO_WANDB)
    assert status == 0 and "mean of O per unit time" in output
    for answer, row in zip(answers, read_csv(Path("ring/scgf.csv")), strict=True):
        assert row["scgf"] == pytest.approx(answer.value, abs=answer.allowance(answer.value))
    value, rate, _ = np.loadtxt("ring/rate_function.csv", delimiter=",", skiprows=1).T
    s = np.linspace(0, 5, 51)
    np.testing.assert_allclose(np.interp(-s, value, rate) - np.interp(s, value, rate), s, atol=5e-3)
    assert Path("ring/scgf.pdf").read_bytes().startswith(b"%PDF")
    assert "neighbour" in result_json("ring/lam_4")["warnings"][0]

    written = Path("ring/lam_2/result.json").stat().st_mtime_ns
    assert cli(*command, "--out", "ring", *NO_WANDB)[0] == 0
    assert Path("ring/lam_2/result.json").stat().st_mtime_ns == written
    status, output = cli(*command, "--out", "ring", "--params.gamma", 2)
    assert status == 2 and "params.gamma was 1.0" in output

    assert cli("check", "ring")[0] == 0
    alter("ring/lam_2", scgf=1.3410)
    assert cli("check", "ring")[0] == 1


def test_a_steady_sweep_starts_from_its_neighbours_and_skips_what_is_done(cli, no_spare_digits):
    command = ("sweep", "--system", "ring_current", "--lams", "[-1, 0.5, 2]", "--out", "ring")
    command += ("--refine", "false", "--workers", 1, "--tolerance", 0.01, *NO_WANDB)
    status, output = cli(*command)
    assert status == 0 and "mean of O per unit time" in output
    first, _, last = read_csv(Path("ring/scgf.csv"))
    # Gallavotti and Cohen's symmetry.
    assert first["scgf"] == pytest.approx(last["scgf"], abs=0.01)
    assert "neighbour" in result_json("ring/lam_2")["warnings"][0]
    written = Path("ring/lam_2/result.json").stat().st_mtime_ns
    assert cli(*command)[0] == 0 and Path("ring/lam_2/result.json").stat().st_mtime_ns == written
    status, output = cli(*command, "--params.gamma", 2)
    assert status == 2 and "params.gamma was 1.0" in output


@pytest.mark.usefixtures("no_spare_digits")
@pytest.mark.full_size
def test_a_sweep_carries_on_past_a_failure(cli, monkeypatch):
    real = sweep_runs.run

    def faulty(system, settings, **options):
        if settings.lam == 1:
            raise RuntimeError("out of luck")
        return real(system, settings, **options)

    command = (
        "sweep",
        "--config",
        "ou_jarzynski",
        "--lams",
        "-1:2:4",
        "--refine",
        "false",
        "--workers",
        1,
        "--out",
        "s",
    )
    monkeypatch.setattr(sweep_runs, "run", faulty)
    status, output = cli(*command, *NO_WANDB)
    assert status == 3 and "λ = 1 failed: RuntimeError: out of luck" in output
    assert [row["lam"] for row in read_csv(Path("s/scgf.csv"))] == [-1, 0, 2]
    monkeypatch.setattr(sweep_runs, "run", real)
    assert cli(*command, *NO_WANDB)[0] == 0
    row = read_csv(Path("s/scgf.csv"))[2]
    assert (row["log_z"], 0.03 * row["scgf"]) == pytest.approx((0.0625, 0.0625), abs=1e-6)


@pytest.mark.parametrize(
    ("system", "t_end", "method"),
    [
        ("ou_jarzynski", 0.03, "linear"),
        ("double_well", 0.2, "spectral"),
        ("rotors", 0.3, "cloning"),
    ],
)
@pytest.mark.full_size_cases("rotors-0.3-cloning")
def test_check_passes_a_run_and_fails_an_altered_one(cli, system, t_end, method):
    result = solve(system, 0.5, t_end, out="run", wandb=OFF)
    status, output = cli("check", "run")
    assert status == 0 and method in output and "agrees" in output
    # Without checkpoints, only the reference can tell.
    for file in Path("run/checkpoints").iterdir():
        file.unlink()
    alter("run", log_z=result.log_z + 0.01)
    status, output = cli("check", "run")
    assert status == 1 and "DISAGREES" in output


@pytest.mark.full_size
def test_compare_flags_a_value_below_a_bound_and_unlike_problems(cli):
    for name, lam, method in [("a", 1, "tdvp"), ("b", 1, "bound"), ("c", 2, "tdvp")]:
        solve("ou_jarzynski", lam, 0.03, method=method, out=name, wandb=OFF)
    status, output = cli("compare", "a", "b", "--out", "ab")
    assert status == 0 and "gap_to_bound" in output and "warning" not in output
    assert Path("ab/compare.csv").exists() and Path("ab/compare.png").exists()
    assert "different problems: they differ in lam" in cli("compare", "b", "c")[1]
    alter("a", log_z=0.06)
    status, output = cli("compare", "a", "b")
    assert status == 1 and "a lies below a lower bound" in output


def washboard_scgf(lam, force, temperature, second):
    """From the tilted operator in Fourier modes, for f = force - sin x - second · sin 2x."""
    waves = 1j * np.arange(-20, 21) + lam
    drift = force * np.eye(41) + 0j
    for order, size in ((1, 1.0), (2, second)):
        drift -= size * (np.eye(41, k=-order) - np.eye(41, k=order)) / 2j
    return np.linalg.eigvals(temperature * np.diag(waves**2) - waves[:, None] * drift).real.max()


@pytest.mark.parametrize(
    ("params", "lams"), [((0.5, 0.5, 0.0), "-1:2:7"), ((1.0, 0.4, 0.7), "[-1, 0.2, 1]")]
)
@pytest.mark.full_size
def test_a_sweep_adds_the_points_that_its_figures_need(cli, params, lams):
    force, temperature, second = params

    @register("washboard")
    def washboard():
        def drift(x, t):
            return force - x.sin() - second * (2 * x).sin()

        generator = Generator(1, drift, temperature, periods=2 * np.pi)
        return System(generator, Observable(current=lambda x, t: 1 + 0 * x), Uniform())

    command = ("sweep", "--system", "washboard", "--lams", lams, "--workers", 1, "--out", "s")
    assert cli(*command, *NO_WANDB)[0] == 0
    report, grid = json.loads(Path("s/sweep.json").read_text()), np.linspace(-1.2, 2.2, 341)
    scgf = CubicSpline(grid, [washboard_scgf(lam, *params) for lam in grid])
    for name, exact in (("mean_rate", -scgf(0, 1)), ("variance_rate", scgf(0, 2))):
        assert abs(report[name] - exact) < 3 * report[f"{name}_error"] < 3 * 2e-3
    value, rate, error = np.loadtxt("s/rate_function.csv", delimiter=",", skiprows=1).T
    fine = np.linspace(-1.2, 2.2, 20_001)
    assert (abs(rate - (-np.outer(value, fine) - scgf(fine)).max(1)) < 3 * error).all()
    assert error.max() < 1e-3 and not report["warnings"]
    assert len(read_csv(Path("s/scgf.csv"))) == len(report["runs"]) < len(report["added"])
