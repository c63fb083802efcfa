"""Whole runs on default settings, against independent answers."""

import math

import numpy as np
import pytest
import torch

from benchmarks.known_answers import answer_for, rotating_trap_answer
from benchmarks.random_systems import random_case
from dpf_lightning import (
    Gaussian,
    Generator,
    Observable,
    System,
    Uniform,
    get_system,
    solve,
    solve_cloning,
    solve_linear,
    solve_spectral,
)

from .helpers import assert_right, line_system, randn

pytestmark = pytest.mark.slow


def assert_matches_grid(system, lam, t_end):
    exact = solve_spectral(system, lam, t_end)
    assert not exact.warnings
    assert_right(solve(system, lam, t_end, steady=t_end is None), exact.value, exact.error)


@pytest.mark.parametrize(
    "row",
    [
        ("ou_jarzynski", -1, 0.03),
        ("ring_current", -2, 0.5),
        ("ring_current", 3, None),
        ("entropy_production", 0.5, None),
        pytest.param(("harmonic_trap", 1, 2), marks=pytest.mark.full_size),
        ("double_well", -2, None),
        pytest.param(("maier_stein", 0.5, 1.5), marks=pytest.mark.full_size),
        ("heat_chain", 0.2, 3),
        ("heat_chain", -0.1, None),
        ("rotors", -0.1, None),
    ],
    ids=str,
)
@pytest.mark.full_size_cases(
    "('rotors'",
    "('double_well', -2, None)",
    "('entropy_production', 0.5, None)",
    "('heat_chain', 0.2, 3)",
    "('ring_current', -2, 0.5)",
)
def test_known_answers_are_met(row):
    answer = answer_for(*row)
    result = answer.solve()
    assert answer.is_met_by(result)
    assert_right(result, answer.value, answer.error)
    assert answer.measured(result)[1] <= answer.allowance(answer.value)


@pytest.mark.full_size
def test_rotating_trap_follows_its_riccati_equations():
    answer = rotating_trap_answer()
    assert answer.is_met_by(answer.solve())


@pytest.mark.parametrize("flow", [{}, {"max_parameters": 31}])
@pytest.mark.full_size
def test_hidden_axes_are_found(flow):
    # The smaller flow leaves a residual large enough to show the particles' own step error.
    result = solve(get_system("quartic_modes", dim=4), -2.0, steady=True, flow=flow)
    modes = [
        line_system(lambda x, t, k=k: -k * x - x**3, density=lambda x, t: x[..., 0] ** 2)
        for k in np.linspace(1, 2, 4)
    ]
    assert_right(result, sum(solve_spectral(mode, -2.0).value for mode in modes))


@pytest.mark.full_size
def test_high_dimension_needs_no_full_covariance():
    result = solve(get_system("harmonic_trap", n=200), 1.0, 0.3)
    # The centre of mass and the relative coordinates are independent, so ln Z is linear in n.
    one, two = (solve_linear(get_system("harmonic_trap", n=n), 1.0, 0.3).value for n in (1, 2))
    assert result.to_dict()["details"]["parameters"] < 3 * 400
    assert_right(result, one + 199 * (two - one))


@pytest.mark.parametrize("seed", [0, 1, *(seed for seed in (2, 3, 4))])
@pytest.mark.full_size
def test_random_systems(seed):
    case = random_case(seed)
    assert_matches_grid(case.system, case.lam, case.t_end)


@pytest.mark.parametrize("name", ["double_well", "ring_current", "heat_chain"])
@pytest.mark.full_size_cases("ring_current", "double_well")
def test_z_is_one_without_a_tilt(name):
    result = solve(name, 0.0, 0.3)
    assert_right(result, 0.0)
    assert abs(result.log_z) < 1e-4


@pytest.mark.full_size
def test_rare_hops_over_a_high_barrier():
    assert_matches_grid(get_system("ring_current", noise=0.1), 1.0, None)


@pytest.mark.full_size
def test_gallavotti_cohen_symmetry():
    first, second = (solve("ring_current", lam, steady=True) for lam in (-0.7, 1.7))
    assert_right(first, second.scgf, second.scgf_error)


@pytest.mark.full_size
def test_units_do_not_matter():
    centre, width = 50.0, 1e-3
    narrow = line_system(
        drift=lambda x, t: (x - centre) - (x - centre) ** 3 / width**2,
        diffusion=0.5 * width**2,
        density=lambda x, t: (x[..., 0] - centre) / width,
        initial=Gaussian([centre], 0.25 * width**2),
    )
    assert_right(solve(narrow, 1.0, 1.0), answer_for("double_well", 1, 1).value)


def test_a_very_stiff_trap_finishes():
    stiff = line_system(lambda x, t: -1e6 * (x - 50), initial=Gaussian([50.0], 1e-6))
    assert_right(solve(stiff, 0.1, 1.0), -5.0)


def test_pendulum_with_degenerate_diffusion_and_a_current():
    def drift(x, t):
        return torch.stack([x[..., 1], 0.3 - x[..., 0].sin() - x[..., 1]], -1)

    generator = Generator(2, drift, [0.0, 1.0], periods=[2 * math.pi, None])
    observable = Observable(lambda x, t: x[..., 0].cos(), lambda x, t: torch.tensor([1.0, 0.0]))
    assert_matches_grid(System(generator, observable, Gaussian([0.0], 1.0)), 0.4, 1.0)


@pytest.mark.full_size
def test_state_and_time_dependent_fields():
    def diffusion(x, t):
        return (0.6 + 0.3 * (x + t).sin())[..., None]

    generator = Generator(1, lambda x, t: (1.0 if t < 0.4 else -0.5) - x, diffusion, breaks=[0.4])
    observable = Observable(lambda x, t: t * x[..., 0] ** 2, lambda x, t: x.cos() * t)
    assert_matches_grid(System(generator, observable, Gaussian([0.2], 0.3)), 0.7, 1.0)


def test_a_jump_that_was_not_declared():
    def ramp(**breaks):
        return line_system(drift=lambda x, t: (2.0 if t > 0.37 else 0.0) - x, **breaks)

    assert_right(solve(ramp(), 1.0, 1.0), solve_linear(ramp(breaks=[0.37]), 1.0, 1.0).value)


@pytest.mark.full_size
def test_ring_shaped_density():
    def drift(x, t):
        return 2 * x * (1 - x.square().sum(-1, keepdim=True)) + x.flip(-1) * torch.tensor([-1, 1])

    observable = Observable(density=lambda x, t: x[..., 0])
    assert_matches_grid(
        System(Generator(2, drift, 0.25), observable, Gaussian([0, 0], 0.15)), 0.5, 1.5
    )


@pytest.mark.full_size
def test_active_particle_in_a_trap():
    def drift(x, t):
        heading = torch.stack([x[..., 2].cos(), x[..., 2].sin()], -1)
        return torch.cat([heading - x[..., :2], 0 * x[..., 2:]], -1)

    generator = Generator(3, drift, [0.5, 0.5, 1.0], periods=[None, None, 2 * math.pi])
    system = System(generator, Observable(lambda x, t: x[..., 0]), Gaussian([0, 0], 0.5))
    other = solve_cloning(system, 0.5, 1.0, clones=8000)
    assert_right(solve(system, 0.5, 1.0), other.value, other.error)


@pytest.mark.full_size
def test_occupation_time_has_a_step_for_a_density():
    # For a stationary start, reflection symmetry gives ln Z(λ) - ln Z(-λ) = -λt.
    system = line_system(density=lambda x, t: (x[..., 0] > 0).to(x.dtype))
    plus, minus = (solve(system, lam, 0.5) for lam in (1.0, -1.0))
    assert_right(plus, minus.log_z - 0.5, minus.log_z_error)


def two_peaks(x):
    return torch.logaddexp(-2 * (x[..., 0] - 1) ** 2, -2 * (x[..., 0] + 1) ** 2 - 1) + 7


@pytest.mark.parametrize("initial", [two_peaks, torch.distributions.Gumbel(0.2, 0.4)])
@pytest.mark.full_size
def test_any_initial_density(initial):
    assert_matches_grid(line_system(initial=initial), 1.0, 1.0)


@pytest.mark.full_size
def test_a_start_with_hard_edges():
    result = solve(line_system(initial=torch.distributions.Uniform(-1.0, 1.0)), 0.5, 1.0)
    gain = 1 - math.exp(-1)
    from_start = math.log(math.sinh(0.5 * gain) / (0.5 * gain))
    assert_right(result, from_start + 0.25 * (1 - 2 * gain + (1 - math.exp(-2)) / 2))


@pytest.mark.full_size
def test_wrapped_gaussian_start():
    ring = get_system("ring_current")
    assert_matches_grid(System(ring.generator, ring.observable, Gaussian([0.9], 0.01)), 1.0, 0.1)


@pytest.mark.parametrize("count", [300, 30_000])
def test_samples_as_a_start_carry_their_error(count):
    samples = randn(count, 1).abs().sqrt() * 0.5 + 0.3 * randn(count, 1, seed=1)
    result = solve(line_system(initial=samples), 0.5, 1.0)
    # From a point x, ln Z = -λ x (1 - 1/e) plus a constant.
    gain = 1 - math.exp(-1)
    weights = (-0.5 * gain * samples).exp()
    exact = float(weights.mean().log()) + 0.25 * (1 - 2 * gain + (1 - math.exp(-2)) / 2)
    sampling_error = float(weights.std() / weights.mean()) / count**0.5
    assert abs(result.log_z - exact) < 3 * result.log_z_error
    assert 0.5 * sampling_error < result.log_z_error < 3 * sampling_error
    assert result.status == ("ok" if count > 1000 else "unreliable")


@pytest.mark.full_size
def test_periodic_driving_has_an_scgf():
    system = line_system(lambda x, t: (3 * t).cos() - x, density=lambda x, t: x[..., 0] ** 2)
    assert_right(solve(system, 0.5, steady=True), solve_linear(system, 0.5).value)


def test_free_diffusion_on_a_ring_never_leaves_the_uniform_density():
    generator = Generator(1, lambda x, t: 0 * x + 2, 0.5, periods=1)
    system = System(generator, Observable(current=lambda x, t: 1 + 0 * x), Uniform())
    assert_right(solve(system, 3.0, steady=True), 9 * 0.5 - 3 * 2)


@pytest.mark.full_size
def test_a_smaller_tolerance_buys_a_smaller_error():
    loose, tight = (solve("double_well", 1.0, 1.0, tolerance=value) for value in (0.1, 1e-3))
    assert tight.log_z_error < loose.log_z_error / 3
    assert_right(loose, answer_for("double_well", 1, 1).value)


@pytest.mark.full_size
def test_float32_accumulates_in_float64():
    result = solve("ring_current", -2.0, 0.5, dtype="float32")
    assert_right(result, answer_for("ring_current", -2, 0.5).value)
    assert float(np.float32(result.log_z)) != result.log_z
