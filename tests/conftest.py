import gc
import logging
import os

# Before torch loads: the tests run side by side, and their subprocesses inherit all of this.
os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false")
os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import pytest
from hypothesis import HealthCheck, settings
from matplotlib.figure import Figure

from dpf_lightning.accuracy import effort
from dpf_lightning.accuracy.goals import scale_of
from dpf_lightning.cli.main import main
from dpf_lightning.control.learning import learner
from dpf_lightning.fluctuations import expectations
from dpf_lightning.measure import clones
from dpf_lightning.measure import clouds as trajectory
from dpf_lightning.model import registry
from dpf_lightning.results import ensemble
from dpf_lightning.run.plan import to_the_end, whole_run
from dpf_lightning.run.state import Attempt
from dpf_lightning.search.survey import Survey
from dpf_lightning.solvers.endings import Ending
from dpf_lightning.training import modules

# The same examples every time, and no time limit on a busy machine.
settings.register_profile(
    "repeatable",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("repeatable")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        cases = item.get_closest_marker("full_size_cases")
        if cases and item.callspec.id.startswith(cases.args):
            item.add_marker(pytest.mark.full_size)


def pytest_collection_finish():
    """The libraries' objects last for ever, so the collector need not search them again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Each test has its own working directory, registry and logging."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_factories", dict(registry.available()))
    yield
    package = logging.getLogger("dpf_lightning")
    package.handlers, package.propagate = [], True


@pytest.fixture(autouse=True)
def unrendered(request, monkeypatch):
    """Rendering takes longer than many a run."""
    if request.node.get_closest_marker("draws") is None:
        monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)


@pytest.fixture
def no_spare_digits(monkeypatch):
    """For tests of plumbing: a run meets its tolerance, and spends little on digits beyond."""
    monkeypatch.setattr(effort, "_SPARE_SECONDS", 0.1)


@pytest.fixture
def unsearched(monkeypatch):
    """For tests of plumbing, on systems with one phase: the search takes longer than their runs."""
    monkeypatch.setattr(Survey, "is_needed", False)


@pytest.fixture
def brief_steering(monkeypatch, no_spare_digits):
    """For tests of plumbing: only the first network is trained, and few clones are kept."""
    designs_for = learner.designs_for
    monkeypatch.setattr(learner, "designs_for", lambda *a: designs_for(*a)[:1])
    monkeypatch.setattr(clones, "_OVERHEADS", 0.1)
    monkeypatch.setattr(trajectory, "_MOST_POINTS", 2048)
    monkeypatch.setattr(ensemble, "_EXPECTATION_SECONDS", 0.5)
    monkeypatch.setattr(expectations, "_CLONE_SECONDS", 0.5)


@pytest.fixture
def untrained_steering(monkeypatch, brief_steering):
    """And that one takes only a few steps."""
    first = learner.designs_for
    monkeypatch.setattr(learner, "designs_for", lambda *a: [first(*a)[0]._replace(steps=20)])


@pytest.fixture
def cli(capsys):
    """Runs a command in this process; returns its status and everything that it printed."""

    def run(*words):
        status = main([str(word) for word in words])
        captured = capsys.readouterr()
        return status, captured.out + captured.err

    return run


class _Uncorrected(Attempt):
    name = "uncorrected"

    def advance(self):
        findings, trajectory = self.run.assessment.findings, self.run.assessment.trajectory
        log_z, rate = trajectory.path.log_z[-1], trajectory.rate
        findings.log_z = findings.log_z or (log_z, scale_of(log_z))
        findings.scgf = (rate, scale_of(rate)) if self.run.settings.steady else None
        return Ending.DONE


@pytest.fixture
def flow_only(monkeypatch):
    """For tests of a flow alone: its error is not measured, and so the run is `unreliable`."""

    def plan(run):
        if not run.solver.is_assessed:
            return whole_run(run)
        return to_the_end(run) or run.first_new(_Uncorrected)

    monkeypatch.setattr(modules, "whole_run", plan)
