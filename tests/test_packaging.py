"""Installed copies work away from the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from .helpers import NO_WANDB, ROOT, finish, launch, result_json

pytestmark = pytest.mark.slow

THIRD_PARTY = """
[project]
name = "third-party"
version = "1"
[project.entry-points."dpf_lightning.systems"]
outsider = "outsider"
"""


def run(*command):
    subprocess.run(command, check=True, capture_output=True)


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.full_size_cases("git")
def test_installed_package(cli, tmp_path, source):
    for name in ("dpf_lightning", "plugins", "configs"):
        shutil.copytree(ROOT / name, f"source/{name}", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, "source")
    pip, alone = (sys.executable, "-m", "pip"), ("--no-deps", "--no-build-isolation", "--no-index")
    if source == "wheel":
        run(*pip, "wheel", *alone, "--wheel-dir", "dist", "./source")
        (requirement,) = map(str, Path("dist").glob("*.whl"))
    else:
        git = ("git", "-C", "source", "-c", "user.name=test", "-c", "user.email=test@example.com")
        for words in (("init",), ("add", "."), ("commit", "-m", "Copy")):
            run(*git, *words)
        requirement = f"git+{(tmp_path / 'source').as_uri()}"
    cli("new", "outsider", "--out", "third")
    Path("third/pyproject.toml").write_text(THIRD_PARTY)
    run(*pip, "install", *alone, "--target", "site", requirement, "./third")

    installed = {path.name for path in Path("site").iterdir()}
    assert not installed & {"plugins", "configs", "tests", "benchmarks"}
    assert Path("site/dpf_lightning/configs/paper/ring_current.yaml").exists()
    sources = {path.relative_to(ROOT) for path in (ROOT / "dpf_lightning").rglob("*.py")}
    assert all((Path("site") / path).exists() for path in sources)
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    where = [sys.executable, "-c", "import dpf_lightning.plugins as p; print(p.__file__)"]
    assert str(tmp_path / "site") in subprocess.check_output(where, env=environment, text=True)
    assert "outsider(" in finish(launch("systems", env=environment))[1]
    status, output = finish(
        launch("fit", "--config", "ou_jarzynski", "--out", "run", *NO_WANDB, env=environment)
    )
    assert status == 0, output
    assert result_json("run")["log_z"] == pytest.approx(0.0625, abs=1e-6)


def test_a_checkout_finds_its_own_plugins():
    """As it must when a copy is installed and the command is run from the repository."""
    for name in ("dpf_lightning", "plugins"):
        shutil.copytree(ROOT / name, name)
    where = [sys.executable, "-c", "import dpf_lightning.plugins as p; print(p.__file__)"]
    assert (
        Path(subprocess.check_output(where, text=True).strip()).parent == Path("plugins").resolve()
    )
