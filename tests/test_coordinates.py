"""One contract for every kind of coordinate."""

import math

import pytest
import torch

from dpf_lightning.coordinates.domain import Domain, kinds_of
from dpf_lightning.coordinates.kind import Kind, normal_log_prob
from dpf_lightning.runtime.sampling import normal_points

from .helpers import randn

MIXED = (None, 3.0, None, 0.5)
KINDS = {type(kind).__name__: kind for kind in kinds_of(MIXED)}


@pytest.fixture(params=KINDS)
def kind(request):
    return KINDS[request.param]


def slope_of(function, y, step=1e-5):
    return (function(y + step) - function(y - step)) / (2 * step)


def assert_near(first, second):
    torch.testing.assert_close(first, second, atol=1e-5, rtol=1e-5)


def test_the_contract_covers_every_kind():
    assert set(KINDS) == {kind.__name__ for kind in Kind.__subclasses__()}


def test_wrapping_changes_no_point(kind):
    x = 5 * randn(20, len(kind))
    assert torch.equal(kind.wrap(kind.wrap(x)), kind.wrap(x))
    assert_near(kind.embedded(kind.wrap(x)).values, kind.embedded(x).values)
    assert_near(kind.standard_wrap(x * kind.units), kind.wrap(x) * kind.units)


def test_normal_points_become_the_base_density(kind):
    z = randn(20, len(kind))
    x, log_slope = kind.from_normal(z, kind.middle)
    assert_near(kind.to_normal(x, kind.middle), z)
    assert_near(slope_of(lambda z: kind.from_normal(z, kind.middle)[0], z), log_slope.exp())
    base = kind.log_base_height - kind.base_precision * (x * kind.units) ** 2 / 2
    assert_near(normal_log_prob(z) - log_slope, base + kind.units.log())


def test_the_centre_of_a_cloud(kind):
    centre = kind.wrap(0.01 + 0 * kind.middle)
    cloud = kind.wrap(kind.from_normal(0.2 * normal_points(2**12, len(kind), 0), centre)[0])
    torch.testing.assert_close(kind.centre(cloud), centre, atol=1e-3, rtol=0)


def test_quadrature_integrates_the_base_and_tells_the_basis_apart(kind):
    grid = torch.linspace(0, 1, kind.least_cells + 1, dtype=torch.float64)
    nodes, stretch = kind.quadrature(grid)
    density = stretch * (kind.log_base_height - kind.base_precision * nodes**2 / 2).exp()
    assert float(torch.trapezoid(density, grid)) == pytest.approx(1, abs=1e-10)
    frequency, offset = kind.harmonics(torch.arange(4.0, dtype=torch.float64))
    basis = (frequency[:, None] * kind.phase(nodes, 6.0).values + offset[:, None]).cos()
    assert torch.linalg.matrix_rank(torch.cat([basis, 1 + 0 * basis[:1]])) == 5
    assert kind.degree(3) > kind.degree(0) > 0


def test_stated_derivatives_are_right(kind):
    y = 2 * randn(20, len(kind))
    for function in (kind.embedded, lambda y: kind.phase(y, 3.5)):
        assert_near(slope_of(lambda y, f=function: f(y).values, y), function(y).slopes)
        assert_near(slope_of(lambda y, f=function: f(y).slopes, y), function(y).bends)
    for k, (_, slope) in enumerate(kind.contexts(y, 5)):
        assert_near(slope_of(lambda y, k=k: kind.contexts(y, 5)[k][0], y), slope)


def test_powers_and_separations_have_their_derivatives(kind):
    y = randn(len(kind), 9)
    for function in (lambda y: kind.powers(y, 5, 2), lambda y: kind.separation(y, 2)):
        for order in (0, 1):
            found = slope_of(lambda y, f=function, k=order: f(y)[k], y)
            assert_near(found, function(y)[order + 1].expand_as(found))
    assert kind.separation(1e-3 * y, 0)[0] / (1e-3 * y) ** 2 == pytest.approx(
        torch.ones_like(y), abs=1e-4
    )


def test_bumps_are_a_partition_of_unity(kind):
    y = 2 * randn(20, len(kind), 1)
    bumps = kind.bumps(y, 8)
    assert bumps.values.min() > 0
    assert_near(bumps.values.sum(-1), torch.ones_like(y[..., 0]))
    assert_near(kind.bumps(0 * y, 8).integrals, 0 * bumps.values)
    assert_near(slope_of(lambda y: kind.bumps(y, 8).integrals, y), bumps.values)
    assert_near(slope_of(lambda y: kind.bumps(y, 8).values, y), bumps.slopes)


def test_a_domain_keeps_each_coordinate_in_its_place():
    domain, x = Domain(MIXED), 4 * randn(9, 4)
    expected = torch.stack([x[:, 0], x[:, 1] % 3, x[:, 2], x[:, 3] % 0.5], 1)
    assert torch.equal(domain.wrap(x), expected)
    assert_near(domain.from_normal(domain.to_normal(expected)), expected)
    assert domain.embedded(x)[1] == [1, 3, 1, 3, 0, 2]
    assert [part for _, part in domain.blocks(1, 2)] == [slice(0, 1), slice(1, 2)]
    assert domain.log_volume == pytest.approx(math.log(1.5))
