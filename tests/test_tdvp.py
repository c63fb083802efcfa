"""The optimizer: forces, solvers, order of convergence and the paper's recipe."""

import logging
import math

import normflows
import pytest
import torch

from dpf_lightning import TDVP, InputError, get_system, solve, solve_linear
from dpf_lightning.flows.neural.models import TanhNetwork
from dpf_lightning.problem import Problem
from dpf_lightning.solvers.tdvp.integrator import ACCURATE, rosenbrock_step
from dpf_lightning.solvers.tdvp.projector import Projector
from dpf_lightning.solvers.tdvp.solvers import _solve_symmetric, choose_solver
from dpf_lightning.solvers.tdvp.start import starting_flow

from .helpers import line_system, randn, random_flow


def project(name, flow, lam=0.5, **settings):
    problem = Problem.from_keywords(get_system(name), None, {"lam": lam, "t_end": 1, **settings})
    projector = Projector(flow, problem.operator, problem.settings, problem.reduction)
    return projector(flow.vector(), 0.1, 0)


def small_realnvp():
    flow = {"kind": "realnvp", "layers": 2, "width": 3, "pretrain_steps": 0}
    flow = starting_flow(
        Problem.from_keywords(get_system("maier_stein"), flow, {"lam": 0, "t_end": 1})
    )
    flow.assign(flow.vector() + 0.1 * randn(flow.size))
    return flow


def shaped_plane():
    return random_flow((None, None), ["own", "pair"], size=0.05)


def evolve(system, lam, t_end, **settings):
    optimizer = TDVP(system, lam=lam, t_end=t_end, **settings)
    steps = []
    while optimizer.t < t_end:
        steps.append(optimizer.step())
    return optimizer, steps


@pytest.mark.parametrize(
    ("name", "make_flow"),
    [
        ("ring_current", lambda: random_flow((1.0,), ["own"])),
        ("maier_stein", shaped_plane),
        ("maier_stein", small_realnvp),
    ],
)
def test_strong_and_weak_forces_agree(name, make_flow):
    strong, weak = (
        project(name, make_flow(), tdvp={"force": force, "samples": 2**15, "solver": "cg"})
        for force in ("strong", "weak")
    )
    assert (strong.force - weak.force).norm() < 0.02 * strong.force.norm()
    assert float(strong.average(strong._growth)) == pytest.approx(weak.rate, abs=0.02)


@pytest.mark.parametrize("rank", [None, 2])
def test_closed_form_gaussian_agrees_with_the_sampled_solve(rank):
    flow = random_flow((None,) * 10, rank=rank, size=0.15 if rank is None else 0.0)
    closed = project("rotating_trap", flow, tdvp={"samples": 2**13})
    sampled = project("rotating_trap", flow, tdvp={"force": "strong", "samples": 2**15})
    tolerance = 1e-9 if rank is None else 0.03
    assert sampled.norm(closed.velocity() - sampled.velocity()) < tolerance * closed.norm(
        closed.velocity()
    )
    assert closed.rate == pytest.approx(sampled.rate, rel=tolerance)


@pytest.mark.parametrize("make_flow", [shaped_plane, small_realnvp])
@pytest.mark.parametrize("damping", [0.0, 0.05])
@pytest.mark.parametrize(
    "variant",
    [
        {"solver": "sample"},
        {"solver": "cg"},
        {"solver": "cg", "cg_accelerated": False, "fisher_products": "finite_difference"},
    ],
)
def test_solvers_agree(make_flow, damping, variant):
    common = {"samples": 128, "shift": 1e-3, "cg_tolerance": 1e-10, "cg_iterations": 2000}
    dense = project("maier_stein", make_flow(), tdvp={**common, "solver": "dense"})
    other = project("maier_stein", make_flow(), tdvp={**common, **variant})
    torch.testing.assert_close(other.velocity(damping), dense.velocity(damping), atol=2e-4, rtol=0)


@pytest.mark.parametrize("force", ["strong", "weak"])
@pytest.mark.parametrize("make_flow", [shaped_plane, small_realnvp])
def test_chunking_changes_nothing(force, make_flow):
    tdvp = {"samples": 256, "shift": 1e-3, "force": force}
    whole = project("maier_stein", make_flow(), tdvp=tdvp)
    chunked = project("maier_stein", make_flow(), tdvp=tdvp, memory_gb=5e-4)
    assert chunked.scheme.chunk < 128
    torch.testing.assert_close(chunked.velocity(0.1), whole.velocity(0.1), atol=1e-6, rtol=0)


def test_solver_is_chosen_by_size():
    assert choose_solver(300, 4096, 1e9) == "dense"
    assert choose_solver(5000, 1000, 1e9) == "sample"
    assert choose_solver(50_000, 20_000, 1e9) == "cg"


def test_failed_factorisation_falls_back_and_says_so(caplog):
    rows = randn(3, 6)
    matrix = rows.T @ rows - 1e-13 * torch.eye(6)
    with caplog.at_level(logging.DEBUG, "dpf_lightning"):
        solution = _solve_symmetric(matrix, rows[0])
    assert solution.fell_back and "eigenvalue cut-off" in caplog.text
    torch.testing.assert_close(matrix @ solution.value, rows[0])


@pytest.mark.parametrize(("scheme", "order"), [("rosenbrock", 2), ("euler", 1)])
def test_order_on_a_linear_system(scheme, order):
    system = get_system("rotating_trap", n=2)
    exact = solve_linear(system, 1.0, 0.5).value
    errors = [
        evolve(system, 1.0, 0.5, tdvp={"dt": dt, "scheme": scheme})[0].log_z - exact
        for dt in (0.005, 0.0025)
    ]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


@pytest.mark.full_size
def test_second_order_with_a_shaped_flow():
    values = [
        evolve(get_system("ring_current"), -2.0, 0.02, tdvp={"dt": dt}, tolerance=1e-5)[0].log_z
        for dt in (4e-4, 2e-4, 1e-4)
    ]
    assert math.log2((values[0] - values[1]) / (values[1] - values[2])) == pytest.approx(2, abs=0.2)


def test_a_trend_keeps_the_order_and_removes_the_lag_of_a_stiff_mode():
    class Pulled:
        """θ̇ = 1 + stiffness (t - θ), whose solution from zero is θ = t."""

        rate = iterations = fallbacks = 0

        def __init__(self, stiffness, gap):
            self.stiffness, self.force = stiffness, 1 + stiffness * gap

        def velocity(self, damping, anchor=None):
            pull = damping * self.stiffness
            return (self.force + pull * (anchor or 0.0)) / (1 + pull)

    def lag(stiffness, dt, trend):
        def end(change):
            return Pulled(stiffness, dt - change)

        return rosenbrock_step(Pulled(stiffness, 0.0), end, dt, ACCURATE, trend).change - dt

    assert abs(lag(1e3, 0.1, 1.0)) < 1e-15 < 1e-2 < abs(lag(1e3, 0.1, None))
    assert math.log2(lag(1, 2e-3, 5.0) / lag(1, 1e-3, 5.0)) == pytest.approx(3, abs=0.05)


def test_steps_land_on_breaks_and_save_times():
    optimizer, steps = evolve(get_system("ou_jarzynski"), 1.0, 0.03, save_times=[0.01])
    assert isinstance(optimizer, torch.optim.Optimizer)
    assert {0.01, 0.025, 0.03} <= {step.t for step in steps}
    assert optimizer.sample(20_000).mean(0).tolist() == pytest.approx([0.25, -0.25], abs=0.03)


def test_state_dict_continues_exactly():
    first, second = (TDVP(get_system("double_well"), lam=1, t_end=1) for _ in range(2))
    for _ in range(5):
        first.step()
    second.load_state_dict(first.state_dict())
    assert first.step() == second.step()


def test_retries_are_bounded():
    broken = line_system(drift=lambda x, t: -x if t < 1.5 else x * math.nan)
    optimizer = TDVP(broken, lam=1, t_end=1)
    with pytest.raises(ArithmeticError):
        for _ in range(2000):
            optimizer.step()
    assert optimizer.t == pytest.approx(1.5)


@pytest.mark.slow
@pytest.mark.full_size
def test_realnvp_by_cg_reaches_the_papers_accuracy():
    flow = {"kind": "realnvp", "layers": 2, "width": 32}
    tdvp = {"solver": "cg", "force": "strong", "samples": 1024, "dt": 2.5e-3, "cg_iterations": 20}
    _optimizer, steps = evolve(get_system("ou_jarzynski"), 1.0, 0.03, flow=flow, tdvp=tdvp)
    assert all(step.solver_iterations > 0 for step in steps[:10])
    assert max(abs(step.log_z - min(20 * step.t, 0.5) ** 2 / 4) for step in steps) < 1e-4


def test_a_users_normflows_model_is_evolved_in_place():
    torch.manual_seed(0)
    masks = torch.eye(2)
    layers = [normflows.flows.MaskedAffineFlow(mask, TanhNetwork(2, 4, 2)) for mask in masks]
    model = normflows.NormalizingFlow(normflows.distributions.DiagGaussian(2), layers)
    result = solve(get_system("ou_jarzynski"), 1.0, 0.03, flow=model, tdvp={"samples": 256})
    assert result.status == "ok" and result.log_z == pytest.approx(0.0625, abs=1e-5)
    assert model.sample(20_000)[0].mean(0).tolist() == pytest.approx([0.25, -0.25], abs=0.03)


def test_splines_refuse_the_strong_force():
    with pytest.raises(InputError, match="splines"):
        TDVP(
            get_system("ring_current"),
            {"kind": "wrapped_spline"},
            lam=1,
            t_end=1,
            tdvp={"force": "strong"},
        )


@pytest.mark.parametrize(
    "name", ["ou_jarzynski", "ring_current", "entropy_production", "harmonic_trap"]
)
@pytest.mark.slow
@pytest.mark.full_size_cases("ring_current")
def test_paper_configs_run(cli, no_spare_digits, name):
    small = ["--tdvp.samples", 64, "--flow.width", 4, "--flow.pretrain_steps", 2, "--t_end", 2e-4]
    small += ["--flow.layers", 2, "--tolerance", 0.1]
    status, output = cli("fit", "--config", f"paper/{name}", *small, "--wandb.mode", "disabled")
    assert status in (0, 3) and "ln Z =" in output


@pytest.mark.filterwarnings("error::UserWarning")
def test_splines_give_no_stray_warning():
    flow = {"kind": "wrapped_spline", "layers": 2, "width": 2, "pretrain_steps": 1}
    assert TDVP(get_system("ring_current"), flow, lam=1, t_end=1).sample(4).isfinite().all()
