"""Large neural flows: their derivatives, their leading directions, and whole runs by tdvp."""

import normflows as nf
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from normflows.utils.splines import unconstrained_rational_quadratic_spline

from dpf_lightning import TDVP, Gaussian, get_system, solve, solve_linear, solve_spectral
from dpf_lightning.coordinates.domain import Domain
from dpf_lightning.flows.differences import differenced_laplacian, lengths_of
from dpf_lightning.flows.neural.flow import ExternalFlow
from dpf_lightning.flows.neural.models import TanhNetwork, neural_model
from dpf_lightning.flows.neural.splines import SPLINE_BOUND
from dpf_lightning.inputs.settings import FlowSettings
from dpf_lightning.model.diffusion import Diffusion
from dpf_lightning.problem import Problem
from dpf_lightning.runtime.reduction import Reduction
from dpf_lightning.runtime.sampling import normal_points
from dpf_lightning.solvers.tdvp.start import starting_flow

from .helpers import assert_right, assert_unreliable, line_system, randn

pytestmark = pytest.mark.usefixtures("no_spare_digits")
SMALL = {"kind": "neural", "layers": 2, "width": 8}


def couplings(has_splines):
    return neural_model(FlowSettings(layers=2, width=16), 2, has_splines)


def users(*layers):
    return nf.NormalizingFlow(nf.distributions.DiagGaussian(2), layers)


def with_tied_weights():
    first, second = TanhNetwork(2, 12, 2), TanhNetwork(2, 12, 2)
    second[2].weight = first[2].weight
    return users(*map(nf.flows.MaskedAffineFlow, torch.eye(2), (first, second)))


# The model, its periods, and how many of its linear layers have taps.
MODELS = {
    "realnvp": (lambda: couplings(False), (None, None), 12),
    "wrapped_spline": (lambda: couplings(True), (3.0, None), 6),
    "masked": (lambda: users(nf.flows.MaskedAffineAutoregressive(2, 12, None, 1)), (None, None), 4),
    "normflows' spline": (
        lambda: users(nf.flows.CoupledRationalQuadraticSpline(2, 1, 8)),
        (None, None),
        4,
    ),
    "tied": (with_tied_weights, (None, None), 4),
}


def bent(name, size=0.1):
    torch.manual_seed(0)
    make, periods, _ = MODELS[name]
    flow = ExternalFlow(make(), Domain(periods)).double()
    return flow, flow.vector() + size * randn(flow.size)


@settings(max_examples=10)
@given(st.integers(0, 999), st.booleans())
def test_the_spline_is_that_of_normflows(seed, inverse):
    logits, x = 2 * randn(40, 2, 23, seed=seed), 3 * randn(40, 2, seed=seed + 1)
    expected = unconstrained_rational_quadratic_spline(
        x, *logits.split([8, 8, 7], -1), inverse=inverse, tail_bound=SPLINE_BOUND
    )
    found = couplings(True).flows[0].coupling._piecewise_cdf(x, logits, inverse)
    torch.testing.assert_close(found, expected, atol=1e-7, rtol=0)


@pytest.mark.parametrize("name", MODELS)
def test_leading_directions_are_orthonormal_and_span_what_autograd_gives(name):
    flow, theta = bent(name)
    assert len(flow.network.layers) == MODELS[name][2] and flow.costs.directions
    local = flow.at(theta, flow.draw(theta, randn(400, 2)))
    directions, jacobian = flow.leading_directions(local, Reduction()), local.jacobian
    rows = directions.rows(local)
    step = directions.expand(coordinates := randn(len(rows)))
    torch.testing.assert_close(directions.project(step), coordinates)
    torch.testing.assert_close(coordinates @ rows, step @ jacobian)
    torch.testing.assert_close(local.along(theta), theta @ jacobian)
    torch.testing.assert_close(local.against(randn(400)), jacobian @ randn(400))
    values, vectors = torch.linalg.eigh(rows.T @ rows)
    assert (jacobian @ vectors[:, values > 0.01]).norm() > 0.999 * jacobian.norm()


def test_differences_hold_the_knots_that_autograd_misses():
    """∫ ∇²p dx vanishes."""
    flow, theta = bent("wrapped_spline", 0.15)
    local, unit = flow.at(theta, flow.draw(theta, normal_points(2**13, 2, 0))), torch.ones(2)
    square, lengths = local.score.square().sum(-1), lengths_of(flow.domain, local.x, local.score)
    differenced = differenced_laplacian(
        lambda x: flow.log_prob(theta, x), local.x, local.log_prob, Diffusion(unit), lengths, None
    )
    misses = [abs((one + square).mean()) for one in (differenced, local.laplacian(Diffusion(unit)))]
    assert misses[0] < 0.1 * square.mean() and misses[1] > 5 * misses[0], misses


@pytest.mark.parametrize("dim", [3, 9])
def test_differences_are_unbiased_for_a_gaussian_and_a_singular_diffusion(dim):
    root, x = randn(dim, dim), randn(1, dim, seed=1).expand(4000, -1)
    curvature, diffusion = root @ root.T, Diffusion(torch.arange(dim).double())

    def log_prob(x):
        return -(x @ curvature * x).sum(-1) / 2

    signs = randn(*x.shape, seed=2).sign()
    found = differenced_laplacian(log_prob, x, log_prob(x), diffusion, torch.ones(dim), signs)
    exact = -curvature.diagonal() @ diffusion.values
    assert abs(found.mean() - exact) < 3 * found.std() / len(x) ** 0.5 + 1e-9


def test_a_network_begins_as_a_gaussian_start_in_any_units():
    system = get_system("ou_jarzynski")
    start = Gaussian([1e4, -3.0], [[4e-4, 1e-2], [1e-2, 9.0]])
    system = type(system)(system.generator, system.observable, start)
    problem = Problem.from_keywords(system, SMALL, {"lam": 1, "t_end": 0.03})
    flow, x = starting_flow(problem), problem.dynamics.start.draw(8, 0)
    for twin in (flow, flow.quicker()):
        expected = problem.dynamics.start.log_prob(x)
        torch.testing.assert_close(twin.log_prob(flow.vector(), x), expected, atol=1e-5, rtol=0)


@pytest.mark.slow
@pytest.mark.full_size
def test_the_papers_realnvp_at_its_full_width():
    result = solve("ou_jarzynski", 1, 0.03, flow={"kind": "realnvp"})
    assert result.details["parameters"] > 35_000 and result.log_z_error < 1e-4
    assert_right(result, 0.0625, errors=3)
    assert result.mean == pytest.approx([0.25, -0.25], abs=1e-3)


@pytest.mark.slow
def test_a_users_masked_network_follows_a_linear_system():
    torch.manual_seed(0)
    layer, system = nf.flows.MaskedAffineAutoregressive(2, 16, None, 1), get_system("ou_jarzynski")
    optimizer = TDVP(system, users(layer), lam=1, t_end=0.03, **{"flow.pretrain_steps": 0})
    before = optimizer.sample(4096)
    step = optimizer.step()
    assert step.solver_iterations == 0 and step.residual < 0.2 * step.speed
    assert (optimizer.sample(4096) - before).abs().max() > 0


@pytest.mark.slow
@pytest.mark.full_size
def test_a_spline_gets_an_error_bar_from_steered_clones():
    system = get_system("ring_current")
    result = solve(system, -2, 0.01, flow=SMALL, tolerance=3e-3, tdvp={"samples": 256})
    assert_right(result, solve_spectral(system, -2, 0.01).value, errors=3)
    assert not result.warnings


@pytest.mark.slow
def test_a_network_that_is_far_off_is_named_though_its_clones_are_right():
    system = line_system()
    frozen = {"shift": 1e6, "samples": 64, "dt": 0.25}
    flow = {**SMALL, "kind": "wrapped_spline", "pretrain_steps": 0}
    result = solve(system, 0.6, 1, flow=flow, tolerance=0.01, tdvp=frozen)
    assert_unreliable(result, "moments and samples are poor")
    assert abs(result.log_z - solve_linear(system, 0.6, 1).value) < 3 * result.log_z_error


def test_reproduce_takes_one_kind_for_all_four_systems(cli):
    status, output = cli("reproduce", "--flow.kind", "realnvp")
    assert status == 2 and "auto or neural" in output
