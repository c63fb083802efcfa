import json
import math
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch import Callback

from dpf_lightning import Gaussian, Generator, Observable, System
from dpf_lightning.coordinates.domain import Domain
from dpf_lightning.flows.adaptive.flow import AdaptiveFlow
from dpf_lightning.flows.adaptive.layout import Layout
from dpf_lightning.flows.affine import AffineLayer
from dpf_lightning.results.summary import headline

ROOT = Path(__file__).parent.parent
NO_WANDB = ("--wandb.mode", "disabled")


class Crash(Exception):
    pass


class CrashAfter(Callback):
    def __init__(self, pieces):
        self.pieces = pieces

    def on_train_batch_start(self, trainer, module, batch, index):
        if index == self.pieces:
            raise Crash


def randn(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def line_system(drift=lambda x, t: -x, diffusion=1.0, density=None, initial=None, **generator):
    """By default an Ornstein-Uhlenbeck process that starts stationary, with a = x."""
    return System(
        Generator(1, drift, diffusion, **generator),
        Observable(density=density or (lambda x, t: x[..., 0])),
        Gaussian([0.0], 1.0) if initial is None else initial,
    )


def assert_right(result, exact, exact_error=0.0, errors=5):
    value, error = headline(result)
    assert result.status == "ok", result.warnings
    assert abs(value - exact) <= errors * math.hypot(error, exact_error) + 1e-9


def assert_unreliable(result, cause):
    assert result.status == "unreliable"
    assert cause and cause in " ".join(result.warnings), result.warnings
    json.dumps(result.to_dict(), allow_nan=False)


def random_flow(periods, moves=(), rank=None, seed=0, size=0.15):
    """A default flow whose every weight is away from zero."""
    domain = Domain(periods)
    lines = len(domain.unbounded)
    modes = None if rank is None else torch.linalg.qr(randn(lines, rank, seed=seed)).Q
    affine = AffineLayer(domain, randn(lines, seed=seed + 1), 1 + randn(lines, seed=2) ** 2, modes)
    flow = AdaptiveFlow(affine, Layout(domain, tuple(moves), refinement=1))
    flow.assign(size * randn(flow.size, seed=seed + 3))
    return flow


def derivatives(function, x):
    """The gradient and Hessian of a scalar function at each point, by plain autograd."""
    x = x.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(function(x).sum(), x, create_graph=True)
    rows = [torch.autograd.grad(part.sum(), x, retain_graph=True)[0] for part in gradient.T]
    return gradient.detach(), torch.stack(rows, 1)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def launch(*words, **options):
    return python("-m", "dpf_lightning", *words, **options)


def python(*words, **options):
    command = [sys.executable, *map(str, words)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "stdin": subprocess.DEVNULL}
    return subprocess.Popen(command, text=True, start_new_session=True, **pipes | options)


def finish(process, timeout=300):
    """The exit status and output. Nothing that the process started outlives a time-out."""
    try:
        output, _ = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, 9)
        raise
    return process.returncode, output


def wait_for(condition, process):
    deadline = time.monotonic() + 200
    while not condition():
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def result_json(directory):
    return json.loads((Path(directory) / "result.json").read_text())


def wandb_records(directory):
    """Every record of the newest offline W&B run in a directory."""
    file = max(Path(directory).glob("wandb/offline-run-*/run-*.wandb"))
    command = [sys.executable, "-m", "wandb", "leet", "inspect", "--json", str(file)]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [json.loads(line) for line in output.splitlines() if line.startswith("{")]


def attempts_of(result):
    return [(entry["name"], entry["ended"]) for entry in result.details["attempts"]]


def two_bosons(n, noise):
    """ψ(-2) of `kpz_ring`: a pair that hops on the ring, and attracts on one site."""
    hops = 2 * (np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0) - 2 * np.eye(n))
    return np.linalg.eigvalsh(hops + 2 * noise * np.diag(np.eye(n)[0]))[-1]
