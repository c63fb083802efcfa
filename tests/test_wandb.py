"""What real offline W&B runs hold. No test reaches the W&B service."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import wandb
from lightning.pytorch.loggers import WandbLogger

from dpf_lightning import solve
from dpf_lightning.inputs.settings import WandbSettings
from dpf_lightning.inputs.validation import validated
from dpf_lightning.results.reports import file_lines
from dpf_lightning.training import tracking
from dpf_lightning.training.tracking import _modes, default_group, wandb_run

from .helpers import finish, launch, wandb_records

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unsearched")]


def read_back(directory):
    """The run's record, its logged rows, and the axis of each key."""
    records = wandb_records(directory)

    def of_kind(kind):
        return [record[kind] for record in records if record["type"] == kind]

    axes = {m.get("name") or m["glob_name"]: m.get("step_metric") for m in of_kind("metric")}
    return of_kind("run")[0], [entry["item"] for entry in of_kind("history")], axes


@pytest.mark.draws
@pytest.mark.full_size
def test_two_methods_overlay_in_wandb(cli, no_spare_digits):
    results = {
        name: solve("double_well", 1, 1, method=name, out=name) for name in ("tdvp", "global")
    }
    curves, groups = {}, set()
    for name, result in results.items():
        run, history, axes = read_back(name)
        rows = [row for row in history if "log_z" in row]
        groups.add(run["run_group"])
        assert run["job_type"] == name
        assert run["config"]["update"]["params"]["noise"] == 0.5
        assert axes["log_z"] == axes["moments/*"] == "t" and axes["train/*"] == "train/iteration"
        for key, column in [
            ("t", "t"),
            ("log_z", "log_z"),
            ("z", "z"),
            ("rate", "rate"),
            ("moments/mean_0", "mean_0"),
            ("moments/cov_trace", "cov_trace"),
            ("solver/residual", "residual"),
        ]:
            assert [row[key] for row in rows] == result.history[column].tolist()
        extra = {
            "tdvp": {"solver/dt", "solver/solver_iterations"},
            "global": {"train/kl", "train/paper_objective"},
        }
        assert extra[name] <= {key for row in history for key in row}
        curves[name] = np.interp(
            np.linspace(0, 1, 9), *zip(*((row["t"], row["log_z"]) for row in rows), strict=True)
        )
    np.testing.assert_allclose(curves["tdvp"], curves["global"], atol=5e-4)

    assert cli("compare", "tdvp", "global", "--out", "both")[0] == 0
    run, history, _ = read_back("both")
    assert run["job_type"] == "compare" and groups == {run["run_group"]}
    assert {"table", "figure"} <= {key.split(".")[0] for row in history for key in row}


@pytest.mark.draws
@pytest.mark.full_size
def test_a_sweep_is_one_group_with_a_summary(cli, no_spare_digits):
    command = ("sweep", "--system", "ou_jarzynski", "--lams", "-1:1:3", "--t_end", 0.03)
    assert cli(*command, "--workers", 1, "--out", "s")[0] == 0
    runs = [read_back(directory) for directory in ("s", *Path("s").glob("lam_*"))]
    assert len(runs) == 4 and len({run["run_group"] for run, _, _ in runs}) == 1
    assert [row["scgf/lam"] for row in runs[0][1] if "scgf/scgf" in row] == [-1, 0, 1]


def test_runs_follow_a_change_of_directory(monkeypatch, flow_only):
    for name in ("first", "second"):
        Path(name).mkdir()
        monkeypatch.chdir(name)
        solve("ou_jarzynski", 1, 0.001, out="run")
        assert list(Path("run/wandb").glob("offline-run-*/run-*.wandb"))


@pytest.mark.full_size
def test_without_a_login_it_logs_offline(tmp_path):
    environment = {
        key: value
        for key, value in os.environ.items()
        if key not in ("WANDB_MODE", "WANDB_API_KEY", "NETRC")
    }
    status, output = finish(
        launch("fit", "--out", "run", env=environment | {"HOME": str(tmp_path)})
    )
    assert status == 0 and "wandb sync run/wandb/offline-run-" in output


def test_without_a_login_it_never_tries_online(monkeypatch, tmp_path):
    for name in ("WANDB_MODE", "WANDB_API_KEY", "NETRC"):
        monkeypatch.delenv(name, raising=False)
    for name in ("HOME", "WANDB_CONFIG_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    assert _modes(WandbSettings()) == ["offline"]


def test_a_login_tries_online_first(monkeypatch):
    monkeypatch.delenv("WANDB_MODE")
    monkeypatch.setenv("WANDB_API_KEY", "unused")
    assert _modes(WandbSettings()) == ["online", "offline"]


@pytest.mark.parametrize(("command", "modes"), [("offline", ["offline"]), ("disabled", [])])
def test_wandbs_own_switches_are_obeyed(monkeypatch, tmp_path, command, modes):
    monkeypatch.delenv("WANDB_MODE")
    for name in ("HOME", "WANDB_CONFIG_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    subprocess.run([sys.executable, "-m", "wandb", command], check=True, capture_output=True)
    monkeypatch.setenv("WANDB_API_KEY", "unused")
    assert _modes(WandbSettings()) == modes


@pytest.mark.parametrize(
    ("host", "first"), [("wandb.example", "online"), ("wandb.other.example", "offline")]
)
def test_only_the_servers_own_login_counts(monkeypatch, tmp_path, host, first):
    monkeypatch.delenv("WANDB_MODE")
    monkeypatch.setenv("WANDB_CONFIG_DIR", str(tmp_path))
    Path("netrc").write_text(f"machine {host} login user password {'0' * 40}\n")
    monkeypatch.setenv("NETRC", "netrc")
    monkeypatch.setenv("WANDB_BASE_URL", "https://wandb.example")
    assert _modes(WandbSettings())[0] == first


def test_wandbs_own_names_count_and_an_agents_id_is_used_once(monkeypatch):
    for name, value in (("PROJECT", "theirs"), ("RUN_GROUP", "set"), ("RUN_ID", "agent1")):
        monkeypatch.setenv(f"WANDB_{name}", value)
    calls, settings = [], validated({"lam": 1, "t_end": 1})
    monkeypatch.setattr(wandb, "init", lambda **options: calls.append(options))
    for own in (settings.wandb, WandbSettings(project="ours")):
        with wandb_run(own, Path(), default_group(settings), "tdvp", {}):
            pass
    assert [call["project"] for call in calls] == ["theirs", "ours"] and calls[0]["group"] == "set"
    assert calls[0]["id"] is None and calls[1]["id"] not in (None, "agent1")
    assert 0 < calls[0]["settings"].finish_timeout < 60


@pytest.mark.parametrize(("owner", "method"), [(wandb, "init"), (WandbLogger, "log_metrics")])
def test_a_wandb_failure_loses_nothing(monkeypatch, caplog, no_spare_digits, owner, method):
    def broken(*_, **__):
        raise RuntimeError("service down")

    monkeypatch.setattr(owner, method, broken)
    assert solve("ou_jarzynski", 1, 0.03, out="run").status == "ok"
    assert Path("run/result.json").exists() and "service down" in caplog.text


@pytest.mark.parametrize("mode", ["online", "offline"])
def test_a_resumed_run_keeps_its_id_or_is_named_a_continuation(monkeypatch, mode):
    calls = []

    def init(**options):
        calls.append(options)
        Path("wandb").mkdir(exist_ok=True)
        return SimpleNamespace(id=options["id"] or f"id{len(calls)}", finish=lambda **_: None)

    monkeypatch.setattr(wandb, "init", init)
    monkeypatch.setattr(tracking, "_modes", lambda _: [mode])
    for continues in (True, False, True):
        with wandb_run(WandbSettings(), Path(), "group", "tdvp", {}, continues):
            pass
    first, paths, resumed = calls
    assert first["id"] is paths["id"] is None and paths["name"] == first["name"]
    if mode == "online":
        assert (resumed["id"], resumed["resume"], resumed["name"]) == (
            "id1",
            "allow",
            first["name"],
        )
    else:
        assert resumed["name"].endswith("(continued)") and "id1" in resumed["notes"]


def test_the_printed_sync_command_covers_added_runs_too():
    places = [Path("s", one, "wandb/offline-run-1") for one in ("", "lam_1", "added/lam_0.5")]
    for place in places:
        place.mkdir(parents=True)
    patterns = file_lines(Path("s"))[-1].split("wandb sync ")[1].split()
    assert sorted(found for one in patterns for found in Path().glob(one)) == sorted(places)
