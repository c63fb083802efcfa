"""Runs that cannot be right must say so, with finite numbers."""

import math

import pytest

from dpf_lightning import get_system, solve, solve_spectral
from dpf_lightning.results.summary import headline

from .helpers import assert_right, assert_unreliable, line_system

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_spare_digits")]


def squared(x, t):
    return x[..., 0] ** 2


@pytest.mark.parametrize("horizon", [{"t_end": 5.0}, {"steady": True}])
def test_ou_past_its_critical_tilt_diverges(horizon):
    assert_unreliable(solve(line_system(density=squared), -1.0, **horizon), "diverges")


@pytest.mark.parametrize("method", ["global", "bound"])
@pytest.mark.full_size_cases("bound")
def test_global_methods_do_not_hide_a_divergence(method):
    assert_unreliable(solve(line_system(density=squared), -1.0, 5.0, method=method), "diverges")


def test_ou_just_short_of_its_critical_tilt_is_right():
    result = solve(line_system(density=squared), -0.24, steady=True)
    assert result.status == "ok"
    assert result.scgf == pytest.approx((1 - math.sqrt(1 - 0.96)) / 2, abs=1e-5)


def test_a_divergence_that_lies_beyond_every_sample():
    system = line_system(density=lambda x, t: x[..., 0] ** 4)
    assert_unreliable(solve(system, -1e-3, 0.2, tolerance=0.01), "diverges")


def test_a_steady_run_moves_to_a_better_well():
    system = get_system("double_well", noise=0.02, mean=1.0, variance=0.01)
    result, exact = solve(system, 0.5, steady=True), solve_spectral(system, 0.5)
    assert_right(result, exact.value, exact.error, errors=3)
    assert "moved to a phase" in " ".join(result.warnings) and result.mean[0] < 0


@pytest.mark.full_size
def test_a_finite_run_does_not_overlook_a_better_well():
    system = get_system("double_well", noise=0.02, mean=1.0, variance=0.01)
    result, exact = solve(system, 0.5, 40.0), solve_spectral(system, 0.5, 40.0).value
    assert exact > 0  # the other well's value
    assert_unreliable(result, "misses a route near x = (-")
    value, error = headline(result)
    assert abs(exact - value) < 3 * error


@pytest.mark.full_size
def test_the_favoured_well_raises_no_alarm():
    system = get_system("double_well", noise=0.02, mean=1.0, variance=0.01)
    result = solve(system, -0.5, steady=True)
    assert result.status == "ok"
    assert result.scgf == pytest.approx(solve_spectral(system, -0.5).value, abs=1e-4)


@pytest.mark.full_size
def test_no_steady_state():
    system = line_system(drift=lambda x, t: t - x)
    assert_unreliable(solve(system, 1.0, 5.0, steady=True), "no limit")
    slow = line_system(drift=lambda x, t: -x / 100)
    assert_unreliable(solve(slow, 1.0, 5.0, steady=True), "No steady state")


def test_a_time_limit_too_short_to_show_any_change():
    assert_unreliable(solve("ring_current", 1.0, 1e-6, steady=True), "No steady state")


def test_a_plugin_that_turns_to_nan():
    system = line_system(drift=lambda x, t: -x * (math.nan if 0.7 < t < 0.9 else 1))
    result = solve(system, 1.0, 1.0)
    assert_unreliable(result, "not finite")
    assert result.t_end == pytest.approx(0.7)


def test_running_out_of_steps():
    assert_unreliable(solve("double_well", 1.0, 1.0, tdvp={"max_steps": 5}), "max_steps")


@pytest.mark.full_size
def test_a_flow_that_is_too_small_is_reported():
    result = solve(
        "double_well", -2.0, 1.0, flow={"kind": "affine"}, remove_bias=False, tolerance=0.005
    )
    assert_unreliable(result, "tolerance was not reached")
    assert abs(result.log_z - 0.837932741) < 3 * result.log_z_error
