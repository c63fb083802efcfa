"""Systems whose answer lies in another phase, or along another route, than the run begins with."""

import json
from pathlib import Path

from dpf_lightning import solve
from dpf_lightning.results.summary import headline

from . import phase_systems
from .hidden_states import hidden_case
from .suite import (
    FIRST_DRAW,
    Suite,
    cause,
    compared,
    grouped,
    is_right,
    listed,
    seconds,
    seeds,
    table,
)

ROWS = {
    " ".join([row["system"], *map(str, row["params"].values()), f"λ = {row['lam']}"]): row
    for row in json.loads(Path(__file__).with_suffix(".json").read_text("utf-8"))
}
_SECONDS, _DRAWS = 180, range(FIRST_DRAW + 600, FIRST_DRAW + 700)


def measure(label, seed):
    row = ROWS[label]
    system, t_end = getattr(phase_systems, row["system"])(**row["params"]), row.get("t_end")
    result = solve(system, row["lam"], t_end, steady=t_end is None, seed=seed, time_limit=_SECONDS)
    answer, value = row.get("scgf", row.get("log_z")), headline(result)[0]
    if answer == "diverges":
        found = compared(result, 0.0, 0.0)
        return found | {"met": "diverges" in found["cause"], "value": "diverges"}
    if isinstance(answer, str):
        least = float(answer.removeprefix("at least"))
        found = compared(result, max(value, least), row["error"])
    else:
        found = compared(result, answer, row["error"])
    return found | {"met": found["ok"] and found["errors"] <= 3, "value": f"{value:.5f}"}


def report(rows):
    cells = [
        (
            label,
            ROWS[label].get("scgf", ROWS[label].get("log_z")),
            own[0]["value"],
            f"{sum(row['met'] for row in own)} of {len(own)}",
            sum(row["ok"] and not row["met"] for row in own),
            seconds(own),
        )
        for label, own in grouped(rows)
    ]
    header = "System", "Answer", "Ours, first seed", "Met", "Wrong and `ok`", "Seconds"
    return table(header, cells), all(row["met"] for row in rows)


def measure_draw(seed):
    case = hidden_case(seed)
    result = solve(case.system, case.lam, case.t_end, steady=not case.t_end, time_limit=_SECONDS)
    horizon = "finite" if case.t_end else "steady"
    return {"label": case.label, "horizon": horizon} | compared(result, case.value, case.error)


def _is_wrong(row):
    return row["ok"] and row["errors"] > 5


def report_draws(rows):
    cells = [
        (horizon, len(own), sum(map(is_right, own)), sum(map(_is_wrong, own)), seconds(own))
        for horizon, own in grouped(rows, lambda row: row["horizon"])
    ]
    header = "Horizon", "Draws", "Right and `ok`", "`ok` and off by 5 errors", "Seconds"
    causes = [f"{why}: {len(own)}" for why, own in grouped([r for r in rows if not r["ok"]], cause)]
    is_met = not any(map(_is_wrong, rows)) and sum(map(is_right, rows)) >= 0.9 * len(rows)
    return table(header, cells) + listed("The `unreliable` ones say:", causes), is_met


SUITES = [
    Suite(
        "phases", lambda: [(label, seed) for seed in seeds(3) for label in ROWS], measure, report
    ),
    Suite("hidden", lambda: [(draw,) for draw in _DRAWS], measure_draw, report_draws),
]
