"""What a benchmark is: cases, a way to measure one, and a report on them all."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby

from dpf_lightning.results.summary import headline

# Defaults were tuned on earlier seeds, and on earlier draws of the random systems.
FIRST_SEED, FIRST_DRAW = 200, 7000
_SEARCH = ("climb", "follow", "judge", "move")


@dataclass(frozen=True)
class Suite:
    """Cases are tuples of plain values, and each measurement is a dict of them.

    Attributes:
        cases: Makes them. It is given the rows of the suite that this one `needs`, if any.
        report: From the rows, which also hold their "case": Markdown, and whether all is met.
        alone: Whether a case needs the whole machine, rather than one core.
    """

    name: str
    cases: Callable
    measure: Callable
    report: Callable
    needs: str | None = None
    alone: bool = False


def seeds(count):
    return range(FIRST_SEED, FIRST_SEED + count)


def compared(result, answer, answer_error):
    """A run against a known answer. `errors` is its miss in units of both errors together."""
    value, error = headline(result)
    miss, is_ok = value - answer, result.status == "ok"
    # An attempt that wins is the run itself.
    attempts = (one for one in result.details["attempts"] if one["ended"] != "won")
    searched = (one for one in attempts if one["name"] in _SEARCH)
    return {
        "answer": answer,
        "miss": miss,
        "error": error,
        "errors": abs(miss) / math.hypot(error, answer_error, 1e-300),
        "ok": is_ok,
        "cause": "" if is_ok else result.warnings[0],
        "close": abs(miss) <= 1e-3 * max(1, abs(answer)),
        "road": "clones" if "steered" in result.details else "a flow",
        "seconds": result.seconds,
        "search_seconds": sum(one["seconds"] for one in searched),
        "memory": result.to_dict()["peak_memory_mb"],
    }


def is_right(row):
    return row["ok"] and row["close"] and row["errors"] <= 3


def grouped(rows, key=lambda row: row["case"][0]):
    """In the order of first appearance."""
    order = list(dict.fromkeys(map(key, rows)))
    ranked = sorted(rows, key=lambda row: order.index(key(row)))
    return [(name, list(group)) for name, group in groupby(ranked, key)]


def rms(values):
    return math.sqrt(sum(value**2 for value in values) / len(values))


def small(value):
    return re.sub(r"e\+?(-?)0*(\d)", r"e\1\2", f"{abs(value):.1e}")


def largest(rows, key):
    return small(max(abs(row[key]) for row in rows))


def seconds(rows):
    times = [row["seconds"] for row in rows]
    ends = [f"{time:.0f}" if time >= 0.95 else f"{time:.1f}" for time in (min(times), max(times))]
    return "–".join(dict.fromkeys(ends))


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, cells)) + " |" for cells in lines)


def listed(title, lines):
    """A paragraph to append, or nothing if there are no lines."""
    return "\n\n" + "\n".join([title, "", *(f"- {line}" for line in lines)]) if lines else ""


def cause(row):
    """A warning's first clause, without its numbers."""
    text = re.sub(r"near x = \(.*?\)", "near some x", row["cause"])
    return re.split(r": |\. |, wh", text)[0]


def findings_report(rows):
    """For cases whose "findings" are each what was tried, its result, and whether that passes."""
    findings = [finding for row in rows for finding in row["findings"]]
    cells = [(what, result + " (**missed**)" * (not met)) for what, result, met in findings]
    return table(("What", "Result"), cells), all(met for _, _, met in findings)
