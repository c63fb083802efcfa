"""The independent solvers against the known answers."""

import math

import pytest

from benchmarks.collocation import collocation_answer
from benchmarks.known_answers import answer_for, known_answers
from benchmarks.textbook_systems import cosine_ring
from dpf_lightning import (
    Gaussian,
    InputError,
    get_system,
    solve_cloning,
    solve_linear,
    solve_spectral,
)
from dpf_lightning.reference.choosing import independent_answer

from .helpers import line_system

pytestmark = pytest.mark.slow


def rows_of(*systems):
    rows = [answer for answer in known_answers() if answer.system in systems]
    return pytest.mark.parametrize("answer", rows, ids=lambda answer: answer.label)


@rows_of("ou_jarzynski", "harmonic_trap", "heat_chain")
def test_riccati(answer):
    exact = solve_linear(get_system(answer.system), answer.lam, answer.t_end)
    assert exact.value == pytest.approx(answer.value, abs=3 * (answer.error + exact.error))
    if answer.cov_trace is not None:
        moments = *exact.curves["mean"][-1, :2], exact.curves["cov_trace"][-1]
        assert moments == pytest.approx((answer.mean_0, answer.mean_1, answer.cov_trace), abs=1e-7)


@rows_of("ring_current", "double_well", "maier_stein")
@pytest.mark.full_size_cases("maier_stein")
def test_spectral(answer):
    exact = solve_spectral(get_system(answer.system), answer.lam, answer.t_end)
    assert not exact.warnings
    assert exact.value == pytest.approx(answer.value, abs=3 * (answer.error + exact.error))


@pytest.mark.parametrize(
    "row",
    [
        ("ou_jarzynski", 1, 0.03),
        ("ring_current", -1, 0.5),
        ("heat_chain", 0.2, 3),
        ("quartic_modes", 2, 2),
        ("rotors", -0.1, None),
        pytest.param(("entropy_production", 0.1, None), marks=pytest.mark.full_size),
    ],
    ids=str,
)
def test_cloning(row):
    answer = answer_for(*row)
    estimate = solve_cloning(get_system(answer.system), answer.lam, answer.t_end, clones=1500)
    assert estimate.error < 0.01 * max(1, abs(answer.value))
    assert abs(estimate.value - answer.value) < 4 * estimate.error + 2 * answer.error


def test_cloning_warns_of_a_small_population():
    estimate = solve_cloning(get_system("harmonic_trap"), 1.0, 2.0, clones=200)
    assert "too small" in estimate.warnings[0]


@pytest.mark.parametrize(
    "system",
    [
        line_system(drift=lambda x, t: -x - 1e-4 * x**3),
        line_system(drift=lambda x, t: -x if t < 0.5 else -(x**3)),
        line_system(density=lambda x, t: (x[..., 0] > 0).double()),
        line_system(diffusion=lambda x, t: 1 + x[..., None] ** 2),
    ],
)
def test_riccati_refuses_what_is_not_linear(system):
    with pytest.raises(InputError):
        solve_linear(system, 1.0, 1.0)


def test_divergence_is_not_mistaken_for_an_answer():
    system = line_system(density=lambda x, t: x[..., 0] ** 2)
    assert solve_linear(system, -1.0, 5.0).value == math.inf
    assert solve_spectral(system, -1.0).warnings


def test_spectral_finds_the_well_that_the_start_is_not_in():
    near, far = (get_system("double_well", noise=0.02, mean=m, variance=0.01) for m in (-1, 1))
    assert solve_spectral(far, 0.5).value == pytest.approx(
        solve_spectral(near, 0.5).value, abs=1e-6
    )


@pytest.mark.parametrize(
    ("name", "method"),
    [("heat_chain", "linear"), ("double_well", "spectral"), ("rotors", "cloning")],
)
def test_method_follows_from_the_plugin(name, method):
    assert independent_answer(get_system(name), 0.1, 0.2, clones=100).method == method


def test_a_uniform_start_on_a_circle_has_its_mean_in_the_middle():
    curves = solve_spectral(cosine_ring(noise=0.5), 0.5, 0.1).curves
    assert curves["mean"][0] == pytest.approx([math.pi], abs=1e-9)
    assert curves["cov_trace"][0] == pytest.approx(math.pi**2 / 3, abs=1e-9)


def test_the_error_of_cloning_covers_its_steps_at_a_weak_natural_end():
    system = line_system(
        lambda x, t: 0.2 - x, lambda x, t: x, initial=Gaussian([1.0], 0.05), walls=[(0.0, 2.0)]
    )
    found = solve_cloning(system, 1.0, 3.0, clones=8000)
    assert abs(found.value - collocation_answer(system, 1.0, 3.0, 0.0, 2.0)[0]) < 2 * found.error
