"""A small row of each family of interacting systems. benchmarks.many_body has the full ones."""

import math

import numpy as np
import pytest
import torch
from scipy.special import i0, i1

from benchmarks.hard_systems import random_chain
from benchmarks.many_body import shuffled
from dpf_lightning import (
    Gaussian,
    Generator,
    Observable,
    System,
    get_system,
    load,
    solve,
    solve_cloning,
)
from dpf_lightning.problem import Problem
from dpf_lightning.tdvp.start import starting_flow

from .helpers import assert_right

pytestmark = pytest.mark.slow
SHARED = {"flow": {"kind": "shared"}, "tolerance": 5e-3}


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
        ("rotors", {"n": 20}, -0.5, None, 1.9623716, 0.0),
    ],
)
def test_known_rows_with_shuffled_coordinates(name, params, lam, t_end, exact, error):
    result = solve(shuffled(get_system(name, **params)), lam, t_end, steady=not t_end, **SHARED)
    assert_right(result, exact, error, errors=3)


def test_a_driven_chain_agrees_with_cloning():
    system = get_system("driven_chain", n=8)
    other = solve_cloning(system, -0.5, 1.0, clones=4000)
    assert_right(solve(system, -0.5, 1.0, **SHARED), other.value, other.error, errors=3)


def test_a_chain_with_random_couplings():
    case = random_chain(12)
    assert_right(solve(case.system, case.lam, case.t_end, **SHARED), case.value, errors=3)


def test_shared_weights_that_cannot_follow_are_not_chosen():
    def drift(x, t):
        return torch.nn.functional.pad(x.diff().tanh(), (1, 1)).diff() - x.tanh()

    system = System(
        Generator(10, drift, 0.5), Observable(lambda x, t: x.square().sum(-1)), Gaussian(0.0, 1.0)
    )
    problem = Problem.from_keywords(system, None, {"lam": 0.2, "t_end": 1})
    assert problem.interactions and starting_flow(problem).normalized
    assert solve(system, 0.2, 1.0, flow={"kind": "shared"}).status == "unreliable"


@pytest.mark.parametrize("name", ["phi4_ring", "soft_discs", "rotors"])
def test_no_tensor_is_made_on_the_default_device(name):
    system = get_system(name, n=5)
    with torch.device("meta"):
        assert (
            solve(system, 1.0, 0.02, flow={"kind": "shared"}, tolerance=0.1, dtype="float32").status
            == "ok"
        )
