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


def on_two_ranks(*names):
    torchrun(ranks_script.__file__, *names)
    return (torch.load(f"{rank}.pt") for rank in (0, 1))


def assert_same_updates(alone, first, second):
    for name, expected in alone.items():
        found = first["updates"][name]
        assert expected.abs().max() > 1e-4 and torch.equal(found, second["updates"][name])
        if name in ranks_script.SINGLE_UPDATES:
            assert (found - expected).norm() < 1e-3 * expected.norm(), name
        else:
            assert (found - expected).abs().max() < 1e-10, name


def test_two_ranks_take_the_steps_that_one_does():
    assert_same_updates(ranks_script.updates(1, ranks_script.FEW_UPDATES), *on_two_ranks("few"))


@pytest.mark.full_size
def test_two_ranks_compute_what_one_does_and_resume_exactly():
    """It is one test, since starting the ranks takes longer than most of its parts."""
    alone, (first, second) = ranks_script.updates(1), on_two_ranks()
    assert_same_updates(alone, first, second)
    exact = solve_spectral(get_system("double_well"), 1.0, 0.05).value
    for name in ("cg", "adam"):
        result = first[name]["result"]
        assert torch.equal(first[name]["final"], second[name]["final"])
        assert result["status"] == "ok" and abs(result["log_z"] - exact) < 3 * result["log_z_error"]
    assert first["resumed"]["result"]["log_z"] == first["adam"]["result"]["log_z"]


@pytest.mark.full_size
def test_ranks_that_round_differently_stay_in_step():
    names = "tdvp", "global", "bound", "steady"
    first, second = on_two_ranks(*names)
    for name in names:
        assert torch.equal(first[name]["final"], second[name]["final"])
        result, t_end = first[name]["result"], ranks_script.WHOLE_RUNS[name].get("t_end")
        answer, value = answer_for("double_well", 1, t_end), result["scgf"] or result["log_z"]
        assert result["status"] == "ok"
        assert value == pytest.approx(answer.value, abs=answer.tolerance)
    exact = exact_cumulants(solve_spectral, get_system("double_well"), 1.0, None)[0]
    assert abs(result["observable_mean"] - exact) < 4 * result["observable_mean_error"] < 0.1
    assert second["steady"]["result"]["observable_mean"] == result["observable_mean"]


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


@pytest.mark.full_size
def test_two_ranks_steer_with_one_network():
    first, second = on_two_ranks("steered", "steered_scgf")
    for name in ("steered", "steered_scgf"):
        assert len(first[name]["final"]) > 1
        assert torch.equal(first[name]["final"], second[name]["final"])
        result, t_end = first[name]["result"], ranks_script.WHOLE_RUNS[name].get("t_end")
        key, exact = (
            "log_z" if t_end else "scgf",
            solve_spectral(get_system("double_well"), 1.0, t_end),
        )
        assert (
            result["status"] == "ok" and abs(result[key] - exact.value) < 3 * result[f"{key}_error"]
        )
