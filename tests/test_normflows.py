"""The flows of normflows' own examples: each one steps, or is refused by name."""

import normflows as nf
import pytest
import torch

from dpf_lightning import (
    TDVP,
    Gaussian,
    Generator,
    InputError,
    Observable,
    System,
    solve,
    solve_linear,
)
from dpf_lightning.coordinates.domain import Domain
from dpf_lightning.flows.neural.flow import ExternalFlow

from .helpers import assert_right, line_system, randn

SYSTEM = System(
    Generator(2, lambda x: -x, 1.0), Observable(density=lambda x: x[..., 0]), Gaussian([3, 0], 4)
)


def network(*sizes):
    return nf.nets.MLP(list(sizes), init_zeros=True)


def model(*layers, base=None):
    return nf.NormalizingFlow(base or nf.distributions.DiagGaussian(2), list(layers))


WORKING = {
    "real_nvp": lambda: [
        nf.flows.MaskedAffineFlow(torch.tensor([1.0, 0]), network(2, 4, 2), network(2, 4, 2))
    ],
    "coupling_block": lambda: [
        nf.flows.AffineCouplingBlock(network(1, 16, 16, 2)),
        nf.flows.Permute(2, mode="swap"),
    ],
    "autoregressive": lambda: [nf.flows.MaskedAffineAutoregressive(2, 8, num_blocks=1)],
    "spline": lambda: [
        nf.flows.AutoregressiveRationalQuadraticSpline(2, 1, 8),
        nf.flows.LULinearPermute(2),
    ],
    "coupled_spline": lambda: [nf.flows.CoupledRationalQuadraticSpline(2, 1, 8)],
}


@pytest.mark.parametrize("name", WORKING)
def test_the_jacobian_takes_one_pass_and_is_autograds(name, monkeypatch):
    flow = ExternalFlow(model(*WORKING[name]()), Domain((None, None))).double()
    local = flow.at(flow.vector() + 0.1 * randn(flow.size), 3 * randn(9, 2))
    expected = torch.stack([local.against(unit) for unit in torch.eye(9).double()], 1)
    monkeypatch.setattr(local, "against", None)
    monkeypatch.setattr(local, "along", None)
    assert torch.allclose(local.jacobian, expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", WORKING)
def test_an_example_steps(name):
    torch.manual_seed(0)
    flow = model(*WORKING[name](), nf.flows.ActNorm(2))
    step = {"dt": 0.01, "samples": 2048, "shift": 1e-3}
    optimizer = TDVP(SYSTEM, flow, lam=1.0, t_end=0.1, tdvp=step, **{"flow.pretrain_steps": 0})
    before = optimizer.sample(4096)
    optimizer.step()
    moved = (optimizer.sample(4096) - before).mean(0) / 0.01
    # The mean moves by its drift, and by -λ Cov(x, x₀).
    assert torch.allclose(moved, -before.mean(0) - before.T.cov()[0], atol=0.7)
    assert optimizer.log_z == pytest.approx(-0.01 * float(before[:, 0].mean()), rel=0.1)


def residual_model(dim, reverse=True, **options):
    torch.manual_seed(0)
    layer = nf.flows.Residual(nf.nets.LipschitzMLP([dim, 4, dim], **options), reverse)
    return model(layer, nf.flows.AffineConstFlow(dim), base=nf.distributions.DiagGaussian(dim))


@pytest.mark.parametrize("reverse", [True, False])
@pytest.mark.parametrize("dim", [1, 3])
@pytest.mark.full_size
def test_a_residual_layer_has_an_exact_density(dim, reverse):
    own = residual_model(dim, reverse, init_zeros=False, lipschitz_const=0.9)
    flow, z, step = ExternalFlow(own, Domain((None,) * dim)).double(), randn(5, dim), 1e-5
    theta, shifts = flow.vector(), step * torch.eye(dim)
    slopes = [(flow.draw(theta, z + h) - flow.draw(theta, z - h)) / (2 * step) for h in shifts]
    expected = own.q0.log_prob(z) - torch.stack(slopes, -1).logdet()
    local = flow.at(theta, flow.draw(theta, z))
    torch.testing.assert_close(local.log_prob, expected, atol=1e-6, rtol=0)
    moved = [flow.log_prob(theta, local.x + sign * shifts[0]) for sign in (1, -1)]
    torch.testing.assert_close(
        local.score[:, 0], (moved[0] - moved[1]) / (2 * step), atol=1e-6, rtol=0
    )


@pytest.mark.slow
def test_a_residual_layer_gives_the_right_answer():
    system, step = line_system(lambda x: -2 * x), {"dt": 0.025, "samples": 128}
    result = solve(
        system, 1.0, 0.05, flow=residual_model(1), tolerance=0.01, tdvp=step,
        **{"flow.pretrain_steps": 0},
    )  # fmt: skip
    assert_right(result, solve_linear(system, 1.0, 0.05).value)


def test_actnorm_keeps_its_initialisation():
    x = TDVP(
        SYSTEM, model(nf.flows.ActNorm(2)), lam=1, t_end=1, **{"flow.pretrain_steps": 0}
    ).sample(4096)
    assert x.mean(0).tolist() == pytest.approx([3, 0], abs=0.2)
    assert x.std(0).tolist() == pytest.approx([2, 2], abs=0.2)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("Planar", lambda: model(nf.flows.Planar((2,)))),
        ("Radial", lambda: model(nf.flows.Radial((2,)))),
        ("BatchNorm", lambda: model(nf.flows.BatchNorm(), nf.flows.ActNorm(2))),
        ("UniformGaussian", lambda: model(base=nf.distributions.UniformGaussian(2, [1]))),
        ("GaussianMixture", lambda: model(base=nf.distributions.GaussianMixture(2, 2))),
        (
            "ConditionalNormalizingFlow",
            lambda: nf.ConditionalNormalizingFlow(nf.distributions.DiagGaussian(2), []),
        ),
        ("MultiscaleFlow", lambda: nf.MultiscaleFlow([nf.distributions.DiagGaussian(2)], [[]], [])),
        ("Squeeze", lambda: model(nf.flows.Squeeze())),
    ],
)
def test_an_example_is_refused_by_name(name, make):
    with pytest.raises(InputError, match=name):
        TDVP(SYSTEM, make(), lam=1.0, t_end=0.1)
