"""Where a step's time goes: matrix products against this machine's rate, and the overheads."""

import subprocess
import sys
import tempfile
import time

import torch
from torch.profiler import profile

from dpf_lightning import TDVP, get_system, solve

from .paper_recipe import timed_step

PRODUCTS = ("aten::mm", "aten::bmm", "aten::addmm", "aten::baddbmm", "aten::mv", "aten::addmv")
CASES = [
    ("ring_current", -2, 0.5),
    ("maier_stein", 0.5, 1.5),
    ("quartic_modes", 2, 2),
    ("harmonic_trap", 1, 2),
]


def seconds_of(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def main():
    matrix = torch.randn(2000, 2000, dtype=torch.float64)
    peak = 2 * 2000**3 / min(seconds_of(lambda: matrix @ matrix) for _ in range(4))
    print(f"float64 GEMM: {peak / 1e9:.0f} GFLOP/s")
    for name, lam, t_end in CASES:
        optimizer = TDVP(get_system(name), lam=lam, t_end=t_end)
        for _ in range(20):
            optimizer.step()
        seconds = min(timed_step(optimizer)[0] for _ in range(3))
        with profile(with_flops=True) as profiler:
            optimizer.step()
        events = [event for event in profiler.key_averages() if event.key in PRODUCTS]
        share = sum(event.self_cpu_time_total for event in events) / 1e6 / seconds
        rate = sum(event.flops for event in events) / seconds
        print(
            f"{name}: {1e3 * seconds:.0f} ms a step, {share:.0%} in matrix products, "
            f"{rate / peak:.0%} of GEMM"
        )

    system, fixed = get_system("ou_jarzynski"), {"lam": 1, "t_end": 0.03, "tdvp": {"dt": 3e-5}}
    bare = TDVP(system, **fixed)
    alone = sum(timed_step(bare)[0] for _ in range(1000))
    with tempfile.TemporaryDirectory() as directory:
        logged = solve(system, out=directory, wandb={"mode": "offline"}, **fixed).seconds
    print(
        f"a bare step {alone:.1f} ms; with Lightning, moments, W&B and its error bar "
        f"{logged:.1f} ms"
    )
    for words in (["--help"], ["fit", "--wandb.mode", "offline"]):
        with tempfile.TemporaryDirectory() as directory:
            command = [sys.executable, "-m", "dpf_lightning", *words]
            seconds = seconds_of(
                lambda c=command, d=directory: subprocess.run(
                    c, cwd=d, capture_output=True, check=True
                )
            )
        print(f"the whole command `{words[0]}`: {seconds:.2f}s")


if __name__ == "__main__":
    main()
