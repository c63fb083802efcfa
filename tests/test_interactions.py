"""Structure that is read off a plugin, in any order of its coordinates."""

import pytest
import torch

from benchmarks.hard_systems import random_chain
from benchmarks.many_body import shuffled
from dpf_lightning import InputError, get_system, solve
from dpf_lightning.model.derivatives import DivergenceMeter
from dpf_lightning.model.dynamics import Dynamics
from dpf_lightning.problem import Problem
from dpf_lightning.runtime.sampling import random_stream
from dpf_lightning.structure.interactions import find_interactions

from .helpers import randn


def found_in(system, **options):
    return find_interactions(Dynamics(system), 1.0, **options)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("name", "params", "description"),
    [
        ("phi4_ring", {}, "16 sites and 16 bonds, of 1 and 1 kinds"),
        ("driven_chain", {"n": 20}, "20 sites and 19 bonds, of 3 and 3 kinds"),
        (
            "xy_lattice",
            {"rows": 3, "columns": 3},
            "9 sites and 12 bonds, of 3 and 2 kinds, unchanged by a common turn",
        ),
        ("rotors", {}, "10 identical particles in 1D, unchanged by a common turn"),
        ("soft_discs", {"n": 5}, "5 identical particles in 2D"),
        ("active_discs", {"n": 6}, "6 identical particles in 3D"),
    ],
)
def test_structure_is_found_in_any_order(name, params, description, seed):
    assert str(found_in(shuffled(get_system(name, **params), seed))) == description


def test_swimmers_push_each_other_through_their_positions():
    found = found_in(get_system("active_discs", n=6))
    assert found.particles == torch.arange(18).view(6, 3).tolist() and found.positions == [0, 1]


@pytest.mark.parametrize("name", ["entropy_production", "quartic_modes"])
def test_a_dense_system_has_none(name):
    assert found_in(get_system(name)) is None
    with pytest.raises(InputError, match="kind shared needs"):
        solve(name, 1.0, 1.0, flow={"kind": "shared"})


def test_unlike_bonds_share_nothing():
    for found in (
        found_in(random_chain(12).system),
        found_in(get_system("driven_chain", n=12), shares=False),
    ):
        assert str(found).startswith("12 sites and 11 bonds, of 12 and 11 kinds")


def test_a_user_can_turn_it_off():
    settings = {"lam": 1, "t_end": 1}
    assert Problem.from_keywords(get_system("phi4_ring"), None, settings).structure.interactions
    assert not Problem.from_keywords(
        get_system("phi4_ring"), {"structure": "ignore"}, settings
    ).structure.interactions


def test_coloured_divergence_is_exact_and_a_wrong_guess_leaves_it_unbiased():
    dynamics, x = (
        Dynamics(get_system("xy_lattice", rows=3, columns=4)),
        randn(1, 12).repeat(4000, 1),
    )

    def divergence(colours):
        return DivergenceMeter(colours)(
            lambda y: dynamics.drift(y, 1.0), points, random_stream(0) if colours else None
        )[1]

    points = torch.cat([x, randn(1, 12, seed=1)])
    exact, colours = divergence(None), find_interactions(dynamics, 1.0).colours()
    assert max(colours) == 1
    torch.testing.assert_close(divergence(colours), exact)
    wrong = divergence([0] * 12)[:-1]
    assert 0 < abs(wrong.mean() - exact[0]) < 4 * wrong.std() / len(wrong) ** 0.5
