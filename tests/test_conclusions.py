"""Plugins for which a trace or a scan could draw a false conclusion."""

import math

import numpy as np
import pytest
import torch

from dpf_lightning import (
    Gaussian,
    Generator,
    InputError,
    Observable,
    PluginError,
    System,
    Table,
    get_system,
    solve,
    solve_linear,
    solve_spectral,
)
from dpf_lightning.kernels import kernel
from dpf_lightning.model.checks import checked_dynamics
from dpf_lightning.model.dynamics import Dynamics
from dpf_lightning.particles.compiled import CompiledStep
from dpf_lightning.problem import Problem

from .helpers import assert_right, assert_unreliable, line_system

pytestmark = pytest.mark.usefixtures("no_spare_digits")
READS = {
    "Tensor": lambda x, t: torch.Tensor([1 + t]),
    "FloatTensor": lambda x, t: torch.FloatTensor([1 + t]),
    "DoubleTensor": lambda x, t: torch.DoubleTensor([1 + t]),
    "asarray": lambda x, t: torch.asarray([1 + t]),
    "new": lambda x, t: x.new([1 + t]),
    "new_tensor": lambda x, t: 1 + x.new_tensor(t),
}


def brownian(noise):
    return System(Generator(1, 0.0, noise=noise), Observable(current=1.0), Gaussian([0.0], 1.0))


@pytest.mark.filterwarnings("ignore:To copy construct")
@pytest.mark.parametrize("name", READS)
def test_a_noise_that_reads_the_time_by_any_road_is_not_frozen(name):
    assert checked_dynamics(brownian(READS[name]), 1.0).protocol.functions
    assert solve_linear(brownian(READS[name]), 1.0, 1.0).value == pytest.approx(7 / 6, abs=1e-5)


@pytest.mark.full_size
def test_a_growing_noise_gives_the_right_answer_and_says_what_was_not_seen():
    result = solve(brownian(READS["Tensor"]), 1.0, 1.0)
    assert_right(result, 7 / 6)
    assert "noise: Python reads a value" in result.warnings[0]
    assert 0 < result.details["time_resolution"] < 1e-3


def test_values_back_a_trace_that_has_missed_a_read(monkeypatch):
    monkeypatch.setattr("dpf_lightning.model.noise.is_constant", lambda *_: True)
    for noise in (lambda x, t: 1 + 1.0 * (x > 500), lambda x, t: 1 + 1.0 * (t > 0.9)):
        assert Dynamics(brownian(noise), 1.0).diffusion_field is not None


def stiff_beyond_three(x, t):
    f = -x
    far = torch.where(x > 3)
    f[far] -= (x[far] - 3) ** 3
    return f


@pytest.mark.slow
def test_a_selection_that_is_empty_at_the_start_still_acts(brief_steering):
    system = line_system(stiff_beyond_three, 0.5, initial=Gaussian([0.0], 0.1))
    result = solve(system, -5.0, 3.0, method="steered")
    assert_right(result, 20.3132, 1e-4)
    assert "not compiled: the shape of nonzero" in " ".join(result.warnings)


@pytest.mark.slow
@pytest.mark.full_size
def test_a_kernel_that_differs_only_where_clones_go_is_found_out(brief_steering, monkeypatch):
    """It lacks a narrow bump, which the comparisons at the start are made to miss."""
    tracing, made, compare = [], kernel.Kernel.__init__, CompiledStep._compare

    def traced(*args):
        tracing.append(True)
        made(*args)
        tracing.clear()

    def drift(x, t):
        return -x if tracing else -x - 3 * (-4 * (x - 4) ** 2).exp()

    monkeypatch.setattr(kernel.Kernel, "__init__", traced)
    monkeypatch.setattr(CompiledStep, "_compare", lambda own, *a: own._seconds and compare(own, *a))
    system = line_system(drift, 0.5, initial=Gaussian([0.0], 0.1))
    result = solve(system, -5.0, 3.0, method="steered", tolerance=3e-3)
    assert_right(result, solve_spectral(system, -5.0, 3.0).value)
    assert "does not repeat what torch gives" in " ".join(result.warnings)


def test_an_overflow_far_out_does_not_pass_for_linear():
    with pytest.raises(InputError, match="not linear"):
        solve_linear(get_system("kpz_ring"), -2.0)
    with pytest.raises(InputError, match="not linear"):
        solve_linear(line_system(lambda x, t: 1 - (x / 2).exp()), 1.0)


def trap(stiffness):
    return line_system(lambda x, t: -stiffness(t) * x)


LIMITS = {
    "late": lambda t: torch.where(t < 2000, 1.0, 0.5),
    "very late, by an if": lambda t: 1.0 if t < 3e11 else 0.5,
    "slow": lambda t: 0.5 + (-t / 1000).exp(),
    "a power": lambda t: 0.5 + 1 / math.sqrt(1 + t),
    "a dying swing": lambda t: 0.5 + t.sin() / (3 + t),
    "there and back": lambda t: 0.5 + 1.0 * ((t > 1e4) & (t < 1e6)),
}


@pytest.mark.parametrize("name", LIMITS)
def test_the_scgf_is_that_of_the_protocols_limit(name):
    result = solve(trap(LIMITS[name]), 1.0, steady=True)
    assert_right(result, 4.0, 1e-7)
    assert "limit" in " ".join(result.warnings)
    assert solve_linear(trap(LIMITS[name]), 1.0).value == pytest.approx(4)


def test_the_protocol_is_followed_up_to_the_last_save_time():
    result = solve(trap(LIMITS["late"]), 1.0, steady=True, save_times=[3.0])
    assert_right(result, 4.0)
    row = list(result.history["t"]).index(3.0)
    assert result.history["log_z"][row] == pytest.approx(2 + math.exp(-3), abs=1e-3)


@pytest.mark.parametrize(
    "stiffness",
    [lambda t: 1 + 1 / (t + 3).log(), lambda t: 1 + 0.1 * (t + 3).log().sin()],
    ids=["a logarithm", "ever slower"],
)
@pytest.mark.full_size
def test_a_protocol_whose_limit_cannot_be_told_is_not_ok(stiffness):
    assert_unreliable(solve(trap(stiffness), 0.2, steady=True, tolerance=0.01), "no limit")
    assert solve_linear(trap(stiffness), 0.2).warnings


def steady_horizon(drift, **generator):
    system = line_system(drift, density=drift, **generator)
    return Problem.from_keywords(system, None, {"lam": 1, "steady": True}).horizon


@pytest.mark.parametrize(
    ("drift", "is_stationary"),
    [
        (lambda x, t: t.sin() + (2**0.5 * t).sin() - x, True),
        (lambda x, t: t.sin().sign() + (2**0.5 * t).sin() - x, True),
        (lambda x, t: 0.3 * t - x, True),
        (lambda x, t: (0.3 * t - x).tanh(), True),
        (lambda x, t: 0.3 * t + 0.1 * (t - 3000).relu() - x, False),
        (lambda x, t: t.sin() * (1 + 1.0 * (t > 1e7)) - x, False),
        (lambda x, t: t.sin() + (2**0.5 * t).sin() - (1 + 0.1 / (t + 3).log()) * x, False),
    ],
)
def test_a_late_average_needs_a_protocol_that_goes_on_alike(drift, is_stationary):
    horizon = steady_horizon(drift)
    assert horizon.never_repeats and math.isfinite(horizon.stationary_from) == is_stationary


def test_rare_short_pulses_are_no_rest():
    assert math.isinf(steady_horizon(lambda x, t: 9.0 * (t % 2000 > 1999) - x).constant_from)


def test_a_declared_cycle_must_last():
    with pytest.raises(PluginError, match="not at late times"):
        steady_horizon(lambda x, t: t.sin() * (t < 5000) - x, cycle=2 * math.pi)


@pytest.mark.full_size
def test_a_protocol_that_ends_is_seen_as_far_as_it_goes():
    horizon = steady_horizon(lambda x, t: 1 / (1 + math.exp(t - 3)) - x)
    assert math.isfinite(horizon.constant_from) and "not defined" in horizon.unseen(9.0)[-1]


def test_what_a_protocol_comes_to_is_examined_too():
    def drift(x, t):
        return torch.where(t < 2, -x, x - x**3 + (x > 0.5))

    problem = Problem.from_keywords(line_system(drift), None, {"lam": 1, "steady": True})
    assert not problem.structure.keeps_gaussians and problem.structure.boundaries.having("jump")


CENTRES = 3 + 9.7 * torch.arange(100).double()
PULSES = {
    "comparisons": lambda t: 100.0 * ((t > 700.3) & (t < 700.31)),
    "an if": lambda t: 100.0 if 700.3 < t < 700.31 else 0.0,
    "a distance": lambda t: 100.0 * ((t - 700.305).abs() < 0.005),
    "a parabola": lambda t: 100.0 * (t * t - 1400.6 * t + 700.3**2 < 0.005**2),
    "a Gaussian": lambda t: 1000 / math.sqrt(math.pi) * (-(((t - 700.3) / 1e-3) ** 2)).exp(),
    "a remainder": lambda t: 100.0 * ((t + 299.7) % 1000 < 0.01),
    "a counter": lambda t: 100.0 * ((100 * t).floor() == 70030),
    "a table": Table([0, 700.3, 700.301, 700.302, 1000], [0, 0, 1000, 0, 0]),
    "one of many": lambda t: ((t - CENTRES).abs() < 5e-4).sum().double() * 10.0,
    "on a ramp": lambda t: (t - 500) / 50 + 100.0 * ((t > 700.3) & (t < 700.31)),
}


@pytest.mark.parametrize("name", PULSES)
def test_a_pulse_between_the_samples_is_read_from_the_trace(name):
    protocol = Dynamics(line_system(lambda x, t: PULSES[name](t) - x), 1000.0).protocol
    nodes, weights = np.polynomial.legendre.leggauss(24)
    area = sum(
        weight * half * float(PULSES[name](torch.tensor(np.float64(one.start + half * (1 + node)))))
        for one in protocol.pieces(1000.0)
        for half in [(one.end - one.start) / 2]
        for node, weight in zip(nodes, weights, strict=True)
    )
    assert area == pytest.approx(1, rel=1e-3) and protocol.resolution(1000.0) == 0


@pytest.mark.slow
def test_a_short_pulse_in_a_long_run_counts():
    result = solve(line_system(lambda x, t: PULSES["comparisons"](t) - x), -0.05, 1000.0)
    assert_right(result, 2.5475)
    assert "time_resolution" not in result.details


@pytest.mark.parametrize(
    ("header", "value"),
    [
        ("position,time", 4.0),
        ("x (nm),t (s)", 4.0),
        ("energy,x", 4.0),
        ("time,position", 1.0),
        ("position,time\n[nm],[s]", 4.0),
    ],
)
def test_a_tables_header_says_which_column_holds_the_points(tmp_path, header, value):
    (file := tmp_path / "table.csv").write_text(f"{header}\n0,0\n2,1\n4,2\n")
    assert Table.read(file)(2.0) == value


def test_a_header_that_leaves_it_open_is_refused_by_name(tmp_path):
    (file := tmp_path / "table.csv").write_text("centre,when\n0,0\n2,1\n4,2\n")
    with pytest.raises(InputError, match="'when' is a function of 'centre'"):
        Table.read(file)
    assert Table.read(file, columns=["when", "centre"])(2.0) == 4


@pytest.mark.parametrize(
    ("header", "means"),
    [("y,x", [3, 1]), ("q10,q2", [3, 1]), ("b,a", [1, 3]), ("y,x\nnm,nm", [3, 1])],
)
def test_names_with_an_order_set_that_of_samples(tmp_path, header, means):
    rows = np.random.default_rng(0).normal([1, 3], 0.1, (50, 2))
    np.savetxt(file := tmp_path / "start.csv", rows, delimiter=",", header=header, comments="")
    system = System(Generator(2, lambda x: -x, 1.0), Observable(lambda x: x[..., 0]), str(file))
    assert Dynamics(system).start.samples.mean(0).tolist() == pytest.approx(means, abs=0.1)


def test_a_point_start_is_no_measure_of_what_is_far():
    assert_right(solve(line_system(initial=Gaussian([0.0], 0.0)), -0.5, steady=True), 0.25)
