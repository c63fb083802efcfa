"""Rare paths, drawn beside typical ones."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from .figures import COLOURS, panels

_DRAWN = 12


class Bundle(NamedTuple):
    """Paths x (n, len(times), dim), and the observable (n, len(times)) along them."""

    times: np.ndarray
    x: np.ndarray
    observable: np.ndarray


def paths_figure(rare: Bundle, typical: Bundle | None, lam: float) -> Figure:
    """The coordinates in which they differ most, and the observable. Thick lines are means."""
    shown = _telling_axes(rare, typical)
    figure, axes = panels(len(shown) + 1)
    kinds = [
        (typical, "0.45", "mean of typical paths, λ = 0"),
        (rare, COLOURS[1], f"mean of rare paths, λ = {lam:g}"),
    ]
    for bundle, colour, label in kinds:
        if bundle is None:
            continue
        curves = [*(bundle.x[..., axis] for axis in shown), bundle.observable]
        for panel, values in zip(axes, curves, strict=True):
            panel.plot(bundle.times, values[:_DRAWN].T, color=colour, linewidth=0.6, alpha=0.4)
            panel.plot(
                bundle.times, values.mean(0), color=colour, linewidth=2.6, label=label, zorder=3
            )
    names = [f"$x_{{{axis + 1}}}$" if rare.x.shape[2] > 1 else "$x$" for axis in shown]
    for panel, name in zip(axes, [*names, "$O_t$"], strict=True):
        panel.set(xlabel="$t$", ylabel=name, xlim=(0, rare.times[-1]))
    axes[-1].plot([], [], color="0.45", linewidth=0.6, label="single paths")
    axes[-1].legend(frameon=False, fontsize=8)
    return figure


def _telling_axes(rare: Bundle, typical: Bundle | None) -> list[int]:
    """At most two, by the gaps between quantiles at a few times."""
    if typical is None:
        return list(range(rare.x.shape[2]))[:2]
    places = np.linspace(0, rare.times[-1], 5)
    ours, theirs = (
        np.quantile(one.x[:, np.searchsorted(one.times[:-1], places)], [0.16, 0.5, 0.84], axis=0)
        for one in (rare, typical)
    )
    gaps = np.abs(ours - theirs).sum((0, 1)) / (np.ptp(theirs, axis=0).sum(0) + 1e-300)
    return sorted(np.argsort(-gaps)[:2].tolist())
