"""Two ways round a large flow: independent modes, and clones that a left function steers."""

import math

import pytest
import torch

from benchmarks.hard_systems import line, product
from dpf_lightning import Gaussian, Generator, Observable, System, get_system, solve, solve_spectral
from dpf_lightning.control.quadratic import ForwardGuide, QuadraticLeft, Quadratics
from dpf_lightning.model.derivatives import divergence, gradient
from dpf_lightning.model.tilt import TiltedOperator
from dpf_lightning.problem import Problem
from dpf_lightning.run.attempts.steering import SteeringTrial
from dpf_lightning.runtime.sampling import normal_points
from dpf_lightning.solvers.endings import Ending
from dpf_lightning.solvers.tdvp.start import starting_flow

from .helpers import assert_right, attempts_of

MODES = get_system("quartic_modes", dim=5)


def problem_of(system, lam=1.0):
    return Problem.from_keywords(system, None, {"lam": lam, "t_end": 1.0})


def changed(drift=None, diffusion=1.0, density=None, current=None, cov=0.5):
    own = MODES.generator.drift
    generator = Generator(5, lambda x, t: own(x, t) + (drift(x, t) if drift else 0), diffusion)
    observable = Observable(density or MODES.observable.density, current)
    return System(generator, observable, Gaussian([0.0] * 5, cov))


@pytest.mark.parametrize(
    "change",
    [
        {"drift": lambda x, t: 1e-3 * x.roll(1, -1)},
        {"drift": lambda x, t: (t - 0.5).clamp_min(0) ** 3 * x.roll(1, -1)},
        {"drift": lambda x, t: -((x.square().sum(-1, keepdim=True) - 50).clamp_min(0) ** 2) * x},
        {"diffusion": [1.0, 1.0, 1.0, 1.0, 2.0]},
        {"density": lambda x, t: x[..., 0] ** 2},
        {"current": lambda x, t: x.roll(1, -1)},
        {"cov": [0.5, 0.5, 0.5, 0.5, 1.0]},
    ],
    ids=["weak", "late", "far", "noise", "density", "current", "start"],
)
def test_any_coupling_rules_out_a_product(change):
    assert problem_of(changed()).operator.modes is not None
    assert problem_of(changed(**change)).operator.modes is None


def test_a_divergence_by_modes_is_exact_if_they_are_independent_and_else_unbiased():
    found, x = problem_of(MODES).operator, normal_points(1, 5, 0).expand(20_000, -1)
    for system, is_exact in ((MODES, True), (changed(lambda x, t: x.roll(1, -1) * x), False)):
        dynamics = problem_of(system).dynamics
        points = normal_points(20_000, 5, 1) * 0.1 + x
        exact = TiltedOperator(dynamics, 1.0).strong_fields(points, 0.5).compression
        modal = TiltedOperator(dynamics, 1.0, modes=found.modes).strong_fields(points, 0.5)
        gaps = modal.compression - exact
        assert (gaps.abs().max() < 1e-9) == is_exact
        assert gaps.mean().abs() < 1e-9 + 4 * gaps.std() / len(gaps) ** 0.5


def wells(dim, lam, bend=0.1):
    """Driven wells that jump at t = 0.4, on turned axes, and their exact ln Z(1)."""
    factor = line(
        lambda x, t: -3 * x - bend * x**3 + (1.0 if t < 0.4 else -0.5),
        0.5,
        lambda x, t: (1 + t) * x[..., 0] + 0.2 * x[..., 0] ** 2,
        Gaussian([0.0], 0.2),
    )
    factor.generator.breaks = (0.4,)
    system = product([factor] * dim, 0)
    system.generator.breaks = (0.4,)
    return system, dim * solve_spectral(factor, lam, 1.0).value


@pytest.mark.slow
@pytest.mark.full_size
def test_a_product_needs_no_couplings():
    system, exact = wells(6, -1.5, bend=1.0)
    result = solve(system, -1.5, 1.0)
    assert_right(result, exact)
    assert result.details["parameters"] % 6 == 0


@pytest.mark.slow
@pytest.mark.parametrize("method", ["tdvp", pytest.param("global", marks=pytest.mark.full_size)])
@pytest.mark.full_size
def test_steered_clones_follow_a_protocol_with_a_break(method):
    system, exact = wells(12, 0.1, bend=0.25)
    result = solve(system, 0.1, 1.0, method=method, flow={"structure": "ignore"})
    assert_right(result, exact)
    assert "Gaussian approximation" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.full_size
def test_a_gaussian_that_was_tried_in_vain_grows_from_the_start(no_spare_digits, monkeypatch):
    for solver in ("tdvp.evolution", "spacetime.stepwise_kl"):
        monkeypatch.setattr(f"dpf_lightning.solvers.{solver}.gaussian_may_serve", lambda *_: True)
    monkeypatch.setattr(SteeringTrial, "advance", lambda _: Ending.DECLINED)
    system = get_system("double_well")
    exact = solve_spectral(system, 1.0, 0.2).value
    for method in ("tdvp", "global"):
        result = solve(system, 1.0, 0.2, method=method)
        assert_right(result, exact)
        assert not result.warnings and result.details["parameters"] > 2
        assert ("grow", "again") in attempts_of(result)


def test_the_weight_rate_is_the_adjoint_operator_on_the_left_function():
    def diffusion(x, t):
        return (1.5 + x.sin()).diag_embed() + 0.3

    generator = Generator(
        2, lambda x, t: x.flip(-1).sin() - x.sin(), diffusion, [None, 2 * math.pi]
    )
    observable = Observable(lambda x, t: x[..., 1].cos(), lambda x, t: x.flip(-1).cos())
    problem = problem_of(System(generator, observable, Gaussian([0.0, 1.0], 0.3)), 0.7)
    flow, x, operator = starting_flow(problem), normal_points(16, 2, 0), problem.operator
    space = Quadratics(problem.domain, x)
    weights, change = 0.2 * normal_points(2, len(space.rows), 1)
    left = QuadraticLeft(space, weights, change)
    guide = ForwardGuide(flow, operator, 0.5, flow.vector(), left=left)
    drift, rate = guide.drift_and_weight_rate(x)

    fields, y = operator.fields(x, 0.5), x.clone().requires_grad_()
    value = left.log(y).exp()
    slope = gradient(value, y, graph=True)
    moved = (fields.tilted_drift() * slope).sum(-1) + divergence(slope, y, fields.diffusion.times)
    ageing = QuadraticLeft(space, change).log(x)
    assert torch.allclose(rate, operator.particle_rates(x, 0.5, fields) + moved / value + ageing)
    push = 2 * fields.diffusion.times(slope / value[:, None])
    assert torch.allclose(drift, fields.tilted_drift() + push)


@pytest.mark.full_size
def test_steered_clones_that_miss_a_tight_aim_still_replace_worse_particles():
    """Guided particles would leave an error of 5e-3 on this Gaussian."""
    settings = {"params": {"dim": 4}, "flow": {"max_parameters": 14}, "tolerance": 1e-4}
    result = solve("entropy_production", 0.5, steady=True, **settings)
    assert result.status == "ok" and result.scgf_error < 1e-4 and not result.warnings
