"""Walls, jumps and bends: declaring and finding them, and what flows and particles do there."""

import math

import numpy as np
import pytest
import torch
from scipy.special import erfc

from dpf_lightning import (
    Absorbing,
    Gaussian,
    Generator,
    InputError,
    Observable,
    PluginError,
    System,
    Uniform,
    check_system,
    get_system,
    solve,
    solve_cloning,
    solve_linear,
    solve_spectral,
)
from dpf_lightning.flows.building import flow_state, restored_flow
from dpf_lightning.model.diffusion import Diffusion
from dpf_lightning.model.dynamics import Dynamics
from dpf_lightning.model.fingerprint import differences, fingerprint
from dpf_lightning.problem import Problem
from dpf_lightning.runtime.sampling import normal_points
from dpf_lightning.solvers.tdvp.start import starting_flow

from .helpers import derivatives, line_system, randn

DISTANCE = Observable(current=lambda x, t: torch.ones_like(x))


def found(system):
    return sorted(
        (boundary.axis, boundary.position, boundary.role)
        for boundary in Dynamics(system, 1.0).boundaries
    )


@pytest.mark.parametrize("seed", range(6))
def test_jumps_and_kinks_are_found_at_any_scale(seed):
    rng = np.random.default_rng(seed)
    unit, (jump, kink), size = (
        10 ** rng.uniform(-9, 6),
        rng.uniform(-3, 3, 2),
        10 ** rng.uniform(-3, 1),
    )

    def drift(x, t):
        y = x / unit
        rough = [size * (y[..., 0] - jump).sign(), 0 * y[..., 1], (y[..., 2] - kink).relu()]
        return -unit * (y + y.roll(1, -1).sin() + torch.stack(rough, -1))

    system = System(Generator(3, drift, unit**2), DISTANCE, Gaussian([0.0] * 3, unit**2))
    (axis, first, role), (other_axis, second, other_role) = found(system)
    assert (axis, role, other_axis, other_role) == (0, "jump", 2, "bend")
    assert first / unit == pytest.approx(jump, abs=1e-11)
    assert second / unit == pytest.approx(kink, abs=1e-6)


@pytest.mark.parametrize("name", ["double_well", "maier_stein", "ring_current", "soft_discs"])
def test_smooth_systems_and_pair_potentials_have_no_boundaries(name):
    assert not found(get_system(name))


def test_a_sharp_bend_gets_pieces_of_its_size():
    places = [place for _, place, _ in found(line_system(lambda x, t: -(x / 0.01).tanh()))]
    assert min(map(abs, places)) < 2e-3 and any(0.02 < place < 0.1 for place in places)


@pytest.mark.parametrize("power", [1, 2])
def test_an_end_where_the_noise_dies_is_found(power):
    system = line_system(
        lambda x, t: 0.5 - x,
        lambda x, t: ((x - 0.5).clamp(min=0) ** power)[..., None],
        initial=Gaussian([1.0], 1e-3),
    )
    assert found(system) == [(0, 0.5, "natural")]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"walls": (0.0, 1.0)}, "None or .low, high. for each of the 1"),
        ({"walls": [(1.0, 0.0)]}, "low < high"),
        ({"walls": [("left", None)]}, "walls: "),
        ({"walls": [(0, 1)], "periods": 1.0}, "periodic"),
        ({"walls": [(0, 1)], "diffusion": 0.0}, "has no noise"),
        ({"walls": [(0, None)], "initial": Uniform()}, "between two walls"),
        ({"walls": [(0, None)], "initial": Gaussian([-1.0], 0)}, "outside the walls"),
        ({"walls": [(0, None)], "initial": Gaussian([-50.0], 1)}, "outside the walls"),
        ({"walls": [(Absorbing(0), None)], "initial": Gaussian([0.0], 0)}, "outside the walls"),
        ({"walls": [(0, None)], "initial": -1 - randn(99, 1) ** 2}, "outside the walls"),
        ({"cycle": -1}, "cycle: expected a positive"),
        ({"cycle": 6.28, "drift": lambda x, t: t.sin() - x}, "cycle: the functions differ"),
        ({"cycle": 6.28, "drift": lambda x, t: t.sin() * x.relu() - x}, "the functions differ"),
    ],
)
def test_faults_are_named(parts, message):
    with pytest.raises(PluginError, match=message):
        check_system(line_system(**parts))


@pytest.mark.parametrize("name", ["first_passage", "boxed_chain", "sliding_block"])
@pytest.mark.parametrize(
    "settings",
    [
        {"method": "global"},
        {"method": "bound"},
        {"flow": {"kind": "realnvp"}},
        {"dtype": "float32"},
    ],
    ids=str,
)
def test_what_cannot_hold_a_boundary_refuses_it_by_name(name, settings):
    with pytest.raises(InputError, match=r"walls|a jump|at a point"):
        solve(name, 1.0, 1.0, **settings)


@pytest.mark.parametrize("solver", [solve_linear, solve_spectral])
def test_references_refuse_walls(solver):
    with pytest.raises(InputError, match="walls"):
        solver(line_system(walls=[(0, None)]), 1.0, 1.0)


@pytest.mark.parametrize(
    "initial",
    [
        Gaussian([0.0], 1.0),
        torch.distributions.Normal(0.0, 1.0),
        lambda x: -(x[..., 0] ** 2) / 2,
        randn(20000, 1),
    ],
    ids=["Gaussian", "distribution", "density", "samples"],
)
def test_a_start_is_cut_at_the_walls(initial):
    x = Dynamics(line_system(walls=[(0, None)], initial=initial)).start.draw(8192, 0)
    assert x.min() >= 0 and float(x.mean()) == pytest.approx((2 / math.pi) ** 0.5, abs=0.03)


def test_a_fingerprint_tells_walls_apart_but_not_horizons():
    def of(end, horizon=1.0):
        system = line_system(lambda x, t: 0 * x, walls=[(end, None)], initial=Gaussian([1.0], 0))
        return fingerprint(Dynamics(system, horizon))

    assert not differences(of(0), of(0, 7.0))
    assert differences(of(0), of(Absorbing(0))) == ["walls"]
    assert "walls" in differences(of(None), of(0))


@pytest.fixture(scope="module")
def rough():
    """A problem and its flow, with a sawtooth circle, a wall of each kind, and a line."""

    def drift(x, t):
        return torch.stack([(x[..., 0] % 2 - 0.7).sign(), -x[..., 1], -x[..., 2]], -1)

    generator = Generator(3, drift, 1.0, [2.0, None, None], walls=[None, (Absorbing(-1), 2), None])
    system = System(generator, DISTANCE, Gaussian([0.5, 0.0], [1e-2, 1.0]))
    problem = Problem.from_keywords(system, None, {"lam": 1, "t_end": 1})
    flow = starting_flow(problem)
    flow.restructure(flow.structure() | {"moves": ["own", "pair", "pair"], "refinement": 1})
    flow.assign(2e-3 * randn(flow.size))
    return problem, flow


def test_the_flows_derivatives_are_autograds(rough):
    flow, theta = rough[1], rough[1].vector()
    x = flow.draw(theta, normal_points(16, 3, 0))
    score, hessian = derivatives(lambda points: flow.log_prob(theta, points), x)
    local, matrix = flow.at(theta, x), torch.eye(3).double() + 0.3
    torch.testing.assert_close(local.score, score)
    torch.testing.assert_close(local.laplacian(Diffusion(matrix)), (hessian * matrix).sum((1, 2)))
    jacobian = torch.autograd.functional.jacobian(lambda weights: flow.log_prob(weights, x), theta)
    torch.testing.assert_close(local.jacobian.T, jacobian)


def test_the_flow_is_normalised_continuous_and_restored(rough):
    problem, flow = rough
    theta = flow.vector()
    x, log_weights = flow.place(theta, normal_points(2**13, 3, 0), flow.widest_temperature)
    assert float(log_weights.exp().mean()) == pytest.approx(1, abs=0.01)
    assert x[:, 1].min() > -1 and x[:, 1].max() < 2
    for seam in (0.0, 0.7):
        left, right = (x[:9].index_fill(1, torch.tensor(0), seam + gap) for gap in (-1e-9, 1e-9))
        torch.testing.assert_close(flow.log_prob(theta, left), flow.log_prob(theta, right))
    assert flow.log_prob(theta, x[:1] + torch.tensor([0, 5, 0])) == -math.inf
    twin = restored_flow(flow_state(flow), problem.flow_context)
    assert torch.equal(twin.log_prob(theta, x), flow.log_prob(theta, x))


def test_clones_count_the_push_of_a_wall():
    """From the wall, O = |W|, whose generating function is known."""
    generator = Generator(1, lambda x, t: 0 * x, 0.5, walls=[(0, None)])
    answer = solve_cloning(System(generator, DISTANCE, Gaussian([0.0], 0)), 1.0, 1.0, dt=0.05)
    assert abs(answer.value - 0.5 - math.log(erfc(0.5**0.5))) < 3 * answer.error < 0.06


def test_clones_are_absorbed_between_steps():
    answer = solve_cloning(get_system("first_passage"), 0.0, 0.5, dt=0.02)
    assert abs(answer.value + 2.437771979) < 3 * answer.error < 0.15


def test_clones_are_reflected_along_the_noise():
    """In a box a constant g gives a bounded O, so ψ = 0, whatever D is."""
    generator = Generator(2, lambda x, t: 0.5 - x, [[1, 0.6], [0.6, 0.7]], walls=[(0, 1), (-1, 1)])
    answer = solve_cloning(System(generator, DISTANCE, Uniform()), 0.5, clones=2048, duration=2.0)
    assert abs(answer.value) < 3 * answer.error < 0.15
