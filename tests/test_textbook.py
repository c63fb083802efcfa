"""A textbook problem of each kind, against closed forms and independent grids."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import jv, jvp

from benchmarks import textbook, textbook_systems
from benchmarks.collocation import collocation_answer
from benchmarks.hopping import hopping_answer
from benchmarks.suite import is_right
from dpf_lightning import Gaussian, Generator, System, get_system, load, solve, solve_linear
from dpf_lightning.problem import Problem

from .helpers import NO_WANDB, assert_right, assert_unreliable, line_system
from .test_resume import OFTEN, assert_same_run, crash

pytestmark = pytest.mark.slow

KINDS = {
    "reflecting wall": "reflected_drift steady",
    "absorbing walls and a point": "survival t=0.5",
    "box with a current": "stirred_box steady",
    "natural end": "square_root_rate t=5.0",
    "natural end before a wall": "escape_squared steady",
    "jump": "dry_friction steady",
    "soft wall": "soft_wall_drift wall=20 steady",
    "cycle": "breathing_trap steady",
    "low noise": "cosine_ring steady",
    "slow chain": "heat_chain n=6 steady",
    "inertia": "inertial_washboard steady",
    "rare window": "interval_occupation stiffness=1 low=3.5 high=4.5 steady",
}
LONG_KINDS = {"inertia", "rare window"}


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(kind, marks=pytest.mark.full_size) if kind in LONG_KINDS else kind
        for kind in KINDS
    ],
)
@pytest.mark.full_size_cases(
    "absorbing walls and a point",
    "box with a current",
    "cycle",
    "low noise",
    "natural end",
    "slow chain",
    "soft wall",
)
def test_a_row_of_each_kind(kind):
    row = textbook.measure(KINDS[kind])
    assert is_right(row), row


def test_the_walk_between_cells_meets_known_answers():
    value, error = hopping_answer(textbook_systems.survival(), 0.0, 0.5, [0.0, 0.3, 1.0])
    assert abs(value + 2.437771979) < 1e-5 + 3 * error < 1e-4
    value, error = hopping_answer(textbook_systems.dry_friction(), 1.0, None, [-5.0, 0.0, 5.0])
    assert abs(value + 0.267015097) < 3 * error < 1e-4


@pytest.mark.full_size
def test_jarzynski_holds_when_the_start_has_a_rare_second_well():
    """The force reverses, so ΔF = 0. Most of Z comes from the 0.3% that start on the right."""
    system = line_system(
        lambda x, t: 12 * (x - x**3) - 3 * (1 - 4 * t),
        density=lambda x, t: -12 * x[..., 0],
        initial=lambda x: -3 * (x[..., 0] ** 2 - 1) ** 2 - 3 * x[..., 0],
    )
    assert_right(solve(system, 1.0, 0.5, tolerance=0.01), 0.0, errors=3)


@pytest.mark.full_size
def test_jarzynski_holds_for_interacting_beads_in_a_box():
    nodes, weights = np.polynomial.legendre.leggauss(40)
    bond = np.exp(-((nodes[:, None] - nodes) ** 2)) @ weights / 2
    result = solve("boxed_chain", 1.0, 1.0, tolerance=0.01)
    assert_right(result, math.log(weights @ bond**2 / 2), errors=3)
    x = result.sample(500)
    assert x.min() >= 0 and x.max() <= 2


@pytest.mark.full_size
def test_a_cycle_with_a_switch_and_jumps():
    system = get_system("flashing_ratchet")
    result = solve(system, 1.0, steady=True, tolerance=0.01)
    assert_right(result, *hopping_answer(system, 1.0, None, [0.0, 0.3, 1.0]), errors=3)
    assert result.details["cycle"] == 1


@pytest.mark.parametrize("t_end", [0.05, 2.0])
@pytest.mark.full_size
def test_a_point_start_with_inertia(no_spare_digits, t_end):
    def drift(z, t):
        return torch.stack([z[..., 1], -z.sum(-1)], -1)

    system = System(Generator(2, drift, [0, 0.5]), textbook_systems.SQUARE, Gaussian([1.0, 0.0], 0))
    assert_right(solve(system, 0.5, t_end, tolerance=0.01), solve_linear(system, 0.5, t_end).value)


def test_riccati_equations_follow_a_cycle():
    answer = solve_linear(textbook_systems.breathing_trap(), 0.5)
    assert answer.value == pytest.approx(-0.007265486, abs=2e-8)


@pytest.mark.parametrize("cycle", [0.3, 1.0, 7.3, 410.0])
@pytest.mark.full_size_cases("0.3")
def test_an_undeclared_cycle_is_recognised(cycle):
    def drift(x, t):
        return (4 * math.pi * t / cycle).sin() + (6 * math.pi * t / cycle).cos() * x / 2 - x

    problem = Problem.from_keywords(line_system(drift), None, {"lam": 1, "steady": True})
    assert problem.horizon.cycle == pytest.approx(cycle, rel=1e-9)


def test_driving_that_never_repeats_is_pointed_out_at_once(caplog):
    system = line_system(lambda x, t: t.sin() + (2**0.5 * t).sin() - x)
    solve(system, 1.0, steady=True, tdvp={"max_steps": 2}, tolerance=0.1)
    assert "cycle=" in caplog.text


@pytest.mark.full_size
def test_drifting_away_from_a_wall_has_no_steady_state():
    """The range's open end must not pass for a wall, nor its edge state for the answer."""
    system = line_system(lambda x, t: 1 + 0 * x, walls=[(0, None)])
    result = solve(system, 0.0, steady=True, tolerance=0.01)
    assert_right(result, 0.0)
    assert "spreads without limit" in result.warnings[0]


def drifting_off_a_wall():
    return line_system(
        lambda x, t: 1 + 0 * x, density=lambda x, t: (-x[..., 0]).exp(), walls=[(0, None)]
    )


@pytest.mark.full_size
def test_a_density_that_travels_is_not_taken_for_a_steady_one():
    """The reward at the wall is too weak to bind, so paths escape and ψ is zero."""
    assert_right(solve(drifting_off_a_wall(), -1.0, steady=True, tolerance=0.01), 0.0)


@pytest.mark.full_size
@pytest.mark.parametrize("seed", [0, 1])
def test_steps_suit_the_place_where_particles_settle(seed):
    """p reaches far from the wall, and p l does not. l is exp(-x/2) J_2k(√8 exp(-x/2))."""
    k = brentq(lambda k: jv(2 * k, 8**0.5) + 8**0.5 * jvp(2 * k, 8**0.5), 0.5, 1.0)
    result = solve(drifting_off_a_wall(), -2.0, steady=True, tolerance=0.01, seed=seed)
    assert_right(result, k**2 - 0.25, errors=3)


def drifting_past_a_well():
    """Pöschl and Teller's well binds at -λ = k (k + 1), where ψ = max(0, k² - 1/4)."""
    return line_system(lambda x, t: 1 + 0 * x, density=lambda x, t: x[..., 0].cosh() ** -2)


@pytest.mark.full_size
def test_a_weakly_bound_state_holds_against_the_drift():
    assert_right(solve(drifting_past_a_well(), -0.96, steady=True, tolerance=0.01), 0.11)


@pytest.mark.full_size
def test_clones_that_drift_away_from_a_faster_state_say_so():
    result = solve(drifting_past_a_well(), -1.19, steady=True, tolerance=0.01, method="steered")
    assert_unreliable(result, "misses a phase near")
    assert abs(result.scgf - 0.24) < 2 * result.scgf_error


@pytest.mark.full_size
def test_clones_may_drift_away_from_a_reward_that_binds_nothing():
    result = solve(drifting_past_a_well(), -0.39, steady=True, tolerance=0.01, method="steered")
    assert_right(result, 0.0)


@pytest.mark.full_size
def test_the_search_stays_where_the_process_can_go():
    result = solve(textbook_systems.geometric_motion(), 1.0, 2.0, tolerance=0.02)
    assert_right(result, -1.809256482)


def test_an_evident_divergence_takes_no_step():
    result = solve(line_system(density=lambda x, t: x[..., 0] ** 4), -0.1, 1.0)
    assert_unreliable(result, "Z diverges")
    assert result.details["steps"] == 0


@pytest.mark.full_size
def test_a_time_limit_returns_the_best_so_far_and_the_run_can_go_on():
    settings = {"tolerance": 0.02, **OFTEN}
    cut = solve("double_well", 1.0, 1.0, out="run", time_limit=1e-3, **settings)
    assert_unreliable(cut, "time_limit")
    assert cut.t_end < 1
    solve("double_well", resume="run", time_limit=1e4)
    solve("double_well", 1.0, 1.0, out="whole", **settings)
    assert_same_run("run", "whole")


@pytest.mark.parametrize("make", [textbook_systems.dry_friction, textbook_systems.breathing_trap])
@pytest.mark.full_size_cases("dry_friction")
def test_a_run_with_boundaries_or_a_cycle_resumes_exactly(make):
    settings = {"lam": 0.5, "steady": True, "tolerance": 0.1}
    crash(make(), pieces=20, **settings)
    solve(make(), resume="run")
    solve(make(), out="whole", **settings, **OFTEN)
    assert_same_run("run", "whole")
    assert load("run").log_prob(torch.tensor([[0.1]])).isfinite().all()


@pytest.mark.usefixtures("no_spare_digits")
@pytest.mark.full_size
def test_a_sweep_with_walls_is_checked_by_cloning(cli):
    words = ("--system", "first_passage", "--lams", "[0,1]", "--tolerance", 0.02, "--workers", 1)
    assert cli("sweep", *words, "--out", "sweep", *NO_WANDB)[0] == 0
    status, output = cli("check", "sweep", "--clones", 200)
    assert status == 0 and "cloning" in output and "DISAGREES" not in output


@pytest.mark.full_size
def test_a_natural_end_meets_a_tight_tolerance():
    result = solve(textbook_systems.escape_squared(), 0.0, steady=True, tolerance=1e-5)
    assert_right(result, -5.783185963, 1e-9, errors=3)


@pytest.mark.parametrize(("strength", "t_end"), [(0.6, None), (0.9, 1.0), (1.2, None)])
@pytest.mark.full_size_cases("0.9-1.0", "1.2-None")
def test_a_natural_end_on_either_side_of_fellers_condition(strength, t_end):
    system = line_system(
        lambda x, t: strength - x,
        lambda x, t: x,
        lambda x, t: x[..., 0].sin(),
        Gaussian([1.0], 0.05),
        walls=[(0.0, 2.0)],
    )
    exact = collocation_answer(system, 1.0, t_end, 0.0, 2.0)
    assert_right(solve(system, 1.0, t_end, steady=t_end is None), *exact, errors=3)
