"""Sweeps that choose their own λ, slopes in the fit, and P(O)."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import gamma, norm

from dpf_lightning.analysis import reach
from dpf_lightning.analysis.distribution import saddle_point
from dpf_lightning.analysis.legendre import legendre_transform
from dpf_lightning.analysis.points import Points

from .helpers import NO_WANDB


def points_of(function, lam, **options):
    lam = np.array(lam, dtype=float)
    return Points(lam, function(lam), np.full(len(lam), 1e-7), **options)


def explored(function, cover=None):
    """Why each side ended, and the fit. A run fails where the function is not finite."""
    plan, lams, failed = reach.Reach.of(1.0, 1.0, True, cover), [0.0], []
    while True:
        points = points_of(function, sorted(lams))
        fit = legendre_transform(points)
        steps = [plan.next_lam(side, points, fit, failed) for side in (-1, 1)]
        if all(isinstance(step, str) for step in steps):
            return steps, fit
        for lam in (step for step in steps if not isinstance(step, str)):
            with np.errstate(invalid="ignore"):
                (lams if np.isfinite(function(np.float64(lam))) else failed).append(lam)


def test_it_covers_a_range_without_going_far_beyond():
    ends, fit = explored(lambda lam: np.cosh(lam) - 1, cover=(-20, 5))
    assert ends == [reach.COVERED] * 2 and -60 < fit.value[0] <= -20 and 5 <= fit.value[-1] < 15
    ends, fit = explored(lambda lam: lam**2 / 2 - 100 * lam)
    assert ends == [reach.COVERED] * 2 and (fit.rate_function[[0, -1]] >= 3).all()


def test_it_stops_short_of_a_divergence():
    ends, fit = explored(lambda lam: 0.5 - np.sqrt(0.25 + lam / 2))
    assert ends[0] == reach.FAILED and -0.5 < fit.lam[0] < -0.25


def test_it_stops_where_the_observable_is_bounded():
    ends, fit = explored(lambda lam: np.sqrt(1 + lam**2) - 1)
    assert ends == [reach.BOUNDED] * 2 and 0.95 < fit.value[-1] < 1.05


def test_slopes_sharpen_the_rate_function():
    lam, misses = np.linspace(-2, 2, 5), []
    for slopes in ({}, {one: (math.sinh(one), 1e-6) for one in lam}):
        fit = legendre_transform(points_of(lambda lam: np.cosh(lam) - 1, lam, slopes=slopes))
        exact = fit.value * np.arcsinh(fit.value) - np.hypot(1, fit.value) + 1
        assert (np.abs(fit.rate_function - exact) < 3 * fit.rate_function_error).all()
        misses.append(np.abs(fit.rate_function - exact).max())
    assert misses[1] < misses[0] / 10


def test_absorbed_paths_leave_the_origin_free():
    points = points_of(lambda lam: lam**2 - 5, [-2, -1, 1, 2], absorbs=True)
    fit = legendre_transform(points)
    assert fit.rate_function.min() == pytest.approx(5, abs=1e-3)
    assert fit.variance[0] == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("shape", [1, 4, 40])
def test_the_saddle_point_knows_its_error(shape):
    lam = np.geomspace(0.15, 12, 80) - 1
    found = saddle_point(legendre_transform(points_of(lambda x: -shape * np.log1p(x) / 2, lam)), 2)
    exact = gamma(shape).pdf(found.value)
    assert (np.abs(found.density - exact) < 2 * found.error).all()
    assert np.median(found.error / exact) < 0.3 / shape and not found.is_rough


def test_two_peaks_are_not_passed_off_as_one():
    points = points_of(lambda lam: np.log(np.cosh(4 * lam)) + lam**2 / 2, np.linspace(-6, 6, 97))
    found = saddle_point(legendre_transform(points), 1)
    exact = (norm(4).pdf(found.value) + norm(-4).pdf(found.value)) / 2
    assert found.is_rough and (np.abs(found.density - exact) < 3 * found.error).all()


@pytest.mark.slow
@pytest.mark.usefixtures("no_spare_digits")
@pytest.mark.full_size
def test_the_work_of_a_dragged_trap_is_gaussian(cli):
    flags = ("--system", "dragged_trap", "--t_end", 0.5, "--tolerance", 0.01, "--workers", 1)
    words = ("sweep", *flags, "--cover", "[-2, 2.5]", "--cumulants", "false", "--out", "s")
    status, output = cli(*words, *NO_WANDB)
    report, work = json.loads(Path("s/sweep.json").read_text()), math.exp(-0.5) - 0.5
    assert status == 0 and report["distribution"]["method"] == "saddle point", output
    assert [end["reason"] for end in report["ends"]] == ["covered"] * 2
    rows = np.genfromtxt("s/distribution.csv", delimiter=",", names=True)
    exact = np.exp(-((rows["value"] - work) ** 2) / (4 * work)) / math.sqrt(4 * math.pi * work)
    assert rows["value"][0] <= -1 and rows["value"][-1] >= 1.25
    assert np.abs(rows["density"] / exact - 1).max() < 1e-2
    written = {file: file.stat().st_mtime_ns for file in Path("s").rglob("result.json")}
    assert cli(*words, *NO_WANDB)[0] == 0
    assert written == {file: file.stat().st_mtime_ns for file in Path("s").rglob("result.json")}
