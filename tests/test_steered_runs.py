"""Whole runs that steered clones answer, and all that a user can ask of them afterwards."""

import contextlib
import math

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import airy

from benchmarks import planted_systems
from dpf_lightning import (
    Gaussian,
    Generator,
    InputError,
    Observable,
    System,
    get_system,
    load,
    solve,
    solve_spectral,
)
from dpf_lightning.control.learning import training
from dpf_lightning.flows.path import Step
from dpf_lightning.problem import Problem
from dpf_lightning.results.summary import headline
from dpf_lightning.road import has_lost_the_density, largest_flow
from dpf_lightning.run.machine import Machine
from dpf_lightning.run.plan import whole_run
from dpf_lightning.solvers.tdvp.start import starting_flow

from .helpers import (
    NO_WANDB,
    Crash,
    CrashAfter,
    assert_right,
    assert_unreliable,
    attempts_of,
    line_system,
    result_json,
    two_bosons,
    wandb_records,
)

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("brief_steering")]
STEERED = {"method": "steered", "tolerance": 0.01}
# At λ = 1: u = -x in the steady state, where ψ = 1, x has the mean -2, and at the final time -1.
LINE = line_system()


def test_no_flow_is_tried_on_a_free_mean_height():
    machine = Machine(
        whole_run, Problem.from_keywords(get_system("kpz_ring"), None, {"lam": -2, "steady": True})
    )
    machine.next_attempt()
    assert [entry.name for entry in machine.log] == ["steer"]


def test_at_the_time_limit_a_lost_flow_is_not_reported():
    settings = {"lam": -2, "steady": True}
    machine = Machine(whole_run, Problem.from_keywords(get_system("kpz_ring", n=4), None, settings))
    trial = [machine.advance() for _ in ("climb", "plain clones")][-1].training["rate"]
    machine.cut_short()
    assert machine.outcome.scgf == trial != 0 and machine.outcome.scgf_error == 1


@pytest.mark.parametrize(("dim", "may_grow"), [(20, True), (240, False)])
def test_a_flow_does_not_grow_to_cost_more_than_clones(dim, may_grow):
    system, settings = (
        planted_systems.draw(0, dim, "dense", "lines", 1.0).system,
        {"lam": 1, "t_end": 1},
    )
    own, asked = (
        Machine(whole_run, Problem.from_keywords(system, flow, settings)).run.solver
        for flow in (None, {"max_parameters": 3000})
    )
    assert bool(own.flow.larger(largest_flow(own.problem, own.flow))) == may_grow
    assert largest_flow(asked.problem, asked.flow) == 3000


@pytest.mark.full_size
def test_tdvp_hands_a_free_mean_height_to_the_clones():
    result = solve("kpz_ring", -2, steady=True, params={"n": 4}, tolerance=0.01)
    assert_right(result, two_bosons(4, 0.5), errors=3)
    assert attempts_of(result)[-1] == ("steer", "won") and result.method == "tdvp"
    assert "free direction" in result.warnings[0] and "parameters" not in result.history


def test_a_steady_run_gives_its_whole_ensemble():
    result = solve(LINE, 1, steady=True, out="run", wandb={"mode": "disabled"}, **STEERED)
    assert_right(result, 1.0, errors=3)
    assert result.scgf_error < 1e-3 and result.mean[0] == pytest.approx(-1, abs=0.1)
    stored = load("run", system=LINE)
    assert float(load("run").sample(2000, seed=0).var()) == pytest.approx(1, abs=0.15)
    value, error = stored.expect(lambda x: x[..., 0])
    assert abs(value + 1) < 3 * error < 0.1
    assert stored.control([[-2.0], [-1.0]]).flatten().tolist() == pytest.approx([0, -1], abs=0.1)
    times, x = stored.paths(300, seed=0, duration=3.0)
    assert times[-1] >= 3 and float(x.mean()) == pytest.approx(-2, abs=0.15)
    with pytest.raises(InputError, match="no density"):
        stored.log_prob([0.0])


def test_a_finite_run_gives_its_curve_and_its_paths(caplog):
    result = solve(LINE, 1, 1.0, save_times=[0.4], **STEERED)
    assert_right(result, math.exp(-1), errors=3)
    t, history = result.history["t"], result.history
    assert 0.4 in t and history["log_z"] == pytest.approx(t + np.expm1(-t), abs=0.04)
    assert history["mean_0"] == pytest.approx(np.expm1(-t), abs=0.12)
    assert result.control([0.0], 0.5).item() == pytest.approx(2 * math.expm1(-0.5), abs=0.1)
    times, x = result.paths(2000, seed=0)
    assert times[0] == 0 and times[-1] == 1
    assert (x[..., 0].mean(0) - (-times).exp() - (times - 1).exp() + 2).abs().max() < 0.1
    result.sample(1, t=0.399)
    assert "these are of t = 0.4" in caplog.text


@pytest.mark.parametrize("t_end", [0.2, None])
@pytest.mark.full_size_cases("None")
@pytest.mark.usefixtures("untrained_steering")
def test_a_run_that_is_stopped_after_every_piece_gives_the_same(t_end, monkeypatch):
    monkeypatch.setattr(training, "_STEPS_A_LAP", 10)
    monkeypatch.setattr(training, "_LAPS_A_PIECE", 1)
    options = {"steady": t_end is None, "checkpoint_seconds": 0, "wandb": {"mode": "disabled"}}
    whole, place, result = solve("double_well", 1, t_end, **options, **STEERED), "out", None
    while result is None:
        with contextlib.suppress(Crash):
            more = {place: "run", "callbacks": [CrashAfter(1)]}
            result = solve("double_well", 1, t_end, **more, **options, **STEERED)
        place = "resume"
    assert (result.log_z, result.scgf_error, result.mean) == (
        whole.log_z,
        whole.scgf_error,
        whole.mean,
    )


def test_a_protocol_that_never_repeats_and_a_flow_are_refused():
    with pytest.raises(InputError, match="comes to rest or repeats"):
        solve(line_system(lambda x, t: t.sqrt().sin() - x), 1, steady=True, **STEERED)
    with pytest.raises(InputError, match="has no flow"):
        solve(LINE, 1, 1.0, flow={"kind": "realnvp"}, **STEERED)


def test_a_diverging_z_is_named():
    system = line_system(density=lambda x: x[..., 0] ** 2)
    assert_unreliable(solve(system, -1, steady=True, **STEERED), "Z diverges")


@pytest.mark.full_size
def test_a_state_that_no_clone_reaches_is_named():
    system = line_system(lambda x: 6 * x - x**3, 0.2, initial=Gaussian([2.4], 0.02))
    assert_unreliable(solve(system, 0.1, steady=True, **STEERED), "metastable state near x = (-2")


@pytest.mark.full_size
def test_a_coordinate_that_drifts_away_gives_no_wrong_answer():
    """u = kx + periodic makes E constant for any k, each with another eigenvalue."""
    ring = System(
        Generator(1, lambda x: 1.5 + x.sin(), 0.5, periods=2 * math.pi),
        Observable(current=1.0),
        Gaussian([0.0], 1.0),
    )
    line = System(Generator(1, ring.generator.drift, 0.5), ring.observable, ring.initial)
    assert_right(
        solve(line, 0.5, steady=True, **STEERED), solve_spectral(ring, 0.5).value, errors=3
    )


@pytest.mark.full_size
@pytest.mark.parametrize(
    ("system", "t_end"),
    [
        (line_system(lambda x, t: (2 * math.pi * t).sin() - x**3, cycle=1.0), None),
        (line_system(lambda x, t: 1.0 * (t > 0.5) - x**3, breaks=[0.5]), None),
        (line_system(lambda x: -x, lambda x: 1 + x.sin() / 2), 1.0),
        (line_system(lambda x: -(x**3), initial=Gaussian([1.0], 0.0)), 1.0),
    ],
    ids=["periodic", "switched", "varying noise", "point"],
)
def test_every_kind_of_declaration_agrees_with_a_flow(system, t_end):
    other = headline(solve(system, 0.5, t_end, steady=t_end is None))
    assert_right(solve(system, 0.5, t_end, steady=t_end is None, **STEERED), *other, errors=3)


@pytest.mark.full_size
@pytest.mark.parametrize("t_end", [None, 1.0])
@pytest.mark.parametrize(
    ("coupling", "sites"), list(zip(planted_systems.COUPLINGS, planted_systems.SITES, strict=True))
)
def test_planted_answers_are_found(coupling, sites, t_end):
    planted = planted_systems.draw(0, 20, coupling, sites, t_end)
    result = solve(planted.system, 1, t_end, steady=t_end is None, **STEERED)
    assert_right(result, planted.answer, errors=4)


@pytest.mark.full_size
def test_what_all_clones_gain_under_a_held_protocol_is_no_hidden_reward():
    planted = planted_systems.draw(2032)
    assert_right(solve(planted.system, 1, planted.t_end, method="steered"), planted.answer)


@pytest.mark.parametrize(("sites", "residual", "yields"), [(8, 1, 0), (900, 1, 1), (900, 1e-5, 0)])
def test_walkers_yield_only_if_they_are_both_dear_and_inexact(sites, residual, yields):
    problem = Problem.from_keywords(get_system("phi4_ring", n=sites), None, {"lam": 1, "t_end": 1})
    flow = starting_flow(problem)
    flow.restructure(flow.structure() | {"moves": ["bonds", "bonds", "far_bonds"]})
    step = Step(0.1, 0.005, 0.0, 0.0, residual, 1.0, 0, 0, 0)
    lost = [has_lost_the_density(problem, flow, step, steps, 0.0)[0] for steps in (1, 9)]
    assert lost == [False, yields]


@pytest.mark.full_size
def test_cumulants_and_corrected_moments():
    result = solve(LINE, 1, steady=True, cumulants=True, **STEERED).to_dict()
    exact = {"observable_mean": -2, "observable_variance": 2, "cov_trace": 1}
    for name, value in exact.items():
        assert abs(result[name] - value) < 3 * result[f"{name}_error"] < 0.5, name


@pytest.mark.full_size
def test_the_commands_serve_it(cli):
    flags = ("--system", "double_well", "--method", "steered", "--tolerance", 0.02)
    assert cli("fit", *flags, "--lam", 1, "--t_end", 0.5, "--out", "run")[0] == 0
    logged = str(wandb_records("run"))
    assert "train/loss" in logged and "moments/mean_0" in logged
    assert cli("check", "run")[0] == 0 and cli("paths", "run", "--count", 8)[0] == 0
    lams = ("--lams", "-0.5,0.2,0.5", "--refine", "no", "--workers", 1)
    assert cli("sweep", *flags, *lams, "--steady", "true", "--out", "s", *NO_WANDB)[0] == 0
    assert result_json("s/lam_0.5")["details"]["steered"] and cli("check", "s")[0] == 0


@pytest.mark.full_size
def test_a_reflected_walker_has_the_airy_eigenvalue():
    """With the drift -1 above a wall, and a = x, ψ solves Ai'(z) = -Ai(z) / 2 at z = 1/4 + ψ."""
    root = brentq(lambda z: airy(z)[1] + airy(z)[0] / 2, -2, 0)
    system = line_system(lambda x: -1 + 0 * x, walls=[(0.0, None)])
    assert_right(solve(system, 1, steady=True, **STEERED), root - 0.25, errors=3)
