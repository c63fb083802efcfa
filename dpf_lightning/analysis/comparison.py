"""Runs of one problem in one figure."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.interpolate import Akima1DInterpolator

from .figures import COLOURS, Curves, draw_band, panels

# Each line is narrower than the last, and broken differently, so that none hides another.
_LINES = ((5.0, "-"), (2.4, (0, (3, 2))), (1.4, (0, (1, 1.5))), (0.8, "-"))


def comparison_figure(
    histories: Mapping[str, Curves], errors: Sequence[float], is_steady: bool
) -> Figure:
    """`errors` are those of the answers, which the last rows hold."""
    figure, (answers, gaps, means, spreads) = panels(4)
    column, name = ("rate", r"$d \ln Z_t / dt$") if is_steady else ("log_z", r"$\ln Z_t$")
    shown = {answers: (column, name), means: ("mean_0", r"$\langle x_1\rangle$")}
    shown[spreads] = "cov_trace", r"$\mathrm{tr}\,\Sigma_t$"
    for index, history in enumerate(histories.values()):
        colour, (width, dashes) = COLOURS[index % len(COLOURS)], _LINES[index % len(_LINES)]
        style: dict[str, Any] = {"color": colour, "linewidth": width, "linestyle": dashes}
        for panel, (key, label) in shown.items():
            panel.plot(history["t"], history[key], alpha=1 if index else 0.45, **style)
            draw_band(panel, history, key, colour)
            panel.set(xlabel="$t$", ylabel=label)
    _plain_legend(answers, list(histories))
    _draw_differences(gaps, list(histories.values()), errors, column)
    gaps.set(xlabel="$t$", ylabel=f"{name}, less the first run's")
    return figure


def _plain_legend(panel: Axes, names: list[str]) -> None:
    """For its lines. A run's name is plain text, though it may hold $ or begin with _."""
    legend = panel.legend(panel.get_lines(), [" "] * len(names), frameon=False)
    for text, label in zip(legend.get_texts(), names, strict=True):
        text.set(text=label, parse_math=False)


def _draw_differences(
    panel: Axes, histories: list[Curves], errors: Sequence[float], column: str
) -> None:
    """Curves are the flows' own, and miss by about the correction that their last rows received."""
    first, own = histories[0], list(map(_curve_error, histories, errors))
    panel.axhline(0, color=COLOURS[0], linewidth=5, alpha=0.45)
    for index, history in enumerate(histories[1:], start=1):
        colour, is_first = COLOURS[index % len(COLOURS)], index == 1
        # A curve with few nodes would be interpolated poorly, so it chooses the times.
        t = min(first["t"], history["t"], key=len)
        t = t[t < min(first["t"][-1], history["t"][-1])]
        gap, error = _at(history, column, t) - _at(first, column, t), np.hypot(own[0], own[index])
        panel.plot(t, gap, color=colour, label="curves" if is_first else None)
        label = "± their errors" if is_first else None
        panel.fill_between(t, gap - error, gap + error, color=colour, alpha=0.2, lw=0, label=label)
        panel.errorbar(
            history["t"][-1],
            history[column][-1] - first[column][-1],
            np.hypot(errors[0], errors[index]),
            fmt="o",
            color=colour,
            capsize=3,
            label="answers, ± 1 error" if is_first else None,
        )
    panel.ticklabel_format(axis="y", scilimits=(-2, 2), useMathText=True)
    panel.legend(frameon=False, fontsize=8)


def _curve_error(history: Curves, error: float) -> float:
    return float(np.hypot(error, np.nan_to_num(history.get("correction", [0.0])[-1])))


def _at(history: Curves, column: str, t: np.ndarray) -> np.ndarray:
    """The run's own curve, without the correction of its last row."""
    values = history[column].copy()
    values[-1] -= np.nan_to_num(history.get("correction", [0.0])[-1]) * (column == "log_z")
    times, rows = np.unique(history["t"], return_index=True)
    if len(times) < 3:
        return np.asarray(np.interp(t, times, values[rows]))
    return np.asarray(Akima1DInterpolator(times, values[rows])(t))
