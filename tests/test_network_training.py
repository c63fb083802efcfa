"""Method `global` on neural flows, in Lightning's ordinary training step."""

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LearningRateMonitor
from lightning.pytorch.loggers import CSVLogger

from dpf_lightning import GlobalModule, get_system, load, solve
from dpf_lightning.flows.backward import BackwardGuide
from dpf_lightning.inputs.validation import validated
from dpf_lightning.problem import Problem
from dpf_lightning.solvers.tdvp.start import starting_flow
from dpf_lightning.solvers.variational.network_residuals import NetworkResiduals

from .helpers import assert_right, line_system, randn
from .test_trainers import trainer

pytestmark = pytest.mark.usefixtures("no_spare_digits", "unsearched")
FLOW = {"kind": "realnvp", "layers": 2, "width": 12}


def module(kind=GlobalModule, steps=6):
    system = get_system("ou_jarzynski")
    return kind(system, FLOW, lam=1, t_end=0.02, spacetime={"max_iterations": steps, "degree": 2})


@pytest.mark.parametrize(
    "system",
    [
        get_system("maier_stein"),
        line_system(diffusion=lambda x, t: (1 + t + x.square() / 4)[..., None]),
    ],
    ids=["a current", "a varying D"],
)
def test_the_residual_and_its_gradient_are_those_of_exact_derivatives(system):
    problem = Problem.from_keywords(system, FLOW, {"lam": 0.5, "t_end": 1})
    flow, times = starting_flow(problem), [0.2, 0.7]
    thetas = (flow.vector() + 0.05 * randn(2, flow.size)).requires_grad_()
    velocities, direction = 0.2 * randn(2, flow.size, seed=1), randn(2, flow.size, seed=2)

    def residuals(thetas):
        return NetworkResiduals(problem, flow, (times, thetas, velocities), 1.0, 2048, 0)

    found = residuals(thetas)
    for j, t in enumerate(times):
        guide = BackwardGuide(flow, problem.operator, t, thetas[j].detach(), 0.0, velocities[j])
        exact, weights = (
            guide.drift_and_weight_rate(found.x[:, j], None)[1][0],
            found.average.weights,
        )
        variance = weights[:, j] @ (exact - weights[:, j] @ exact) ** 2
        assert float(found.variances[j]) == pytest.approx(float(variance), rel=0.02)
    (gradient,) = torch.autograd.grad(found.objective().sum(), thetas)
    direction = gradient / gradient.norm() + 0.01 * direction
    ahead, behind = (residuals(thetas.detach() + h * direction).variances for h in (1e-4, -1e-4))
    slope = float((ahead - behind).sum() / 2e-4)
    assert float((gradient * direction).sum()) == pytest.approx(slope, rel=0.05)


@pytest.mark.slow
@pytest.mark.full_size
def test_both_methods_give_one_answer_and_curves_that_overlay():
    training = {
        "method": "global",
        "spacetime": {"max_iterations": 120, "learning_rate": 0.02, "degree": 2},
    }
    common = {"flow": FLOW, "tolerance": 5e-3, "wandb": {"mode": "disabled"}}
    stepped = solve("ou_jarzynski", 1, 0.02, tdvp={"samples": 256}, **common)
    solve("ou_jarzynski", 1, 0.02, out="run", **training, **common)
    trained = load("run")
    for result in (stepped, trained):
        assert_right(result, 0.04, errors=3)
    assert set(trained.history) <= set(stepped.history)
    for name, allowed in (("log_z", 2e-3), ("mean_0", 0.01), ("cov_trace", 0.02)):
        curve = np.interp(trained.history["t"], stepped.history["t"], stepped.history[name])
        np.testing.assert_allclose(trained.history[name], curve, atol=allowed)
    assert trained.sample(20_000).mean(0).tolist() == pytest.approx([0.2, -0.2], abs=0.03)


def test_lightning_schedules_clips_and_resumes_the_training(flow_only):
    whole, first, resumed = module(), module(), module()
    options = {"gradient_clip_val": 0.1, "log_every_n_steps": 1}
    own = trainer(logger=CSVLogger("logs"), callbacks=[LearningRateMonitor()], **options)
    own.fit(whole)
    rates = np.genfromtxt(f"{own.logger.log_dir}/metrics.csv", delimiter=",", names=True)["lrAdam"]
    assert 0 < rates[0] < np.nanmax(rates) and "train/kl" in own.callback_metrics
    stopped = trainer(max_steps=3, **options)
    stopped.fit(first)
    assert stopped.global_step == 3 and first.coefficients.grad.norm() < 0.1 + 1e-6
    path = stopped.checkpoint_callback.best_model_path
    trainer(**options).fit(resumed, ckpt_path=path)
    reopened = GlobalModule.load_from_checkpoint(path)
    for one in (first, reopened):
        trainer(**options).fit(one)
    assert {one.result.log_z for one in (first, resumed, reopened)} == {whole.result.log_z}


def test_a_subclass_brings_its_own_optimizer():
    class Own(GlobalModule):
        def configure_optimizers(self):
            optimizer = torch.optim.SGD(self.parameters(), lr=1e-3)
            schedule = torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)
            return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    own, fitting = module(Own), trainer(max_steps=2, accumulate_grad_batches=2)
    fitting.fit(own)
    assert fitting.optimizers[0].param_groups[0]["lr"] == 2.5e-4
    assert own.engine.state.iterations == 4 and own.engine.parameters().any()


def test_a_network_takes_more_steps_unless_told_otherwise():
    def steps(**keys):
        return validated({"lam": 1, "t_end": 1, "method": "global"} | keys).spacetime.max_iterations

    assert steps(flow=FLOW) > steps() == steps(flow=FLOW, spacetime={"max_iterations": 200})


@pytest.mark.parametrize("precision", ["bf16-true", "16-true"])
def test_a_trainers_precision_leaves_the_networks_weights_alone(flow_only, precision):
    plain, other = module(steps=2), module(steps=2)
    trainer().fit(plain)
    trainer(precision=precision).fit(other)
    assert other.coefficients.dtype == plain.coefficients.dtype
    assert other.result.log_z == plain.result.log_z
