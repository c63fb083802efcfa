"""The tilted operator against expanded forms that are written out independently."""

import math

import pytest
import torch

from dpf_lightning import Gaussian, Generator, Observable, System, get_system
from dpf_lightning.model.derivatives import DivergenceMeter
from dpf_lightning.model.dynamics import Dynamics
from dpf_lightning.model.tilt import TiltedOperator

from .helpers import derivatives, randn, random_flow

TIME = torch.tensor(0.3, dtype=torch.float64)


def local_energy(system, lam, flow, x):
    local = flow.at(flow.vector(), x)
    fields = TiltedOperator(Dynamics(system), lam).strong_fields(x, float(TIME))
    return fields.local_energy(local.score, local.laplacian(fields.diffusion))


def density_of(flow):
    return lambda x: flow.at(flow.vector(), x).log_prob.exp()


def divergence(field, x):
    return sum(
        torch.autograd.grad(field[:, i].sum(), x, create_graph=True)[0][:, i]
        for i in range(x.shape[1])
    )


@pytest.mark.parametrize("lam", [-2.0, 0.7])
def test_ring_operator_is_the_papers(lam):
    flow, x = random_flow((1.0,), ["own", "own"]), randn(20, 1) % 1
    rho, (slope, hessian) = density_of(flow)(x), derivatives(density_of(flow), x)
    phase, slope = 2 * math.pi * x[:, 0], slope[:, 0]
    f, f_slope = 2 * math.pi * phase.sin() + 1, 4 * math.pi**2 * phase.cos()
    expanded = hessian[:, 0, 0] - f_slope * rho + (2 * lam - f) * slope + lam * (lam - f) * rho
    torch.testing.assert_close(
        local_energy(get_system("ring_current"), lam, flow, x), expanded / rho
    )


@pytest.mark.parametrize("lam", [-0.5, 0.3])
def test_entropy_operator_is_the_papers(lam):
    system, noise = get_system("entropy_production"), 0.1
    flow = random_flow((None,) * 16, ["own", "pair"], size=0.03)
    x = 0.3 * randn(30, 16)
    assert x.norm(dim=1).min() < 1 < x.norm(dim=1).max()  # on both sides of the cut-off
    rho, (slope, hessian) = density_of(flow)(x), derivatives(density_of(flow), x)
    force, curvature = derivatives(
        lambda y: (torch.arange(5, 21) * y**2).sum(1) / 2 + 4 * y.square().sum(1) ** 2, x
    )
    points = x.clone().requires_grad_()
    b = noise * system.observable.current(points, TIME)
    expanded = (
        noise * hessian.diagonal(0, 1, 2).sum(1)
        + ((force + (2 * lam - 1) * b) * slope).sum(1)
        + rho * (curvature.diagonal(0, 1, 2).sum(1) + (lam - 1) * divergence(b, points))
        + rho * lam / noise * ((lam - 1) * b.square() + b * force).sum(1)
    )
    torch.testing.assert_close(local_energy(system, lam, flow, x), expanded / rho)


def test_general_operator_with_state_dependent_matrix_diffusion():
    def diffusion(x, t):
        root = torch.stack([x.cos(), 1 + t * x.flip(-1).sin()], -1)
        return root @ root.mT

    drift, current = (lambda x, t: x.flip(-1).sin() - t * x.cos()), (lambda x, t: (x + t).cos())
    observable = Observable(density=lambda x, t: x.sin().prod(-1), current=current)
    system = System(
        Generator(2, drift, diffusion, [2 * math.pi, None]), observable, Gaussian([0], 1)
    )
    flow, lam = random_flow((2 * math.pi, None), ["own", "pair", "pair"]), 0.8
    x = randn(12, 2).requires_grad_()

    rho, d, f, g = density_of(flow)(x), diffusion(x, TIME), drift(x, TIME), current(x, TIME)
    dg = (d @ g[..., None])[..., 0]
    g_slopes = torch.diag_embed(-(x + TIME).sin())
    c = lam * (lam * g * dg - g * f).sum(1) - lam * ((d * g_slopes).sum((1, 2)) + x.sin().prod(-1))
    spread = torch.stack([divergence(d[:, i] * rho[:, None], x) for i in range(2)], 1)
    expected = divergence(spread - (f - 2 * lam * dg) * rho[:, None], x) / rho + c
    torch.testing.assert_close(local_energy(system, lam, flow, x.detach()), expected)

    operator = TiltedOperator(Dynamics(system), lam)
    fields = operator.fields(x.detach(), 0.3)
    torch.testing.assert_close(operator.particle_rates(x.detach(), 0.3, fields)[0], c)
    torch.testing.assert_close(fields.tilted_drift(), f - 2 * lam * dg)


def test_divergence_shortcut_is_not_fooled_by_a_change_of_field():
    meter, x, matrix = DivergenceMeter(), randn(9, 5), randn(5, 5, seed=1)
    for scale in (1.0, 2.0):
        _, value = meter(lambda y, scale=scale: scale * y @ matrix, x)
        torch.testing.assert_close(value, (scale * matrix.trace()).expand(9))
    torch.testing.assert_close(meter(lambda y: y**3, x)[1], 3 * x.square().sum(1))
