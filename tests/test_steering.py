"""The parts of a learned left function: its derivatives, its symmetries, and what stays exact."""

import math
import shutil
from dataclasses import replace

import pytest
import torch

from dpf_lightning import (
    Gaussian,
    Generator,
    Observable,
    System,
    get_system,
    solve_linear,
)
from dpf_lightning.accuracy import calibration
from dpf_lightning.control.candidate import Trial
from dpf_lightning.control.laps import Laps
from dpf_lightning.control.learning.learner import Learner
from dpf_lightning.control.learning.training import Training, initialize, network_for
from dpf_lightning.control.networks.designs import designs_for
from dpf_lightning.control.networks.harmonic import Harmonic
from dpf_lightning.control.networks.inputs import Embedding, Inputs
from dpf_lightning.control.networks.mixture import Mixture
from dpf_lightning.control.networks.network import LeftNetwork
from dpf_lightning.control.networks.pairs import Pairs
from dpf_lightning.control.networks.patches import Patches
from dpf_lightning.control.networks.projected import Projected
from dpf_lightning.control.networks.terms import Clock, Pool, Sum
from dpf_lightning.coordinates.domain import Domain
from dpf_lightning.model.diffusion import Diffusion
from dpf_lightning.particles import engine
from dpf_lightning.particles.ancestry import Ancestry
from dpf_lightning.particles.compiled import CompiledStep
from dpf_lightning.particles.engine import advance
from dpf_lightning.particles.heun import STRIDES
from dpf_lightning.problem import Problem
from dpf_lightning.runtime.sampling import random_stream

from .helpers import derivatives, line_system, randn

DIM = 6
RING = Patches([[i, (i + 1) % DIM, (i - 1) % DIM] for i in range(DIM)], [0] * DIM)
PATCHES = {
    "whole": Patches.whole(DIM),
    "ring": RING,
    "uneven": Patches([[0], [1, 0, 4], [2, 5], [3, 2]], [0, 1, 2, 2]),
    "particles": Patches([[0, 1], [2, 3], [4, 5]], [0, 0, 0], see_others=True),
    "swimmers": Patches([[0, 1], [2, 3], [4, 5]], [0, 0, 0], positions=[0]),
    "turned": Patches([[0, 1], [2, 3], [4, 5]], [0, 0, 0], positions=[1]),
    "discs": Patches([[0, 1], [2, 3], [4, 5]], [0, 0, 0], positions=[0, 1]),
}
PERIODS = {"lines": (None,) * DIM, "mixed": (None, 2.0) * 3, "angles": (3.0,) * DIM}
STILL = Clock(torch.ones(1, 1).double(), None)


@pytest.fixture(autouse=True)
def without_graphs():
    with torch.no_grad():
        yield


def randomised(network, x, size):
    for index, term in enumerate(
        own for one in network.terms for part in getattr(one, "routes", [[one]]) for own in part
    ):
        term.initialize(Inputs(network.embedding, x[None]), 1.0, random_stream(index))
    for term in network.terms:
        for seed, weights in enumerate(term.parameters()):
            weights += size * randn(*weights.shape, seed=seed).to(weights)
    return network


def projected(embedding, terms):
    axes, periods = torch.cat([randn(2, DIM), torch.eye(DIM)[1:2]]), embedding.domain.periods
    return [Projected(embedding, RING, 14, terms[0].functions, axes, [None, None, periods[1]])]


def random_network(patches, periods=PERIODS["lines"], flat=None, functions=0, is_led=False):
    embedding = Embedding(Domain(periods), flat)
    kinds = Sum, Pool, *[Pairs] * bool(patches.positions)
    terms = [kind(embedding, patches, 3, functions) for kind in kinds]
    if is_led:
        terms = [
            Mixture(embedding, patches, 0, functions, [terms[:1], projected(embedding, terms)])
        ]
        terms.append(Harmonic(embedding, patches, 0, functions))
        roots = randn(functions, DIM + 1, DIM)
        terms[1].matrices = torch.cat([roots[:, 1:] + roots[:, 1:].mT, roots[:, :1]], 1)
    return randomised(LeftNetwork(embedding, terms).double(), randn(200, DIM), 0.5)


def noise_of(kind, count):
    roots = randn(count, DIM, DIM, seed=5)
    values = {"diagonal": torch.tensor([0.0, 1.3] * 3), "matrix": roots[0] @ roots[0].T}
    return Diffusion(values.get(kind, roots @ roots.mT).double())


@pytest.mark.parametrize("periods", PERIODS)
@pytest.mark.parametrize(
    ("patches", "noise"),
    [(one, "diagonal") for one in list(PATCHES)[3:]]
    + [(one, kind) for one in list(PATCHES)[:3] for kind in ("diagonal", "matrix", "varying")],
)
@pytest.mark.parametrize("is_flat", [False, True])
def test_derivatives_are_those_of_autograd(patches, periods, noise, is_flat):
    lines = torch.tensor([period is None for period in PERIODS[periods]]).double()
    flat = (lines / lines.norm())[None] if is_flat and lines.any() else None
    assert_derivatives(random_network(PATCHES[patches], PERIODS[periods], flat, functions=2), noise)


@pytest.mark.parametrize("periods", ["lines", "mixed"])
@pytest.mark.parametrize("noise", ["diagonal", "matrix", "varying"])
def test_so_are_those_of_a_sum_over_routes_that_has_been_stored(periods, noise):
    network = random_network(RING, PERIODS[periods], functions=2, is_led=True)
    restored = LeftNetwork.restored(network.stored(), network.embedding.domain)
    clock, x = Clock(*randn(2, 1, 2)), randn(5, DIM)
    assert torch.allclose(restored.at(clock).log(x), network.at(clock).log(x), 1e-12)
    assert_derivatives(restored, noise)


def assert_derivatives(network, noise):
    x, diffusion = randn(7, DIM, seed=1), noise_of(noise, 7)
    basis, rates = randn(2, 1, 2, seed=2)

    def at(t):
        return network.at(Clock(basis + t * rates, rates))

    with torch.enable_grad():
        gradient, hessian = derivatives(at(0).log, x)
    change = (at(1e-6).log(x) - at(-1e-6).log(x)) / 2e-6
    slope, source = at(0).slope_and_source(x, diffusion)
    assert torch.allclose(slope, gradient) and torch.allclose(at(0).slope(x), gradient)
    assert torch.allclose(source, change + (hessian * diffusion.matrix).sum((1, 2)), atol=1e-6)


@pytest.mark.parametrize(
    ("patches", "flat", "moved"),
    [
        ("ring", None, lambda x: x.roll(2, 1)),
        ("particles", None, lambda x: x[:, [2, 3, 0, 1, 4, 5]]),
        ("swimmers", None, lambda x: x[:, [2, 3, 0, 1, 4, 5]]),
        ("whole", torch.ones(1, DIM).double() / DIM**0.5, lambda x: x + 40),
    ],
)
def test_a_network_has_the_symmetry_of_its_patches(patches, flat, moved):
    left, x = random_network(PATCHES[patches], flat=flat).at(STILL), randn(5, DIM)
    assert torch.allclose(left.log(moved(x)), left.log(x)) and left.log(x).std() > 0.01


def test_a_stored_network_is_the_same_function():
    network, x = random_network(PATCHES["uneven"], PERIODS["mixed"]), randn(5, DIM)
    restored = LeftNetwork.restored(network.stored(), network.embedding.domain)
    assert torch.equal(restored.at(STILL).log(x), network.at(STILL).log(x))


def steered(system, lam=0.5, t_end=None, **params):
    system = get_system(system, **params) if isinstance(system, str) else system
    settings = {"lam": lam, "t_end": t_end, "steady": t_end is None, "method": "steered"}
    return Problem.from_keywords(system, None, settings)


def test_patches_on_a_lattice_share_one_orientation():
    def drift(x, t):
        grid = x.unflatten(-1, (6, 6))
        around = sum(grid.roll(way, axis) for way in (1, -1) for axis in (-1, -2))
        return (around.tanh() - grid).flatten(-2)

    system = System(Generator(36, drift, 1.0), line_system().observable, Gaussian(0.0, 1.0))
    system = replace(system, observable=Observable(lambda x: x.square().sum(-1)))
    patches = Patches.around_sites(steered(system).structure.interactions, 13)
    places = torch.tensor([[divmod(axis, 6) for axis in one] for one in patches.members])
    steps = (places - places[:, :1] + 3) % 6 - 3
    products = steps @ steps.mT
    assert set(patches.classes) == {0} and places.shape == (36, 13, 2)
    assert (products == products[0]).all()


def test_shared_weights_cost_in_proportion_to_the_sites():
    def first_network(n):
        learner = Learner(problem := steered("allen_cahn", n=n))
        designs = designs_for(problem.own_dynamics, problem.structure.interactions, 0.0)
        return network_for(designs[-1], learner.best)

    small, large = first_network(32), first_network(128)
    assert large.size == small.size and large.floats == 4 * small.floats


@pytest.mark.parametrize(("system", "has_pairs"), [("active_discs", True), ("rotors", False)])
def test_only_a_drift_that_treats_every_pair_gets_a_term_that_does(system, has_pairs):
    problem = steered(system)
    first = designs_for(problem.own_dynamics, problem.structure.interactions, 0.0)[0]
    assert (first.terms[0][0] is Pairs) == has_pairs


def test_flat_directions_are_found_in_any_coordinates():
    turn = torch.linalg.qr(randn(3, 3)).Q
    generator = Generator(3, lambda x: (-((x @ turn[:, :2]) ** 3)) @ turn[:2], 1.0)
    system = System(generator, Observable(current=[1.0, 0, 0]), Gaussian(0.0, 1.0))
    (flat,) = steered(system).structure.flat
    assert abs(flat @ turn[:, 2]) == pytest.approx(1)
    assert steered("kpz_ring", n=5).structure.flat.abs()[0].tolist() == pytest.approx([5**-0.5] * 5)
    seen = replace(system, observable=Observable(lambda x: x[..., 0].cos()))
    assert steered(seen).structure.flat is None


@pytest.mark.parametrize(("low", "high"), [(-1, 1), (6, 8), (30, math.inf)])
def test_a_direction_that_only_an_indicator_sees_is_not_flat(low, high):
    system = line_system(0.0, density=lambda x: ((x > low) & (x < high)).double())
    assert steered(system).structure.flat is None


LINEAR = System(
    Generator(
        2,
        lambda x, t: x.flip(-1) * x.new_tensor([1.0, -1.0]) - x + (t > 0.3),
        [0.0, 1.0],
        breaks=[0.3],
    ),
    Observable(lambda x: 0.3 * x[..., 0] ** 2, current=lambda x: x.flip(-1) / 2),
    Gaussian([0.5, 0], [[1.0, 0.6], [0.6, 0.5]]),
)
BOXED = System(
    Generator(1, lambda x: 1 - x, 0.5, walls=[(0.0, 1.5)]),
    Observable(lambda x: x[..., 0], current=lambda x: 1 + x),
    Gaussian([0.5], 0.2),
)
# At λ = 0.5 and t = 0.6, from the flow of method tdvp, which shares no boundary terms with this.
BOXED_LOG_Z = -0.2905


@pytest.mark.parametrize("system", [LINEAR, BOXED], ids=["linear", "boxed"])
def test_any_network_leaves_z_exact(system):
    """Through a lead-in and a break, or between walls."""
    learner = Learner(problem := steered(system, 0.5, 0.6))
    design = designs_for(problem.own_dynamics, None, 0.1)[1]
    x = problem.own_dynamics.start.draw(256, 0).to(learner.best.steering.like)
    network = randomised(network_for(design, learner.best), x, 0.15)
    candidate = learner.best.with_network(network)
    steering, clones = candidate.steering, candidate.clones(0, size=256)
    assert steering.log_left(x, 0.1).std() > 0.03 and steering.log_left(x, 0.6).abs().max() < 1e-6
    totals = advance(clones, Laps(steering), steering.fine_grid().refined(1)).log_totals().exp()
    error = float(totals.std() / totals.mean()) / len(totals) ** 0.5
    exact = solve_linear(system, 0.5, 0.6).value if system is LINEAR else BOXED_LOG_Z
    assert abs(math.log(totals.mean()) - exact) < 4 * error < 0.05


def test_u_repeats_under_periodic_driving():
    system = line_system(lambda x, t: (2 * math.pi * t).sin() - x, cycle=1.0)
    course, like = Learner(steered(system)).best.course, torch.zeros(1).double()
    first, last, later = course.clock([1e-12, 1 - 1e-12, 3 + 1e-12], like).basis
    assert torch.allclose(first, last) and torch.allclose(first, later) and first.sum() > 0.99


@pytest.mark.slow
@pytest.mark.full_size
def test_training_learns_the_flux_at_a_wall():
    """E alone would be as constant with a u that ignores the walls."""
    learner = Learner(problem := steered(BOXED, 1.0))
    learner.advance()
    design = designs_for(problem.own_dynamics, None, 0.0)[0]
    network = network_for(design, learner.best)
    initialize(network, learner.best, learner.best.batches(0), 0)
    training = Training(learner.best.with_network(network), design.steps, None)
    while training.taken < training.steps:
        training.advance(training.taken)
    walls = torch.tensor([[0.0], [1.5]], dtype=torch.float64)
    slopes = training.candidate.steering.left(0.0).slope(walls)
    assert slopes.flatten().tolist() == pytest.approx([1.0, 2.5], abs=0.15)


@pytest.mark.parametrize(
    ("plain", "found", "wins"),
    [
        (Trial(0.0, 0.1), Trial(0.0, 0.001), True),
        (Trial(0.0, 0.1), Trial(0.0, 0.1), False),
        # Its weights are even only because u runs away with the clones.
        (Trial(0.0, 0.1), Trial(0.5, 0.001, 0.5), False),
        # Plain clones lag so far that their variance says nothing.
        (Trial(0.0, 5.0), Trial(2.0, 6.0), True),
        # Nor does their large |ψ| widen their own tolerance.
        (Trial(-13.0, 240.0), Trial(0.0, 2.0), True),
    ],
)
def test_a_network_is_kept_only_if_fresh_clones_show_a_gain(plain, found, wins):
    learner = Learner(problem := steered("double_well"))
    network = network_for(designs_for(problem.own_dynamics, None, 0.0)[0], learner.best)
    learner.best.trial = plain
    assert (learner._gain(replace(learner.best.with_network(network), trial=found)) > 1) == wins


@pytest.mark.parametrize("third", [0.0, -3 / 7, 0.2, -1.0])
def test_the_step_allowance_covers_orders_that_cancel(third):
    """At -3/7, single and double steps agree exactly, and both are wrong."""
    fine, coarse, coarsest = (h**2 + third * h**3 for h in (1, 2, 4))
    left = (4 * fine - coarse) / 3
    assert abs(left) < calibration.extrapolation_error(coarse - fine, coarsest - coarse) < 3


def test_the_noise_of_tied_coordinates_is_exact_in_single_precision():
    beads = torch.arange(1.0, 129)
    root = Diffusion(beads.minimum(beads[:, None]).float()).root_times(torch.eye(128).float())
    assert (root.diff().square().sum(0) - 1).abs().max() < 1e-5


def test_a_chain_knows_left_from_right_and_the_stiff_side_of_its_bonds():
    found = steered("toda_switch", 1, 1.0, n=12).structure.interactions
    kinds = {(i, j): kind for i, j, kind in found.bonds}
    assert kinds[5, 6] == kinds[6, 7] != kinds[6, 5] and len(found.ridges) == 12
    for i, j, _, a, b, _ in found.ridges:
        outer, inner = (a, b) if i >= j else (b, a)
        assert outer > 0 and inner == pytest.approx(-outer * (i != j))


@pytest.mark.parametrize(
    ("system", "t_end"),
    [("kpz_ring", None), ("toda_switch", 1), ("fput_heat", None), ("active_discs", None)],
)
@pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
@pytest.mark.full_size_cases("active_discs")
def test_compiled_clones_follow_those_of_torch(system, t_end, monkeypatch):
    learner = Learner(problem := steered(system, t_end=t_end, n=6))
    design = designs_for(problem.own_dynamics, problem.structure.interactions, 0.1)[1]
    x = problem.own_dynamics.start.draw(256, 0).to(learner.best.steering.like)
    compiled = learner.best.with_network(randomised(network_for(design, learner.best), x, 0.05))
    steering, ends = compiled.steering, []
    assert steering.compiled() is not None
    count = 1 + sum(one.start < 0 for one in steering.course.intervals)
    grid = replace(steering.fine_grid().part(range(count)), counts=[16] * count)
    monkeypatch.setattr(engine, "_RESAMPLE_BELOW", 0.0)
    for _ in ("compiled", "torch"):
        ends.append(advance(steering.fresh((4, 10), 0), Laps(steering, gap=2), grid, Ancestry([3])))
        monkeypatch.setattr(CompiledStep, "can_step_to", lambda *_: False)
    assert torch.allclose(ends[0].x, ends[1].x, atol=1e-3)
    assert torch.allclose(ends[0].log_weights, ends[1].log_weights, atol=1e-3)


def test_torch_takes_the_step_without_a_compiler_or_a_trace(monkeypatch):
    branching = line_system(lambda x, t: -x if t < 0.5 else 1 - x)
    assert Learner(steered(branching, t_end=1)).best.steering.kernel_seconds is None
    monkeypatch.setenv("CC", "no-such-compiler")
    best = Learner(steered(line_system())).best
    assert best.steering.kernel_seconds is None and best.survey(0)


def test_all_strides_follow_one_noise():
    free = line_system(drift=0.0, density=lambda x, t: 0 * x[..., 0])
    steering = Learner(steered(free, t_end=1)).best.steering
    model, grid = Laps(steering), steering.fine_grid()
    fine, *others = (
        advance(steering.fresh((32, 500), 0, k), model, grid.refined(0, k)).x for k in STRIDES
    )
    assert all(torch.allclose(fine, x, atol=1e-4) for x in others)
    assert fine.var() == pytest.approx(3, rel=0.04)
