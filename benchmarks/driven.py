"""Driven many-body systems on default settings: six models, and random ones of known answer."""

import json
from pathlib import Path

from dpf_lightning import solve

from . import planted_systems
from .many_body import SEEDS, Row
from .race import race_after
from .suite import (
    FIRST_DRAW,
    Suite,
    cause,
    compared,
    grouped,
    is_right,
    largest,
    listed,
    seconds,
    seeds,
    table,
)

# Seconds. Rows of this many sites or this strong a tilt may take the longer time.
_USUAL, _LONG, _MANY_SITES, _STRONG = 180, 600, 128, 4
_DRAWS, _LEAST_OK, _MOST_ERRORS = 40, 36, 5


def _rows():
    for row in json.loads(Path(__file__).with_suffix(".json").read_text()):
        value = row.get("scgf", row.get("log_z"))
        yield Row(row["system"], row["params"], row["lam"], row.get("t_end"), value, row["error"])


ROWS = {row.label: row for row in _rows()}


def _solved(system, lam, t_end, answer, error, **settings):
    result = solve(system, lam, t_end, steady=t_end is None, **settings)
    return compared(result, answer, error)


def measure(label, seed):
    row = ROWS[label]
    found = _solved(row.build(), row.lam, row.t_end, row.value, row.error, seed=seed)
    is_large = row.params.get("n", 0) >= _MANY_SITES or abs(row.lam) >= _STRONG
    return found | {"met": is_right(found) and found["seconds"] <= (_LONG if is_large else _USUAL)}


def report(rows):
    cells = [
        (
            label,
            " or ".join(sorted({row["road"] for row in own})),
            f"{sum(row['met'] for row in own)} of {len(own)}",
            largest(own, "miss"),
            largest(own, "error"),
            seconds(own),
        )
        for label, own in grouped(rows)
    ]
    header = "Answer", "By", "Met", "Miss", "Error", "Seconds"
    return table(header, cells), all(row["met"] for row in rows)


def measure_draw(seed):
    planted = planted_systems.draw(seed)
    found = _solved(planted.system, 1, planted.t_end, planted.answer, 0.0)
    return found | {"what": planted.label}


def report_draws(rows):
    sound = [row for row in rows if row["ok"]]
    worst = max((row["errors"] for row in sound), default=0.0)
    cells = len(rows), len(sound), sum(row["close"] for row in sound), f"{worst:.1f}", seconds(rows)
    header = "Draws", "`ok`", "Of those, within 1e-3", "Worst `ok`, in errors", "Seconds"
    others = [f"{row['what']}: {cause(row)}" for row in rows if not row["ok"]]
    text = table(header, [cells]) + listed("Not `ok`:", others)
    return text, len(sound) >= _LEAST_OK and worst <= _MOST_ERRORS


SUITES = [
    Suite("driven", lambda: [(one, k) for k in seeds(SEEDS) for one in ROWS], measure, report),
    race_after("driven", ROWS.copy),
    Suite(
        "planted", lambda: [(FIRST_DRAW + k,) for k in range(_DRAWS)], measure_draw, report_draws
    ),
]
