"""A sweep of the 16-dimensional system: its known answers, and ψ(λ) = ψ(1 - λ)."""

import math
import subprocess
import sys
import tempfile
from pathlib import Path

from dpf_lightning.storage import read_csv

from .known_answers import known_answers


def main():
    answers = [a for a in known_answers() if a.system == "entropy_production" and a.lam >= -0.5]
    lams = sorted({lam for answer in answers for lam in (answer.lam, round(1 - answer.lam, 9))})
    with tempfile.TemporaryDirectory() as directory:
        command = [sys.executable, "-m", "dpf_lightning", "sweep", "--system", "entropy_production"]
        subprocess.run([*command, "--lams", str(lams), "--out", directory], check=True)
        rows = {row["lam"]: row for row in read_csv(Path(directory) / "scgf.csv")}
    met, worst = 0, 0.0
    for answer in answers:
        row, mirror = rows[answer.lam], rows[round(1 - answer.lam, 9)]
        met += abs(row["scgf"] - answer.value) <= answer.allowance(answer.value) + 2 * answer.error
        error = math.hypot(row["scgf_error"], mirror["scgf_error"])
        worst = max(worst, abs(row["scgf"] - mirror["scgf"]) / error)
    print(f"rows met: {met} of {len(answers)}; largest asymmetry: {worst:.1f} errors")
    return int(met < len(answers) or worst > 3)


if __name__ == "__main__":
    sys.exit(main())
