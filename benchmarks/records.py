"""Raw results on disk, each with the code and the machine that gave it, and the manual's tables."""

import json
import os
import platform
import re
import subprocess
from datetime import date
from pathlib import Path

import numpy as np
import torch

from dpf_lightning.storage.files import write_atomically

ROOT = Path(__file__).parents[1]
# What a result depends on. One stays valid for as long as these are unchanged.
_PRODUCT = ("dpf_lightning", "plugins", "configs", "constraints.txt")


def _git(*words):
    return subprocess.run(
        ["git", *words], cwd=ROOT, capture_output=True, text=True, check=True
    ).stdout.strip()


def provenance():
    """None if the product differs from any commit, so that nothing may be stored."""
    try:
        if _git("status", "--porcelain", "--", *_PRODUCT):
            return None
        trees = _git("rev-parse", *(f"HEAD:{name}" for name in _PRODUCT)).split()
        commit = _git("log", "-1", "--format=%h", "--", *_PRODUCT)
    except (OSError, subprocess.CalledProcessError):
        return None
    cpus = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpus.read_text()) if cpus.exists() else None
    processor = named[1] if named else platform.machine()
    return {
        "commit": commit,
        "code": "".join(tree[:4] for tree in trees),
        "machine": f"{processor}, {os.cpu_count()} cores, torch {torch.__version__}",
        "date": date.today().isoformat(),
    }


def _plain(value):
    return value.item() if isinstance(value, np.generic | torch.Tensor) else str(value)


def key(case):
    return json.dumps(case, ensure_ascii=False, default=_plain)


class Records:
    """One suite's rows for the present code. The first new one replaces those of other code."""

    def __init__(self, path, source):
        self.path, self.source = path, source
        lines = path.read_text("utf-8").splitlines() if source and path.exists() else []
        rows = [row for row in map(json.loads, lines) if row["code"] == source["code"]]
        self.rows = {key(row["case"]): row for row in rows}

    def add(self, case, found):
        self.rows[key(case)] = json.loads(key({"case": case, **found, **(self.source or {})}))
        self._store()

    def keep_only(self, rows):
        self.rows = {name: row for name, row in self.rows.items() if row in rows}
        self._store()

    def _store(self):
        if self.source:
            self.path.parent.mkdir(exist_ok=True)
            write_atomically(self.path, "".join(key(row) + "\n" for row in self.rows.values()))


def publish(manual, name, text, rows):
    """Put a report between the manual's lines `<!-- name -->` and `<!-- end -->`."""
    commits, machines = (
        ", ".join(sorted({row[part] for row in rows})) for part in ("commit", "machine")
    )
    block = f"<!-- {name} -->\n{text}\n\n<sub>`{name}` at {commits}; {machines}</sub>\n<!-- end -->"
    pattern = re.compile(rf"<!-- {name} -->.*?<!-- end -->", re.DOTALL)
    written, count = pattern.subn(lambda _: block, manual.read_text("utf-8"))
    if count != 1:
        raise ValueError(f"{manual} must hold <!-- {name} --> and a later <!-- end --> once")
    write_atomically(manual, written)
