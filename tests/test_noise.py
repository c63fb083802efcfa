"""An SDE that is stated by its noise, and functions from tables."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import torchsde
from scipy.interpolate import CubicSpline

from benchmarks.ordinary_systems import escape_radius, noisy_spin, stratonovich, tabulated_trap
from dpf_lightning import (
    Gaussian,
    Generator,
    InputError,
    Observable,
    PluginError,
    Potential,
    System,
    Table,
    check_system,
    solve,
    solve_cloning,
)
from dpf_lightning.model.checks import checked_dynamics
from dpf_lightning.structure.conserved import stays_on_a_surface

from .helpers import assert_right, line_system, randn

MIXING = randn(3, 2)


def dynamics_of(generator):
    start = Gaussian([0.0] * generator.dim, 1.0)
    return checked_dynamics(System(generator, Observable(lambda x: x[..., 0]), start), 1.0)


@pytest.mark.parametrize(
    ("noise", "root", "is_constant"),
    [
        (2.0, lambda x: 2 * torch.eye(3), True),
        ([1.0, 0.0, 3.0], lambda x: torch.tensor([1.0, 0, 3]).diag(), True),
        (MIXING.numpy(), lambda x: MIXING, True),
        (lambda x: 2 * torch.ones_like(x), lambda x: 2 * torch.eye(3), True),
        (lambda x, t: 4 * t, lambda x: 2 * torch.eye(3), False),
        (lambda x: x.cos() + 2, lambda x: (x.cos() + 2).diag_embed(), False),
        (lambda x: x.cos()[..., None] * MIXING, lambda x: x.cos()[..., None] * MIXING, False),
    ],
)
@pytest.mark.parametrize("count", [3, 5])
def test_every_form_of_noise_gives_half_its_square(noise, root, is_constant, count):
    dynamics, x = dynamics_of(Generator(3, lambda x: -x, noise=noise)), randn(count, 3)
    expected = root(x).double() @ root(x).double().mT / 2
    assert torch.allclose(dynamics.diffusion(x, 0.5).matrix, expected)
    assert (dynamics.diffusion_field is None) == is_constant


@pytest.mark.parametrize(
    "noise", [lambda x: x.roll(1, -1).sin() * x + 2, lambda x: (x * x.flip(-1))[..., None] * MIXING]
)
def test_stratonovich_noise_adds_its_drift(noise):
    dynamics = dynamics_of(Generator(3, lambda x: -x, noise=noise, calculus="stratonovich"))

    def root(point):
        return value.diag() if (value := noise(point)).ndim == 1 else value

    for point in randn(4, 3):
        slopes = torch.func.jacrev(root)(point)
        expected = torch.einsum("jk,ikj->i", root(point), slopes) / 2 - point
        assert torch.allclose(dynamics.drift(point[None], 0.0)[0], expected)


@pytest.mark.full_size
def test_stratonovich_noise_against_its_exact_transform():
    case = stratonovich()
    assert_right(solve(case.system, case.lam, case.t_end), case.answer)


class Geometric(torch.nn.Module):
    noise_type = "diagonal"

    def __init__(self, sde_type):
        super().__init__()
        self.sde_type, self.rate = sde_type, torch.nn.Parameter(torch.tensor(1.0).double())

    def f(self, t, y):
        return t - self.rate * y

    def g(self, t, y):
        return 1 + 0.6 * y.tanh()


@pytest.mark.slow
@pytest.mark.parametrize(("sde_type", "method"), [("ito", "milstein"), ("stratonovich", "heun")])
def test_a_torchsde_model_has_the_paths_that_torchsde_gives_it(sde_type, method):
    model, times, start = Geometric(sde_type), torch.tensor([0.0, 1.0]).double(), randn(20_000, 1)
    noise = torchsde.BrownianInterval(0.0, 1.0, start.shape, torch.float64, entropy=0)
    with torch.no_grad():
        weights = (-0.5 * torchsde.sdeint(model, start, times, noise, method, dt=0.01)[-1]).exp()
    observable = Observable(final=lambda x: x[..., 0])
    system = System(Generator.from_sde(model, 1), observable, Gaussian([0.0], 1.0))
    found = solve_cloning(system, 0.5, 1, clones=4000).value
    assert found == pytest.approx(float(weights.mean().log()), abs=0.015)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Generator(1, 0.0), "either diffusion or noise, got neither"),
        (lambda: Generator(1, 0.0, 1.0, noise=1.0), "got both"),
        (lambda: Generator(1, 0.0, 1.0, calculus="stratonovich"), "needs the noise"),
        (lambda: Generator(1, 0.0, noise=1.0, calculus="hanggi"), "'ito' or 'stratonovich'"),
        (lambda: Generator.from_sde(object(), 1), "has no f"),
        (lambda: dynamics_of(Generator(3, 0.0, noise=MIXING.T)), "a matrix with 3 rows"),
        (lambda: dynamics_of(Generator(3, 0.0, MIXING)), "σσᵀ/2"),
        (lambda: dynamics_of(Generator(3, 0.0, randn(3, 3).abs())), "σσᵀ/2"),
        (lambda: dynamics_of(Generator(3, 0.0, lambda x: x[..., None] * MIXING)), "σσᵀ/2"),
        (lambda: Table([0, 2, 1], [0, 0, 0]), "1 follows 2 in row 3"),
        (lambda: Table([0, 1], [0, 0, 0]), "a value for each"),
        (lambda: Table([0, 1], [0, np.nan]), "finite"),
    ],
)
def test_bad_declarations_name_their_cause(build, message):
    with pytest.raises(PluginError, match=message):
        build()


def test_a_table_interpolates_and_holds_its_ends():
    points, values = np.array([0, 0.3, 1, 1.2, 2]), randn(5, 2).numpy()
    x = torch.tensor([[-1, 0, 0.1], [1, 1.7, 5]], dtype=torch.float64, requires_grad=True)
    within = x.detach().clamp(0, 2).numpy()
    assert Table(points, values[:, 0])(x).detach() == pytest.approx(
        np.interp(within, points, values[:, 0])
    )
    smooth, spline = Table(points, values, smooth=True)(x), CubicSpline(points, values)
    assert smooth.detach() == pytest.approx(spline(within))
    slopes = torch.autograd.grad(smooth[..., 1].sum(), x)[0]
    assert slopes[:, 1:].flatten()[:3] == pytest.approx(spline([0, 0.1, 1.7], 1)[:, 1])
    assert Table(points, values)(0.3).tolist() == values[1].tolist() and not slopes[0, 0]


def test_a_table_is_read_from_a_file():
    Path("c.csv").write_text("time,force,centre\n0,9,0\n1,9,4\n")
    assert Table.read("c.csv", columns=["time", "centre"])(0.25) == 1
    with pytest.raises(InputError, match=r"c\.csv, line 2.*found 3"):
        Table.read("c.csv")
    with pytest.raises(InputError, match=r"c\.csv: .*increasing"):
        Table.read("c.csv", columns=["force", "centre"])


def test_a_potential_with_many_kinks_is_told_of_splines():
    points = np.linspace(-3, 3, 61)

    def system(smooth):
        table = Table(points, points**2 / 2, smooth)
        return line_system(Potential(lambda x: table(x[..., 0])).force)

    with pytest.raises(PluginError, match=r"more than 12 jumps.*smooth=True"):
        check_system(system(False))
    assert checked_dynamics(system(True), 1).drift(randn(1, 1), 0) == pytest.approx(-randn(1, 1))


@pytest.mark.slow
@pytest.mark.full_size
def test_the_error_bar_covers_a_rough_protocol(no_spare_digits):
    """Without its allowance, the run was `ok` at five errors."""
    case = tabulated_trap(300, 12, -2.471503)
    result = solve(case.system, case.lam, case.t_end, tolerance=0.01)
    assert_right(result, case.answer, errors=3)


@pytest.mark.full_size
def test_a_drift_that_is_singular_at_a_wall_repels_with_its_power():
    case = escape_radius()
    (wall,) = checked_dynamics(case.system, None).boundaries.having("repelling")
    assert (wall.position, wall.power) == (0.0, pytest.approx(1))
    assert_right(solve(case.system, 0, steady=True, tolerance=0.01), case.answer, errors=3)


def test_only_a_conserved_quadratic_counts_as_a_surface():
    spin = noisy_spin().system
    inertial = Generator(2, lambda x: [x[..., 1], -x[..., 0] - x[..., 1]], [0.0, 1.0])
    others = (
        replace(spin, initial=Gaussian([0.0] * 3, 1.0)),
        System(inertial, Observable(lambda x: x[..., 0]), Gaussian([0.0] * 2, 0.0)),
    )
    found = [stays_on_a_surface(checked_dynamics(one, 1), [0.4]) for one in (spin, *others)]
    assert found == [True, False, False]


class Joint(torch.nn.Module):
    noise_type: str
    sde_type: str

    def __init__(self):
        super().__init__()
        self.noise_type, self.sde_type, self.layer = "diagonal", "ito", torch.nn.Linear(2, 2)

    @torch.jit.export
    def f_and_g(self, t, y):
        return self.layer(y) * t, y.cos()

    def forward(self, x, t):
        return self.layer(x) * t


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("is_scripted", [False, True])
def test_a_float32_model_with_only_f_and_g_is_taken(is_scripted):
    model, x = Joint(), randn(5, 2)
    given = torch.jit.script(model) if is_scripted else model
    for generator in (Generator.from_sde(given, 2), Generator(2, given, noise=torch.cos)):
        dynamics = dynamics_of(generator)
        assert torch.allclose(dynamics.drift(x, 0.5).float(), model(x.float(), 0.5), atol=1e-6)
        assert torch.allclose(dynamics.diffusion(x, 0.5).diagonal, x.cos().square() / 2)
    assert model.layer.weight.dtype == torch.float32
