"""The modules and the optimizer under a user's own Trainer, and under SLURM."""

import copy
from pathlib import Path

import pytest
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

from dpf_lightning import TDVP, GlobalModule, InputError, TDVPModule, get_system
from dpf_lightning.inputs.validation import validated
from dpf_lightning.run.resources import uses_gpu

from .helpers import NO_WANDB, line_system, result_json

pytestmark = pytest.mark.usefixtures("no_spare_digits")

KINDS = pytest.mark.parametrize("kind", [TDVPModule, GlobalModule])
SETTINGS = {"lam": 1.0, "t_end": 0.03, "tolerance": 0.01}


def made(kind):
    return kind(get_system("ou_jarzynski"), **SETTINGS)


def trainer(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return Trainer(**{"max_epochs": 1, "accelerator": "cpu"} | quiet | options)


def assert_whole(result):
    assert result.status == "ok" and result.log_z == pytest.approx(0.0625, abs=1e-3)
    times = result.history["t"]
    assert times[0] == 0 and (times[1:] > times[:-1]).all()


@KINDS
@pytest.mark.full_size_cases("GlobalModule")
def test_a_stopped_run_goes_on_from_its_checkpoint_or_by_a_second_fit(kind, no_spare_digits):
    module, first = made(kind), trainer(max_steps=2)
    first.fit(module)
    assert first.global_step == 2 and module.record.result is None
    path, resumed = first.checkpoint_callback.best_model_path, made(kind)
    trainer().fit(resumed, ckpt_path=path)
    assert_whole(resumed.result)
    for one in (module, kind.load_from_checkpoint(path), module):
        trainer().fit(one)
        assert one.result.log_z == resumed.result.log_z
        assert one.result.history["t"].tolist() == resumed.result.history["t"].tolist()


@KINDS
def test_callbacks_and_least_efforts(kind, no_spare_digits):
    saver = ModelCheckpoint(monitor="log_z", mode="max", every_n_train_steps=1, save_last=True)
    callbacks = [saver, LearningRateMonitor("step"), EarlyStopping("log_z")]
    module, logger = made(kind), CSVLogger("logs")
    own = trainer(callbacks=callbacks, min_steps=500, logger=logger, log_every_n_steps=1)
    own.fit(module)
    assert_whole(module.result)
    assert own.min_steps == 500
    assert (
        Path(saver.best_model_path).is_file()
        and "lr-" in next(Path("logs").rglob("*.csv")).read_text()
    )
    assert float(own.callback_metrics["log_z"]) == module.result.log_z
    own.save_checkpoint("end.ckpt")
    assert kind.load_from_checkpoint("end.ckpt").result.log_z == module.result.log_z


def test_a_checkpoint_of_an_unnamed_system_asks_for_it():
    own = trainer(max_steps=1)
    own.fit(TDVPModule(line_system(), **SETTINGS))
    path = own.checkpoint_callback.best_model_path
    with pytest.raises(InputError, match="pass its System"):
        TDVPModule.load_from_checkpoint(path)
    assert TDVPModule.load_from_checkpoint(path, system=line_system()).engine.optimizer.t > 0


def test_a_device_without_float64_is_left_alone(monkeypatch):
    module, own = made(TDVPModule), trainer()
    monkeypatch.setattr(type(own.strategy), "root_device", torch.device("mps"), raising=False)
    module.trainer = own
    module.setup("fit")
    assert module.problem.device.type == "cpu"


@pytest.mark.parametrize(
    ("dim", "keys", "expected"),
    [(2, {}, False), (64, {}, True), (2, {"trainer": {"accelerator": "cuda"}}, True)],
)
def test_auto_keeps_small_problems_on_the_cpu(monkeypatch, dim, keys, expected):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert uses_gpu(validated({"lam": 1, "t_end": 1} | keys), dim) == expected


@pytest.mark.parametrize(("name", "params"), [("double_well", {}), ("phi4_ring", {"n": 16})])
def test_the_optimizer_can_be_copied_and_stored(name, params):
    first, second = (TDVP(get_system(name, **params), lam=1, t_end=1, tolerance=0.1) for _ in "ab")
    first.step()
    twin, state = copy.deepcopy(first), first.state_dict()
    assert state["param_groups"][0]["lr"] == first.t and state["state"] == {}
    second.load_state_dict(state)
    assert first.step() == twin.step() == second.step()


def test_slurm_loads_no_stray_checkpoint_and_a_requeued_job_resumes(cli, monkeypatch):
    for name, value in {"SLURM_NTASKS": "1", "SLURM_JOB_NAME": "job", "SLURM_JOB_ID": "7"}.items():
        monkeypatch.setenv(name, value)
    Path("hpc_ckpt_1.ckpt").write_text("another job's")
    words = ("fit", "--out", "run", *NO_WANDB)
    assert cli(*words, "--time_limit", 1e-9)[0] == 3
    assert cli(*words)[0] == 2
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert cli(*words, "--time_limit", 1000)[0] == 0
    assert result_json("run")["log_z"] == pytest.approx(0.0625, abs=1e-5)
