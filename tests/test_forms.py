"""The many ways to write one plugin, and potentials."""

import math
import re

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline, interp1d

from dpf_lightning import (
    Gaussian,
    Generator,
    Observable,
    PluginError,
    Potential,
    System,
    check_system,
    solve,
    solve_linear,
)
from dpf_lightning.model.checks import checked_dynamics
from dpf_lightning.model.derivatives import gradient
from dpf_lightning.model.fingerprint import differences, fingerprint

from .helpers import assert_right, line_system, randn

pytestmark = pytest.mark.usefixtures("no_spare_digits", "unsearched")

TIMES, RAMP = np.array([0, 0.5, 1.0]), np.array([1.0, 1.5, 2])


def plane(drift=lambda x, t: -x, diffusion=0.5, density=lambda x, t: x[..., 0], **parts):
    start = parts.pop("initial", Gaussian([0.5, 0.5], 0.25))
    return System(Generator(2, drift, diffusion), Observable(density, **parts), start)


def energy(x):
    return (x**2).sum(-1) / 2


def by_autograd(x, t):
    return -(1 + t) * torch.autograd.grad(energy(x).sum(), x, create_graph=True)[0]


class Spring(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.stiffness = torch.nn.Parameter(torch.full((2,), 1.25))

    def forward(self, x):
        return -self.stiffness * x


# At t = 0.25, each is -1.25 x.
DRIFTS = {
    "no t": lambda x: -1.25 * x,
    "a constant's default": lambda x, k=1.25: -k * x,
    "t first": lambda t, x: -(1 + t) * x,
    "list": lambda x, t: [-(1 + t) * x[..., 0], -1.25 * x[..., 1]],
    "module": Spring(),
    "autograd": by_autograd,
    "potential": Potential(lambda x, t: (1 + t) * energy(x)).force,
    "potential with NumPy on t": Potential(
        lambda x, t: np.interp(t, TIMES, RAMP) * energy(x)
    ).force,
    "interp1d": lambda x, t: -interp1d(TIMES, RAMP)(t) * x,
    "spline": lambda x, t: -x * CubicSpline(TIMES, RAMP)(t),
    "matrix": lambda x, t: -x @ (1.25 * np.eye(2)),
    "NumPy's functions": lambda x, t: -1.25 * np.log(np.exp(x)),
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", DRIFTS)
def test_each_drift_has_the_same_values_and_slopes(name, dtype):
    drift, x = checked_dynamics(plane(DRIFTS[name]), 1.0).drift, randn(2, 2).to(dtype)
    with torch.no_grad():
        assert torch.allclose(drift(x, 0.25), -1.25 * x, atol=1e-5)
    x.requires_grad_()
    assert torch.allclose(gradient(drift(x, 0.25), x), torch.full_like(x, -1.25), atol=1e-5)
    assert not hasattr(torch.Tensor, "__array_ufunc__")


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize(
    ("noise", "diagonal"),
    [
        (lambda x, t: 0.75, lambda x: 0.75 + 0 * x),
        (lambda x, t: 0.5 + t, lambda x: 0.75 + 0 * x),
        (lambda x, t: [1, 2], lambda x: 0 * x + torch.tensor([1, 2])),
        (lambda x, t: [[1, 0], [0, 2]], lambda x: 0 * x + torch.tensor([1, 2])),
        (lambda x: 1 + x[..., 0] ** 2, lambda x: 0 * x + 1 + x[..., :1] ** 2),
        (lambda x: 1 + x**2, lambda x: 1 + x**2),
        (lambda x: [[1 + x[..., 0] ** 2, 0], [0, 1 + x[..., 1] ** 2]], lambda x: 1 + x**2),
    ],
)
def test_each_diffusion_is_read_alike_for_any_number_of_points(noise, diagonal, count):
    x = randn(count, 2)
    found = checked_dynamics(plane(diffusion=noise), 1.0).diffusion(x, 0.25).matrix
    assert torch.allclose(found, diagonal(x).diag_embed())


def test_constants_and_one_coordinate():
    observable = Observable(density=lambda x: x**2, current=1.0)
    system = System(Generator(1, lambda x: -x[..., 0], 1.0), observable, Gaussian(0.0, 1.0))
    dynamics, x = checked_dynamics(system, 1.0), randn(3, 1)
    assert torch.equal(dynamics.drift(x, 0), -x) and torch.equal(dynamics.current(x, 0), x**0)
    assert torch.equal(dynamics.density(x, 0), x[:, 0] ** 2)


def test_a_bare_t_is_seen_to_change():
    assert checked_dynamics(plane(density=lambda x, t: t), 1.0).protocol.functions


def pairs(x):
    return torch.cdist(x.unflatten(-1, (2, 1)), x.unflatten(-1, (2, 1))).square().sum((-1, -2))


@pytest.mark.parametrize(
    ("parts", "cure"),
    [
        ({"drift": lambda x, t: -math.sin(x)}, "torch.sin(x)"),
        ({"density": lambda x, t: x[0]}, "x[..., 0]"),
        ({"drift": lambda x, t: torch.stack([x[..., 1], x[..., 0]])}, "torch.stack([f0, f1], -1)"),
        ({"drift": lambda x, t: -x if x > 0 else x}, "torch.where"),
        ({"drift": lambda x, t: None}, "return -x"),
        ({"drift": lambda x, t, k: -k * x}, "lambda x, t: -x"),
        ({"drift": lambda x, t: -torch.func.grad(energy)(x)}, "Potential(U).force"),
        ({"drift": lambda x, t: by_autograd(x.detach().requires_grad_(), t)}, "Potential(U).force"),
        ({"drift": Potential(pairs).force}, "(d**2).sum(-1)"),
        ({"drift": Potential(lambda x: x**2).force}, "(x**2).sum(-1)"),
        ({"initial": [0.5, 0.5]}, "Gaussian(mean, cov=0)"),
        ({"density": Potential(lambda x, t: (1 + (t > 0.5)) * energy(x)).power}, "U.work"),
        ({"density": Potential(lambda x, t: t.item() * energy(x)).power}, "torch.sin(t)"),
        (
            {"density": Potential(lambda x, t: np.interp(t, TIMES, RAMP) * energy(x)).power},
            "torch.sin(t)",
        ),
    ],
)
def test_a_refusal_shows_what_to_write(parts, cure):
    with pytest.raises(PluginError, match=re.escape(cure)) as refusal:
        check_system(plane(**parts))
    assert "e-300" not in str(refusal.value)


@pytest.mark.parametrize(
    "gradient_of", [torch.vmap(torch.func.grad(energy)), Potential(energy).force]
)
def test_a_whole_run_with_a_force_by_differentiation(gradient_of):
    sign = float(gradient_of(torch.ones(1, 2))[0, 0])
    result = solve(plane(lambda x: -sign * gradient_of(x)), 1.0, 0.05)
    assert_right(result, solve_linear(plane(), 1.0, 0.05).value)


@pytest.mark.slow
def test_a_potential_obeys_jarzynskis_equality():
    trap = Potential(lambda x, t: (1 + 4 * t) * energy(x))
    system = System(Generator(1, trap.force, 0.5), Observable(trap.power), trap.boltzmann(0.5))
    assert_right(solve(system, 2.0, 0.25, tolerance=0.01), -math.log(2) / 2, errors=3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["tdvp", "global", "bound"])
def test_a_plugin_is_not_called_beyond_the_horizon(method):
    stiffness = interp1d([0, 0.05], [1, 3])
    system = line_system(lambda x, t: -float(stiffness(t)) * x)
    assert solve(system, 1.0, 0.05, method=method, tolerance=0.01).status == "ok"


@pytest.mark.parametrize("horizon", [1e-4, 0.3])
def test_fingerprints_compare_what_both_runs_reached(horizon):
    def printed(switch, t_end):
        return fingerprint(
            checked_dynamics(line_system(lambda x, t: 1.0 * (t > switch) - x**3), t_end)
        )

    assert not differences(printed(horizon / 2, horizon), printed(horizon / 2, 20.0))
    assert differences(printed(horizon / 2, horizon), printed(2 * horizon, horizon))


def switched(stiffness, **generator):
    trap = Potential(lambda x, t: stiffness(t) * energy(x))
    return System(
        Generator(1, trap.force, 1.0, **generator), Observable(trap.power), Gaussian(0, 1)
    )


@pytest.mark.parametrize(
    ("system", "t_end", "when"),
    [
        (switched(lambda t: torch.where(t < 1, 1.0, 4.0)), 1.0, "1"),
        (switched(lambda t: torch.where(t > 0, 1.0, 4.0)), 1.0, "0"),
        (switched(lambda t: 1 + 9 * t + 3e-4 * (t > 0.5)), 1.0, "0.5"),
        (switched(lambda t: 1 + t % 2, cycle=2.0), None, "2"),
        (switched(lambda t: 1.0 + (t % 40 > 20)), None, "20"),
        (switched(lambda t: 1.0 + (t > 3), breaks=[3.0]), None, "3"),
    ],
    ids=["horizon", "start", "small", "cycle's end", "undeclared cycle", "last break"],
)
def test_every_jump_of_a_potential_is_refused(system, t_end, when):
    with pytest.raises(PluginError, match=f"it jumps at t = {when},"):
        checked_dynamics(system, t_end)


def test_a_jump_is_refused_far_from_the_start_and_without_the_force():
    far = Potential(lambda x, t: (t > 0.5) * (x.abs() - 4).relu().square().sum(-1))
    pulse = Potential(lambda x, t: ((t > 0.3) & (t < 0.6)) * energy(x))
    for potential in (far, pulse):
        with pytest.raises(PluginError, match="it jumps at"):
            check_system(line_system(density=potential.power))


@pytest.mark.parametrize(
    "stiffness",
    [
        lambda t: torch.where(t <= 1, 1.0, 4.0),
        lambda t: 1 + (t / 0.01).clamp(0, 1),
        lambda t: 2 + ((t - 0.5) / 1e-4).tanh(),
        lambda t: 2 + (50 * t).sin(),
    ],
)
def test_a_continuous_potential_passes(stiffness):
    check_system(switched(stiffness), t_end=1.0)
