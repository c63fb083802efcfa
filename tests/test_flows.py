"""One contract for every flow: closed forms against autograd, and densities against samples."""

import math

import pytest
import torch

from dpf_lightning.flows.building import flow_state, neural_flow, restored_flow
from dpf_lightning.flows.layout import Layout
from dpf_lightning.sampling import matched_points, normal_points
from dpf_lightning.settings import FlowSettings
from dpf_lightning.systems.diffusion import Diffusion
from dpf_lightning.systems.domain import Domain

from .helpers import derivatives, randn, random_flow

RICH = ["own", "pair", "pair"]


def perturbed(kind, periods):
    flow = neural_flow(FlowSettings(kind=kind, layers=2, width=4), Domain(periods), 0, None)
    flow.assign(flow.vector() + 0.1 * randn(flow.size))
    return flow


FLOWS = {
    "gaussian": lambda: random_flow((None,) * 3),
    "low_rank": lambda: random_flow((None,) * 6, rank=2),
    "low_rank_shaped": lambda: random_flow((None, 2.0, None, None, None), ["own"], rank=2),
    "line": lambda: random_flow((None,), ["own", "own"]),
    "circle": lambda: random_flow((3.0,), ["own", "own"]),
    "plane": lambda: random_flow((None, None), RICH),
    "torus": lambda: random_flow((1.0, 2.0), RICH),
    "cylinder": lambda: random_flow((None, 2.0), RICH),
    "mixed": lambda: random_flow((None, 2.0, None, 5.0), RICH),
    "realnvp": lambda: perturbed("realnvp", (None, None)),
    "wrapped_spline": lambda: perturbed("wrapped_spline", (1.0, None)),
}


@pytest.fixture(params=FLOWS)
def flow(request):
    return FLOWS[request.param]()


def test_derivatives_match_autograd(flow):
    theta = flow.vector()
    x = flow.draw(theta, randn(7, flow.dim))
    local = flow.at(theta, x)
    score, hessian = derivatives(lambda y: flow.at(theta, y).log_prob, x)
    torch.testing.assert_close(local.score, score)
    roots = randn(7, flow.dim, flow.dim)
    for values in (roots[0, 0] ** 2, roots[0] @ roots[0].T, roots @ roots.mT):
        diffusion = Diffusion(values)
        expected = (diffusion.matrix * hessian).sum((1, 2))
        torch.testing.assert_close(local.laplacian(diffusion), expected)
    jacobian = torch.autograd.functional.jacobian(lambda w: flow.at(w, x).log_prob, theta)
    direction, shares = randn(flow.size), randn(7)
    torch.testing.assert_close(local.jacobian, jacobian.T)
    torch.testing.assert_close(local.along(direction), jacobian @ direction)
    torch.testing.assert_close(local.against(shares), shares @ jacobian)


@pytest.mark.parametrize("heat", [1.0, 1.5])
def test_weighted_samples_follow_the_density(flow, heat):
    # ∇_θ ln p has mean zero only under a normalised p.
    x, log_weights = flow.place(flow.vector(), normal_points(2**13, flow.dim, 0), heat)
    values = flow.at(flow.vector(), x).along(randn(flow.size))
    assert abs(log_weights.softmax(0) @ values) < 0.02 * values.std()


@pytest.mark.parametrize("name", ["plane", "torus", "cylinder", "wrapped_spline"])
def test_density_integrates_to_one(name):
    flow = FLOWS[name]()
    domain = flow.domain if name == "wrapped_spline" else flow.affine.domain
    axes = [
        torch.arange(40.0) / 40 * period if period else torch.linspace(-8, 8, 161)
        for period in domain.periods
    ]
    cell = math.prod(float(axis[-1] - axis[0]) / (len(axis) - 1) for axis in axes)
    density = flow.at(flow.vector(), torch.cartesian_prod(*axes).double()).log_prob.exp()
    assert float(density.sum()) * cell == pytest.approx(1, abs=2e-4)


@pytest.mark.parametrize("name", ["gaussian", "low_rank", "line", "circle", "mixed"])
def test_layers_are_normflows_layers(name):
    flow = FLOWS[name]()
    model, z = flow.as_normflows(), randn(5, flow.dim)
    x, log_det = model.forward_and_log_det(z)
    torch.testing.assert_close(model.inverse(x), z, atol=1e-7, rtol=0)
    torch.testing.assert_close(model.log_prob(x), flow.at(flow.vector(), x).log_prob)
    nudges = 1e-6 * torch.eye(flow.dim, dtype=z.dtype)
    jacobian = torch.stack([model.forward(z + nudge) - x for nudge in nudges], -1) / 1e-6
    torch.testing.assert_close(log_det.double(), jacobian.det().abs().log(), atol=2e-3, rtol=0)


@pytest.mark.parametrize("periods", [(None,), (None, 2.0), (None,) * 5, (1.0,) * 3])
def test_growth_leaves_the_density_unchanged(periods):
    flow, x = random_flow(periods, ["own"]), randn(6, len(periods))
    before = flow.at(flow.vector(), x).log_prob
    for _ in range(4):
        flow.shape.adopt(flow.larger_layouts(10**4)[-1])
        assert flow.layout.size == len(flow.layout.terms)
        torch.testing.assert_close(flow.at(flow.vector(), x).log_prob, before)


def test_stored_flow_is_the_same_flow():
    flow, x = FLOWS["mixed"](), randn(4, 4)
    copy = restored_flow(flow_state(flow), FlowSettings(), flow.affine.domain)
    assert torch.equal(copy.at(copy.vector(), x).log_prob, flow.at(flow.vector(), x).log_prob)


def test_layout_keeps_its_order_of_terms():
    """Checkpoints store weights in this order."""
    terms = Layout(1, 1, ("own", "pair", "own")).terms
    assert terms[3:5] == [(0, 3, -1, -1), (1, 0, -1, -1)]
    assert terms[8:13] == [(1, 0, 0, 0), (1, 0, 0, 1), (1, 1, 0, 0), (1, 1, 0, 1), (0, 4, -1, -1)]


@pytest.mark.parametrize("kind", ["realnvp", "wrapped_spline"])
def test_neural_flows_start_as_the_identity(kind):
    flow, z = neural_flow(FlowSettings(kind=kind), Domain((None, None)), 0, None), randn(9, 2)
    torch.testing.assert_close(flow.draw(flow.vector(), z), z)
    assert flow.smooth == (kind == "realnvp")


def test_matched_points_have_exact_moments():
    z = matched_points(64, 10, 0)
    torch.testing.assert_close(z.T @ z / 64, torch.eye(10, dtype=z.dtype))
    assert z.sum(0).abs().max() < 1e-12
