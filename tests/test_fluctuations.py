"""Cumulants, expectations, the control force and paths, against closed forms and grids."""

import functools
import math
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.linalg import solve_banded, solve_continuous_lyapunov

from benchmarks.exact_fluctuations import TiltedWalk, area_under_ou, exact_cumulants, ou_paths
from dpf_lightning import (
    Gaussian,
    Generator,
    InputError,
    Observable,
    Potential,
    System,
    get_system,
    load,
    solve,
    solve_linear,
    solve_spectral,
)
from dpf_lightning.control.quadratic import ForwardGuide
from dpf_lightning.fluctuations.differences import Differences
from dpf_lightning.inputs.validation import validated
from dpf_lightning.problem import Problem
from dpf_lightning.results import ensemble
from dpf_lightning.run.attempts.cumulants import Cumulants
from dpf_lightning.run.state import Addendum
from dpf_lightning.solvers.solver import Outcome

from .helpers import NO_WANDB, line_system, result_json, wandb_records


@pytest.fixture(autouse=True)
def few_points(monkeypatch):
    monkeypatch.setattr(ensemble, "_EXPECTATION_SECONDS", 0.5)


@functools.cache
def ou_run():
    return solve(area_under_ou(Gaussian([0.0], 0.25)), -1.5, 1.0, tolerance=0.01)


def assert_cumulants(result, exact):
    assert result.status == "ok", result.warnings
    for name, known in zip(("mean", "variance"), exact, strict=True):
        value, error = (getattr(result, f"observable_{name}{end}") for end in ("", "_error"))
        assert abs(value - known) < 3 * error < 0.1 * abs(known), name


@pytest.mark.parametrize("seed", range(20))
def test_the_stencil_knows_what_it_leaves_out(seed):
    """K = Σ w e^(-aλ), as for a jump process, whose cumulants are all of one size."""
    stream = np.random.default_rng(seed)
    jumps, weights, delta = stream.normal(size=3), stream.random(3), stream.uniform(0.02, 0.3)
    values = np.exp(-delta * np.arange(-2, 3)[:, None] * jumps) @ weights
    found = Differences.of(values, np.full(5, 1e-14), delta)
    assert (np.abs(found.values - [weights @ jumps, weights @ jumps**2]) < 3 * found.errors).all()


@pytest.mark.slow
def test_steady_cumulants_and_circular_moments(cli):
    flags = ("--system", "ring_current", "--lam", -2, "--steady", "--tolerance", 0.01)
    status, output = cli("fit", *flags, "--cumulants", "--out", "r", *NO_WANDB)
    system, stored = get_system("ring_current"), result_json("r")
    assert status == 0 and "O per unit time, in the tilted ensemble: mean" in output
    assert "circular mean" in output and "covariance trace" not in output
    assert_cumulants(load("r"), exact_cumulants(solve_spectral, system, -2.0, None))
    wave = TiltedWalk(system, -2.0, None, 0, 1, steps=2).final_mean(
        lambda x: np.exp(2j * np.pi * x)
    )
    for name, known in (("circular_mean", np.angle(wave) / math.tau % 1), ("resultant", abs(wave))):
        assert abs(stored[name][0] - known) < 3 * stored[f"{name}_error"][0] + 1e-4 < 0.02


@pytest.mark.slow
@pytest.mark.full_size
def test_cumulants_are_added_to_a_finished_run():
    plain = solve("dragged_trap", 1.0, 0.5, tolerance=0.01, out="r", wandb={"mode": "disabled"})
    result, work = solve("dragged_trap", resume="r", cumulants=True), math.exp(-0.5) - 0.5
    assert plain.observable_mean is None and result.log_z == plain.log_z
    assert_cumulants(result, (-work, 2 * work))


def test_paths_have_the_exact_mean_curve_and_covariance():
    count = 3000
    times, x = ou_run().paths(count, seed=1)
    (mean, covariance), x = ou_paths(times, -1.5, 0.25), x[..., 0]
    variances = covariance.diagonal()
    assert times[0] == 0 and times[-1] == 1 and x.shape == (count, len(times))
    assert ((x.mean(0) - mean).abs() < 4.5 * (variances / count).sqrt()).all()
    spread = ((variances * variances[:, None] + covariance**2) / count).sqrt()
    assert ((x.T.cov() - covariance).abs() < 4.5 * spread).all()
    assert torch.equal(ou_run().paths(5, seed=2)[1], ou_run().paths(5, seed=2)[1])


def test_the_control_force_and_expectations_of_a_linear_process():
    result, x = ou_run(), torch.linspace(-2, 2, 6, dtype=torch.float64).view(2, 3, 1)
    for t in (0.0, 0.4, 1.0):
        assert torch.allclose(result.control(x, t), 3 * (1 - math.exp(t - 1)) - x, atol=1e-3)
    mean, covariance = ou_paths(torch.ones(1, dtype=torch.float64), -1.5, 0.25)
    value, error = result.expect(lambda x: torch.cat([x, (x - mean) ** 2], -1))
    assert ((value - torch.cat([mean, covariance[0]])).abs() < 4 * error).all()
    assert error.max() < 0.01


def test_the_control_forces_left_function_steers_without_noise():
    """For the exact one, the weight rate is the same everywhere."""
    own, x = ou_run()._ensemble, torch.linspace(-2, 2, 9, dtype=torch.float64)[:, None]
    left, plain = own.control.left(0.4), own.trajectory.guide(0.4)
    drift, rate = ForwardGuide.beside(plain, left).drift_and_weight_rate(x)
    assert torch.allclose(drift, ou_run().control(x, 0.4))
    # Plain clones have the rate 1.5 x.
    assert rate.std() < 0.01 * (1.5 * x).std()
    slope = left.log(x).diff() / 0.5
    assert torch.allclose(slope, torch.full_like(slope, 1.5 * (1 - math.exp(-0.6))), atol=1e-3)


def test_an_event_that_no_point_saw_is_not_called_impossible():
    value, error = ou_run().expect(lambda x: x[..., 0] > 50)
    assert value == 0 and 0 < error < 1e-2


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda run: run.control([0.0]), "depends on time"),
        (lambda run: run.control([0.0], 2), "covers 0 to 1"),
        (lambda run: run.control([0.0, 1.0], 1), "expected shape"),
        (lambda run: run.paths(0), "n:"),
        (lambda run: run.paths(5, duration=1), "only for a steady run"),
        (lambda run: run.expect(lambda x: x[0]), "Index x as"),
        (lambda run: run.expect(lambda x: x.log()), "NaN or infinity"),
        (lambda _: solve("dragged_trap", 1, 1, method="bound", cumulants=True), "cumulants"),
    ],
)
def test_bad_requests_name_their_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call(ou_run())


QUENCH = line_system(
    lambda x, t: 2 * (t > 0.25) - 1 - x**3, 0.5, initial=Gaussian([0.0], 0.3), breaks=[0.25]
)
BREATHING = line_system(lambda x, t: -(2 + (math.tau * t).sin()) * x, 0.5, cycle=1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "t_end", "ends"),
    [
        (QUENCH, 0.5, (-3, 3)),
        ("first_passage", None, (0, 1)),
        pytest.param(BREATHING, None, (-4, 4), marks=pytest.mark.full_size),
    ],
    ids=["switch", "walls", "cycle"],
)
@pytest.mark.full_size
def test_against_a_walk_between_cells(system, t_end, ends):
    system = get_system(system) if isinstance(system, str) else system
    walk = TiltedWalk(system, 1.0, t_end, *ends, cells=160)
    result = solve(system, 1.0, t_end, steady=t_end is None, tolerance=0.01)
    value, error = result.expect(lambda x: x[..., 0].cos())
    assert abs(value - walk.final_mean(np.cos)) < 4 * error + 2e-4 < 0.01
    times, x = result.paths(1000, seed=0, duration=None if t_end else 1.0)
    for index in (6, 30):
        points, force = walk.control(index)
        assert (result.control(points, walk.times[index]) - force).abs().max() < 0.02
        ours = x[:, (times - walk.times[index]).abs().argmin(), 0]
        assert abs(ours.mean() - walk.law(index) @ walk.x) < 4 * ours.std() / 1000**0.5


@pytest.mark.full_size
def test_the_controlled_chain_carries_the_tilted_heat():
    """Its noise is singular."""
    system = get_system("heat_chain", n=2)
    result = solve(system, 0.2, steady=True)
    matrix = (result.control(torch.eye(4)) - result.control(torch.zeros(4))).T.numpy()
    covariance = solve_continuous_lyapunov(matrix, -2 * np.diag(system.generator.diffusion))
    exact = exact_cumulants(solve_linear, system, 0.2, None)[0]
    assert (covariance[0] - covariance[1]) @ matrix[1] == pytest.approx(exact, abs=1e-4)


@pytest.mark.slow
@pytest.mark.full_size
def test_the_control_force_in_a_deep_driven_well(no_spare_digits):
    """h comes from implicit steps of the backward equation, as a walk between cells."""
    well = Potential(lambda x, t: 2 * (x**2 - 1) ** 2 + (2 - t) * x)
    system = System(Generator(1, well.force, 1.0), Observable(well.power), well.boltzmann())
    x, dx, dt, h = np.linspace(-3, 3, 601), 0.01, 1e-3, np.ones(601)
    for t in np.arange(4 - dt / 2, 2, -dt):
        rise = np.diff(2 * (x**2 - 1) ** 2 + (2 - t) * x)
        up, down = (dt / dx**2 * np.exp(sign * rise / 2) for sign in (-1, 1))
        middle = 1 - dt * x + np.r_[up, 0] + np.r_[0, down]
        h = solve_banded((1, 1), [np.r_[0, -up], middle, np.r_[-down, 0]], h)
    exact = (-8 * x * (x**2 - 1) + 2 * np.gradient(np.log(h), dx))[180:421:30]
    found = solve(system, 1.0, 4.0, tolerance=0.01).control(x[180:421:30, None], 2.0)
    assert found[:, 0].numpy() == pytest.approx(exact, abs=0.03)


@pytest.mark.slow
@pytest.mark.full_size
def test_the_control_force_under_multiplicative_noise():
    """y = x + sin(x) / 2 diffuses freely on a ring, and O = ∫ dy. So h is constant."""

    def slope(x):
        return 1 + x.cos() / 2

    def drift(x, t):
        return x.sin() / 2 / slope(x) ** 3

    generator = Generator(1, drift, lambda x, t: slope(x)[..., None] ** -2, periods=math.tau)
    system = System(generator, Observable(current=lambda x, t: slope(x)), lambda x: 0 * x[..., 0])
    result, x = solve(system, 0.5, steady=True, tolerance=0.01), torch.arange(6.0)[:, None].double()
    assert torch.allclose(result.control(x), drift(x, 0) - 1 / slope(x), atol=5e-3)


@pytest.mark.slow
@pytest.mark.draws
@pytest.mark.full_size
def test_a_stored_run_gives_pictures_and_paths(cli):
    flags = ("--system", "dragged_trap", "--lam", 1, "--t_end", 1, "--tolerance", 0.01)
    assert cli("fit", *flags, "--out", "r")[0] == 0
    assert "density" in str(wandb_records("r")) and Path("r/density.pdf").is_file()
    with pytest.raises(InputError, match='system="dragged_trap"'):
        load("r").paths(3)
    with pytest.raises(InputError, match="has changed"):
        load("r", system=get_system("dragged_trap", speed=2)).paths(3)
    assert load("r", system="dragged_trap").paths(3, seed=0)[1].shape[::2] == (3, 1)

    status, output = cli("paths", "r", "--count", 400)
    stored = np.load("r/paths.npz")
    assert status == 0 and "400 equally weighted" in output and Path("r/paths.png").is_file()
    # Jarzynski's paths are the reversed protocol's, run backwards: they end in equilibrium.
    assert stored["times"][-1] == 1 and abs(stored["x"][:, -1].mean() - 1) < 4 / 400**0.5
    for words, cause in ((("--duration", 1), "steady"), (("--count", 0), "count")):
        status, output = cli("paths", "r", *words)
        assert status == 2 and cause in output
    assert cli("fit", "--resume", "r", "--t_end", 1.1, *NO_WANDB)[0] == 0
    assert not list(Path("r").glob("paths.*"))


def test_the_spacing_cannot_swing_for_ever_between_noise_and_failure(monkeypatch):
    """Near runs are too noisy, which widens δ, and far ones fail, which narrows it."""

    def scripted(self, offset):
        self.state.runs.append([offset, 0.0, 1.0, abs(offset) < 0.25])

    monkeypatch.setattr(Cumulants, "_advance_side_run", scripted)
    problem = Problem(line_system(), validated({"lam": 1, "t_end": 1}))
    outcome = Outcome(log_z=0.0, log_z_error=1e-3, t_reached=1.0)
    run = SimpleNamespace(problem=problem, solver=None, trajectory=None, addendum=Addendum())
    run.verdict = lambda: outcome
    cumulants = Cumulants(run, None)
    assert any(cumulants.advance() for _ in range(200))
