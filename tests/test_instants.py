"""Terms at instants, and the work, heat and entropy that are built on them."""

import math
from dataclasses import replace

import pytest
import torch
from scipy.stats import norm

from benchmarks.ordinary_systems import (
    barrier_crossing,
    optimal_trap,
    relaxing_trap,
    staircase,
    total_entropy,
    trap_along,
)
from dpf_lightning import (
    TDVP,
    EntropyProduction,
    Gaussian,
    Generator,
    InputError,
    Observable,
    PluginError,
    Potential,
    System,
    check_system,
    load,
    solve,
    solve_cloning,
    solve_linear,
    solve_spectral,
)
from dpf_lightning.control.guiding_potential import GuidingPotential
from dpf_lightning.model.checks import checked_dynamics

from .helpers import assert_right, assert_unreliable, line_system, randn


def position(x):
    return x[..., 0]


def observed(generator=None, **terms):
    """A stationary Ornstein-Uhlenbeck process, whose <x_s x_t> is exp(-|s - t|)."""
    return replace(line_system(**generator or {}), observable=Observable(**terms))


THREE = observed(initial=position, impulses={0.4: lambda x, t: 5 * t * position(x)}, final=position)
THREE_LOG_Z = 0.25 * (3 + 2 * math.exp(-0.4) + 2 * math.exp(-0.6) + math.exp(-1))
STROBED = observed({"cycle": 0.5}, impulses={0.5: position})
STROBED_SCGF = 0.25 / math.tanh(0.25)


def arrival(level):
    return observed(final=lambda x: torch.where(position(x) > level, 0.0, math.inf))


@pytest.mark.parametrize("solver", [solve_linear, solve_spectral, solve_cloning])
def test_reference_solvers_take_every_kind_of_term(solver):
    found = solver(THREE, 0.25, 1)
    assert abs(found.value - THREE_LOG_Z / 4) < 4 * found.error + 1e-8 < 0.1


@pytest.mark.parametrize("solver", [solve_linear, solve_cloning])
def test_impulses_repeat_with_the_cycle(solver):
    found = solver(STROBED, 0.5)
    assert abs(found.value - STROBED_SCGF) < 4 * found.error + 1e-8 < 0.1


def test_an_impulse_counts_up_to_the_horizon_and_at_it():
    assert solve_linear(STROBED, 1, 0.49).value == 0
    assert solve_linear(STROBED, 1, 1).value == pytest.approx(1 + math.exp(-0.5))
    assert solve_linear(observed(final=lambda x: -(position(x) ** 2)), 0.6, 1).value == math.inf


@pytest.mark.slow
@pytest.mark.usefixtures("untrained_steering")
@pytest.mark.parametrize(
    ("system", "t_end", "exact"),
    [(THREE, 1, THREE_LOG_Z), (STROBED, None, STROBED_SCGF)],
    ids=["finite", "periodic"],
)
@pytest.mark.full_size_cases("finite")
def test_clones_answer_by_default(system, t_end, exact):
    result = solve(system, 0.5, t_end, steady=not t_end, tolerance=0.02)
    assert_right(result, exact, errors=4)
    assert "steered" in result.details


@pytest.mark.slow
def test_an_infinite_final_term_gives_a_probability_and_its_paths(untrained_steering):
    result = solve(system := arrival(1.5), 1, 1, tolerance=0.01, out="run")
    assert_right(result, norm.logsf(1.5), errors=4)
    _, x = load("run", system=system).paths(100, seed=0)
    mean = norm.pdf(1.5) / norm.sf(1.5)
    assert x[:, -1].min() > 1.5 and abs(x[:, 0].mean() - mean / math.e) < 0.4
    with pytest.raises(InputError, match="has changed"):
        load("run", system=arrival(1.0)).paths(1)


@pytest.mark.slow
def test_what_no_clone_reaches_is_never_ok(untrained_steering):
    assert_unreliable(solve(arrival(1e4), 1, 1), "drops every clone")


@pytest.mark.slow
@pytest.mark.full_size
def test_a_reward_at_the_end_that_no_clone_meets_is_found(brief_steering):
    hidden = observed(final=lambda x: torch.where(position(x) > 6, -30.0, 0.0))
    exact = math.log(norm.cdf(6) + math.exp(30) * norm.sf(6))
    assert_right(solve(hidden, 1, 1, tolerance=0.02), exact, errors=3)


@pytest.mark.slow
@pytest.mark.full_size
def test_clones_are_led_to_a_set_that_chance_never_reaches(brief_steering):
    assert_right(solve(arrival(7.0), 1, 1, tolerance=0.01), norm.logsf(7.0), errors=3)


@pytest.mark.slow
@pytest.mark.parametrize("t_end", [8.0, 20.0])
@pytest.mark.full_size
def test_paths_that_cross_a_barrier_early_are_not_forgotten(t_end, brief_steering):
    case = barrier_crossing(t_end=t_end)
    result = solve(case.system, case.lam, case.t_end)
    assert_right(result, case.answer, case.error, errors=3)


def test_a_part_of_the_set_that_no_clone_reaches_is_named():
    system = observed(final=lambda x: torch.where(position(x).abs() > 5, 0.0, math.inf))
    dynamics, plain = checked_dynamics(system, 1), randn(64, 1)
    guiding_potential = GuidingPotential(
        dynamics.instants.of_run(1)[-1], dynamics.domain, plain.new_zeros(1)
    )
    landed, gaps = guiding_potential.landings(plain.new_tensor([[1.0], [-4.0], [6.0]]))
    assert landed[:2, 0].tolist() == pytest.approx([5, -5], abs=0.01)
    assert gaps.tolist() == pytest.approx([0.8, 0.2, 0], abs=0.01)
    assert guiding_potential.missed_part(plain, 6 + plain / 10).item() == pytest.approx(
        -5, abs=0.01
    )
    assert guiding_potential.missed_part(plain, 6 * plain.sign()) is None


@pytest.mark.full_size
def test_a_set_of_two_parts_is_never_given_half_its_probability():
    system = observed(final=lambda x: torch.where(position(x).abs() > 6, 0.0, math.inf))
    result = solve(system, 1, 1, tolerance=0.01)
    is_right = abs(result.log_z - norm.logsf(6) - math.log(2)) < 4 * result.log_z_error
    assert is_right or result.status == "unreliable"


def test_work_counts_every_jump():
    case = optimal_trap()
    assert solve_linear(case.system, case.lam, case.t_end).value == pytest.approx(case.answer)
    case = staircase()
    assert solve_spectral(case.system, case.lam, case.t_end).value == pytest.approx(case.answer)
    # Whenever it stops, and whether or not the jump at a seam is included.
    sawtooth = trap_along(lambda t: t % 1)
    sawtooth = replace(sawtooth, generator=Generator(1, sawtooth.generator.drift, 1.0, cycle=1.0))
    for t_end in (0.7, 1, 2.3):
        assert solve_linear(sawtooth, 1, t_end).value == pytest.approx(0, abs=1e-6)
    assert not checked_dynamics(trap_along(lambda t: t), 1).instants


@pytest.mark.full_size
@pytest.mark.parametrize("build", [optimal_trap, staircase, relaxing_trap])
def test_the_default_tolerance_is_met(build):
    case = build()
    assert_right(solve(case.system, case.lam, case.t_end), case.answer, errors=4)


@pytest.mark.full_size
def test_the_total_entropy_of_a_non_linear_system_obeys_its_theorem():
    case = total_entropy(2)
    assert_right(solve(case.system, case.lam, case.t_end, tolerance=0.005), 0.0, errors=3)


def test_heat_is_work_less_the_change_of_energy():
    trap = Potential(lambda x, t: (1 + t) * (position(x) - t) ** 2 / 2)
    first_law = Observable(trap.power, initial=trap, final=lambda x, t: -trap(x, t))
    heat, rest = (
        solve_linear(System(Generator(1, trap.force, 1.0), one, Gaussian([0.0], 1.0)), 0.3, 1)
        for one in (trap.heat, first_law)
    )
    assert heat.value == pytest.approx(rest.value) and abs(heat.value) > 0.01


TURNING = Generator(2, lambda x: x.flip(-1) * x.new_tensor([1.0, -1.0]) - x, [0.5, 1.5])
SPRUNG = Generator(2, lambda x, t: [x[..., 1], t - x[..., 0] - x[..., 1]], [0.0, 0.7])


@pytest.mark.parametrize(("generator", "odd"), [(TURNING, []), (SPRUNG, [1])])
def test_the_total_entropy_obeys_its_fluctuation_theorem(generator, odd):
    system = System(generator, EntropyProduction(True, odd), Gaussian([2.0, -1.0], 0.6))
    assert solve_linear(system, 1, 0.4).value == pytest.approx(0, abs=1e-7)
    assert solve_linear(system, 0.5, 0.4).value < -0.01


def test_the_bath_entropy_is_symmetric_with_noise_that_varies():
    generator = Generator(1, lambda x: 1 + x.sin(), lambda x: 1 + x.cos() / 2, 2 * math.pi)
    system = System(generator, EntropyProduction(), Gaussian([1.0], 1.0))
    first, second = (solve_spectral(system, lam).value for lam in (0.2, 0.8))
    assert first == pytest.approx(second) and first < -0.01


def test_with_inertia_the_bath_entropy_is_the_heat():
    dynamics = checked_dynamics(System(SPRUNG, EntropyProduction(odd=[1]), Gaussian(0.0, 1.0)), 1)
    q, p = (x := randn(5, 2)).T
    assert torch.allclose(dynamics.current(x, 0.3), torch.stack([0 * p, -p / 0.7], 1))
    assert torch.allclose(dynamics.density(x, 0.3), p * (0.3 - q) / 0.7)


@pytest.mark.slow
def test_the_total_entropy_takes_its_density_from_a_flow(untrained_steering):
    case = relaxing_trap()
    result = solve(case.system, case.lam, case.t_end, tolerance=0.02)
    assert_right(result, case.answer, errors=4)
    assert 0 < result.details["density_error"] < result.log_z_error
    assert solve_linear(case.system, case.lam, case.t_end).value == pytest.approx(case.answer)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: solve(THREE, 1, 1, method="global"), "method global cannot take"),
        (lambda: solve(THREE, 1, 1, method="bound"), "method bound cannot take"),
        (lambda: solve(THREE, 1, 1, remove_bias=False), "a flow alone cannot take"),
        (lambda: TDVP(THREE, lam=1, t_end=1), "TDVP cannot take"),
        (lambda: solve(arrival(0.0), -1, 1), "needs λ > 0"),
        (lambda: solve_linear(arrival(0.0), 1, 1), "is not quadratic"),
        (lambda: solve_spectral(arrival(0.0), 1, 1), "an infinite term"),
        (lambda: solve_cloning(relaxing_trap().system, 1, 1), "cloning cannot give the total"),
        (lambda: solve_spectral(relaxing_trap().system, 1, 1), "grid cannot give the total"),
    ],
)
def test_what_cannot_serve_refuses_by_name(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (observed(), "expected a density, a current, or a term"),
        (observed(impulses=[position]), "a function for each time"),
        (observed(impulses={-1: position}), "times of 0 or more"),
        (observed({"cycle": 1}, impulses={2: position}), "from 0 to the cycle"),
        (observed(final=lambda x: x.log()), "got NaN"),
        (observed(initial=lambda x: x[..., 0] - x.mean()), "rest of the batch"),
        (System(SPRUNG, EntropyProduction(), Gaussian(0.0, 1.0)), r"odd=\["),
        (System(SPRUNG, EntropyProduction(odd=[2]), Gaussian(0.0, 1.0)), "from 0 to 1"),
        (System(TURNING, EntropyProduction(True), Gaussian(0.0, 0.0)), "not a point"),
    ],
)
def test_faulty_terms_are_named(system, message):
    with pytest.raises(PluginError, match=message):
        check_system(system)
