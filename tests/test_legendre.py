"""The rate function from noisy values of the SCGF."""

from dataclasses import astuple, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpf_lightning.analysis.distribution import saddle_point
from dpf_lightning.analysis.legendre import legendre_transform, wanted_lams
from dpf_lightning.analysis.points import Points, kinked_gaps, shape_warnings


def points(function, lam, error=1e-9, seed=0):
    noise = error * np.random.default_rng(seed).standard_normal(len(lam))
    return Points(lam, function(lam) + noise, np.full(len(lam), error))


def poisson(lam):
    return np.exp(-lam) - 1


def test_a_parabola_is_exact_and_covers_only_its_slopes():
    fit = legendre_transform(points(lambda lam: lam**2 - 3 * lam, np.array([-1.0, 0.5, 2.0])))
    assert (fit.value[0], fit.value[-1]) == pytest.approx((-1, 5), abs=1e-5)
    np.testing.assert_allclose(fit.rate_function, (fit.value - 3) ** 2 / 4, atol=1e-5)
    assert (fit.mean[0], fit.variance[0]) == pytest.approx((3, 2), abs=1e-4)


@pytest.mark.parametrize("error", [1e-8, 1e-4, 1e-2])
@pytest.mark.parametrize("seed", range(3))
def test_rate_function_is_convex_and_within_its_errors(error, seed):
    data = points(poisson, np.linspace(-1.5, 1.5, 12), error, seed)
    fit = legendre_transform(data)
    inside = fit.value > 0.25
    exact = fit.value[inside] * (np.log(fit.value[inside]) - 1) + 1
    assert np.diff(fit.rate_function, 2).min() > -1e-6 and fit.rate_function.min() >= 0
    assert (
        np.mean(
            np.abs(fit.rate_function[inside] - exact) <= 3 * fit.rate_function_error[inside] + 1e-6
        )
        > 0.95
    )
    assert np.median(fit.rate_function_error) < 3 * error + 1e-3
    assert abs(fit.mean[0] - 1) < 4 * fit.mean[1] + 1e-4
    assert not shape_warnings(data)


def test_a_wrong_point_is_reported_as_not_convex():
    data = points(poisson, np.linspace(-1, 1, 9), 1e-4)
    data.value[6] += 0.1
    assert "not convex at λ = 0.5" in shape_warnings(data)[0]
    assert np.diff(legendre_transform(data).rate_function, 2).min() > -1e-6


def test_a_kink_is_reported():
    data = points(lambda lam: 0.1 * lam**2 + np.maximum(0, lam - 0.4), np.linspace(-1, 2, 13), 1e-5)
    assert "phase transition" in shape_warnings(data)[0]


def steady(function, lam, error):
    return replace(points(function, np.array(sorted(lam)), error), may_kink=True)


def two_phases(lam):
    """They cross at λ = 0.5, where s jumps from -0.1 to -2.6."""
    return np.maximum(0.1 * lam**2, lam**2 / 2 + 2.1 * lam - 1.15)


@pytest.mark.parametrize("error", [1e-8, 1e-4, 1e-3])
def test_the_rate_function_is_straight_where_two_branches_cross(error):
    data = steady(two_phases, np.linspace(-1, 2, 16), error)
    fit = legendre_transform(data)
    ((lam, lam_error, values),) = map(astuple, fit.transitions)
    assert abs(lam - 0.5) < min(3 * lam_error, 1e-3 + 10 * error) and not shape_warnings(data)
    assert values == pytest.approx((-2.6, -0.1), abs=1e-3 + 100 * error)
    assert wanted_lams(data, fit, 1e-3)[0] == pytest.approx(0.5, abs=1e-3 + 10 * error)
    fit = legendre_transform(steady(two_phases, [*data.lam, lam], error))
    fine = np.linspace(-1, 2, 6001)
    exact = (-fine * fit.value[:, None] - two_phases(fine)).max(1)
    assert (np.abs(fit.rate_function - exact) < 3 * fit.rate_function_error + 1e-6).all()
    assert fit.rate_function_error.max() < 1e-3 + 10 * error


def test_a_rounded_corner_is_refined_and_is_no_kink():
    def crossover(lam):
        return np.hypot(0.02, lam - 0.55) - np.hypot(0.02, 0.55)

    lams = [*np.linspace(-1, 2, 13)]
    for _ in range(8):
        fit = legendre_transform(data := steady(crossover, lams, 1e-6))
        lams += wanted_lams(data, fit, 1e-3)
    assert abs(fit.scgf - crossover(fit.lam)).max() < 1e-3 and not fit.transitions


def test_phases_that_coexist_without_a_tilt_have_no_mean():
    fit = legendre_transform(steady(lambda lam: abs(lam) + lam**2 / 4, np.linspace(-1, 1, 9), 1e-6))
    assert fit.transitions[0].values == pytest.approx((-1, 1), abs=1e-3) and fit.mean is None


@given(st.integers(0, 1000), st.sampled_from([1e-9, 1e-5, 1e-2]))
def test_a_smooth_curve_has_no_kink(seed, error):
    lams = np.random.default_rng(seed).uniform(-2, 4, 12)
    assert not kinked_gaps(steady(poisson, lams, error))


def test_too_little_to_transform():
    assert legendre_transform(points(poisson, np.array([0.5, 1.0]))) is None
    assert legendre_transform(points(lambda lam: 2 * lam, np.linspace(-1, 1, 5), 0.0)) is None


def test_a_sweep_over_many_scales_is_as_sure_as_its_runs():
    """ln Z / t of a = x² at t = 2, from near its divergence to where O hardly changes."""

    def scgf(lam):
        g = np.sqrt(1 + 4 * lam + 1e-12j)
        return (1 - np.log(np.cosh(2 * g) + (1 + g * g) / (2 * g) * np.sinh(2 * g)).real / 2) / 2

    lam = np.union1d(np.geomspace(0.05, 64, 40) - 0.43, [0.0])
    data = points(scgf, lam, 1e-5)
    data.slopes[0.0], data.curvatures[0.0] = (-0.9999, 4e-4), (1.509, 2e-3)
    fit = legendre_transform(data)
    assert fit.mean[1] <= 4e-4 and abs(fit.mean[0] - 1) < 3 * fit.mean[1]
    assert fit.variance[1] <= 2e-3 and abs(fit.variance[0] - 1.509158) < 3 * fit.variance[1]
    assert (np.interp(lam, fit.lam, np.hypot(fit.noise, fit.misfit)[0]) < 4e-5).all()
    found = saddle_point(fit, 2.0)
    assert np.interp(2, found.value, found.density) == pytest.approx(0.225, rel=0.03)
    assert np.interp(2, found.value, found.error) < 0.1
    assert (np.diff(found.density[(found.value > 1) & (found.value < 9)]) < 0).all()


def test_points_that_crowd_do_not_make_the_fit_follow_their_noise():
    lam = np.union1d(np.linspace(-1, 2, 25), np.arange(-12, 13) / 512)
    data = points(np.cosh, lam, 3e-7)
    fit = legendre_transform(data)
    assert abs(fit.variance[0] - 1) < min(3 * fit.variance[1], 5e-3)
