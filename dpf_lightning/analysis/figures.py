"""Figures. They use no pyplot, and so need no display and leave no global state."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..storage.files import write_atomically
from .distribution import METHOD, Distribution
from .legendre import ConvexFit
from .points import Points

Curves = Mapping[str, np.ndarray]
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_NOISE = "± sampling noise"
_REFERENCE: dict[str, Any] = {
    "color": "black",
    "linestyle": (0, (4, 3)),
    "linewidth": 1.1,
    "zorder": 3,
}
_TRANSITION: dict[str, Any] = {"color": COLOURS[2], "linestyle": ":", "markersize": 4, "zorder": 3}


class _Shown(Figure):
    """A notebook shows it, even if pyplot was never imported there."""

    def _repr_png_(self) -> bytes:
        self.savefig(content := io.BytesIO(), format="png", dpi=100)
        return content.getvalue()


def panels(count: int) -> tuple[Figure, list[Axes]]:
    figure = _Shown(figsize=(3.7 * count, 3.1), layout="constrained")
    axes = [figure.add_subplot(1, count, index + 1) for index in range(count)]
    for panel in axes:
        panel.tick_params(direction="in", top=True, right=True)
    return figure, axes


def titled(
    figure: Figure, system: str, lam: float | None = None, t_end: float | None = None
) -> Figure:
    """Without `t_end`, of a steady state. The system's name is plain text, whatever it holds."""
    tilt = [] if lam is None else [f"λ = {lam:g}"]
    horizon = "steady state" if t_end is None else f"up to t = {t_end:g}"
    figure.suptitle(", ".join([system, *tilt, horizon]), fontsize=11, parse_math=False)
    return figure


def save_figure(figure: Figure, stem: Path) -> None:
    for kind in ("png", "pdf"):
        content = io.BytesIO()
        figure.savefig(content, format=kind, dpi=160)
        write_atomically(stem.with_name(f"{stem.name}.{kind}"), content.getvalue())
        # Arranging the panels takes longer than drawing them, and once is enough.
        figure.set_layout_engine(None)


def draw_curve(
    panel: Axes, t: np.ndarray, values: np.ndarray, index: int, label: str | None
) -> None:
    panel.plot(
        t, values, color=COLOURS[index % len(COLOURS)], linewidth=2.2, alpha=0.85, label=label
    )
    panel.set_xlabel("$t$")


def draw_band(panel: Axes, history: Curves, column: str, colour: str) -> None:
    """One error around a moment, if it comes from random points."""
    noise = history.get({"mean_0": "mean_noise", "cov_trace": "cov_noise"}.get(column, ""))
    if noise is not None:
        low, high = history[column] - noise, history[column] + noise
        panel.fill_between(history["t"], low, high, color=colour, alpha=0.25, lw=0, label=_NOISE)


def draw_reference(panel: Axes, x: np.ndarray, y: np.ndarray, label: str | None) -> None:
    panel.plot(x, y, label=label, **_REFERENCE)


def draw_means(panel: Axes, history: Curves, reference: Curves | None, name: str) -> None:
    """The first two coordinates."""
    for i in range(2):
        if f"mean_{i}" in history:
            draw_curve(panel, history["t"], history[f"mean_{i}"], i, rf"$\langle x_{i + 1}\rangle$")
            if reference is not None and "mean" in reference:
                is_last = i == min(1, reference["mean"].shape[1] - 1)
                draw_reference(
                    panel, reference["t"], reference["mean"][:, i], name if is_last else None
                )
    draw_band(panel, history, "mean_0", COLOURS[0])
    panel.set_ylabel("mean of the tilted ensemble")
    panel.legend(frameon=False)


def draw_trace(panel: Axes, history: Curves, reference: Curves | None, name: str) -> None:
    draw_curve(panel, history["t"], history["cov_trace"], 0, "this run")
    draw_band(panel, history, "cov_trace", COLOURS[0])
    if reference is not None and "cov_trace" in reference:
        draw_reference(panel, reference["t"], reference["cov_trace"], name)
    panel.legend(frameon=False)
    panel.set_ylabel(r"$\mathrm{tr}\,\Sigma_t$")
    # A constant trace would be magnified into its rounding errors.
    low, high = panel.get_ylim()
    if high - low < 0.02 * high:
        panel.set_ylim(0.98 * low, 1.02 * high)


def history_figure(label: str, history: Curves, reference: Curves | None, name: str) -> Figure:
    """ln Z and the moments against time. `name` is that of the reference."""
    figure, (growth, means, spread) = panels(3)
    draw_curve(growth, history["t"], history["log_z"], 0, label)
    draw_means(means, history, reference, name)
    if reference is not None:
        draw_reference(growth, reference["t"], reference["log_z"], name)
    growth.set_ylabel(r"$\ln Z_t$")
    growth.legend(frameon=False)
    draw_trace(spread, history, reference, name)
    return figure


def distribution_figure(found: Distribution) -> Figure:
    """P(O): its bulk on a linear scale, and its tails on a logarithmic one."""
    figure, (bulk, tails) = panels(2)
    peak = found.density.max()
    for panel, kept in ((bulk, found.density > 1e-3 * peak), (tails, found.density > 0)):
        value, density, error = found.value[kept], found.density[kept], found.error[kept]
        panel.plot(value, density, color=COLOURS[1], linewidth=2.2, label=f"{METHOD}, ± 1 error")
        factor = 1 + np.minimum(error / density, 1.0 if panel is bulk else 100.0)
        panel.fill_between(
            value, density / factor, density * factor, color=COLOURS[1], alpha=0.3, linewidth=0
        )
        panel.set(xlabel="$O$", ylabel="$P(O)$")
    bulk.set_ylim(bottom=0)
    tails.set_yscale("log")
    tails.legend(frameon=False, loc="lower center", fontsize=8)
    return figure


def sweep_figure(
    points: Points,
    fit: ConvexFit | None,
    finite_time: bool,
    reference: tuple[str, Points, ConvexFit | None] | None = None,
) -> Figure:
    """The SCGF and the rate function; with a reference, also the difference from it."""
    figure, axes = panels(2 if reference is None else 3)
    scgf, rate = axes[:2]
    name = r"$\ln Z_t(\lambda)\,/\,t$" if finite_time else r"$\psi(\lambda)$"
    dots: dict[str, Any] = {
        "fmt": "o",
        "color": COLOURS[0],
        "markerfacecolor": "white",
        "markersize": 5,
        "capsize": 2,
    }
    scgf.errorbar(points.lam, points.value, points.error, label="runs", **dots)
    scgf.set(xlabel=r"$\lambda$", ylabel=name)
    rate.set(xlabel="$s = O_t\\,/\\,t$", ylabel="$I(s)$")
    if fit is not None:
        scgf.plot(
            fit.lam,
            fit.scgf,
            color=COLOURS[0],
            linewidth=1.2,
            alpha=0.6,
            zorder=1,
            label="convex fit",
        )
        rate.plot(
            fit.value,
            fit.rate_function,
            color=COLOURS[1],
            linewidth=2.2,
            label="its transform, ± 1 error",
        )
        rate.fill_between(
            fit.value,
            fit.rate_function - fit.rate_function_error,
            fit.rate_function + fit.rate_function_error,
            color=COLOURS[1],
            alpha=0.3,
            linewidth=0,
        )
    for number, kink in enumerate(fit.transitions if fit else []):
        assert fit is not None
        scgf.axvline(kink.lam, label=None if number else "phases cross", **_TRANSITION)
        ends = np.interp(kink.values, fit.value, fit.rate_function)
        rate.plot(
            kink.values, ends, marker="o", label=None if number else "phases coexist", **_TRANSITION
        )
    if reference is not None:
        label, other, other_fit = reference
        curve = (other.lam, other.value) if other_fit is None else (other_fit.lam, other_fit.scgf)
        draw_reference(scgf, *curve, label)
        if other_fit is not None:
            draw_reference(rate, other_fit.value, other_fit.rate_function, label)
        shared = np.isin(points.lam, other.lam)
        axes[2].axhline(0, **_REFERENCE)
        axes[2].errorbar(
            other.lam,
            points.value[shared] - other.value,
            np.hypot(points.error[shared], other.error),
            **dots,
        )
        axes[2].set(xlabel=r"$\lambda$", ylabel=f"runs − {label}")
        axes[2].ticklabel_format(axis="y", scilimits=(-2, 2), useMathText=True)
    for panel in axes[: 1 if fit is None else 2]:
        panel.legend(frameon=False, loc="upper center")
    return figure
