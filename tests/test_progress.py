"""What the terminal shows while work goes on, and how runs share the cores."""

import os
import select
import sys
import time
from itertools import pairwise

import pytest
import torch

from dpf_lightning import solve
from dpf_lightning.runtime import progress, threads

from .helpers import NO_WANDB, launch


def longest_silence(*words):
    """On a pseudo-terminal: the status, all that was shown, and the longest pause in it."""
    ours, theirs = os.openpty()
    process = launch(*words, stdout=theirs, stderr=theirs, env=os.environ | {"COLUMNS": "200"})
    os.close(theirs)
    shown, times = b"", []
    while select.select([ours], [], [], 300)[0]:
        try:
            shown += os.read(ours, 65536)
        except OSError:
            break
        times.append(time.monotonic())
    os.close(ours)
    pauses = [later - earlier for earlier, later in pairwise(times)]
    return process.wait(), shown.decode(), max(pauses)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's pseudo-terminals")
@pytest.mark.full_size
def test_a_terminal_is_never_left_silent():
    flags = ("--config", "double_well", "--cumulants", "true", "--tolerance", 0.05, *NO_WANDB)
    status, shown, silence = longest_silence("fit", *flags)
    assert status == 0 and silence < 5
    assert "cumulants, run " in shown and "\rdouble_well, λ" in shown


def test_without_a_terminal_a_line_comes_now_and_then(monkeypatch, capsys, no_spare_digits):
    monkeypatch.setattr(progress, "_LINE", 0.005)
    solve("double_well", 1, 0.5, tolerance=0.01, progress=True)
    shown = capsys.readouterr().err
    assert "\r" not in shown and "%: t = " in shown and "searching" in shown and " ± " in shown
    solve("ou_jarzynski", 1, 0.03)
    assert not capsys.readouterr().err


def test_a_run_leaves_busy_cores_alone(monkeypatch):
    readings = iter([(0.0, 0.0), (1.0, 3.0), (2.0, 3.1)])
    monkeypatch.setattr(threads.ThreadShare, "_reading", lambda _: next(readings))
    monkeypatch.setattr(threads, "usable_cores", lambda: [0, 1, 2, 3])
    torch.set_num_threads(2)
    try:
        with threads.ThreadShare() as share:
            share.adjust()
            assert torch.get_num_threads() == 1
            share.adjust()
            assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)
