"""Answers that hide far out, in a short pulse or in a start's tails."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks.hard_systems import bump, dragged_trap, hard_case, hidden, line, student, window
from benchmarks.line_answers import finite_volume_answer
from benchmarks.unseen import measure
from dpf_lightning import (
    Gaussian,
    Generator,
    Observable,
    System,
    solve,
    solve_cloning,
    solve_linear,
    solve_spectral,
)
from dpf_lightning.model.dynamics import Dynamics
from dpf_lightning.results.summary import headline

from .helpers import assert_right, assert_unreliable, line_system

pytestmark = pytest.mark.slow

PULSE = -0.017413893


def rewarded(reward, drift=lambda x, t: -x):
    return line(drift, 0.5, reward, Gaussian([0.0], 0.5))


def assert_right_or_covered(result, exact):
    value, error = headline(result)
    assert abs(value - exact) < 3 * error + 5e-4, (result, result.warnings)
    assert result.status == "ok" or "near x = (" in " ".join(result.warnings)


def free_student(dim, initial=None):
    observable = Observable(lambda x, t: x.square().sum(-1))
    start = student(2.0) if initial is None else initial
    return System(Generator(dim, lambda x, t: 0 * x, 1.0), observable, start)


def test_finite_volumes_give_the_known_answers():
    for ends, t_end, exact in [((3.5, 4.5), None, 9.777730947), ((4, 5), 3.0, 5.402436167)]:
        value, error = finite_volume_answer(rewarded(window(*ends)), -20.0, t_end)
        assert abs(value - exact) < 3 * error + 5e-4 * bool(t_end) + 1e-6


@pytest.mark.parametrize(
    ("reward", "t_end", "exact"),
    [(window(3.5, 4.5), None, 9.777730947), (window(4, 5), 3.0, 5.402436167)],
    ids=["steady", "finite"],
)
@pytest.mark.full_size_cases("steady")
def test_a_far_reward_on_turned_axes_is_found(reward, t_end, exact):
    result = solve(hidden(rewarded(reward)), -20.0, t_end, steady=t_end is None, remove_bias=False)
    assert_right_or_covered(result, exact)


@pytest.mark.parametrize(
    "system",
    [
        System(
            Generator(3, lambda x, t: -x, 0.5),
            Observable(lambda x, t: 2.0 * ((x - 2.3).norm(dim=-1) < 0.9)),
            Gaussian([0.0] * 3, 0.5),
        ),
        System(
            Generator(2, lambda x, t: -x, 0.5),
            Observable(
                current=lambda x, t: bump(4.0, 0.4)(x, t)[..., None] * x.new_tensor([0, 0.4])
            ),
            Gaussian([0.0] * 2, 0.5),
        ),
    ],
    ids=["ball", "current"],
)
@pytest.mark.full_size
def test_other_far_rewards(system):
    result = solve(system, -25.0, steady=True)
    if system.observable.current:
        assert_unreliable(result, "near x = (")
    else:
        # From finite volumes around the axis through the ball's centre.
        assert_right(result, 38.7878, 2e-4, errors=3)


@pytest.mark.parametrize("dim", [2, 4])
@pytest.mark.full_size
def test_a_smooth_far_reward_is_found_among_other_coordinates(dim):
    reward = Observable(lambda x, t: (-((x[..., 0] - 7.5) ** 2) / 0.3).exp())
    system = System(Generator(dim, lambda x, t: -x, 1.0), reward, Gaussian([0.0] * dim, 1.0))
    result = solve(system, -28.0, steady=True)
    if result.status == "ok":
        assert_right(result, 6.088948, 1e-6, errors=3)
    else:
        assert abs(result.scgf - 6.088948) < 3 * result.scgf_error


@pytest.mark.parametrize(
    "system",
    [rewarded(bump(4.0, 0.3)), rewarded(window(3.5, 4.5), lambda x, t: -x - 0.02 * x**3)],
    ids=["bump", "bent drift"],
)
@pytest.mark.full_size_cases("bent drift")
def test_a_far_reward_on_a_line_is_solved(system):
    result = solve(system, -25.0, steady=True)
    assert_right(result, *finite_volume_answer(system, -25.0, None), errors=3)


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "global"},
        pytest.param({"method": "bound"}, marks=pytest.mark.full_size),
        {
            "flow": {"kind": "wrapped_spline", "layers": 2, "width": 2, "bins": 4},
            "tdvp": {
                "samples": 64,
                "dt": 0.5,
                "scheme": "euler",
                "shift": 10,
                "solver": "cg",
                "cg_iterations": 2,
            },
        },
    ],
    ids=["global", "bound", "spline"],
)
@pytest.mark.full_size_cases("spline")
def test_every_method_and_flow_is_searched(settings):
    result = solve(rewarded(window(4, 5)), -20.0, 3.0, **settings)
    # A bound's gap comes from a tdvp run, which solves the window.
    assert_unreliable(result, "lies 5.4 below" if result.method == "bound" else "near x = (4")


@pytest.mark.parametrize(("lam", "t_end"), [(-1.0, None), (-4.0, 2.0), (5.0, 2.0)])
def test_a_weak_far_reward_is_in_the_error_bar(lam, t_end):
    system = rewarded(window(3.5, 4.5))
    exact, error = finite_volume_answer(system, lam, t_end)
    result = solve(hidden(system), lam, t_end, steady=t_end is None)
    assert abs(exact) > 10 * error
    assert_right(result, exact, error, errors=3)


@pytest.mark.full_size
def test_a_search_that_was_not_made_is_named():
    system = line_system(lambda x, t: t.sin() + (2**0.5 * t).sin() - x)
    result = solve(system, 0.1, steady=True, tolerance=0.1)
    assert result.status == "ok" and "no search was made" in " ".join(result.warnings)


@pytest.mark.parametrize("disguise", [lambda system: system, hidden], ids=["plain", "hidden"])
@pytest.mark.full_size
def test_a_short_pulse_is_followed(disguise):
    result = solve(disguise(dragged_trap(2.0, 7.1, 0.01)), 0.5, 20.0)
    assert_right(result, PULSE, errors=3)
    assert "time_resolution" not in result.details


@pytest.mark.parametrize("method", ["global", "bound"])
@pytest.mark.full_size
def test_global_methods_follow_a_pulse(method):
    assert_right(solve(dragged_trap(2.0, 7.1, 0.01), 0.5, 20.0, method=method), PULSE, errors=3)


@pytest.mark.full_size
def test_reference_solvers_follow_a_pulse():
    system = dragged_trap(2.0, 0.71, 0.01)
    assert solve_linear(dragged_trap(2.0, 7.1, 0.01), 0.5, 20.0).value == pytest.approx(
        PULSE, abs=1e-7
    )
    assert solve_spectral(system, 0.5, 2.0).value == pytest.approx(PULSE, abs=1e-5)
    clones = solve_cloning(system, 0.5, 2.0, clones=8000)
    assert abs(clones.value - PULSE) < 4 * clones.error < abs(PULSE)


@pytest.mark.parametrize(
    "initial",
    [None, torch.distributions.StudentT(torch.tensor(2.0, dtype=torch.float64))],
    ids=["function", "distribution"],
)
@pytest.mark.full_size_cases("distribution")
def test_a_heavy_tailed_start(initial):
    assert_right(solve(free_student(1, initial), 0.1, 1.0), -0.276475877, errors=3)


@pytest.mark.full_size
def test_a_heavy_tailed_start_on_turned_axes():
    assert_right(solve(hidden(free_student(1)), 0.1, 1.0), -0.276475877, errors=3)


@pytest.mark.full_size
def test_a_heavy_tailed_start_in_eight_dimensions():
    assert_right(solve(free_student(8), 0.1, 1.0, tolerance=5e-3), -1.688859929, errors=3)


def test_heavy_tailed_samples():
    samples = stats.t(2).rvs(200_000, random_state=0)
    result = solve(free_student(1, samples), 0.1, 1.0, tolerance=3e-3)
    # From x, <exp(-λ∫x²)> = exp(-k tanh(2k) x² / 2) / sqrt(cosh 2k), with k² = λ.
    k = math.sqrt(0.1)
    exact = np.exp(-k * math.tanh(2 * k) * samples**2 / 2).mean() / math.cosh(2 * k) ** 0.5
    assert_right(result, math.log(exact), errors=3)


@pytest.mark.parametrize(("dim", "nu"), [(1, 1.0), (3, 1.5)])
@pytest.mark.full_size_cases("3-1.5")
def test_heavy_tails_are_normalised(dim, nu):
    exact = math.lgamma(nu / 2) - math.lgamma((nu + dim) / 2) + dim / 2 * math.log(nu * math.pi)
    value, error = Dynamics(free_student(dim, student(nu))).start.proposal.log_integral(3e-4, 0)
    assert abs(value - exact) < 4 * error < 1.5e-3


def test_a_tail_that_the_tilt_outgrows_diverges():
    result = solve(line_system(initial=student(6.0)), 0.01, 0.5, tolerance=0.02)
    assert_unreliable(result, "in the tails of the start")


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 7, 8, 12])
@pytest.mark.full_size_cases("0", "1", "12", "2", "3", "4", "7")
def test_random_hard_systems_do_not_mislead(seed):
    row = measure("hard", seed)
    assert row["errors"] < 5 if row["ok"] else "near x" in row["cause"]


@pytest.mark.parametrize("seed", [3017, 3059, 3061, 3087])
@pytest.mark.full_size
def test_the_error_covers_a_smooth_reward_far_away(seed):
    assert measure("hard", seed)["errors"] < 3


@pytest.mark.parametrize("seed", [0, 7])
@pytest.mark.full_size
def test_steady_steps_resolve_a_stiff_place_that_few_particles_are_in(seed):
    case = hard_case(4043)
    assert_right(solve(case.system, case.lam, steady=True, seed=seed), case.value, errors=3)


@pytest.mark.full_size
def test_a_gain_that_only_a_frozen_protocol_lets_grow_is_no_state():
    result = solve("toda_switch", 1, 1, params={"n": 128}, seed=1)
    assert_right(result, 10.3758678, errors=3)
