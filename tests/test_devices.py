"""Every method and flow under CUDA's rules on mixing devices. No kernel of a GPU is run."""

from pathlib import Path

import numpy as np
import pytest
import torch

from dpf_lightning import TDVP, load, solve
from dpf_lightning.errors import NumericalError
from dpf_lightning.inputs.validation import validated
from dpf_lightning.particles.population import Particles
from dpf_lightning.results import ensemble
from dpf_lightning.results.summary import headline
from dpf_lightning.run import resources as preflight
from dpf_lightning.runtime.placing import placed
from dpf_lightning.workflows import sweep_runs

from .helpers import NO_WANDB, attempts_of, line_system
from .simulated_gpu import GPU, fake_cuda, stats

pytestmark = pytest.mark.usefixtures("no_spare_digits")

SMALL_NETWORK = {"kind": "realnvp", "layers": 2, "width": 3, "pretrain_steps": 2}
NETWORK = {"kind": "neural", "layers": 2, "width": 8, "pretrain_steps": 0}
TRAINED = {"method": "global", "spacetime": {"max_iterations": 2, "degree": 2}}
TABLE = line_system(lambda x, t: -np.interp(t, [0, 1], [1, 2]) * x @ np.eye(1))
CASES = {
    "adaptive": ("maier_stein", 0.02, {}),
    "steady, on a circle": ("ring_current", None, {}),
    "shared": ("phi4_ring", 0.01, {}),
    "walls": ("first_passage", None, {}),
    "neural": ("maier_stein", 0.002, {"flow": SMALL_NETWORK, "tdvp": {"dt": 1e-3, "samples": 64}}),
    "network": ("ring_current", 0.002, {"flow": NETWORK, "tdvp": {"dt": 1e-3, "samples": 64}}),
    "trained network": ("maier_stein", 0.002, {"flow": NETWORK, **TRAINED}),
    "global": ("double_well", 0.02, {"method": "global"}),
    "bound": ("double_well", 0.02, {"method": "bound"}),
    "NumPy on t, in float32": (TABLE, 0.01, {"dtype": "float32"}),
}
FLOW_ALONE = [name for name in CASES if name not in ("adaptive", "global")]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.full_size_cases("global", *FLOW_ALONE)
def test_a_run_obeys_the_devices_rules_and_agrees_with_the_cpu(name):
    system, t_end, settings = CASES[name]
    settings = {"steady": t_end is None, "tolerance": 0.2, **settings}
    stats.clear()
    with fake_cuda():
        result = solve(system, 1.0, t_end, **settings)
    value, error = headline(solve(system, 1.0, t_end, **settings))
    assert result.status == "ok" and stats["upload"] > 0
    assert abs(headline(result)[0] - value) <= error + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", FLOW_ALONE)
@pytest.mark.full_size_cases("NumPy", "network", "bound", "neural")
def test_a_flow_alone_obeys_the_devices_rules(flow_only, name):
    system, t_end, settings = CASES[name]
    stats.clear()
    with fake_cuda():
        result = solve(system, 1.0, t_end or 1e-5, tolerance=0.2, **settings)
    assert {"horizon", "stationary"} & set(dict(attempts_of(result)).values()) and stats["upload"]


def test_a_constant_is_uploaded_once_until_it_changes():
    constant = torch.ones(3)
    with fake_cuda():
        like = torch.zeros(3, dtype=torch.float64, device=GPU)
        assert placed(constant, like) is placed(constant, like)
        constant += 1
        assert (placed(constant, like) + like).tolist() == [2, 2, 2]


@pytest.fixture
def particles(monkeypatch):
    """The devices on which particles have been moved."""
    devices, move = set(), Particles.move

    def watched(self, *arguments, **options):
        devices.add(self.x.device.type)
        return move(self, *arguments, **options)

    monkeypatch.setattr(Particles, "move", watched)
    return devices


@pytest.mark.slow
def test_clones_stand_in_on_the_runs_device(monkeypatch, particles, untrained_steering):
    def collapse(*_, **__):
        raise NumericalError("the time step collapsed")

    monkeypatch.setattr(TDVP, "step", collapse)
    with fake_cuda():
        result = solve("double_well", 1.0, 1.0, tolerance=0.05)
    assert result.details["steered"] and result.status == "ok" and particles == {"cuda"}


@pytest.mark.slow
@pytest.mark.full_size
def test_work_on_a_stored_run_is_done_on_its_device(cli, monkeypatch, particles):
    flags = ("--lam", 0.5, "--t_end", 0.05, "--tolerance", 0.1, "--params.n", 3, *NO_WANDB)
    assert cli("fit", "--system", "rotors", "--out", "run", *flags)[0] == 0
    monkeypatch.setattr(preflight, "uses_gpu", lambda *_: True)
    monkeypatch.setattr(ensemble, "_EXPECTATION_SECONDS", 0.1)
    stored = load("run", system="rotors")
    works = [
        lambda: cli("check", "run", "--clones", 200)[0] == 0,
        lambda: cli("paths", "run", "--count", 4)[0] == 0,
        lambda: stored.expect(lambda x: x[..., 0].cos()),
    ]
    for work in works:
        particles.clear()
        with fake_cuda():
            assert work()
        assert particles == {"cuda"}
    stats.clear()
    with fake_cuda():
        assert stored.control(torch.zeros(1, len(stored.mean)), 0.02).isfinite().all()
    assert stats["upload"] > 10


def test_a_sweep_counts_the_gpus_that_it_will_use(cli, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(sweep_runs, "_cores", lambda: 64)
    monkeypatch.setattr(sweep_runs, "available_bytes", lambda: 1e12)
    settings = validated({"lam": 1, "t_end": 1})
    assert [sweep_runs.default_workers(settings, dim) for dim in (1, 64)] == [64, 1]
    status, output = cli("sweep", "--config", "ring_current", "--trainer.devices", 4)
    assert status == 2 and "1 CUDA devices are visible" in output and not list(Path().iterdir())
