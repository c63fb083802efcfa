"""The global-in-time methods."""

import numpy as np
import pytest
import torch

from benchmarks.known_answers import answer_for
from dpf_lightning import get_system, load, solve
from dpf_lightning.flows.transport.flow import Capacity, Cloud, TransportFlow
from dpf_lightning.problem import Problem
from dpf_lightning.results.summary import bound_noise
from dpf_lightning.solvers.variational.path_bound import PathBound
from dpf_lightning.solvers.variational.time_basis import TimeBasis

from .helpers import NO_WANDB, randn, random_flow


def test_time_basis_is_continuous_and_has_the_right_rates():
    basis = TimeBasis(((0.0, 0.3), (0.3, 1.0)), 6)
    edges, inner = basis.lobatto(5), basis.gauss(8)
    np.testing.assert_allclose(edges.values[4], edges.values[5], atol=1e-14)
    np.testing.assert_allclose(edges.values[0, 1:], 0, atol=1e-14)
    squares = edges.values[-1] ** 2 - edges.values[0] ** 2
    np.testing.assert_allclose(
        inner.weights @ (2 * inner.values * inner.derivatives), squares, atol=1e-12
    )


@pytest.mark.parametrize("periods", [(None,), (2.0,), (None, None), (None, 3.0, 1.0), (None,) * 5])
def test_transport_flow_obeys_the_continuity_equation(periods):
    """The bound is a bound only if density, score and velocity belong together."""
    flow = TransportFlow(random_flow(periods).affine, Capacity(6, 4, 3, True))
    theta, rate = 0.1 * randn(flow.size), 0.3 * randn(flow.size, seed=1)
    normal, step = randn(1, 6, flow.dim, seed=2).requires_grad_(), 1e-5
    moving = flow.move(theta[None], rate[None], Cloud(flow, normal))

    def jacobian(values):
        rows = [
            torch.autograd.grad(part.sum(), normal, retain_graph=True)[0][0] for part in values.T
        ]
        return torch.stack(rows, 1)

    x, inverse = moving.x[0].detach(), jacobian(moving.x[0]).inverse()
    score = (jacobian(moving.log_prob.T) @ inverse)[:, 0]
    compression = (jacobian(moving.velocity[0]) @ inverse).diagonal(0, 1, 2).sum(1)
    change = (flow.log_prob(theta + step * rate, x) - flow.log_prob(theta - step * rate, x)) / (
        2 * step
    )
    torch.testing.assert_close(flow.log_prob(theta, x), moving.log_prob[0])
    torch.testing.assert_close(moving.score[0], score)
    torch.testing.assert_close(
        change, -compression - (moving.velocity[0] * score).sum(1), atol=1e-6, rtol=0
    )


@pytest.mark.parametrize("row", [("double_well", 1, 1), ("ring_current", -1, 0.5)], ids=str)
def test_random_flows_never_exceed_the_exact_value(row):
    answer = answer_for(*row)
    settings = {"lam": answer.lam, "t_end": answer.t_end, "method": "bound"}
    engine = PathBound(Problem.from_keywords(get_system(answer.system), None, settings))
    nodes = engine.basis.gauss(40)
    clouds = engine._clouds(nodes, "fresh", slice(None))

    def bounds_around(centre):
        for seed in range(18):
            engine.variables.data = centre + 10 ** -(0.7 + seed % 3) * randn(
                *centre.shape, seed=seed
            )
            yield float(engine._total(nodes, engine._terms(nodes, clouds)).detach())

    assert max(bounds_around(torch.zeros_like(engine.variables))) <= answer.value
    # Near the optimum the bound is tight, so any fault would show.
    while not engine.state.trained:
        engine.advance()
    assert (
        answer.value - 0.01 < max(bounds_around(engine.variables.detach().clone())) <= answer.value
    )


@pytest.mark.parametrize("method", ["global", "bound"])
@pytest.mark.parametrize(
    "row", [("ou_jarzynski", 2, 0.03), ("double_well", -2, 1), ("ring_current", 1, 0.5)], ids=str
)
@pytest.mark.slow
@pytest.mark.full_size_cases(
    "('double_well', -2, 1)-bound",
    "('double_well', -2, 1)-global",
    "('ring_current', 1, 0.5)-bound",
    "('ring_current', 1, 0.5)-global",
)
def test_known_answers(method, row):
    answer = answer_for(*row)
    result = answer.solve(method=method)
    assert result.status == "ok"
    assert result.log_z == pytest.approx(answer.value, abs=min(1e-3, 0.02 * answer.value))
    estimate = result.log_z + result.details.get("gap", 0.0)
    assert estimate == pytest.approx(answer.value, abs=min(2e-4, 0.002 * answer.value))
    assert abs(result.log_z - answer.value) < 4 * result.log_z_error + answer.error
    assert result.log_z <= answer.value + 3 * bound_noise(result) + answer.error
    assert np.all(np.diff(result.history["t"]) > 0) and result.history["log_z"][-1] == result.log_z
    # At the final time every method has the same ensemble.
    assert result.sample(20_000, seed=0).mean(0).tolist() == pytest.approx(result.mean, abs=0.03)


@pytest.mark.slow
@pytest.mark.full_size
def test_global_accepts_singular_diffusion_and_gives_the_whole_curve():
    sequential, whole = (solve("heat_chain", 0.2, 1.0, method=name) for name in ("tdvp", "global"))
    curve = np.interp(whole.history["t"], sequential.history["t"], sequential.history["log_z"])
    np.testing.assert_allclose(whole.history["log_z"], curve, atol=2e-4)
    details = whole.to_dict()["details"]
    assert 0 <= details["kl"] < 1e-6 and details["paper_objective"] == pytest.approx(
        whole.log_z, abs=1e-4
    )


@pytest.mark.slow
@pytest.mark.full_size
def test_an_unfinished_bound_is_unreliable():
    result = solve("double_well", 1.0, 1.0, method="bound", spacetime={"max_iterations": 1})
    assert result.status == "unreliable" and "still rising" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.full_size
def test_a_loose_bound_says_so_and_gives_its_gap(cli):
    flags = ("--config", "double_well", "--lam", 1, "--t_end", 1, "--method", "bound")
    status, output = cli("fit", *flags, "--flow.kind", "affine", "--out", "run", *NO_WANDB)
    result, exact = load("run"), answer_for("double_well", 1, 1).value
    gap, gap_error = result.details["gap"], result.details["gap_error"]
    assert status == 3 and "a lower bound" in output and "estimated gap" in output
    assert gap > 1e-3 and abs(result.log_z + gap - exact) < 3 * gap_error < gap / 2
    assert result.log_z_error >= gap and "≥" in repr(result)
