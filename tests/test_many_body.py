"""A small row of each family of interacting systems. benchmarks.many_body has the full ones."""

import math

import numpy as np
import pytest
import torch
from scipy.special import i0, i1

from benchmarks.hard_systems import random_chain
from benchmarks.many_body import shuffled
from benchmarks.other_fields import MODELS
from dpf_lightning import (
    Gaussian,
    Generator,
    InputError,
    Observable,
    System,
    get_system,
    load,
    solve,
    solve_cloning,
    solve_spectral,
)
from dpf_lightning.errors import NumericalError
from dpf_lightning.problem import Problem
from dpf_lightning.run.machine import Machine
from dpf_lightning.run.plan import to_the_end
from dpf_lightning.solvers.tdvp.sharing import proven_flow
from dpf_lightning.solvers.tdvp.stepper import Stepper

from .helpers import assert_right, attempts_of, line_system

pytestmark = pytest.mark.slow
SHARED = {"flow": {"kind": "shared"}, "tolerance": 5e-3}


@pytest.mark.full_size
def test_a_chain_of_angles_gives_its_free_energy_and_boltzmanns_samples():
    result = solve(
        "xy_lattice",
        1.0,
        1.0,
        params={"columns": 32},
        tolerance=5e-3,
        out="run",
        wandb={"mode": "disabled"},
    )
    assert_right(result, 31 * math.log(i0(1.5)), errors=3)
    assert "structure found: 32 sites and 31 bonds" in result.warnings[0]
    run = load("run")
    for t in (0.4, 1.0):
        x, coupling = run.sample(500, t, seed=0), 1.5 * t
        assert float(x.diff().cos().mean()) == pytest.approx(i1(coupling) / i0(coupling), abs=0.02)
        exact = (
            coupling * x.diff().cos().sum(1)
            - 31 * math.log(i0(coupling))
            - 32 * math.log(2 * math.pi)
        )
        np.testing.assert_allclose(run.log_prob(x, t), exact, atol=0.15)


@pytest.mark.parametrize(
    ("name", "params", "lam", "t_end", "exact", "error"),
    [
        ("phi4_ring", {}, 1.0, 1.0, 5.7941876, 0.0),
        ("soft_discs", {}, 1.0, 1.0, -3.8429411, 5.4e-4),
        pytest.param("rotors", {"n": 20}, -0.5, None, 1.9623716, 0.0, marks=pytest.mark.full_size),
    ],
)
@pytest.mark.full_size
def test_known_rows_with_shuffled_coordinates(name, params, lam, t_end, exact, error):
    result = solve(shuffled(get_system(name, **params)), lam, t_end, steady=not t_end, **SHARED)
    assert_right(result, exact, error, errors=3)


@pytest.mark.full_size
def test_a_driven_chain_agrees_with_cloning():
    system = get_system("driven_chain", n=8)
    other = solve_cloning(system, -0.5, 1.0, clones=4000)
    assert_right(solve(system, -0.5, 1.0, **SHARED), other.value, other.error, errors=3)


@pytest.mark.full_size
def test_a_chain_with_random_couplings():
    case = random_chain(12)
    assert_right(solve(case.system, case.lam, case.t_end, **SHARED), case.value, errors=3)


def saturating_chain(n):
    def drift(x, t):
        return torch.nn.functional.pad(x.diff().tanh(), (1, 1)).diff() - x.tanh()

    observable = Observable(lambda x, t: x.square().sum(-1))
    return System(Generator(n, drift, 0.5), observable, Gaussian(0.0, 1.0))


def test_shared_weights_that_cannot_follow_are_not_chosen():
    problem = Problem.from_keywords(saturating_chain(10), None, {"lam": 0.2, "t_end": 1})
    machine = Machine(to_the_end, problem)
    while not machine.run.solver.flow.normalized and machine.next_attempt():
        machine.advance()
    assert [(one.name, one.ended) for one in machine.log[-2:]] == [
        ("evolve", "again"),
        ("unshare", "again"),
    ]
    assert machine.run.solver.flow.normalized and proven_flow(problem).normalized


@pytest.mark.full_size
def test_a_flow_that_is_lost_leaves_the_answer_to_clones():
    system = saturating_chain(10)
    result, other = solve(system, 0.2, 1.0, **SHARED), solve_cloning(system, 0.2, 1.0, seed=1)
    assert_right(result, other.value, other.error, errors=3)
    assert "the flow cannot follow" in result.warnings[0] and result.t_end == 1
    assert result.log_z_error < other.error


@pytest.mark.parametrize(
    ("lam", "warning"), [(0.3, "Gaussian approximation"), (1.0, "in place of the flow")]
)
@pytest.mark.full_size_cases("1.0")
def test_a_flow_that_guides_worse_than_none_leaves_the_answer_to_clones(
    lam, warning, brief_steering
):
    """Those of a quadratic left function at a weak tilt, and of a network beyond."""
    system = line_system(lambda x, t: 4 * x - x**3, initial=Gaussian([0.0], 0.01))
    result = solve(system, lam, 1.5, flow={"kind": "affine"}, tolerance=0.02)
    assert result.status == "ok" and warning in result.warnings[0]
    assert (
        abs(result.log_z - solve_spectral(system, lam, 1.5).value) < 3 * result.log_z_error < 0.06
    )


def test_the_error_of_cloning_covers_a_population_that_is_far_too_small():
    found = solve_cloning(get_system("rotors", n=100), -0.5, clones=32, dt=0.1, duration=20)
    assert "too small" in found.warnings[0]
    assert 1 < 7.9475531 - found.value < 3 * found.error


@pytest.mark.full_size
def test_both_methods_begin_alike_with_shared_weights(flow_only):
    options = {"params": {"n": 8}, "tolerance": 0.05, **SHARED}
    stepped, trained = (
        solve("phi4_ring", 1, 0.05, method=method, **options).log_z for method in ("tdvp", "global")
    )
    assert trained == pytest.approx(stepped, rel=0.05)


@pytest.mark.parametrize("seed", [0, 1, 100])
@pytest.mark.full_size_cases("0", "100")
def test_global_keeps_shared_weights_normalisable(flow_only, seed):
    result = solve("phi4_ring", 1.0, 1.0, params={"n": 16}, method="global", seed=seed, **SHARED)
    assert result.details["flow_log_z"] == pytest.approx(5.7941876, abs=0.2)


def test_a_lost_flow_goes_straight_to_clones(monkeypatch, untrained_steering, caplog):
    def lost(*_):
        raise NumericalError("planted")

    monkeypatch.setattr(Stepper, "step", lost)
    result = solve("ou_jarzynski", 1, 0.03, tolerance=0.05)
    assert result.status == "ok" and "the flow cannot follow" in result.warnings[0]
    assert result.log_prob(result.mean).isfinite() and "only a Gaussian" in caplog.text
    assert ("steer", "won") in attempts_of(result) and result.t_end == 0.03
    assert abs(result.log_z - 0.0625) < 3 * result.log_z_error < 0.05


@pytest.mark.full_size
def test_global_takes_shared_weights_and_bound_refuses_them():
    result = solve("phi4_ring", 1.0, 1.0, method="global", **SHARED)
    assert_right(result, 5.7941876, errors=3)
    assert result.details["flow_log_z"] == pytest.approx(5.794, abs=0.2)
    with pytest.raises(InputError, match="shared works with method tdvp or global"):
        solve("phi4_ring", 1.0, 1.0, method="bound", **SHARED)


@pytest.mark.parametrize("name", ["phi4_ring", "soft_discs", "rotors"])
@pytest.mark.full_size_cases("phi4_ring", "rotors")
def test_no_tensor_is_made_on_the_default_device(name):
    system = get_system(name, n=5)
    with torch.device("meta"):
        assert (
            solve(system, 1.0, 0.02, flow={"kind": "shared"}, tolerance=0.1, dtype="float32").status
            == "ok"
        )


@pytest.mark.full_size
def test_the_error_bar_knows_of_bonds_that_no_walker_stretches():
    """512 particles seldom meet the paths that carry most of the correction."""
    assert_right(solve("toda_switch", 1, 1.0, seed=2), 2.5939669, errors=3)


@pytest.mark.full_size
def test_a_steady_answer_stands_where_the_flow_once_had_no_finite_mass():
    build, lam, _, exact = MODELS["Burgers' fluid"]
    assert_right(solve(build(), lam, steady=True, seed=100), exact, errors=3)
