"""One contract for every flow: closed forms against autograd, and densities against samples."""

import math

import pytest
import torch

from dpf_lightning import get_system
from dpf_lightning.coordinates.domain import Domain
from dpf_lightning.flows import neural
from dpf_lightning.flows.adaptive.layout import Layout
from dpf_lightning.flows.building import flow_state, restored_flow
from dpf_lightning.flows.clouds.flow import Clouds
from dpf_lightning.flows.context import FlowContext
from dpf_lightning.flows.density import Density
from dpf_lightning.flows.growth import grow
from dpf_lightning.flows.transport.flow import Capacity, TransportFlow
from dpf_lightning.inputs.settings import FLOW_FAMILIES, Settings
from dpf_lightning.model.diffusion import Diffusion
from dpf_lightning.problem import Problem
from dpf_lightning.runtime.sampling import matched_points, normal_points
from dpf_lightning.solvers.tdvp.start import starting_flow

from .helpers import ROOT, derivatives, randn, random_flow

RICH = ["own", "pair", "pair"]


def context(periods, **flow):
    return FlowContext(Settings(lam=0, t_end=1, flow=flow), Domain(periods))


def perturbed(kind, periods):
    flow = neural.restore({}, context(periods, kind=kind, layers=2, width=4))
    flow.assign(flow.vector() + 0.1 * randn(flow.size))
    return flow


def shared(name, moves, size=0.03, **params):
    system = get_system(name, **params)
    flow = starting_flow(Problem.from_keywords(system, {"kind": "shared"}, {"lam": 1, "t_end": 1}))
    flow.restructure(flow.structure() | {"moves": moves})
    flow.assign(size * randn(flow.size))
    return flow


FLOWS = {
    "shared_chain": lambda: shared("driven_chain", ["bonds"] * 3 + ["far_bonds"], n=7),
    "shared_lattice": lambda: shared(
        "xy_lattice", ["bonds"] * 3 + ["far_bonds"], rows=2, columns=4
    ),
    "shared_ring": lambda: shared("phi4_ring", ["bonds"], n=6),
    "shared_ridges": lambda: shared("toda_switch", ["ridges", "ridges"], 3e-4, n=6),
    "shared_pooled": lambda: shared("rotors", ["pooled"] * 4, n=5),
    "shared_radial": lambda: shared("soft_discs", ["bonds", "radial"], n=4),
    "shared_torus": lambda: shared("active_discs", ["bonds", "bonds", "radial"], n=5),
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
SAMPLERS = FLOWS | {
    "transport": lambda: TransportFlow(random_flow((None, 2.0)).affine, Capacity(6, 2, 2, True)),
    "clouds": lambda: Clouds(Domain((None, 2.0)), randn(2, 500, 2) % 2),
}


@pytest.fixture(params=FLOWS)
def flow(request):
    return FLOWS[request.param]()


def weights_of(flow):
    return flow.vector() if isinstance(flow, Density) else 0.1 * randn(flow.size)


def domain_of(flow):
    return flow.affine.domain if hasattr(flow, "affine") else flow.domain


def test_the_contract_covers_every_family():
    folders = {
        path.parent.name for path in (ROOT / "dpf_lightning" / "flows").glob("*/__init__.py")
    }
    assert {make().family for make in SAMPLERS.values()} == folders >= {*FLOW_FAMILIES.values()}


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


@pytest.mark.parametrize("temperature", [1.0, 1.5])
def test_weighted_samples_follow_the_density(flow, temperature):
    theta, direction = flow.vector(), randn(flow.size)
    z = normal_points(2**13 if flow.normalized else 2**10, flow.dim, 0)
    if flow.normalized:
        # ∇_θ ln p has mean zero only under a normalised p.
        x, log_weights = flow.place(theta, z, temperature)
        values = flow.at(theta, x).along(direction)
        assert abs(log_weights.softmax(0) @ values) < 0.02 * values.std()
        return
    # Whatever the normalisation, Δ ln p + |∇ ln p|² has mean zero.
    local = flow.at(theta, flow.draw(theta, z + temperature))
    values = local.laplacian(Diffusion(torch.ones_like(z[0]))) + local.score.square().sum(1)
    assert abs(values.mean()) < 4 * values.std() / len(z) ** 0.5


@pytest.mark.parametrize(
    "name", ["plane", "torus", "cylinder", "realnvp", "wrapped_spline", "transport"]
)
def test_density_integrates_to_one_and_gives_the_samples_moments(name):
    flow = SAMPLERS[name]()
    domain, theta = domain_of(flow), weights_of(flow)
    axes = [
        torch.arange(40.0) / 40 * period if period else torch.linspace(-8, 8, 161)
        for period in domain.periods
    ]
    cell = math.prod(float(axis[-1] - axis[0]) / (len(axis) - 1) for axis in axes)
    grid = torch.cartesian_prod(*axes).double()
    masses = cell * flow.log_prob(theta, grid).exp()
    assert float(masses.sum()) == pytest.approx(1, abs=2e-4)
    drawn = domain.embedded(flow.draw(theta, normal_points(2**12, 2, 0)))[0].values.mean(0)
    torch.testing.assert_close(drawn, masses @ domain.embedded(grid)[0].values, atol=3e-3, rtol=0)


def test_a_flow_can_do_what_it_says(flow):
    theta, costs = flow.vector(), flow.costs
    assert costs.floats > 0 and costs.samples > 0 and costs.laplacian_passes >= 1
    assert flow.shift(theta).shape == theta.shape and flow.shift(theta).min() > 0
    assert flow.least_size <= flow.size == len(theta)
    if flow.has_exact_fisher:
        frame = flow.frame(theta)
        x = flow.draw(theta, frame.layer.matched_points(64, 0))
        normal = -0.5 * (frame.whiten(x) ** 2 + math.log(2 * math.pi)).sum(1)
        torch.testing.assert_close(flow.log_prob(theta, x), normal + frame.log_det)


def test_restructuring_leaves_the_density_unchanged(flow):
    theta, x = flow.vector(), flow.draw(flow.vector(), randn(6, flow.dim))
    before = flow.log_prob(theta, x)
    for size, structure in [*flow.larger(10**4), (flow.size, flow.finer() or flow.structure())]:
        flow.restructure(structure)
        assert flow.size == size and torch.equal(flow.vector(), flow.padded(theta))
        torch.testing.assert_close(flow.log_prob(flow.vector(), x), before)


def test_the_growth_search_keeps_only_what_a_trial_accepts():
    flow = random_flow((None, None), ["own"])
    size, theta = flow.size, flow.vector()

    def after_two_moves():
        flow.assign(flow.vector() + 1)
        return "found" if len(flow.layout.moves) == 3 else None

    assert grow(flow, lambda: flow.larger(10**4), after_two_moves) is None
    assert flow.size == size and torch.equal(flow.vector(), theta)
    assert grow(flow, lambda: flow.larger(size), after_two_moves, lookahead=1) is None
    assert grow(flow, lambda: flow.larger(10**4), after_two_moves, lookahead=1) == "found"
    assert flow.size > size


@pytest.mark.parametrize("moves", [["own", "own"], ["own", "pair"], ["pair", "pair"]])
def test_the_growth_search_looks_ahead_from_every_move(moves):
    flow = random_flow((None, None), ["own"])

    def trial():
        return sorted(flow.layout.moves[1:]) == moves or None

    assert grow(flow, lambda: flow.larger(10**4), trial, lookahead=1)


@pytest.mark.parametrize("name", [name for name in FLOWS if name.startswith("shared")])
def test_single_precision_shortcuts_agree_with_the_flow(name):
    flow = FLOWS[name]()
    theta, direction = flow.vector(), 0.03 * randn(flow.size, seed=1)
    x, drift, diffusion = flow.walkers[:7], randn(7, flow.dim), randn(flow.dim) ** 2
    slopes, hessian = derivatives(lambda y: flow.at(theta, y).along(direction), x)
    exact = (drift * slopes).sum(1) + hessian.diagonal(0, 1, 2) @ diffusion
    found = flow.generated(direction, x, drift, diffusion), *flow.score_and_log_prob(theta, x)
    local = flow.at(theta, x)
    torch.testing.assert_close(found, (exact, local.score, local.log_prob), atol=1e-4, rtol=1e-4)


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
        flow.restructure(flow.larger(10**4)[0][1])
        assert flow.layout.size == len(flow.layout.terms)
        torch.testing.assert_close(flow.at(flow.vector(), x).log_prob, before)


@pytest.mark.parametrize("name", SAMPLERS)
def test_stored_flow_is_the_same_flow(name):
    flow = SAMPLERS[name]()
    kind = {"kind": name, "layers": 2, "width": 4} if FLOW_FAMILIES.get(name) == "neural" else {}
    copy = restored_flow(flow_state(flow), context(domain_of(flow).periods, **kind))
    x = flow.draw(weights_of(flow), randn(4, flow.dim))
    assert torch.equal(copy.log_prob(weights_of(copy), x), flow.log_prob(weights_of(flow), x))


def test_layout_keeps_its_order_of_terms():
    """Checkpoints store weights in this order."""
    terms = Layout(Domain((1.0, None)), ("own", "pair", "own")).terms
    assert terms[3:5] == [(0, 3, -1, -1), (1, 0, -1, -1)]
    assert terms[8:13] == [(1, 0, 0, 0), (1, 0, 0, 1), (1, 1, 0, 0), (1, 1, 0, 1), (0, 4, -1, -1)]


@pytest.mark.parametrize("kind", ["realnvp", "wrapped_spline"])
def test_neural_flows_start_as_the_identity(kind):
    flow, z = neural.restore({}, context((None, None), kind=kind)), randn(9, 2)
    torch.testing.assert_close(flow.draw(flow.vector(), z), z)
    assert math.isfinite(flow.costs.laplacian_passes) == (kind == "realnvp")


def test_matched_points_have_exact_moments():
    z = matched_points(64, 10, 0)
    torch.testing.assert_close(z.T @ z / 64, torch.eye(10, dtype=z.dtype))
    assert z.sum(0).abs().max() < 1e-12
