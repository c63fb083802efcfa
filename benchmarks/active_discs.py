"""active_discs has no known answer: the default run against a larger run of cloning."""

import time

from dpf_lightning import get_system, solve, solve_cloning

from .suite import Suite, compared, table


def measure(lam):
    ours, start = solve("active_discs", lam, steady=True), time.perf_counter()
    other = solve_cloning(get_system("active_discs"), lam, clones=512, duration=14.0, seed=1)
    cloning = other.error, time.perf_counter() - start, list(other.warnings)
    return compared(ours, other.value, other.error) | {"cloning": cloning}


def report(rows):
    cells = []
    for row in rows:
        error, seconds, warnings = row["cloning"]
        ours = f"{row['answer'] + row['miss']:.3f} ± {row['error']:.3f} in {row['seconds']:.0f} s"
        other = f"{row['answer']:.3f} ± {error:.3f} in {seconds:.0f} s" + ", with a warning" * bool(
            warnings
        )
        ratio = seconds * (error / row["error"]) ** 2 / row["seconds"]
        cells.append(
            (*row["case"], ours + ", `unreliable`" * (not row["ok"]), other, f"{ratio:.2g}")
        )
    header = "λ", "ψ by default", "ψ by the larger cloning run", "Times sooner at equal error"
    return table(header, cells), all(row["errors"] < 3 for row in rows)


SUITES = [Suite("active_discs", lambda: [(0.5,), (-0.5,)], measure, report)]
