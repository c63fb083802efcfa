"""Run directories, the Python API, and Lightning."""

import errno
import os
import shlex
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import CSVLogger

import dpf_lightning
from dpf_lightning import GlobalModule, InputError, TDVPModule, get_system, load, solve
from dpf_lightning.storage.files import read_csv

from .helpers import NO_WANDB, result_json

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_spare_digits")]

OFF = {"mode": "disabled"}


def test_every_public_name_exists():
    assert all(getattr(dpf_lightning, name).__doc__ for name in dpf_lightning.__all__)


@pytest.mark.draws
def test_fit_without_arguments_is_the_jarzynski_run(cli):
    status, output = cli("fit")
    (directory,) = Path("runs").iterdir()
    result = result_json(directory)
    assert status == 0 and "wandb sync" in output
    assert result["format"] == 1 and result["status"] == "ok" and result["scgf"] is None
    assert result["log_z"] == pytest.approx(0.0625, abs=1e-6)
    assert (directory / "history.csv").read_text().startswith("t,log_z,rate,mean_0")
    assert (directory / "history.png").read_bytes().startswith(b"\x89PNG")
    torch.load(directory / "checkpoints" / "last.ckpt", weights_only=True)
    assert cli("fit", "--config", directory / "config.yaml", "--out", "again", *NO_WANDB)[0] == 0
    assert result_json("again")["log_z"] == result["log_z"]


def test_an_unreliable_run_exits_with_3(cli):
    status, output = cli("fit", "--tdvp.max_steps", 3, *NO_WANDB)
    assert status == 3 and "unreliable" in output


def test_a_used_directory_is_left_alone(cli):
    Path("taken").mkdir()
    Path("taken/notes.txt").write_text("mine")
    status, output = cli("fit", "--out", "taken")
    assert status == 2 and "already in use" in output
    assert os.listdir("taken") == ["notes.txt"]


def test_solve_is_quiet_repeatable_and_leaves_no_trace(capfd):
    state = torch.get_rng_state()
    first, second = (solve(get_system("ring_current"), lam=1, t_end=0.02) for _ in range(2))
    assert first.log_z == second.log_z
    assert capfd.readouterr() == ("", "") and not os.listdir()
    assert torch.get_default_dtype() == torch.float32 and torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("method", ["tdvp", "global", "bound"])
@pytest.mark.full_size_cases("bound")
def test_load_gives_the_ensemble(method, flow_only):
    solved = solve("double_well", 1, 0.5, out="run", method=method, save_times=[0.2], wandb=OFF)
    loaded = load("run")
    assert loaded.to_dict() == solved.to_dict() and min(abs(t - 0.2) for t in loaded.times) < 1e-12
    grid = torch.linspace(-4, 4, 801)[:, None]
    for t in (0.0, 0.2, 0.33, 0.5):
        density = loaded.log_prob(grid, t).exp() * 0.01
        mean = np.interp(t, loaded.history["t"], loaded.history["mean_0"])
        assert float(density.sum()) == pytest.approx(1, abs=1e-5)
        assert float(density @ grid[:, 0].double()) == pytest.approx(mean, abs=2e-3)
        assert float(loaded.sample(20_000, t, seed=1).mean()) == pytest.approx(mean, abs=0.02)
    with pytest.raises(InputError, match=r"covers 0 to 0\.5"):
        loaded.sample(1, 0.6)


@pytest.mark.full_size
def test_spline_run_hides_its_ghost_coordinate(flow_only):
    flow = {"kind": "wrapped_spline", "layers": 2, "width": 4}
    tdvp = {"dt": 1e-3, "samples": 256, "solver": "cg", "cg_iterations": 10, "shift": 1e-2}
    solve("ring_current", 1, 2e-3, flow=flow, tdvp=tdvp, tolerance=0.01, out="run", wandb=OFF)
    loaded = load("run")
    samples = loaded.sample(50)
    assert samples.shape == (50, 1) and samples.min() >= 0 and samples.max() < 1
    assert float(loaded.log_prob(torch.arange(50.0)[:, None] / 50).exp().mean()) == pytest.approx(
        1, abs=1e-2
    )


def test_loading_runs_no_plugin(cli, flow_only):
    cli("new", "mine")
    cli("fit", "--config", "mine.yaml", "--t_end", 0.05, "--out", "run", *NO_WANDB)
    Path("mine.py").write_text("raise SystemExit('must not run')")
    assert load("run").sample(3).shape == (3, 1)


@pytest.mark.parametrize("kind", [TDVPModule, GlobalModule])
def test_modules_run_under_a_plain_trainer(kind):
    module = kind(get_system("ou_jarzynski"), lam=1, t_end=0.03)
    logger = CSVLogger("logs")
    Trainer(accelerator="cpu", logger=logger, max_epochs=1, enable_progress_bar=False).fit(module)
    rows = [row for row in read_csv(Path(logger.log_dir) / "metrics.csv") if "t" in row]
    assert rows[-1]["log_z"] == module.result.log_z == pytest.approx(0.0625, abs=1e-6)


def test_lightnings_own_checkpoints_resume(flow_only):
    options = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False, "max_epochs": 2}
    make = lambda: TDVPModule(get_system("ou_jarzynski"), lam=1, t_end=0.03)  # noqa: E731
    first = Trainer(max_steps=10, **options)
    first.fit(make())
    first.save_checkpoint("half.ckpt")
    module = make()
    Trainer(**options).fit(module, ckpt_path="half.ckpt")
    assert module.result.log_z == solve("ou_jarzynski", 1, 0.03).log_z


def test_a_full_disk_loses_nothing(cli, monkeypatch, no_spare_digits):
    class FillsTheDisk(Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == 10:
                monkeypatch.setattr(os, "fsync", no_space)

    def no_space(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    options = {"out": "run", "checkpoint_seconds": 0, "wandb": OFF}
    result = solve("ou_jarzynski", 1, 0.03, callbacks=[FillsTheDisk()], **options)
    assert result.status == "ok" and result.directory is None
    assert not list(Path("run").rglob("*.partial"))
    status, output = cli("fit", "--resume", "run")
    assert status == 1 and "No space left" in output
    monkeypatch.delattr(os, "fsync")
    monkeypatch.setattr(os, "fsync", lambda _: None, raising=False)
    assert cli("fit", "--resume", "run")[0] == 0
    assert result_json("run")["log_z"] == result.log_z


@pytest.mark.parametrize("method", ["tdvp", "global", "bound"])
@pytest.mark.parametrize(
    ("name", "horizon"), [("ring_current", 0.02), ("maier_stein", 0.02), ("rotating_trap", 0.1)]
)
@pytest.mark.full_size_cases(
    "rotating_trap-0.1-bound",
    "maier_stein-0.02-bound",
    "maier_stein-0.02-global",
    "ring_current-0.02-bound",
    "ring_current-0.02-tdvp",
    "rotating_trap-0.1-global",
    "rotating_trap-0.1-tdvp",
)
def test_no_tensor_is_made_on_the_default_device(method, name, horizon):
    system, settings = get_system(name), {"tolerance": 0.1}
    settings["spacetime"] = {"max_iterations": 2, "samples": 128, "degree": 3}
    expected = solve(system, 0.5, horizon, method=method, **settings)
    with torch.device("meta"):
        assert solve(system, 0.5, horizon, method=method, **settings).log_z == expected.log_z


@pytest.mark.parametrize("name", ["entropy_production", "ring_current"])
@pytest.mark.full_size_cases("entropy_production")
def test_steady_runs_make_no_tensor_on_the_default_device(name):
    system = get_system(name)
    with torch.device("meta"):
        assert solve(system, 0.5, steady=True, tolerance=0.01).status == "ok"


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("method", ["tdvp", "global", "bound"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_on_cuda(method, dtype):
    result = solve("double_well", 1, 1, method=method, dtype=dtype, trainer={"accelerator": "cuda"})
    assert result.log_z == pytest.approx(0.232175856, abs=2e-3)


def test_every_field_of_a_result_is_an_attribute(flow_only):
    result = solve("ring_current", 0.5, 0.01)
    assert result.peak_memory_mb > 0 and result.angles == [0]
    assert all(getattr(result, name) == value for name, value in result.to_dict().items())
    assert not hasattr(result, "anything_else")


def test_the_command_that_resumes_a_run_is_quoted(caplog):
    class Interrupting(Callback):
        def on_train_batch_end(self, *_):
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        solve("ou_jarzynski", 1, 1, out="my run; echo $x", callbacks=[Interrupting()])
    (message,) = (line for line in caplog.messages if "--resume" in line)
    assert shlex.split(message.partition("--resume")[2])[0].endswith("my run; echo $x")
