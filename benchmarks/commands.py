"""Whole commands in fresh processes: the tutorials, two ranks, and ten times the usual size."""

import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from .records import ROOT
from .suite import FIRST_SEED, Suite, findings_report, table

_PREFIX = "python -m dpf_lightning "
_TUTORIALS = {"tutorial": "washboard", "work": "tipped_well", "steering": "interface"}
_TUTORIAL_SECONDS = {"fit": 20, "paths": 20, "sweep": 60}
_LATTICE, _SPEED_UP = "fit --system allen_cahn --params.n 256 --lam 0.5 --steady true", 1.6
_TOLERANCES = (1e-3, 3e-5)
# A command, and its usual and its tenfold size.
_GROWING = {
    "sites, by clones": ("fit --system allen_cahn --lam 0.5 --steady true --params.n {}", 64, 640),
    "sites, by a flow": ("fit --system phi4_ring --lam 1 --t_end 1 --params.n {}", 64, 640),
    "horizon, by clones": ("fit --system allen_cahn --lam 0.5 --method steered --t_end {}", 2, 20),
    "horizon, by a flow": ("fit --system ring_current --lam -2 --t_end {}", 0.5, 5),
    "values of λ": ("sweep --system ring_current --refine no --lams=-2:2:{}", 5, 50),
}


def _run(command, directory, cores=1):
    """Its seconds with imports, its peak memory in MB, and whether it ended `ok`."""
    own = sorted(os.sched_getaffinity(0))
    # A benchmark must upload nothing.
    environment = os.environ | {"OMP_NUM_THREADS": "1", "WANDB_MODE": "offline"}
    words, began = shlex.split(command), time.perf_counter()
    words += ["--workers", "1"] * (words[0] == "sweep")
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", "dpf_lightning", *words],
            cwd=directory,
            env=environment | {"PYTHONPATH": str(ROOT)},
            stdout=log,
            stderr=log,
            preexec_fn=lambda: os.sched_setaffinity(0, own[:cores]),
        )
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        log.seek(0)
        assert process.returncode in (0, 3), log.read()
    return time.perf_counter() - began, usage.ru_maxrss / 1024, not process.returncode


def tutorial(page):
    text, findings = (ROOT / f"docs/{page}.md").read_text("utf-8").replace("\\\n", ""), []
    with tempfile.TemporaryDirectory() as directory:
        plugin = re.search(r"```python\n(.*?)```", text, re.DOTALL)[1]
        Path(directory, f"{_TUTORIALS[page]}.py").write_text(plugin, "utf-8")
        for name, limit in _TUTORIAL_SECONDS.items():
            if command := re.search(rf"(?m)^{_PREFIX}({name} .*)", text):
                seconds = _run(command[1], directory)[0]
                findings.append((f"`{name}` in {page}.md", f"{seconds:.0f} s", seconds < limit))
    return {"findings": findings}


def ranks(tolerance):
    times = []
    for count in (1, 2):
        with tempfile.TemporaryDirectory() as directory:
            flags = f"--tolerance {tolerance} --seed {FIRST_SEED} --trainer.devices {count}"
            seconds, _, is_ok = _run(f"{_LATTICE} {flags} --out run", directory, count)
            assert is_ok, json.loads(Path(directory, "run/result.json").read_text())["warnings"]
        times.append(seconds)
    ratio = times[0] / times[1]
    text = f"{times[0]:.0f} s on one rank, {times[1]:.0f} s on two: {ratio:.2f} times sooner"
    return {"findings": [(f"at a tolerance of {tolerance:g}", text, ratio >= _SPEED_UP)]}


def growth(name):
    command, *sizes = _GROWING[name]
    with tempfile.TemporaryDirectory() as directory:
        runs = [_run(f"{command.format(size)} --seed {FIRST_SEED}", directory) for size in sizes]
    return dict(zip(("seconds", "memory", "ok"), zip(*runs, strict=True), strict=True))


def growth_report(rows):
    def pair(values):
        return " → ".join(f"{value:,.0f}" for value in values)

    cells = [
        (
            row["case"][0],
            f"`{_GROWING[row['case'][0]][0].split()[2]}`",
            " → ".join(map(str, _GROWING[row["case"][0]][1:])),
            pair(row["seconds"]),
            pair(row["memory"]),
            f"{sum(row['ok'])} of 2",
        )
        for row in rows
    ]
    ratios = [row[name][1] / row[name][0] for row in rows for name in ("seconds", "memory")]
    is_met = max(ratios) <= 10 and all(all(row["ok"]) for row in rows)
    return table(("What grows", "System", "Size", "Seconds", "Peak MB", "`ok`"), cells), is_met


def _each(names):
    return lambda: [(name,) for name in names]


SUITES = [
    Suite("tutorials", _each(_TUTORIALS), tutorial, findings_report, alone=True),
    Suite("ranks", _each(_TOLERANCES), ranks, findings_report, alone=True),
    Suite("growth", _each(_GROWING), growth, growth_report, alone=True),
]
