"""Compiled cloning is given the time of our whole run. Its miss is measured, never extrapolated."""

import math
import time
from functools import partial
from statistics import mean, median
from typing import NamedTuple

import numpy as np

from .compiled_cloning import BLOCK, EVERY, Cloning
from .compiled_models import model_of
from .suite import Suite, grouped, rms, small, table

# From this many coordinates on, the peer's miss should be so many times ours in the median. On no
# row should ours be more than the last number times its own.
LARGE, AHEAD, BEHIND = 50, 10, 2.5
# The time is shared among at least this many populations, so that their mean has an error.
_REPEATS, _MOST_NUMBERS = 4, 2**25
# Tuning tries these steps for each chance to resample, each for this share of the time.
_STEPS, _TRIAL_SHARE = (4, 10, 25), 0.12
# A steady population's durations, of which the first fifth is discarded. The longer is smaller.
_DURATIONS, _BURN = (40, 200), 0.2


class Trial(NamedTuple):
    miss: float
    error: float
    seconds: float
    steps: int
    clones: int
    duration: float

    @property
    def rms(self):
        return max(self.miss, self.error)


def beyond(miss, answer_error):
    return math.sqrt(max(0.0, miss**2 - answer_error**2))


def _trial(peer, row, seconds, steps, duration):
    began = time.perf_counter()
    peer.value(steps, 16 * BLOCK, 2 * EVERY)
    each = (time.perf_counter() - began) / (32 * BLOCK * EVERY) * duration
    repeats = max(_REPEATS, math.ceil(seconds / each * peer.dim / _MOST_NUMBERS))
    clones, began = BLOCK * max(1, round(seconds / each / repeats / BLOCK)), time.perf_counter()
    # The pilot overstates the cost, so populations follow one another until the time is used.
    values = []
    while (
        len(values) < _REPEATS or (time.perf_counter() - began) * (1 + 0.5 / len(values)) < seconds
    ):
        values.append(peer.value(steps, clones, duration, None if row.t_end else _BURN * duration))
    value, error = float(np.mean(values)), float(np.std(values, ddof=1)) / len(values) ** 0.5
    miss = beyond(value - row.value, row.error) if math.isfinite(value) else math.inf
    return Trial(miss, error, time.perf_counter() - began, steps, clones, duration)


def against_cloning(row, seconds):
    """Tuning knows the answer, and its time is not counted. Both favour cloning."""
    peer = Cloning(model_of(row.system, row.params, row.lam), row.lam)

    def promise(trial):
        bias = beyond(trial.miss, 2 * trial.error) if trial.miss < math.inf else math.inf
        return math.hypot(bias, trial.error * _TRIAL_SHARE**0.5) if bias < math.inf else bias

    def tried(steps, duration):
        return _trial(peer, row, _TRIAL_SHARE * seconds, steps, duration)

    best = min((tried(steps, row.t_end or _DURATIONS[0]) for steps in _STEPS), key=promise)
    best = best if row.t_end else min(best, tried(best.steps, _DURATIONS[1]), key=promise)
    found = _trial(peer, row, seconds, best.steps, best.duration)
    return {"rms": found.rms, "dim": peer.dim, **found._asdict()}


def own_miss(rows, answer_error):
    """The RMS miss over the seeds, beyond the answer's own error, or the error bar if larger."""
    miss, reported = (rms([row[name] for row in rows]) for name in ("miss", "error"))
    return max(reported, beyond(miss, answer_error))


def ratio(row):
    return row["rms"] / row["case"][1]


def report(rows):
    cells = [
        (
            row["case"][0],
            f"{small(row['case'][1])} in {row['case'][2]:.0f} s",
            f"{small(row['rms'])} in {row['seconds']:.0f} s",
            f"{row['clones']:,} at {EVERY / row['steps']:g}",
            format(float(f"{ratio(row):.2g}"), "g"),
        )
        for row in rows
    ]
    header = "Case", "Our miss", "Cloning's miss", "Its clones and step", "Its miss over ours"
    large = [ratio(row) for row in rows if row["dim"] >= LARGE] or [math.nan]
    is_met = median(large) >= AHEAD and min(map(ratio, rows)) >= 1 / BEHIND
    return table(header, cells), is_met


def race_after(suite, known):
    """`known` gives that suite's rows with their answers, by label."""

    def cases(rows):
        return [
            (label, own_miss(own, known()[label].error), mean(row["seconds"] for row in own))
            for label, own in grouped(rows)
        ]

    return Suite(f"{suite}_race", cases, partial(_measure, known), report, needs=suite)


def _measure(known, label, _, seconds):
    return against_cloning(known()[label], seconds)
