"""The paper's results, each drawn over an independent reference."""

import logging
import shutil
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from ..analysis.figures import (
    draw_curve,
    draw_means,
    draw_reference,
    draw_trace,
    panels,
    save_figure,
)
from ..inputs.validation import validated
from ..results.checks import Check
from ..storage.files import make_directory
from ..training.api import system_of
from ..training.runner import run
from .check import check
from .sweep import run_sweep

RING_LAMS = [-4, -3, -2, -1, -0.5, 0.5, 1, 2, 3, 4]
ENTROPY_LAMS = [-0.5, -0.25, 0.1, 0.25, 0.5, 0.75, 0.9, 1.25, 1.5]
logger = logging.getLogger(__name__)


def reproduce(directory: Path, common: dict[str, Any]) -> dict[str, list[Check]]:
    """`common` holds settings for every run. What `directory` already has is not run again."""
    make_directory(directory)
    checks = {
        "ou_jarzynski": _single(
            directory, {**common, "system": "ou_jarzynski", "lam": 1, "t_end": 0.03}
        )
    }
    _jarzynski_figure(checks["ou_jarzynski"][0], directory / "ou_jarzynski")
    for system, lams in (("ring_current", RING_LAMS), ("entropy_production", ENTROPY_LAMS)):
        logger.info("%s: sweeping, then computing the reference", system)
        place = directory / system
        settings = validated(
            {**common, "system": system, "lam": 0, "steady": True, "out": str(place)}
        )
        # A network's ψ is too dear and too noisy for further λ to sharpen the curve.
        run_sweep(settings, [*map(float, lams)], refine=settings.flow.kind == "auto")
        checks[system] = check(place, [])
        for kind in ("png", "pdf"):
            shutil.copyfile(place / f"scgf.{kind}", directory / f"{system}.{kind}")
    checks["harmonic_trap"] = _single(
        directory, {**common, "system": "harmonic_trap", "lam": 0, "t_end": 6}
    )
    _trap_figure(checks["harmonic_trap"][0], directory / "harmonic_trap")
    return checks


def _single(directory: Path, tree: dict[str, Any]) -> list[Check]:
    logger.info("%s: solving, then computing the reference", tree["system"])
    place = directory / tree["system"]
    system, settings = system_of(validated({**tree, "out": str(place)}))
    resume = place if (place / "config.yaml").is_file() else None
    run(system, settings, resume=resume)
    return check(place, [])


def _jarzynski_figure(checked: Check, stem: Path) -> None:
    history, exact = checked.result.history, checked.reference.curves
    figure, (energy, error, means) = panels(3)
    draw_curve(energy, history["t"], -history["log_z"], 1, "flow")
    draw_reference(energy, exact["t"], -exact["log_z"], "exact")
    energy.set_ylabel(r"$\Delta F(t) = -\ln Z_t(1)$")
    energy.legend(frameon=False)
    # The curve has a kink where the ramp ends, so each side is interpolated alone.
    kink = int(np.abs(np.diff(np.diff(exact["log_z"]) / np.diff(exact["t"]))).argmax()) + 1
    before, after = (
        CubicSpline(exact["t"][part], exact["log_z"][part])
        for part in (slice(kink + 1), slice(kink, None))
    )
    truth = np.where(history["t"] <= exact["t"][kink], before(history["t"]), after(history["t"]))
    draw_curve(error, history["t"][1:-1], np.abs(history["log_z"] - truth)[1:-1], 1, "flow")
    error.errorbar(
        history["t"][-1],
        abs(history["log_z"][-1] - truth[-1]),
        checked.result.log_z_error,
        fmt="ko",
        lolims=True,
        label="bias removed",
    )
    error.axhline(1e-4, color="grey", linestyle=":", label="the paper's bound")
    error.set(yscale="log", ylabel=r"absolute error of $\Delta F$")
    error.legend(frameon=False, loc="lower center")
    draw_means(means, history, exact, "exact")
    save_figure(figure, stem)


def _trap_figure(checked: Check, stem: Path) -> None:
    history, exact = checked.result.history, checked.reference.curves
    figure, (means, spread) = panels(2)
    draw_means(means, history, exact, "exact")
    means.set_ylabel("mean position of one particle")
    draw_trace(spread, history, exact, "exact")
    save_figure(figure, stem)
