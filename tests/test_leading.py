"""Networks that are solved for: the harmonic term, Gauss-Newton steps, and sums over routes."""

import copy
import math
from dataclasses import astuple

import pytest
import torch

from benchmarks.hard_systems import hard_case
from benchmarks.hidden_states import hidden_case
from benchmarks.line_answers import finite_volume_answer
from benchmarks.phase_systems import active_rotators
from dpf_lightning import (
    Gaussian,
    Generator,
    Observable,
    System,
    get_system,
    solve,
    solve_linear,
    sweep,
)
from dpf_lightning.control.learning.fitting import Fitting
from dpf_lightning.control.learning.learner import Learner
from dpf_lightning.control.networks.harmonic import harmonic_terms
from dpf_lightning.control.networks.inputs import Embedding
from dpf_lightning.control.networks.network import LeftNetwork
from dpf_lightning.measure.clouds import CloneTrajectory, rate_jumps
from dpf_lightning.problem import Problem
from dpf_lightning.run.machine import Machine
from dpf_lightning.run.plan import whole_run
from dpf_lightning.search.rivals import Rival
from dpf_lightning.search.survey import Survey
from dpf_lightning.search.weight import Top

from .helpers import assert_right, line_system, randn


@pytest.fixture(autouse=True)
def without_graphs():
    with torch.no_grad():
        yield


@pytest.fixture
def uncompiled(monkeypatch):
    """Compiling takes longer than these few laps."""
    monkeypatch.setattr("dpf_lightning.control.steering.Steering.compiled", lambda *_, **__: None)


def steered(system, lam, t_end=None):
    settings = {"lam": lam, "t_end": t_end, "steady": t_end is None, "method": "steered"}
    return Problem.from_keywords(system, None, settings)


@pytest.mark.parametrize("t_end", [None, 2.0])
def test_the_harmonic_term_alone_solves_a_linear_system(t_end, uncompiled):
    matrix, root = randn(5, 5) / 4 - torch.eye(5), randn(5, 5, seed=1) / 3

    def density(x, t):
        return x.square().sum(-1) + x[..., 0] * (1 + x[..., 1])

    generator = Generator(5, lambda x: x @ matrix.to(x) + 1, root @ root.T)
    system = System(generator, Observable(density), Gaussian([0.5] * 5, 0.3))
    plain = Learner(problem := steered(system, 0.7, t_end)).best
    plain.survey(0)
    clouds = torch.cat([batch.points["x"] for batch in plain.batches(1)])
    terms = harmonic_terms(plain.course, embedding := Embedding(problem.domain, None), clouds)
    trial = plain.with_network(LeftNetwork(embedding, terms).to(plain.steering.like)).tried(2)
    exact = solve_linear(system, 0.7, t_end)
    assert trial.value == pytest.approx(exact.value, abs=0.02 if t_end else 1e-3)
    assert trial.variance < plain.tried(2).variance / 100


@pytest.mark.slow
@pytest.mark.full_size
def test_two_routes_of_like_weight_are_both_taken_and_a_fit_resumes_exactly(uncompiled):
    system = get_system("double_well", noise=0.025, mean=1.0, variance=0.0125)
    problem = steered(system, 0.8, 9.0)
    leads = Survey(problem).leads
    learner, stored = Learner(problem, None, leads), {}
    while not learner.tried:
        stored[learner.pieces] = copy.deepcopy(learner.state_dict())
        learner.advance()
    exact, _ = finite_volume_answer(system, 0.8, 9.0, -2.2, 2.2)
    assert len(leads) == 2 and 0.05 < (learner.best.points > 0).double().mean() < 0.95
    assert learner.best.trial.value == pytest.approx(exact, abs=0.05)
    assert learner.best.trial.variance < 0.2
    for pieces in (3, len(stored) - 2):
        resumed = Learner(problem, stored[pieces], leads)
        resumed.advance()
        own, other = (
            one["training"]["candidate"]["network"]["tensors"]
            for one in (resumed.state_dict(), stored[pieces + 1])
        )
        assert all(torch.equal(own[name], other[name]) for name in other)


@pytest.mark.parametrize(
    ("density", "jumps"),
    [(lambda x: 1.0 * (x[..., 0] > 0.3), True), (lambda x: x[..., 0].abs(), False)],
)
def test_an_indicator_is_told_from_a_kink(density, jumps, uncompiled):
    plain = Learner(steered(line_system(density=density), 0.5)).best
    assert rate_jumps(CloneTrajectory.through(plain, []).guide(0.0)) == jumps


@pytest.mark.full_size
def test_a_sweep_marks_the_kink_between_two_wells():
    system = get_system("double_well", noise=0.02, mean=1.0, variance=0.005)
    found = sweep(system, [-0.3, -0.2, -0.1, 0.1, 0.2, 0.3], steady=True, workers=1)
    ((lam, error, values),) = map(astuple, found.transitions)
    assert found.status == "ok" and abs(lam) < 5 * error < 1e-3 and "phases cross" in repr(found)
    assert values == pytest.approx((-0.984, 0.984), abs=0.002)
    assert found.rate_function(0.5)[0] == pytest.approx(0, abs=1e-4)


@pytest.mark.slow
def test_a_sweep_follows_a_branch_back_to_where_no_search_found_it(monkeypatch, no_spare_digits):
    """Only the strongest tilt is searched. Each other run would stay in the worse well."""
    is_needed = property(lambda survey: survey.weight.lam > 0.25)
    monkeypatch.setattr(Survey, "is_needed", is_needed)
    system = get_system("double_well", noise=0.01, mean=1.0, variance=0.005)
    options = {"workers": 1, "refine": False, "tolerance": 0.01, "wandb": {"mode": "disabled"}}
    found = sweep(system, [0.1, 0.2, 0.3], steady=True, out="out", **options)
    assert found.values == pytest.approx(0.993 * found.lams, abs=2e-3)
    assert found.results[0.1].directory.parent.name == "from_above"


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-3, 1e-5])
def test_a_run_begins_in_the_running_state_of_its_neighbour(tolerance, uncompiled):
    """At the tighter tolerance its clones have double precision."""
    settings = {"lam": -0.5, "steady": True, "tolerance": tolerance}
    problem = Problem.from_keywords(active_rotators(n=4), None, settings)
    weight = (survey := Survey(problem)).weight
    top = next(top for top in survey.tops if top.velocity is not None)
    turned = top.x.repeat(16, 1) + 2000 * math.pi
    rival = Rival(top, turned, weight.features(turned).mean(0), 3.0, top.score, math.inf)
    machine = Machine(whole_run, problem, warm=rival)
    for _ in range(4):
        machine.advance()
    training = machine.run.solver.learner.training
    assert training.leads and math.isfinite(training.loss)


@pytest.mark.slow
def test_a_run_that_was_stopped_while_its_routes_were_fitted_goes_on(uncompiled):
    problem = steered(get_system("double_well", noise=0.025, mean=1.0, variance=0.0125), 0.8, 9.0)
    machine = Machine(whole_run, problem)
    for _ in range(3):
        machine.advance()
    stored = machine.state_dict()
    assert stored["plan"]["attempt"]["learner"]["training"]["taken"]
    resumed = Machine(whole_run, problem, stored)
    assert resumed.advance().training == machine.advance().training


@pytest.mark.slow
def test_a_refit_lowers_the_variance_and_resumes_exactly(untrained_steering, uncompiled):
    """At this tolerance the measurement is long, and repays it."""
    settings = {"lam": 0.25, "steady": True, "method": "steered", "tolerance": 4e-4}
    learner = Learner(problem := Problem.from_keywords(active_rotators(n=8), None, settings))
    while not isinstance(learner.training, Fitting):
        learner.advance()
    before, stored = learner.training.candidate.trial.variance, copy.deepcopy(learner.state_dict())
    resumed = Learner(problem, stored)
    for one in (learner, resumed, learner, resumed):
        one.advance()
    assert learner.training.loss == resumed.training.loss
    first = learner.training
    while learner.training is first:
        learner.advance()
    assert learner.best.trial.variance < before / 3


@pytest.mark.parametrize(
    ("lam", "home", "rates", "has_given_way"),
    [
        (-0.16, 0.11, {2.0: 4.3, 1.5: 1.6, 1.25: 0.2, 1.1: 0.13}, True),
        (-0.25, 0.25, {2.0: 12.5, 1.5: 0.5, 1.25: 0.4, 1.1: 0.3}, False),
        (1.25, 0.25, {2.0: 108.0, 1.5: 40.0, 1.25: 0.5, 1.1: 0.4}, False),
    ],
)
def test_a_running_state_that_a_fit_has_lost_is_not_ruled_out(
    lam, home, rates, has_given_way, uncompiled
):
    """Beyond -0.19 and 1.19 it is the better phase."""
    problem = steered(active_rotators(), lam)
    loop = torch.linspace(0, math.tau, 33).double()[:-1, None].expand(-1, 64)
    top = Top(loop, [], loop[:1] * 0 + 0.1, 6.0)
    rival = Rival(top, loop, loop[0], 2.0, 6.0, math.inf, home_value=home)
    learner = Learner(problem, None, [rival])
    learner.advance()
    stored = learner.state_dict()
    stored["training"]["routes"][0]["rates"] = rates
    assert Learner(problem, stored, [rival]).training.has_given_way == has_given_way


@pytest.mark.full_size
@pytest.mark.parametrize(
    "case",
    [
        pytest.param(lambda: hard_case(0), id="a reward that the start's far tail collects"),
        pytest.param(lambda: hidden_case(85), id="clones that stray from a stiff trap"),
        pytest.param(lambda: hidden_case(106), id="routes in thousands of steps"),
        pytest.param(lambda: hidden_case(7104), id="a barrier's top between two good wells"),
        pytest.param(lambda: hidden_case(7111), id="a trial that ends in two wells"),
        pytest.param(lambda: hidden_case(7208), id="step errors that cancel in their gap"),
        pytest.param(lambda: hidden_case(7218), id="a route with a thousandth of the weight"),
        pytest.param(lambda: hidden_case(7224), id="soft modes beside a stiff trap"),
        pytest.param(lambda: hard_case(7011), id="the flank of a reward"),
        pytest.param(lambda: hard_case(7077), id="a reward that led clones meet often"),
        pytest.param(lambda: hidden_case(7469), id="own paths with few ancestors"),
        pytest.param(lambda: hidden_case(7456), id="a shallow trap that leaks"),
        pytest.param(lambda: hidden_case(7302), id="a home beside an overrated reward"),
    ],
)
def test_a_led_run_is_right(case):
    own = case()
    result = solve(own.system, own.lam, own.t_end, steady=own.t_end is None)
    assert_right(result, own.value, own.error, errors=3)


@pytest.mark.full_size
def test_rotators_at_the_mirror_image_of_no_tilt_gain_nothing():
    assert_right(solve(active_rotators(), 1.0, steady=True, method="steered"), 0.0, errors=3)
