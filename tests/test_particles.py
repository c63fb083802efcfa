"""The population of weighted particles, on an Ornstein-Uhlenbeck process with known answers."""

import math
from dataclasses import dataclass
from itertools import accumulate, pairwise

import pytest
import torch
from hypothesis import given
from hypothesis.extra.numpy import array_shapes, arrays
from hypothesis.strategies import booleans, floats, integers, lists, tuples

from dpf_lightning import Gaussian, Generator, Observable, System
from dpf_lightning.coordinates.domain import Domain
from dpf_lightning.model.diffusion import Diffusion
from dpf_lightning.model.dynamics import Dynamics
from dpf_lightning.model.tilt import TiltedOperator
from dpf_lightning.particles.ancestry import Ancestry
from dpf_lightning.particles.engine import Held, advance
from dpf_lightning.particles.grid import Interval, TimeGrid
from dpf_lightning.particles.heun import STRIDES
from dpf_lightning.particles.motion import Cloning
from dpf_lightning.particles.plain import FarClones
from dpf_lightning.particles.population import Particles
from dpf_lightning.runtime.resampling import effective_fraction, systematic_resample
from dpf_lightning.runtime.sampling import randn_like, random_stream

from .helpers import line_system, randn


@dataclass
class Trap:
    """dx = -x^power dt + sqrt(2D) dW, with weight exp(tilt ∫x dt), and `jitter` in its rate."""

    tilt: float = 1.0
    noise: float = 1.0
    power: int = 1
    jitter: float = 0.0
    domain, obstacles = Domain((None,)), None

    def drift(self, x):
        return -(x**self.power)

    def drift_and_weight_rate(self, x, stream):
        rate = self.tilt * x[:, 0].expand(2, -1)
        return self.drift(x), rate + self.jitter * randn_like(rate, stream)

    def diffusion(self, x):
        return Diffusion(x.new_tensor([self.noise]))


def run(motion, steps, x=None, t_end=1.0, ancestry=None, simpson=False, **options):
    particles = Particles(motion, randn(32, 512, 1) if x is None else x, 0, **options)
    grid = TimeGrid([Interval(0.0, t_end)], [steps], simpson)
    return advance(particles, Held(motion), grid, ancestry)


def assert_log_z(population, exact):
    totals = population.log_totals()
    error = float(totals.std()) / len(totals) ** 0.5
    assert abs(float(totals.exp().mean().log()) - exact) < 4 * error < 0.1


@pytest.mark.parametrize("jitter", [0.0, 3.0])
def test_weights_give_the_feynman_kac_average(jitter):
    # From equilibrium, ∫x dt has the variance 2 (t - 1 + exp(-t)).
    assert_log_z(run(Trap(tilt=0.5, jitter=jitter), 60, t_end=3.0), (2 + math.exp(-3)) / 4)


@pytest.mark.parametrize("simpson", [False, True])
def test_the_step_is_of_second_order(simpson):
    start = torch.ones(1, 1, 1, dtype=torch.float64)
    totals = [
        float(run(Trap(noise=0.0), steps, start, simpson=simpson).log_totals())
        for steps in (20, 40)
    ]
    coarse, fine = (total - (1 - math.exp(-1)) for total in totals)
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("stride", STRIDES[1:])
def test_twins_follow_the_same_noise(stride):
    fine, coarse = run(Trap(tilt=0.0), 20 * stride), run(Trap(tilt=0.0), 20, stride=stride)
    assert (fine.x - coarse.x).std() < 0.02 < 0.5 < (fine.x - fine.ancestors).std()


LOG_WEIGHTS = arrays(float, array_shapes(min_dims=2, max_dims=2), elements=floats(-30, 30))


@given(LOG_WEIGHTS, floats(0, 1.1))
def test_resampling_keeps_each_groups_total_and_members(log_weights, below):
    log_weights = torch.from_numpy(log_weights)
    x = torch.arange(log_weights.numel()).double().view(*log_weights.shape, 1)
    population, is_uneven = (
        Particles(Trap(), x, 0, log_weights),
        effective_fraction(log_weights) < below,
    )
    population.resample(below)
    found = population.x.view_as(x)
    torch.testing.assert_close(population.log_totals(), log_weights.logsumexp(1))
    assert (found >= x[:, :1]).all() and (found <= x[:, -1:]).all()
    assert (population.log_weights[is_uneven].diff() == 0).all()
    assert torch.equal(found[~is_uneven], x[~is_uneven])
    assert torch.equal(population.ancestors, population.x)
    assert torch.equal(population.parents.double(), population.x[:, 0])


@given(LOG_WEIGHTS, integers(1, 300), integers(0, 2**31))
def test_systematic_resampling_rounds_each_share(log_weights, count, seed):
    row = torch.from_numpy(log_weights[0])
    counts = systematic_resample(row, random_stream(seed), count).bincount(minlength=len(row))
    assert (counts - count * row.softmax(0)).abs().max() < 1 + 1e-9


@given(LOG_WEIGHTS, integers(1, 4))
def test_splitting_particles_keeps_totals_and_means(log_weights, factor):
    log_weights = torch.from_numpy(log_weights)
    population = Particles(Trap(), randn(*log_weights.shape, 1), 0, log_weights)
    mean = population.mean(population.x.view(population.shape))
    population.multiply(factor)
    torch.testing.assert_close(population.log_totals(), log_weights.logsumexp(1))
    assert population.mean(population.x.view(population.shape)) == pytest.approx(mean)


@given(lists(tuples(floats(0.01, 3), integers(1, 5)), min_size=1, max_size=4), booleans())
def test_a_grid_integrates_polynomials_of_its_order_both_ways(parts, simpson):
    lengths, counts = zip(*parts, strict=True)
    edges, power = [0.0, *accumulate(lengths)], 3 if simpson else 1
    grid = TimeGrid([Interval(*ends) for ends in pairwise(edges)], counts, simpson).refined(2, 2)
    for own in (grid, grid.reversed()):
        nodes = [node for interval in own.nodes() for node in interval]
        integral = sum(node.dt * node.share * node.t**power for node in nodes)
        assert integral == pytest.approx(edges[-1] ** (power + 1) / (power + 1))
        assert nodes[0].remaining == pytest.approx(own.duration) and nodes[-1].remaining == 0
        assert len(own.repeated(3).elapsed()) == 1 + 6 * sum(counts)


def test_ancestry_gives_tilted_paths():
    lines = Ancestry({20, 40})
    population = run(Trap(tilt=1.5), 40, t_end=2.0, ancestry=lines)
    paths = lines.paths()
    assert torch.equal(paths[:, :, 0].flatten(0, 1), population.ancestors)
    assert torch.equal(paths[:, :, -1].flatten(0, 1), population.x)
    first = randn(32, 512, 1).flatten(0, 1)
    assert torch.equal(first[lines.ancestor_rows().flatten()], population.ancestors)
    # The tilt shifts the mean at time t by tilt · Cov(x_t, ∫x dt).
    for index, t in ((0, 0.0), (1, 1.0), (2, 2.0)):
        exact = 1.5 * (2 - math.exp(-t) - math.exp(t - 2))
        assert population.mean(paths[:, :, index, 0]) == pytest.approx(exact, abs=0.1)


def test_correlation_with_the_founders_decays():
    assert run(Trap(tilt=0.0), 20).correlation() == pytest.approx(math.exp(-1), abs=0.03)


def test_far_particles_come_home_in_substeps():
    operator = TiltedOperator(Dynamics(line_system(lambda x: -(x**3), 1e-12), 1.0), 0.0)
    x = torch.tensor([[[1e4]], [[0.5]]], dtype=torch.float64)
    model = FarClones(operator, held=0.5, bulk=(x.new_zeros(1), x.new_ones(1)))
    population = advance(
        Particles(Cloning(operator, 0.5), x, 0), model, TimeGrid.even(Interval(0, 1), 20)
    )
    exact = (x.flatten() ** -2 + 2).rsqrt()
    torch.testing.assert_close(population.x[:, 0], exact, atol=0.02, rtol=0)


def test_weight_that_meets_no_finite_value_is_counted_once_and_placed():
    x = 1 + randn(1, 8, 1).abs()
    x[0, 3] = -0.5
    population = run(Trap(tilt=0.0, noise=0.0, power=1.5), 2, x)
    assert float(population.log_totals()) == pytest.approx(math.log(7 / 8))
    assert population.lost == pytest.approx(1 / 8) and population.lost_at == [-0.5]


def test_a_restored_population_goes_on_exactly():
    first, second = run(Trap(), 5), Particles(Trap(), randn(32, 512, 1, seed=1), 3)
    second.load_state_dict(first.state_dict())
    for population in (first, second):
        population.reseed(7)
        advance(population, Held(Trap()), TimeGrid.even(Interval(0, 0.1), 1))
    assert torch.equal(first.x, second.x) and torch.equal(first.log_weights, second.log_weights)


def test_clones_carry_two_independent_sketches_of_a_large_divergence():
    """The gap between the two removes the bias that their noise gives to exp(∫ c dt)."""
    mixing = randn(80, 80) / 9
    system = System(
        Generator(80, lambda x: -x, 1.0),
        Observable(current=lambda x: (x @ mixing).sin()),
        Gaussian([0.0] * 80, 1.0),
    )
    operator, x = TiltedOperator(Dynamics(system, 1.0), 1.0), randn(4000, 80)
    _, rates = Cloning(operator, 0.1).drift_and_weight_rate(x, torch.Generator().manual_seed(0))
    noise = rates - operator.particle_rates(x, 0.1, operator.fields(x, 0.1))
    assert noise.std(1).min() > 0.01 and torch.corrcoef(noise)[0, 1].abs() < 0.1
    assert abs(noise.mean()) < 4 * noise.std() / 80
