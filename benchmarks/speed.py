"""Time to a given error: the defaults, the paper's recipe, tuned cloning and a grid."""

import argparse
import time
from itertools import product
from pathlib import Path

import numpy as np

from dpf_lightning import get_system, solve_spectral
from dpf_lightning.analysis.figures import COLOURS, panels, save_figure

from .known_answers import answer_for
from .paper_recipe import paper_seconds
from .tuned_cloning import seconds_to_reach, trial

PAPER_ROWS = [
    ("ou_jarzynski", 1, 0.03),
    ("entropy_production", 0.5, None),
    ("harmonic_trap", 0, 0.6),
]
# Each row with the populations, steps and steady-state duration among which cloning is tuned.
CLONING_ROWS = {
    ("ring_current", -2, 0.5): ((4000, 64_000), (4e-3, 1e-3), None),
    ("entropy_production", -0.5, None): ((1000, 4000), (0.02, 0.01, 0.005), 4.0),
    ("harmonic_trap", 1, 2): ((1000, 8000), (0.05, 0.02), None),
    ("quartic_modes", -2, 2): ((2000, 16_000), (0.04, 0.015), None),
    ("rotors", -0.3, None): ((1000, 4000), (0.2, 0.07), 60.0),
}


def ours(answer, seeds, **settings):
    """Mean seconds, the RMS miss, the RMS reported error, and whether every run met the row."""
    seconds, misses, errors, met = [], [], [], True
    for seed in range(seeds):
        start = time.perf_counter()
        result = answer.solve(seed=seed, **settings)
        seconds.append(time.perf_counter() - start)
        value, error = answer.measured(result)
        misses, errors = [*misses, value - answer.value], [*errors, error]
        met &= answer.is_met_by(result)
    return np.mean(seconds), *(np.sqrt(np.mean(np.square(part))) for part in (misses, errors)), met


def against_the_paper(seeds):
    print("The paper's recipe: its fastest timed step, multiplied out.")
    for row in PAPER_ROWS:
        answer = answer_for(*row)
        seconds, _, _, met = ours(answer, seeds)
        step, whole = paper_seconds(answer.system)
        print(
            f"{answer.label:<34} defaults {seconds:.2f}s ({'met' if met else 'NOT MET'}), paper "
            f"{step:.2f}s a step, {whole:.0f}s in all: {whole / seconds:.0f} times",
            flush=True,
        )


def against_cloning(seeds, out):
    print("Cloning: its best trial, extrapolated in its favour to the error of the defaults.")
    figure, axes = panels(len(CLONING_ROWS))
    for panel, (row, (populations, steps, duration)) in zip(
        axes, CLONING_ROWS.items(), strict=True
    ):
        answer = answer_for(*row)
        seconds, miss, reported, _ = ours(answer, seeds)
        # A miss below the known answer's own error cannot be measured; the error bar stands in.
        error = (
            miss
            if answer.error < reported / 3
            else max(reported, np.sqrt(max(0, miss**2 - answer.error**2)))
        )
        loose_seconds, loose_miss, loose_reported, _ = ours(answer, seeds, tolerance=1e-2)
        loose_error = loose_miss if answer.error < loose_reported / 3 else loose_reported
        trials = [trial(answer, clones, dt, duration) for clones, dt in product(populations, steps)]
        needed, best = seconds_to_reach(trials, error), min(trials, key=lambda one: one.rms)
        print(
            f"{answer.label:<34} defaults {error:.1e} in {seconds:.1f}s (tolerance 1e-2: "
            f"{loose_error:.1e} in {loose_seconds:.1f}s); cloning {best.rms:.1e} in "
            f"{best.seconds:.1f}s at best, and {needed:.2g}s to match: "
            f"{needed / seconds:.2g} times",
            flush=True,
        )
        panel.loglog(
            [loose_seconds, seconds], [loose_error, error], "o-", color=COLOURS[0], label="flow"
        )
        panel.loglog(
            *zip(*((t.seconds, t.rms) for t in trials), strict=True),
            "s",
            color=COLOURS[1],
            label="cloning",
        )
        system = get_system(answer.system)
        if system.generator.dim <= 2:
            start = time.perf_counter()
            grid_error = (
                abs(solve_spectral(system, answer.lam, answer.t_end).value - answer.value)
                + answer.error
            )
            grid_seconds = time.perf_counter() - start
            print(f"{'':<34} a spectral grid: {grid_error:.0e} in {grid_seconds:.2f}s")
            panel.loglog(grid_seconds, grid_error, "^", color=COLOURS[2], label="grid")
        panel.set(title=answer.label, xlabel="seconds", ylabel="RMS error")
        panel.tick_params(which="minor", labelbottom=False, labelleft=False)
        panel.set_xlim(0.01, 100)
    axes[0].legend(frameon=False)
    out.mkdir(parents=True, exist_ok=True)
    save_figure(figure, out / "work_precision", pdf=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", choices=["paper", "cloning"])
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
    options = parser.parse_args()
    answer_for(*PAPER_ROWS[0]).solve()  # imports are not part of anyone's time
    if options.only != "cloning":
        against_the_paper(options.seeds)
    if options.only != "paper":
        against_cloning(options.seeds, options.out)


if __name__ == "__main__":
    main()
