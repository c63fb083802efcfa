"""Cost against size: a step on lattices, a step in many dimensions, and a run at d = 1,000."""

import math
import statistics

from dpf_lightning import TDVP, get_system, solve, solve_linear

from .paper_recipe import paper_optimizer, timed_step
from .suite import FIRST_SEED, Suite, findings_report, small

_LATTICES = {"chain": [(1, 64), (1, 256), (1, 1024)], "square": [(8, 8), (16, 16), (32, 32)]}
_DIMENSIONS = {
    "RealNVP, strong force": (10, 30, 100),
    "RealNVP, weak force": (10, 100, 1000),
    "the default flow": (10, 100, 1000, 10_000),
}
_CG_ITERATIONS = 3
_WHOLE_RUN = "a whole run of harmonic_trap, d = 1,000"


def _listed(sizes, times):
    return ", ".join(f"{time:.2g} s at {size:,}" for size, time in zip(sizes, times, strict=True))


def lattice(name):
    times = []
    for rows, columns in _LATTICES[name]:
        system = get_system("xy_lattice", rows=rows, columns=columns, coupling=0.7)
        optimizer = TDVP(system, lam=1, t_end=1)
        times.append(statistics.median(timed_step(optimizer)[0] for _ in range(9)))
    exponent = math.log(times[-1] / times[0], 16)
    text = f"{_listed((64, 256, 1024), times)} sites: exponent {exponent:.2f}"
    return {"findings": [(f"a step on a {name}", text, exponent <= 1.15)]}


def _step_seconds(name, dim):
    system = get_system("rotating_trap", n=dim // 2)
    if not name.startswith("RealNVP"):
        optimizer = TDVP(system, lam=1, t_end=2)
        return min(timed_step(optimizer)[0] for _ in range(3))
    flow = {"layers": 4, "width": 64, "pretrain_steps": 0}
    tdvp = {"force": name.split()[1], "samples": 8000, "dt": 1e-3}
    tdvp |= {"cg_iterations": _CG_ITERATIONS, "cg_tolerance": 1e-30}
    optimizer, _ = paper_optimizer("harmonic_trap", system, lam=1, flow=flow, tdvp=tdvp)
    seconds, step = timed_step(optimizer)
    assert step.solver_iterations == _CG_ITERATIONS
    return seconds


def _whole_run():
    result = solve("harmonic_trap", 1, 2, params={"n": 500}, seed=FIRST_SEED)
    # The centre of mass and the relative coordinates are independent, so ln Z is linear in n.
    one, two = (solve_linear(get_system("harmonic_trap", n=n), 1, 2).value for n in (1, 2))
    exact = one + 499 * (two - one)
    miss = abs(result.log_z / exact - 1)
    text = f"misses ln Z = {exact:.4f} by {small(miss)}, relative, in {result.seconds:.0f} s"
    return _WHOLE_RUN, text, result.status == "ok" and miss < 1e-3


def dimension(name):
    if name == _WHOLE_RUN:
        return {"findings": [_whole_run()]}
    dims = _DIMENSIONS[name]
    # The first call pays for imports.
    times = [_step_seconds(name, dim) for dim in (dims[0], *dims)][1:]
    exponent = math.log(times[-1] / times[-2]) / math.log(dims[-1] / dims[-2])
    return {"findings": [(name, f"{_listed(dims, times)}: last exponent {exponent:.2f}", True)]}


SUITES = [
    Suite("lattice_scaling", lambda: [(name,) for name in _LATTICES], lattice, findings_report),
    Suite(
        "dimension",
        lambda: [(name,) for name in (*_DIMENSIONS, _WHOLE_RUN)],
        dimension,
        findings_report,
    ),
]
