"""What released versions stored still opens and resumes. Never regenerate tests/stored_runs."""

import json
import math
import shutil
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Trainer

from dpf_lightning import TDVP, InputError, TDVPModule, get_system, load, solve
from dpf_lightning.storage.checkpoints import current_checkpoint, load_checkpoint
from dpf_lightning.storage.files import read_csv

from .helpers import ROOT, assert_right, attempts_of, result_json

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_spare_digits")]

STORED = ROOT / "tests" / "stored_runs"
INTERRUPTED = STORED / "format_1_interrupted"


@pytest.mark.parametrize("name", ["tdvp", "global", "bound"])
def test_format_1_runs_still_open(name):
    """Never regenerate these directories: they stand for what users have stored."""
    stored = STORED / "format_1" / name
    result, probe = load(stored), read_csv(stored / "log_prob.csv")
    assert result.status == "ok" and result.history["log_z"][-1] == result.log_z
    for row in probe:
        assert float(result.log_prob([row["x"], row["y"]], row["t"])) == pytest.approx(
            row["log_prob"], abs=1e-9
        )


@pytest.mark.parametrize(
    "stored",
    sorted(file.parent for file in STORED.glob("*/*/log_prob.json")),
    ids=lambda path: path.relative_to(STORED).as_posix(),
)
def test_later_runs_still_open(stored):
    result, probe = load(stored), json.loads((stored / "log_prob.json").read_text())
    assert result.to_dict().items() >= result_json(stored).items()
    assert result.log_prob(probe["x"]).tolist() == pytest.approx(probe["log_prob"], abs=1e-9)


def test_a_steered_run_still_has_its_clones_and_its_network():
    stored = STORED / "format_3" / "steered"
    result, probe = (
        load(stored, system="double_well"),
        json.loads((stored / "control.json").read_text()),
    )
    assert result.sample(3, seed=0).tolist() == probe["x"]
    assert torch.allclose(result.control(probe["x"], 0.1), torch.tensor(probe["control"]).double())


def test_a_format_1_run_can_be_extended(cli):
    shutil.copytree(STORED / "format_1" / "tdvp", "run")
    assert cli("fit", "--resume", "run", "--t_end", 0.15)[0] == 0
    assert cli("check", "run")[0] == 0 and math.isclose(result_json("run")["t_end"], 0.15)


@pytest.mark.parametrize(
    "stored",
    sorted(file.parent for file in STORED.glob("*/*/uninterrupted.json")),
    ids=lambda path: path.relative_to(STORED).as_posix(),
)
@pytest.mark.full_size_cases(
    "format_1_interrupted/bound_measuring",
    "format_1_interrupted/bound_training",
    "format_1_interrupted/finite_measuring",
    "format_1_interrupted/gaussian_on_trial",
    "format_1_interrupted/global_training",
    "format_1_interrupted/realnvp_evolving",
    "format_3_interrupted/steered",
)
def test_interrupted_runs_resume(stored):
    shutil.copytree(stored, "run")
    whole, rows = (
        json.loads(Path("run/uninterrupted.json").read_text()),
        read_csv(Path("run/history.csv")),
    )
    result, key = solve(whole["system"], resume="run"), "log_z" if whole["scgf"] is None else "scgf"
    assert_right(result, whole[key], whole[f"{key}_error"])
    has_moved = "535ef24" in stored.parent.name and ("move", "won") in attempts_of(result)
    assert has_moved or read_csv(Path("run/history.csv"))[: len(rows)] == rows
    assert load("run").sample(2).shape == (2, len(whole["mean"]))


def test_an_interrupted_format_1_sweep_goes_on(cli):
    shutil.copytree(INTERRUPTED / "sweep", "s")
    assert (
        cli("sweep", "--config", "s/sweep.yaml", "--out", "s", "--workers", 1, "--refine", "no")[0]
        == 0
    )
    assert result_json("s/lam_2")["scgf"] == pytest.approx(
        result_json("s/lam_-1")["scgf"], abs=1e-5
    )


def test_a_format_1_optimizer_state_loads():
    stored = torch.load(INTERRUPTED / "optimizer.pt", weights_only=True)
    optimizer = TDVP(get_system("double_well"), lam=1, t_end=1)
    optimizer.load_state_dict(stored["state"])
    assert optimizer.step().log_z == pytest.approx(stored["next_log_z"], rel=1e-9)


def test_a_format_1_lightning_checkpoint_resumes():
    module = TDVPModule(get_system("ou_jarzynski"), lam=1, t_end=0.03)
    trainer = Trainer(accelerator="cpu", logger=False, enable_progress_bar=False, max_epochs=2)
    trainer.fit(module, ckpt_path=INTERRUPTED / "lightning.ckpt")
    assert_right(module.result, 0.0625)


def test_a_checkpoint_that_departs_from_the_schema_is_named():
    checkpoint = load_checkpoint(INTERRUPTED / "finite_evolving")
    del checkpoint["engine"]["path"]["stride"]
    with pytest.raises(InputError, match=r"engine\.path\.stride is missing"):
        current_checkpoint(checkpoint, Path("last.ckpt"))


@pytest.mark.parametrize(
    ("name", "part", "key"),
    [
        ("finite_evolving", "settling", "peak"),
        ("global_training", "state", "damping"),
        ("bound_training", "state", "repeats"),
    ],
)
def test_the_schema_knows_each_solvers_own_state(name, part, key):
    checkpoint = load_checkpoint(INTERRUPTED / name)
    del checkpoint["engine"][part][key]
    with pytest.raises(InputError, match=rf"engine\.{part}\.{key} is missing"):
        current_checkpoint(checkpoint, Path("last.ckpt"))
