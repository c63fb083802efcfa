"""Random systems on default settings, against independent answers.

Smooth ones are compared with a spectral grid. Hard ones have a far reward, a short pulse or a
heavy-tailed start, or are products of such coordinates on turned axes. Edged ones have walls,
natural ends, kinks, periodic driving or inertia.
"""

from functools import partial
from statistics import median

from dpf_lightning import solve, solve_spectral

from .edged_systems import edged_case
from .hard_systems import Solved, hard_case
from .random_systems import random_case
from .suite import FIRST_DRAW, Suite, cause, compared, grouped, listed, seconds, table


def smooth_case(seed):
    case = random_case(seed)
    exact = solve_spectral(case.system, case.lam, case.t_end)
    label = case.domain + " (grid not converged)" * bool(exact.warnings)
    return Solved(label, case.system, case.lam, case.t_end, exact.value, exact.error)


_SECONDS = 180
FAMILIES = {"smooth": (smooth_case, 40), "hard": (hard_case, 100), "edged": (edged_case, 40)}


def measure(family, seed):
    case = FAMILIES[family][0](seed)
    result = solve(
        case.system, case.lam, case.t_end, steady=case.t_end is None, time_limit=_SECONDS
    )
    return {"label": case.label} | compared(result, case.value, case.error)


def report(rows):
    family, sound = rows[0]["case"][0], [row for row in rows if row["ok"]]
    right, misleading = sum(row["close"] for row in sound), sum(row["errors"] > 5 for row in sound)
    shares = ", ".join(
        f"{sum(row['errors'] <= limit for row in sound) / max(1, len(sound)):.0%}"
        for limit in (1, 2, 3)
    )
    times = f"{seconds(rows)}, median {median(row['seconds'] for row in rows):.0f}"
    header = (
        "Draws",
        "`ok`",
        "and within 1e-3",
        "within 1, 2 and 3 errors",
        "off by more than 5",
        "Seconds",
    )
    text = table(header, [(len(rows), len(sound), right, shares, misleading, times)])
    unreliable = [
        f"{why}: draw{'s' * (len(own) > 1)} {', '.join(str(row['case'][1]) for row in own)}"
        for why, own in grouped([row for row in rows if not row["ok"]], cause)
    ]
    is_met = not misleading and (family == "hard" or right >= 0.9 * len(rows))
    return text + listed("The `unreliable` ones say:", unreliable), is_met


def cases(family):
    return [(family, seed) for seed in range(FIRST_DRAW, FIRST_DRAW + FAMILIES[family][1])]


SUITES = [Suite(family, partial(cases, family), measure, report) for family in FAMILIES]
