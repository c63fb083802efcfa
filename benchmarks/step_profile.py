"""Where time goes: a step's matrix products against this machine's rate, and a command's start."""

import statistics
import subprocess
import sys
import tempfile
import time

import torch
from torch.profiler import profile

from dpf_lightning import TDVP, get_system

from .paper_recipe import timed_step
from .suite import Suite, findings_report

PRODUCTS = ("aten::mm", "aten::bmm", "aten::addmm", "aten::baddbmm", "aten::mv", "aten::addmv")
CASES = [
    ("ring_current", -2, 0.5),
    ("maier_stein", 0.5, 1.5),
    ("quartic_modes", 2, 2),
    ("harmonic_trap", 1, 2),
]
_REPEATS = 5


def _product_rate():
    matrix, times = torch.randn(1500, 1500, dtype=torch.float64), []
    for _ in range(4):
        start = time.perf_counter()
        matrix @ matrix
        times.append(time.perf_counter() - start)
    return 2 * 1500**3 / min(times)


def _products(optimizer):
    """The seconds and the operations of the next step's matrix products."""
    with profile(with_flops=True) as profiler:
        optimizer.step()
    events = [event for event in profiler.key_averages() if event.key in PRODUCTS]
    microseconds = sum(event.self_cpu_time_total for event in events)
    return microseconds / 1e6, sum(event.flops for event in events)


def step(name, lam, t_end):
    optimizer, peak = TDVP(get_system(name), lam=lam, t_end=t_end), _product_rate()
    for _ in range(20):
        optimizer.step()
    seconds = min(timed_step(optimizer)[0] for _ in range(3))
    # The quickest of three here too, or one disturbed step could exceed the whole.
    product_seconds, flops = min(_products(optimizer) for _ in range(3))
    share, rate = product_seconds / seconds, flops / seconds
    text = f"{1e3 * seconds:.0f} ms, {share:.0%} of it in matrix products; "
    text += f"{rate / peak:.0%} of the core's {peak / 1e9:.0f} GFLOP/s"
    return {"findings": [(f"a step of `{name}`", text, True)]}


def _timed(*words):
    """Seconds until Python's first output with these arguments, and until its end."""
    with tempfile.TemporaryDirectory() as directory:
        start, pipes = time.perf_counter(), {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with subprocess.Popen([sys.executable, *words], cwd=directory, **pipes) as process:
            process.stdout.read(1)
            first = time.perf_counter() - start
            output = process.communicate()[0]
        assert process.returncode == 0, output
        return first, time.perf_counter() - start


def start_up():
    imports = "-c", "import torch, lightning, wandb"
    # Offline is what no flags give without a login. A benchmark must upload nothing.
    fit = "-m", "dpf_lightning", "fit", "--wandb.mode", "offline"
    runs = [(_timed(*imports)[1], *_timed(*fit)) for _ in range(_REPEATS)]
    bare, first, whole = map(statistics.median, zip(*runs, strict=True))
    text = (
        f"{whole:.1f} s, which is {whole / bare:.2f} times the {bare:.1f} s of "
        "importing torch, lightning and wandb"
    )
    return {
        "findings": [
            ("`fit`, to its end", text, whole <= 1.4 * bare),
            ("`fit`, to its first line", f"{first:.2f} s", first <= 1),
        ]
    }


SUITES = [
    Suite("step", lambda: CASES, step, findings_report),
    Suite("start_up", lambda: [()], start_up, findings_report, alone=True),
]
