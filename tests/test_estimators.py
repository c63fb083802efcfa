"""One contract for every estimator: it finds, or owns up to, a bias that was planted in a flow."""

import math
from dataclasses import replace

import pytest
import torch
from torch.nn.functional import softplus

from dpf_lightning import Gaussian, Generator, Observable, System, get_system, solve, solve_linear
from dpf_lightning.accuracy.calibration import heavy_tail
from dpf_lightning.control.learning.learner import Learner
from dpf_lightning.flows.path import Path
from dpf_lightning.measure import clones, cloning
from dpf_lightning.measure.clouds import CloneTrajectory
from dpf_lightning.measure.driver import Driver
from dpf_lightning.measure.estimator import (
    RESIDUAL_TAIL,
    SLOW_MIXING,
    STEP_BIAS,
    Estimator,
    Measurement,
    Round,
)
from dpf_lightning.measure.estimators import ESTIMATORS
from dpf_lightning.measure.precision import cheapest_precision
from dpf_lightning.measure.trajectory import Trajectory
from dpf_lightning.problem import Problem
from dpf_lightning.solvers.tdvp.evolution import Evolution
from dpf_lightning.solvers.tdvp.start import starting_flow

from .helpers import assert_right, line_system

LAM, T_END, PLANTED = 0.3, 1.0, 0.05
SYSTEM = System(
    Generator(2, lambda x, t: x.flip(-1) * torch.tensor([0.5, -0.5]) - x, 1.0),
    Observable(lambda x, t: x[..., 0] + 0.3 * x[..., 1] ** 2),
    Gaussian([0, 0], 1),
)


def planted(of_scgf):
    """A flow that never leaves the start, and claims the true answer plus PLANTED."""
    exact = solve_linear(SYSTEM, LAM, None if of_scgf else T_END).value
    problem = Problem.from_keywords(SYSTEM, None, {"lam": LAM, "t_end": T_END, "tolerance": 0.02})
    flow, times = starting_flow(problem), torch.linspace(0, T_END, 5).tolist()
    path = Path.through(times, flow.vector().expand(5, -1), [(exact + PLANTED) * t for t in times])
    return Trajectory(problem, flow, path, exact + PLANTED)


def cloned(of_scgf):
    """Plain clones, whose trial claims the true answer plus PLANTED."""
    claim = planted(of_scgf).rate
    settings = {"t_end": None if of_scgf else T_END, "steady": of_scgf, "method": "steered"}
    learner = Learner(
        Problem.from_keywords(SYSTEM, None, settings | {"lam": LAM, "tolerance": 0.02})
    )
    with torch.no_grad():
        learner.advance()
        found = CloneTrajectory.through(learner.best, [])
    return replace(found, rate=claim, path=replace(found.path, log_z=[claim]))


def misnormalised(of_scgf=False):
    """A chain of angles at its Boltzmann density, whose ν is too large by PLANTED."""
    settings = {"lam": 1, "t_end": 1, "tolerance": 0.02}
    problem = Problem.from_keywords(
        get_system("xy_lattice", columns=6), {"kind": "shared"}, settings
    )
    flow = starting_flow(problem)
    flow.restructure(flow.larger(100)[0][1])
    x = problem.dynamics.start.draw(64, 0)
    rows = flow.at(flow.vector(), x).jacobian.T
    theta = torch.linalg.lstsq(rows, x.diff().cos().sum(1, keepdim=True)).solution[:, 0]
    theta[0] = 5 * math.log(float(torch.tensor(1.0).i0())) + PLANTED
    return Trajectory(
        problem, flow, Path.through([0.0, 1.0], torch.stack([0 * theta, theta]), [0.0, 0.0]), 0.0
    )


def finished(driver):
    with torch.no_grad():
        while not driver.done:
            driver.advance()
    return driver.found


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_planted_bias_is_found(name):
    plant = {"normalization": misnormalised, "clones": cloned, "clones_scgf": cloned}.get(
        name, planted
    )
    trajectory = plant(ESTIMATORS[name].of_scgf)
    driver = Driver(name, trajectory)
    assert driver.found is None
    with torch.no_grad():
        driver.advance()
    twin = Driver(name, trajectory)
    twin.load_state_dict(driver.state_dict())
    found = finished(driver)
    assert found == finished(twin)
    assert all(isinstance(key, str) and bias >= 0 for key, bias in found.biases.items())
    assert abs(found.value + PLANTED) < 3 * found.error < 3 * PLANTED / 5


def test_most_clones_take_only_the_longest_steps_and_lose_no_accuracy():
    """At a weak tilt no group is resampled, and so the strides stay close."""
    settings = {"lam": 0.1, "t_end": T_END, "method": "steered"}
    learner = Learner(Problem.from_keywords(SYSTEM, None, settings))
    with torch.no_grad():
        learner.advance()
        estimator = ESTIMATORS["clones"](CloneTrajectory.through(learner.best, []))
        for seed in range(6):
            estimator.run(Round(seed, 0.1, 1.0, 10.0))
    found, coupled = estimator.measurement(), estimator.extrapolated(estimator.totals[:2])
    assert estimator.alone[1] > 3 * estimator.count and found.noise < 0.7 * coupled.noise
    assert abs(found.value - solve_linear(SYSTEM, 0.1, T_END).value) < 3 * found.error < 2e-3


def test_halved_steps_keep_as_many_particles_as_met_the_rare_weights():
    estimator = ESTIMATORS["finite"](planted(False))
    with torch.no_grad():
        for seed in range(3):
            estimator.run(Round(seed, 1.0, 1.0, 10.0))
        sizes = [entry["size"] for entry in estimator.rounds]
        assert estimator.halve_steps()
        estimator.run(Round(3, 10.0, 1.0, 10.0))
    assert estimator.rounds[0]["size"] >= sum(sizes) > sizes[0]


def test_groups_that_must_be_large_are_fewer(monkeypatch):
    monkeypatch.setattr(clones, "_LONG_SECONDS", 0.0)
    monkeypatch.setattr(clones.ClonesSCGF, "_even_size", 8)
    monkeypatch.setattr(clones.ClonesSCGF, "_first_size", lambda _: 64)
    found = finished(driver := Driver("clones_scgf", cloned(True), quick=True))
    assert driver.estimator.twins[0].shape == (8, 64)
    assert abs(found.value + PLANTED) < 3 * found.error < PLANTED


@pytest.mark.parametrize(
    ("offset", "tolerance", "dtype"),
    [(0.0, 1e-3, torch.float32), (0.0, 1e-5, torch.float64), (1e4, 1e-3, torch.float64)],
)
def test_particles_use_single_precision_only_where_it_cannot_show(offset, tolerance, dtype):
    generator = Generator(3, lambda x, t: -((x - offset) ** 3), 1.0)
    system = System(generator, Observable(lambda x, t: x[..., 0] - offset), Gaussian(offset, 0.5))
    problem = Problem.from_keywords(system, None, {"lam": 1, "t_end": 1, "tolerance": tolerance})
    flow = starting_flow(problem)
    path = Path.through([0.0, 1.0], flow.vector().expand(2, -1), [0.0, 0.0])
    with torch.no_grad():
        assert cheapest_precision(Trajectory(problem, flow, path, 0.0)).problem.dtype == dtype
    assert flow.vector().dtype == problem.dtype == torch.float64


class Scripted(Estimator):
    """Its noise falls as 1/√rounds, and its step bias fourfold with each halving."""

    rounds, step_bias = 0, 0.016

    def run(self, request):
        self.rounds += 1
        return 0.1

    def measurement(self):
        return (
            Measurement(0.0, 0.004 / math.sqrt(self.rounds), {STEP_BIAS: self.step_bias})
            if self.rounds
            else None
        )

    def halve_steps(self):
        self.rounds, self.step_bias = 0, self.step_bias / 4
        return True


@pytest.mark.parametrize(("quick", "halvings", "rounds"), [(False, 2, 8), (True, 0, 1)])
def test_the_driver_halves_steps_then_runs_until_the_aim(monkeypatch, quick, halvings, rounds):
    monkeypatch.setitem(ESTIMATORS, "scripted", Scripted)
    driver = Driver("scripted", planted(False), quick)
    found = finished(driver)
    assert (driver.halvings, driver.rounds) == (halvings, rounds)
    assert quick or found.error <= driver.aim(found)


def test_a_flow_whose_residual_rules_out_a_safe_error_yields_at_once(monkeypatch):
    class Rough(Scripted):
        def measurement(self):
            return Measurement(0.0, 0.05, {STEP_BIAS: self.step_bias, RESIDUAL_TAIL: 0.015})

    monkeypatch.setitem(ESTIMATORS, "rough", Rough)
    finished(driver := Driver("rough", planted(False)))
    assert (driver.halvings, driver.rounds) == (0, 1)


def test_a_measurement_stands_while_a_better_one_is_made(monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "scripted", Scripted)
    driver = Driver("scripted", planted(False))
    driver.advance()
    assert driver.found is None and driver.latest.biases[STEP_BIAS] > 0
    assert driver.begun == driver.seconds > 0


@pytest.mark.parametrize("power", [1.3, 1.6, 2.5])
def test_the_allowance_for_a_heavy_tail_is_what_a_usual_sample_misses(power):
    uniform = torch.rand(400, 2048, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    weights = uniform ** (-1 / power)
    missed = power / (power - 1) - weights.mean(1).median()
    allowances = torch.tensor([heavy_tail(row.topk(32).values, len(row)) for row in weights])
    assert missed / 1.5 < allowances.median() < 2 * missed + 0.02
    normal = torch.special.ndtri(uniform[0])
    assert heavy_tail(normal.topk(32).values, len(normal)) < 0.05 / len(normal) ** 0.5


def test_clones_that_have_nearly_settled_go_on(monkeypatch):
    class Settling(Scripted):
        is_guided = False

        def measurement(self):
            return Measurement(0.0, 1e-4, {SLOW_MIXING: 0.03 * (self.rounds < 3)})

    monkeypatch.setitem(ESTIMATORS, "settling", Settling)
    assert finished(Driver("settling", planted(False))).error < 2e-4


def test_a_smooth_neural_flow_keeps_its_residual_and_error_bar_in_many_dimensions():
    system = System(
        Generator(20, lambda x, t: -x, 1.0), line_system().observable, Gaussian(0.0, 1.0)
    )
    flow, tdvp = (
        {"kind": "realnvp", "layers": 2, "width": 2},
        {"force": "weak", "samples": 512, "dt": 0.05},
    )
    result = solve(system, 1.0, 0.2, flow=flow, tdvp=tdvp, tolerance=0.01)
    assert_right(result, solve_linear(system, 1.0, 0.2).value)
    assert not result.warnings and (result.history["residual"] > 0).all()


def test_large_populations_of_clones_come_in_rounds_that_can_be_saved(monkeypatch):
    monkeypatch.setattr(cloning, "ROUND_SECONDS", 0.0)
    monkeypatch.setattr(cloning, "_FIRST_SECONDS", 0.1)
    trajectory = planted(False)
    driver, twin = Driver("cloning", trajectory, True), Driver("cloning", trajectory, True)
    with torch.no_grad():
        for _ in range(3):
            driver.advance()
    assert driver.found is None
    twin.load_state_dict(driver.state_dict())
    found = finished(driver)
    assert found == finished(twin) and driver.rounds == 8
    assert abs(found.value + PLANTED) < 3 * found.error < PLANTED


@pytest.mark.parametrize("weight", [1e9, math.nan])
def test_a_path_that_chains_cannot_follow_leaves_the_mass_unknown_at_once(weight):
    trajectory = misnormalised()
    thetas = torch.stack([trajectory.path.thetas[0], weight * trajectory.path.thetas[1]])
    path = Path.through([0.0, 1.0], thetas, [0.0, -7.0])
    found = finished(driver := Driver("normalization", replace(trajectory, path=path)))
    assert driver.rounds == 1 and found.error >= 7


@pytest.fixture(scope="module")
def stiff_tail():
    """A steady flow whose drift is much stiffer where one particle in ten is."""
    system = line_system(drift=lambda x, t: -x - softplus(x - 1, beta=8) * 8)
    evolution = Evolution(Problem.from_keywords(system, None, {"lam": 0.01, "steady": True}))
    while not evolution.ending:
        evolution.advance()
    return evolution.assessment().trajectory


def test_the_pace_covers_a_stiff_place_that_few_particles_are_in(stiff_tail):
    guide = stiff_tail.steady_guide
    assert guide.fastest_rate() > 1.5 * guide.usual_rate()
