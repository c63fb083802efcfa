"""Phases, routes and divergences that no sample reaches."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import phase_systems
from benchmarks.hard_systems import hard_case
from benchmarks.hidden_states import hidden_case
from benchmarks.phases import ROWS, measure
from dpf_lightning import Gaussian, Generator, Observable, System, get_system, load, solve
from dpf_lightning.problem import Problem
from dpf_lightning.search.anchors import along_a_route
from dpf_lightning.search.climbing import climb
from dpf_lightning.search.coordinates import reaction_coordinates
from dpf_lightning.search.pulled import PulledClones
from dpf_lightning.search.region import Region
from dpf_lightning.search.steady_trials import SteadyJudge
from dpf_lightning.search.survey import Survey
from dpf_lightning.search.timing import place_at, refined

from .helpers import assert_right, assert_unreliable, attempts_of, line_system, randn

pytestmark = pytest.mark.usefixtures("no_spare_digits")


def survey(system, lam, t_end=None):
    settings = {"lam": lam, "t_end": t_end, "steady": t_end is None}
    return Survey(Problem.from_keywords(system, None, settings))


@given(st.integers(0, 1000), st.integers(1, 8))
def test_each_row_climbs_its_own_hill(seed, dim):
    tops, roots = randn(5, dim, seed=seed), randn(5, dim, dim, seed=seed + 1) + 3 * torch.eye(dim)

    def score(y):
        return 1 - (roots @ (y - tops)[..., None]).square().sum((1, 2))

    first = 30 * randn(5, dim, seed=seed + 2)
    y, scores = climb(score, first, 100)
    assert (scores >= score(first)).all() and torch.allclose(scores, score(y))
    assert scores.median() == pytest.approx(1, abs=1e-4)


def test_the_top_of_a_linear_system_is_exact():
    (top,) = survey(line_system(), -0.5).tops
    assert (top.score, float(top.x), float(top.pull)) == pytest.approx((0.25, 1, 0.5), abs=1e-4)


@pytest.mark.parametrize("shape", ["ball", "bump", "corner"])
def test_a_small_far_reward_is_found_through_its_gate(shape):
    centre = randn(40)

    def density(x, t):
        squares = (x - centre.to(x)).square().sum(-1)
        if shape == "corner":
            return 1.0 * ((x[..., 3] > 9) & (x[..., 3] < 9.1) & (x[..., 7] < -8))
        return 1.0 * (squares < 0.01) if shape == "ball" else (-squares / 0.01).exp()

    system = System(Generator(40, lambda x: -x, 1.0), Observable(density), Gaussian([0.0] * 40, 1))
    assert survey(system, -100.0).tops[0].score > 50


def test_several_switches_are_turned_at_once():
    axes = torch.linalg.qr(randn(12, 12)).Q

    def drift(x, t):
        y = x @ axes.to(x)
        return (y - y**3) @ axes.T.to(x)

    observable = Observable(lambda x, t: (x @ axes.to(x)).sum(-1))
    system = System(Generator(12, drift, 0.01), observable, Gaussian(axes.sum(1), 0.005))
    assert (survey(system, 0.1).tops[0].x @ axes).max() < -0.9


@pytest.mark.parametrize(("n", "lam"), [(8, -2.0), (5, -3.0)])
def test_a_climb_that_is_still_on_an_exponential_wall_is_no_top(n, lam):
    tops = survey(get_system("kpz_ring", n=n), lam).tops
    assert tops and all(top.score == pytest.approx(tops[0].score, abs=0.1) for top in tops)


def test_clones_that_slide_down_from_far_out_are_no_phase():
    """They gain tens of times ψ for several rounds."""
    found = survey(get_system("kpz_ring", n=8), -2.0)
    far = replace(found.tops[0], x=torch.tensor([[0.0, -5, -10, -15, -20, -15, -10, -5]]).double())
    ensemble = found.tops[0].x + 0.5 * randn(1024, 8)
    judge = SteadyJudge(found.weight, ensemble, torch.zeros(8).double(), 0.21)
    rivals = [trial() for trial in judge.trials([far])]
    assert rivals and all(rival is None or rival.value < 0.21 for rival in rivals)


def test_a_route_that_never_moves_has_anchors():
    found = survey(line_system(), 0.5, 1.0)
    still = replace(found.tops[0], x=found.weight.centre.expand_as(found.tops[0].x))
    x, pulls = along_a_route(found.weight, still, np.linspace(0.1, 1, 4), torch.Generator())
    assert x.isfinite().all() and x.shape == pulls.shape and len(x) == 4


def test_every_coordinate_that_may_escape_is_a_route():
    ends = torch.cat([top.x[-1:] for top in survey(phase_systems.any_escapes(), 1, 1).tops[:5]])
    assert sorted(ends.argmax(1).tolist()) == [*range(5)] and (ends.amax(1) > 3).all()


@pytest.mark.parametrize("t_end", [None, 1.0])
@pytest.mark.parametrize("name", ["soft_mode", "inertial_quartic"])
def test_an_infinite_z_is_named_before_the_first_step(name, t_end):
    result = solve(getattr(phase_systems, name)(), -0.01, t_end, steady=t_end is None)
    assert_unreliable(result, "Z diverges")
    assert attempts_of(result) == [("climb", "diverges")]


def test_a_coordinate_that_no_noise_reaches_cannot_diverge():
    generator = Generator(2, lambda x: -x, [0.0, 1.0])
    system = System(generator, Observable(lambda x: x[..., 0] ** 4), Gaussian([1.0, 0.0], [0, 1]))
    assert survey(system, -0.1).divergence is None


def test_a_tilt_just_short_of_its_blow_up_is_no_divergence():
    """From its stationary start, Z of a = x² at λ = -1 is finite up to t = π / √27."""
    system = line_system(density=lambda x, t: x[..., 0] ** 2)
    assert survey(system, -1.0, 0.99 * math.pi / 27**0.5).divergence is None
    assert survey(system, -1.0, 2.0).divergence


def test_pulled_clones_have_the_weight_of_plain_ones():
    found = survey(line_system(), -3.0, 2.0)
    clones = PulledClones(found.weight, refined(found.weight, found.tops[0]), (8, 256), 0)
    clones.run_to(2.0, relaxation_rate=8.0)
    value = float(clones.log_totals().logsumexp(0)) - math.log(8)
    assert value == pytest.approx(9 * (1 + math.exp(-2)), abs=0.15)


@pytest.mark.parametrize("dim", [1, 8, 200])
def test_an_ensemble_holds_its_own_points_however_many_are_copies(dim):
    start = Gaussian([0.0] * dim, 1.0)
    system = System(Generator(dim, lambda x: -x, 1.0), Observable(lambda x: x[..., 0]), start)
    region = Region(survey(system, 1.0).weight, randn(64, dim).repeat(8, 1))
    fresh = randn(64, dim, seed=1)
    assert region.distance(fresh[:32], fresh[32:]) < 0.5 and region.distance(fresh[:1] + 9) > 1


def wells(rewards, noise=0.02, others=3):
    """Double wells on turned axes, each begun at -1, beside harmonic coordinates."""
    count, axes = len(rewards), torch.linalg.qr(randn(*[len(rewards) + others] * 2)).Q

    def drift(x, t):
        y = x @ axes.to(x)
        return torch.cat([y[..., :count] - y[..., :count] ** 3, -y[..., count:]], -1) @ axes.T.to(x)

    def density(x, t):
        y = x @ axes.to(x)
        return y[..., count:].square().sum(-1) - y[..., :count] @ x.new_tensor(rewards)

    start = Gaussian(-axes[:, :count].sum(1), noise / 2)
    return System(Generator(len(axes), drift, noise), Observable(density), start), axes.T[:count]


def test_each_independent_switch_is_a_reaction_coordinate_and_is_turned_if_that_pays():
    system, axes = wells([0.8, 0.05, 0.7])
    found = survey(system, 1.0, 25.0)
    (lead,) = found.leads[:1]
    assert (place_at(lead.top, np.array([20.0])) @ axes.T).round().tolist() == [[1, -1, 1]]
    own = reaction_coordinates(found.weight, found.tops, 0.0)
    assert len(own.switches) >= 2 and ((own.axes[:2] @ axes.T).abs().amax(1) > 0.9999).all()


def test_a_quick_passage_is_scored_at_its_true_action():
    """It costs the barrier over the noise, and what it forgoes on the way."""
    found = survey(wells([0.01], noise=1e-4, others=0)[0], 1.0, 3e5)
    assert refined(found.weight, found.tops[0]).action == pytest.approx(2500, rel=0.01)


def test_a_route_that_gains_too_little_leads_no_clones():
    assert not survey(wells([0.1], noise=0.005)[0], 1.0, 10.0).leads


QUICK = ("released", "one_switch", "second_trap")


@pytest.mark.slow
@pytest.mark.parametrize("label", [one for one in ROWS if one.startswith((*QUICK, "runaway"))])
@pytest.mark.full_size_cases("released", "runaway", "second_trap")
def test_the_run_answers_for_the_better_phase(label):
    row = measure(label, 0)
    assert row["ok"] and row["close"] and row["errors"] < 5


@pytest.mark.slow
def test_a_run_that_has_moved_says_what_competed_and_is_stored_where_it_went():
    system = get_system("double_well", noise=0.01, mean=1.0, variance=0.005)
    result = solve(system, 0.2, steady=True, out="run", wandb={"mode": "disabled"})
    (rival,) = result.rivals
    assert rival["value"] == pytest.approx(-0.198328, abs=1e-4) and not rival["is_rough"]
    assert rival["x"][0] > 0.9 and (result.history["mean_0"] < 0).all()
    assert (load("run").sample(100) < 0).all()


@pytest.mark.slow
def test_a_worse_phase_is_listed_and_costs_no_run():
    system = get_system("double_well", noise=0.01, mean=-1.0, variance=0.005)
    result = solve(system, 0.2, steady=True)
    assert_right(result, 0.19855, 1e-5)
    assert "move" not in dict(attempts_of(result)) and result.rivals[0]["is_rough"]
    assert result.rivals[0]["value"] == pytest.approx(-0.198, abs=0.01)


@pytest.mark.slow
def test_steered_clones_move_too(brief_steering):
    system = get_system("double_well", noise=0.01, mean=1.0, variance=0.005)
    assert_right(solve(system, 0.2, steady=True, method="steered"), 0.19855, 1e-5)


@pytest.mark.slow
def test_a_method_that_cannot_go_there_names_the_route_and_covers_it():
    result = solve(phase_systems.runaway(), -0.5, 35, remove_bias=False, tolerance=0.01)
    assert_unreliable(result, "misses a route near")
    assert abs(result.log_z - 66.645) < 2 * result.log_z_error


@pytest.mark.full_size
@pytest.mark.parametrize("seed", [0, 1, 3, 6, 9])
def test_random_hidden_phases_are_found(seed):
    case = hidden_case(seed)
    assert_right(solve(case.system, case.lam, steady=True), case.value, case.error)


@pytest.mark.full_size
@pytest.mark.parametrize("seed", [5, 7, 19, 42, 48, 57, 59, 67])
def test_so_are_minor_routes_stiff_ones_running_ones_and_several_at_once(seed):
    case = hidden_case(seed)
    result = solve(case.system, case.lam, case.t_end, steady=not case.t_end)
    assert_right(result, case.value, case.error)


@pytest.mark.full_size
def test_a_reward_that_clones_reach_at_only_some_times_is_left_to_the_flow():
    case = hard_case(0)
    assert_right(solve(case.system, case.lam, case.t_end), case.value, case.error)
