"""The population of weighted particles, on an Ornstein-Uhlenbeck process with known answers."""

import math
from dataclasses import dataclass

import pytest
import torch

from dpf_lightning import Gaussian, Generator, Observable, System
from dpf_lightning.coordinates.domain import Domain
from dpf_lightning.population import Cloning, Population
from dpf_lightning.sampling import randn_like, random_stream
from dpf_lightning.systems.diffusion import Diffusion
from dpf_lightning.systems.dynamics import Dynamics
from dpf_lightning.systems.tempering import systematic_resample
from dpf_lightning.systems.tilt import TiltedOperator

from .helpers import randn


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


def run(motion, steps, x=None, t_end=1.0, traced=(), **options):
    population = Population(motion, randn(32, 512, 1) if x is None else x, 0, **options)
    population.trace(traced)
    for _ in range(steps):
        population.step(motion, t_end / steps)
    return population


def assert_log_z(population, exact):
    totals = population.log_totals()
    error = float(totals.std()) / len(totals) ** 0.5
    assert abs(float(totals.exp().mean().log()) - exact) < 4 * error < 0.1


@pytest.mark.parametrize("jitter", [0.0, 3.0])
def test_weights_give_the_feynman_kac_average(jitter):
    # From equilibrium, ∫x dt has the variance 2 (t - 1 + exp(-t)).
    assert_log_z(run(Trap(tilt=0.5, jitter=jitter), 60, t_end=3.0), (2 + math.exp(-3)) / 4)


def test_the_step_is_of_second_order():
    start = torch.ones(1, 1, 1, dtype=torch.float64)
    totals = [float(run(Trap(noise=0.0), steps, start).log_totals()) for steps in (20, 40)]
    coarse, fine = (total - (1 - math.exp(-1)) for total in totals)
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.1)


def test_twins_follow_the_same_noise():
    fine, coarse = run(Trap(tilt=0.0), 40), run(Trap(tilt=0.0), 20, stride=2)
    assert (fine.x - coarse.x).std() < 0.02 < 0.5 < (fine.x - fine.founders).std()


def test_resampling_keeps_each_groups_total_and_members():
    x, log_weights = torch.arange(40.0, dtype=torch.float64).view(2, 20, 1), 3 * randn(2, 20)
    log_weights[1] = 0.0
    population = Population(Trap(), x, 0, log_weights)
    population.resample()
    torch.testing.assert_close(population.log_totals(), log_weights.logsumexp(1))
    assert population.x[:20].max() < 20 and population.log_weights[0].std() == 0
    assert torch.equal(population.x[20:], x[1]) and torch.equal(population.founders, population.x)


@pytest.mark.parametrize("seed", range(5))
def test_systematic_resampling_rounds_each_share(seed):
    log_weights = 2 * randn(50, seed=seed)
    counts = systematic_resample(log_weights, random_stream(seed), 200).bincount(minlength=50)
    assert (counts - 200 * log_weights.softmax(0)).abs().max() < 1


def test_ancestry_gives_tilted_paths():
    population = run(Trap(tilt=1.5), 40, t_end=2.0, traced={20, 40})
    paths = population.paths()
    assert torch.equal(paths[:, :, 0].flatten(0, 1), population.founders)
    assert torch.equal(paths[:, :, -1].flatten(0, 1), population.x)
    first = randn(32, 512, 1).flatten(0, 1)
    assert torch.equal(first[population.founder_rows().flatten()], population.founders)
    # The tilt shifts the mean at time t by tilt · Cov(x_t, ∫x dt).
    for index, t in ((0, 0.0), (1, 1.0), (2, 2.0)):
        exact = 1.5 * (2 - math.exp(-t) - math.exp(t - 2))
        assert population.mean(paths[:, :, index, 0]) == pytest.approx(exact, abs=0.1)


def test_correlation_with_the_founders_decays():
    assert run(Trap(tilt=0.0), 20).correlation() == pytest.approx(math.exp(-1), abs=0.03)


def test_far_particles_come_home_in_substeps():
    motion, x = Trap(noise=0.0, power=3), torch.tensor([[[1e4]], [[0.5]]], dtype=torch.float64)
    population = Population(motion, x, 0)
    for _ in range(20):
        population.step_from_afar(motion, 0.05, x.new_zeros(1), x.new_ones(1))
    exact = (x.flatten() ** -2 + 2).rsqrt()
    torch.testing.assert_close(population.x[:, 0], exact, atol=0.02, rtol=0)


def test_weight_that_meets_no_finite_value_is_counted_once_and_placed():
    x = 1 + randn(1, 8, 1).abs()
    x[0, 3] = -0.5
    population = run(Trap(tilt=0.0, noise=0.0, power=1.5), 2, x)
    assert float(population.log_totals()) == pytest.approx(math.log(7 / 8))
    assert population.lost == pytest.approx(1 / 8) and population.lost_at == [-0.5]


def test_a_restored_population_goes_on_exactly():
    first, second = run(Trap(), 5), Population(Trap(), randn(32, 512, 1, seed=1), 3)
    second.load_state_dict(first.state_dict())
    for population in (first, second):
        population.reseed(7)
        population.step(Trap(), 0.1)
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
