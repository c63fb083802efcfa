"""Cost against dimension: a step of the paper's flow, and a whole default run at d = 1000."""

import argparse
import math
import resource
from pathlib import Path

from dpf_lightning import TDVP, get_system, solve, solve_linear
from dpf_lightning.analysis.figures import COLOURS, panels, save_figure

from .paper_recipe import paper_optimizer, timed_step

PAPER_ITERATIONS = 30


def peak_gb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def step_seconds(dim, force, iterations):
    """One step of the paper's scaling run, with CG held to exactly `iterations`."""
    flow = {"layers": 4, "width": 64, "pretrain_steps": 0}
    tdvp = {
        "force": force,
        "samples": 8000,
        "dt": 1e-3,
        "cg_iterations": iterations,
        "cg_tolerance": 1e-30,
    }
    system = get_system("rotating_trap", n=dim // 2)
    optimizer, _ = paper_optimizer("harmonic_trap", system, lam=1, flow=flow, tdvp=tdvp)
    seconds, step = timed_step(optimizer)
    assert step.solver_iterations == iterations
    return seconds


def default_step_seconds(dim):
    optimizer = TDVP(get_system("rotating_trap", n=dim // 2), lam=1, t_end=2)
    return min(timed_step(optimizer)[0] for _ in range(3))


def thousand_dimensions():
    result = solve("harmonic_trap", 1, 2, params={"n": 500})
    # The centre of mass and the relative coordinates are independent, so ln Z is linear in n.
    one, two = (solve_linear(get_system("harmonic_trap", n=n), 1, 2).value for n in (1, 2))
    exact = one + 499 * (two - one)
    print(
        f"harmonic_trap, d = 1000: {result.log_z:.4f} ± {result.log_z_error:.1e} ({result.status}) "
        f"against {exact:.4f}, relative miss {abs(result.log_z / exact - 1):.1e}, "
        f"{result.seconds:.0f}s",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=PAPER_ITERATIONS, help="of CG in a step")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
    options = parser.parse_args()
    thousand_dimensions()
    step_seconds(10, "weak", 2)  # the first call pays for imports
    figure, (panel,) = panels(1)
    curves = {
        "RealNVP, strong force": (
            (10, 100, 300),
            lambda d: step_seconds(d, "strong", options.iterations),
        ),
        "RealNVP, weak force": (
            (10, 100, 1000, 10_000),
            lambda d: step_seconds(d, "weak", options.iterations),
        ),
        "default flow": ((10, 100, 1000, 10_000), default_step_seconds),
    }
    for colour, (label, (dims, measure)) in zip(COLOURS, curves.items(), strict=False):
        times = [measure(dim) for dim in dims]
        exponent = math.log(times[-1] / times[-2]) / math.log(dims[-1] / dims[-2])
        steps = ", ".join(
            f"d = {dim}: {seconds:.3g}s" for dim, seconds in zip(dims, times, strict=True)
        )
        print(
            f"{label}: {steps}; last exponent {exponent:.2f}; peak so far {peak_gb():.1f} GB",
            flush=True,
        )
        panel.loglog(dims, times, "o-", color=colour, label=label)
    panel.set(xlabel="dimension $d$", ylabel="seconds a step")
    figure.legend(frameon=False, fontsize="small", loc="outside upper center")
    options.out.mkdir(parents=True, exist_ok=True)
    save_figure(figure, options.out / "scaling", pdf=False)


if __name__ == "__main__":
    main()
