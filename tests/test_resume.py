"""Interrupted runs continue to exactly the uninterrupted result."""

import os
import random
import signal
import time
from pathlib import Path

import pytest
from lightning.pytorch import Callback

from dpf_lightning import load, solve
from dpf_lightning.storage.files import read_csv
from dpf_lightning.workflows import sweep_runs

from .helpers import NO_WANDB, Crash, CrashAfter, finish, launch, result_json, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unsearched")]

OFTEN = {"checkpoint_seconds": 0, "wandb": {"mode": "disabled"}}
FIT = ("fit", "--config", "double_well", "--tolerance", 0.02, "--tdvp.dt", 0.0125, *NO_WANDB)
FIT += ("--t_end", 0.4, "--checkpoint_seconds", 0.03)
ROUGH = {"tolerance": 0.02}
REALNVP = {"kind": "realnvp", "layers": 2, "width": 4}
NETWORK, FEW = {**REALNVP, "width": 8}, {"samples": 128, "dt": 2.5e-3}
TRAINED = {"method": "global", "spacetime": {"max_iterations": 5, "degree": 2}}
CG = {"solver": "cg", "samples": 64, "cg_iterations": 10}


def crash(*arguments, pieces=8, **settings):
    with pytest.raises(Crash):
        solve(*arguments, out="run", callbacks=[CrashAfter(pieces)], **OFTEN, **settings)


def assert_same_run(first, second):
    results = [result_json(directory) for directory in (first, second)]
    for name in ("log_z", "log_z_error", "scgf", "cov_trace"):
        assert abs((results[0][name] or 0) - (results[1][name] or 0)) <= 1e-12
    assert read_csv(Path(first) / "history.csv") == read_csv(Path(second) / "history.csv")


@pytest.mark.usefixtures("no_spare_digits")
@pytest.mark.parametrize(
    ("system", "settings", "pieces"),
    [
        ("double_well", {"t_end": 0.3, "tolerance": 5e-3}, 3),
        ("ring_current", {"steady": True, **ROUGH}, 1),
        ("entropy_production", {"steady": True, "params": {"dim": 4}, "tolerance": 3e-4}, 3),
        ("phi4_ring", {"t_end": 0.1, "params": {"n": 32}, "tolerance": 0.01}, 3),
        ("phi4_ring", {"t_end": 0.1, "params": {"n": 8}, "method": "global", **ROUGH}, 3),
        ("double_well", {"t_end": 0.3, "method": "global", **ROUGH}, 1),
        ("double_well", {"t_end": 0.3, "method": "bound", **ROUGH}, 3),
        ("ou_jarzynski", {"t_end": 0.002, "flow": REALNVP, "tdvp": CG, **ROUGH}, 5),
        ("maier_stein", {"t_end": 0.01, "flow": NETWORK, "tdvp": FEW, **ROUGH}, 2),
        ("maier_stein", {"t_end": 0.01, "flow": NETWORK, **TRAINED, **ROUGH}, 3),
    ],
)
@pytest.mark.full_size_cases(
    "double_well-settings5",
    "maier_stein-settings9",
    "double_well-settings6-3",
    "entropy_production-settings2-3",
    "ou_jarzynski-settings7-5",
    "phi4_ring-settings3-3",
    "phi4_ring-settings4-3",
    "ring_current-settings1-1",
)
def test_resuming_in_every_phase(system, settings, pieces):
    solve(system, 0.5, out="whole", **OFTEN, **settings)
    crash(system, 0.5, pieces=pieces, **settings)
    while not Path("run/result.json").exists():
        try:
            solve(system, resume="run", callbacks=[CrashAfter(pieces)])
        except Crash:
            assert not Path("run/result.json").exists()
    assert_same_run("run", "whole")


@pytest.mark.parametrize("devices", [1, 2])
@pytest.mark.full_size
def test_killed_at_random_moments(cli, devices):
    def run_to_the_end(*words):
        return (cli(*words) if devices == 1 else finish(launch(*words)))[0]

    ranks, moments = ("--trainer.devices", devices), random.Random(devices)
    assert run_to_the_end(*FIT, *ranks, "--out", "whole") == 0
    checkpoint, command = Path("run/checkpoints/last.ckpt"), (*FIT, *ranks, "--out", "run")

    def stamp():
        try:
            return checkpoint.stat().st_mtime_ns
        except FileNotFoundError:
            return 0

    for number in (signal.SIGKILL, signal.SIGTERM, signal.SIGINT)[: 4 - devices]:
        before, process = stamp(), launch(*command)
        wait_for(lambda before=before: stamp() > before, process)
        time.sleep(moments.uniform(0, 0.1))
        os.killpg(process.pid, number)
        status, output = finish(process)
        assert status == (-9 if number == signal.SIGKILL else 128 + number), output
        assert not Path("run/result.json").exists() and "Traceback" not in output
        command = ("fit", "--resume", "run")
    assert run_to_the_end(*command) == 0
    assert_same_run("run", "whole")


@pytest.mark.full_size
def test_a_killed_sweep_resumes(cli, monkeypatch):
    def one_after_another(settings, chains, workers):
        for chain in chains:
            sweep_runs._run_chain(settings, chain)

    # Only the sweeps that are killed need processes of their own.
    monkeypatch.setattr(sweep_runs, "_run_in_parallel", one_after_another)
    command = ("sweep", "--system", "ring_current", "--lams", "[-3,-2,-1,1.5,3,4]", "--workers", 2)
    command += ("--refine", "false", "--checkpoint_seconds", 0.05, "--tolerance", 0.02, *NO_WANDB)
    command += ("--params.amplitude", 0.3)
    assert cli(*command, "--out", "whole")[0] == 0

    def finished():
        return len(list(Path("cut").glob("lam_*/result.json")))

    for number, status in [(signal.SIGKILL, -9), (signal.SIGTERM, 143)]:
        before, process = finished(), launch(*command, "--out", "cut")
        wait_for(lambda before=before: finished() > before, process)
        time.sleep(random.Random(number).uniform(0, 0.2))
        # Only the parent: its workers must follow.
        process.send_signal(number)
        assert finish(process)[0] == status
    assert cli(*command, "--out", "cut")[0] == 0
    for directory in Path("whole").glob("lam_*"):
        assert_same_run(directory, Path("cut") / directory.name)


@pytest.mark.full_size
def test_an_interrupted_sweep_resumes_within_a_run(cli, no_spare_digits, monkeypatch):
    class Stop(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            if module.problem.settings.lam == 2 and index == 3:
                signal.raise_signal(signal.SIGTERM)

    command = ("sweep", "--config", "ou_jarzynski", "--lams", "1:3:3", "--refine", "false")
    command += ("--workers", 1, "--tolerance", 0.1, *NO_WANDB)
    assert cli(*command, "--out", "whole")[0] == 0
    with monkeypatch.context() as patch:
        real, stopping = sweep_runs.run, {"callbacks": [Stop()]}
        patch.setattr(
            sweep_runs, "run", lambda *words, **options: real(*words, **options | stopping)
        )
        assert cli(*command, "--out", "cut")[0] == 143
    assert len(list(Path("cut").glob("lam_*/checkpoints"))) == 2
    assert cli(*command, "--out", "cut")[0] == 0
    for directory in Path("whole").glob("lam_*"):
        assert_same_run(directory, Path("cut") / directory.name)


@pytest.mark.parametrize("damage", ["truncated", "flipped"])
@pytest.mark.full_size_cases("truncated")
def test_a_damaged_checkpoint_falls_back(cli, no_spare_digits, damage):
    crash("ou_jarzynski", 1, 0.03)
    last = Path("run/checkpoints/last.ckpt")
    content = bytearray(last.read_bytes())
    content[500] ^= 1
    last.write_bytes(content[:999] if damage == "truncated" else content)
    status, output = cli("fit", "--resume", "run")
    assert status == 0 and "is damaged" in output
    assert load("run").log_z == solve("ou_jarzynski", 1, 0.03).log_z


def test_a_finished_run_can_be_extended(cli):
    solve("double_well", 1, 0.4, out="run", tolerance=5e-3, wandb={"mode": "disabled"})
    written = Path("run/result.json").stat().st_mtime_ns
    assert cli("fit", "--resume", "run")[0] == 0
    assert Path("run/result.json").stat().st_mtime_ns == written
    assert cli("check", "run")[0] == 0
    drawn = Path("run/history.pdf").stat().st_mtime_ns
    assert cli("fit", "--resume", "run", "--t_end", 1)[0] == 0
    assert not Path("run/check.csv").exists() and Path("run/history.pdf").stat().st_mtime_ns > drawn
    result = load("run")
    assert result.log_z == pytest.approx(0.232175856, abs=5 * result.log_z_error)
    assert sorted(set(result.history["t"])) == list(result.history["t"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("--lam", 2), "lam was 1.0 and is now 2.0"),
        (("--params.noise", 2), "params.noise was 1.0"),
        (("--t_end", 0.001), "t_end was 0.03"),
        (("--system", "double_well"), "system was ou_jarzynski"),
    ],
)
def test_a_changed_run_is_refused_by_name(cli, change, message):
    crash("ou_jarzynski", 1, 0.03)
    config = Path("run/config.yaml").read_text()
    status, output = cli("fit", "--resume", "run", *change)
    assert status == 2 and message in output
    assert Path("run/config.yaml").read_text() == config


def test_an_edited_plugin_is_refused(cli):
    cli("new", "mine")
    crash("mine", 1, 1, plugin="mine.py")
    Path("mine.py").write_text(Path("mine.py").read_text().replace("x**3", "x**5"))
    status, output = cli("fit", "--resume", "run")
    assert status == 2 and "'mine' has changed" in output and "drift" in output
