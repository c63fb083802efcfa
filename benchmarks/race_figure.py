"""The picture of the race: `python -m benchmarks.race_figure` draws it from the stored results."""

import json

from matplotlib.figure import Figure

from .race import ratio
from .records import ROOT

_SUITES = {"driven_race": "driven", "many_body_race": "interacting"}


def main():
    paths = {kind: ROOT / f"benchmarks/results/{name}.jsonl" for name, kind in _SUITES.items()}
    rows = [
        (ratio(row), " ".join(row["case"][0].split()), kind)
        for kind, path in paths.items()
        if path.exists()
        for row in map(json.loads, path.read_text("utf-8").splitlines())
    ]
    rows.sort()
    figure = Figure(figsize=(6.5, 1 + 0.19 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for kind in dict.fromkeys(kind for _, _, kind in rows):
        places, values = zip(
            *((place, row[0]) for place, row in enumerate(rows) if row[2] == kind), strict=True
        )
        axes.barh(places, [value - 1 for value in values], left=1, label=kind)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_yticks(range(len(rows)), [label for _, label, _ in rows], fontsize=8)
    axes.set(xscale="log", xlabel="miss of cloning in C over ours, at equal time")
    axes.margins(y=0.01)
    axes.grid(axis="x", alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(ROOT / "docs/figures/race.png", dpi=130)


if __name__ == "__main__":
    main()
