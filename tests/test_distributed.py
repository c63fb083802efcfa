"""Real processes that meet over gloo."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

from benchmarks.exact_fluctuations import exact_cumulants
from benchmarks.known_answers import answer_for
from dpf_lightning import get_system, solve_spectral

from . import ranks_script
from .helpers import NO_WANDB, finish, free_port, launch, result_json

pytestmark = pytest.mark.slow


def torchrun(*words, **options):
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    command += ["--master-addr", "127.0.0.1", "--master-port", str(free_port()), *words]
    process = subprocess.run(command, capture_output=True, text=True, timeout=400, **options)
    assert process.returncode == 0, process.stderr


def test_two_ranks_compute_what_one_does():
    ranks_script.main(1)
    torchrun(ranks_script.__file__, "2")
    alone, first, second = (torch.load(f"{name}.pt") for name in ("1-0", "2-0", "2-1"))
    for name in ranks_script.UPDATES:
        key = f"update {name}"
        assert alone[key].abs().max() > 1e-4 and torch.equal(first[key], second[key])
        assert (first[key] - alone[key]).abs().max() < 1e-10, name
    for name in ranks_script.SINGLE_UPDATES:
        key = f"update {name}"
        assert torch.equal(first[key], second[key])
        assert (first[key] - alone[key]).norm() < 1e-3 * alone[key].norm(), name


@pytest.mark.parametrize(
    "names",
    ["cg adam", pytest.param("tdvp global bound steady", marks=pytest.mark.full_size)],
)
def test_ranks_that_round_differently_stay_in_step(names):
    torchrun(ranks_script.__file__, "2", *names.split())
    first, second = (torch.load(f"2-{rank}.pt") for rank in (0, 1))
    for name in names.split():
        assert torch.equal(first[f"final {name}"], second[f"final {name}"])
        result, t_end = first[f"result {name}"], ranks_script.WHOLE_RUNS[name].get("t_end")
        assert result["status"] == "ok"
        if name in ("cg", "adam"):
            exact = solve_spectral(get_system("double_well"), 1.0, t_end).value
            assert abs(result["log_z"] - exact) < 3 * result["log_z_error"]
        else:
            answer, value = answer_for("double_well", 1, t_end), result["scgf"] or result["log_z"]
            assert value == pytest.approx(answer.value, abs=answer.tolerance)
    if "observable_mean" in result:
        exact = exact_cumulants(solve_spectral, get_system("double_well"), 1.0, None)[0]
        assert abs(result["observable_mean"] - exact) < 4 * result["observable_mean_error"] < 0.1
        assert second["result steady"]["observable_mean"] == result["observable_mean"]


@pytest.mark.full_size
def test_torchrun_needs_no_flags_and_one_rank_writes():
    torchrun("-m", "dpf_lightning", "fit")
    (directory,) = Path("runs").iterdir()
    assert result_json(directory)["log_z"] == pytest.approx(0.0625, abs=1e-6)
    assert "devices: 2" in (directory / "config.yaml").read_text()
    assert len(list(directory.glob("wandb/offline-run-*"))) == 1


@pytest.mark.parametrize("rank", [0, 1])
@pytest.mark.full_size_cases("0")
def test_an_error_on_one_rank_ends_all(cli, rank):
    cli("new", "mine")
    fault = f"""ranks = __import__("torch").distributed
        assert not (0.1 < t < 0.5 and ranks.is_initialized() and ranks.get_rank() == {rank})
        return -stiffness"""
    Path("mine.py").write_text(Path("mine.py").read_text().replace("return -stiffness", fault))
    # The pipe closes only when every rank has gone.
    status, output = finish(
        launch("fit", "--config", "mine.yaml", "--trainer.devices", 2, *NO_WANDB)
    )
    assert status not in (0, 3) and "drift failed" in output
