"""SLURM's layouts with a stand-in for srun, failures of one rank, and other ways to be started."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from lightning.pytorch import Callback, Trainer

from dpf_lightning import GlobalModule, TDVPModule, get_system, load, solve
from dpf_lightning.inputs.settings import TrainerSettings
from dpf_lightning.training.launching import cluster_for

from .helpers import NO_WANDB, finish, free_port, launch, python, result_json, wandb_records

JOB = {"SLURM_JOB_ID": "7", "SLURM_JOB_NAME": "job", "SLURM_NODELIST": "127.0.0.1"}
QUICK = ("fit", "--out", "run", "--tolerance", 0.01, *NO_WANDB)
TWO_RANKS = (*QUICK, "--trainer.devices", 2)
WITNESSED = ("--plugin", "witness.py", "--system", "witness", "--lam", 1, "--t_end", 1)
NETWORK = {"kind": "realnvp", "layers": 2, "width": 4}
BATCH_SCRIPTS = [{"SLURM_NTASKS": "1"}, {"SLURM_NTASKS": "2", "SLURM_NTASKS_PER_NODE": "2"}]
WITNESS = """
from pathlib import Path
import torch.distributed as ranks
from dpf_lightning import Gaussian, Generator, Observable, System, register

def drift(x, t):
    if ranks.is_initialized():
        Path(f"rank {ranks.get_rank()} of {ranks.get_world_size()}").touch()
    return -2 * x

@register("witness")
def witness():
    return System(Generator(1, drift, 1.0), Observable(lambda x: x[..., 0]), Gaussian([0.0], 0.5))
"""


def assert_two_ranks_solved():
    assert result_json("run")["log_z"] == pytest.approx(0.141917, abs=1e-3)
    assert sorted(map(str, Path().glob("rank *"))) == ["rank 0 of 2", "rank 1 of 2"]


def srun(start, *words):
    """Two tasks on one node, as `srun --ntasks=2` starts them. Neither is ended for the other."""
    step = {"SLURM_NTASKS": "2", "SLURM_STEP_ID": "0", "MASTER_PORT": str(free_port())}
    own = [{"SLURM_PROCID": rank, "SLURM_LOCALID": rank, "SLURM_NODEID": "0"} for rank in "01"]
    tasks = [start(*words, env=os.environ | JOB | step | variables) for variables in own]
    return [finish(task, 120) for task in tasks]


@pytest.mark.parametrize(
    ("variables", "flags", "cause"),
    [
        ({"SLURM_STEP_ID": "0", "SLURM_NTASKS": "3"}, (), "srun started 3 tasks"),
        ({"SLURM_STEP_ID": "0", "SLURM_NTASKS": "2", "SLURM_NNODES": "2"}, (), "on 2 nodes"),
        ({"SLURM_NTASKS": "4", "SLURM_NTASKS_PER_NODE": "2"}, ("--trainer.num_nodes", 2), "srun"),
        ({"TORCHELASTIC_RUN_ID": "a", "WORLD_SIZE": "3"}, (), "torchrun started 3"),
    ],
)
def test_a_layout_that_cannot_work_is_refused_before_anything_is_written(
    cli, monkeypatch, variables, flags, cause
):
    for name, value in (JOB | variables).items():
        monkeypatch.setenv(name, value)
    status, output = cli(*TWO_RANKS, *flags)
    assert status == 2 and cause in output and not list(Path().iterdir())


@pytest.mark.slow
@pytest.mark.full_size
def test_srun_needs_only_ntasks():
    Path("witness.py").write_text(WITNESS)
    assert [status for status, _ in srun(launch, *TWO_RANKS, *WITNESSED)] == [0, 0]
    assert_two_ranks_solved()


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["srun", "torchrun"])
@pytest.mark.full_size
def test_a_sweep_shares_its_values_among_the_ranks(launcher):
    words = ("sweep", "--system", "dragged_trap", "--t_end", 0.2, "--lams", "-1,0.5,1,2")
    words += ("--refine", "no", "--out", "s", *NO_WANDB)
    if launcher == "srun":
        (status, first), (other, second) = srun(launch, *words, "--trainer.devices", 2)
        assert other == 0 and "λ = 2:" in second and "λ = 2:" not in first and "λ = -1:" in first
    else:
        torchrun = ("-m", "torch.distributed.run", "--standalone", "--nproc-per-node", 2)
        status, first = finish(python(*torchrun, "-m", "dpf_lightning", *words))
        assert first.count("λ = 2:") == 1
    assert status == 0 and load("s").lams.tolist() == [-1, 0.5, 1, 2]
    assert result_json("s/lam_1")["log_z"] == pytest.approx(0, abs=1e-4)


@pytest.mark.slow
@pytest.mark.full_size
def test_a_refusal_that_only_the_first_task_meets_ends_the_others():
    Path("run").mkdir()
    Path("run/notes.txt").write_text("in use")
    (first, refusal), (second, _) = srun(launch, *TWO_RANKS)
    assert first == 2 and "run" in refusal and second not in (0, 3)


@pytest.mark.parametrize("variables", BATCH_SCRIPTS)
def test_a_batch_script_is_not_taken_for_srun(monkeypatch, variables):
    for name, value in (JOB | {"SLURM_PROCID": "0"} | variables).items():
        monkeypatch.setenv(name, value)
    assert not cluster_for(TrainerSettings(devices=2)).creates_processes_externally


@pytest.mark.slow
@pytest.mark.parametrize("variables", BATCH_SCRIPTS)
@pytest.mark.full_size
def test_a_batch_script_without_srun_starts_its_own_ranks(variables):
    environment = os.environ | JOB | {"SLURM_PROCID": "0"} | variables
    Path("witness.py").write_text(WITNESS)
    status, output = finish(launch(*TWO_RANKS, *WITNESSED, env=environment), 120)
    assert status == 0, output
    assert_two_ranks_solved()


@pytest.mark.slow
@pytest.mark.full_size
def test_any_task_of_a_farm_logs_to_wandb():
    task = {"SLURM_STEP_ID": "0", "SLURM_NTASKS": "8", "SLURM_PROCID": "3", "SLURM_LOCALID": "3"}
    status, output = finish(launch("fit", "--out", "run", env=os.environ | JOB | task))
    assert status == 0, output
    assert (
        sum("history" in record and "log_z" in str(record) for record in wandb_records("run")) > 2
    )


# A sleep stands in for NCCL's wait, which the failure of another rank does not end.
WAITING = """
import time
from lightning.pytorch import Callback
from dpf_lightning import solve

class Fault(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_rank:
            time.sleep(1000)
        raise ArithmeticError("planted")

solve("ou_jarzynski", 1.0, 0.03, callbacks=[Fault()], trainer={"devices": 2})
"""


@pytest.mark.slow
@pytest.mark.full_size
def test_a_failure_of_the_first_rank_ends_one_that_waits():
    Path("waiting.py").write_text(WAITING)
    # The pipe closes only when every rank has gone.
    status, output = finish(python("waiting.py"), 120)
    assert status == 1 and "planted" in output and "rank 1 ends" in output


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"method": "global", "flow": NETWORK, "spacetime": {"max_iterations": 2, "degree": 2}}],
    ids=["tdvp", "a trained network"],
)
def test_forked_ranks_hand_the_result_back_to_a_notebook(
    no_spare_digits, monkeypatch, request, options
):
    if options:
        request.getfixturevalue("flow_only")
    monkeypatch.setattr(os, "environ", os.environ.copy())
    kind = GlobalModule if options else TDVPModule
    module = kind(get_system("ou_jarzynski"), lam=1.0, t_end=0.03, tolerance=0.01, **options)
    Trainer(accelerator="cpu", devices=2, strategy="ddp_notebook", max_epochs=1).fit(module)
    result = module.result
    assert result.sample(5).shape == (5, 2)
    assert options or (result.status == "ok" and result.log_z == pytest.approx(0.0625, abs=1e-3))


def test_a_second_ctrl_c_is_a_keyboard_interrupt():
    class Impatient(Callback):
        def on_train_batch_end(self, *_):
            signal.raise_signal(signal.SIGINT)
            signal.raise_signal(signal.SIGINT)

    before = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        solve("ou_jarzynski", 1.0, 0.03, callbacks=[Impatient()])
    assert signal.getsignal(signal.SIGINT) is before


@pytest.mark.slow
def test_a_reader_that_leaves_early_gets_no_traceback():
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "dpf_lightning", "systems"]
    process = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, text=True)
    os.close(writing)
    assert (process.returncode, process.stderr) == (141, "")
