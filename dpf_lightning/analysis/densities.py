"""Pictures of the tilted density: over time in one dimension, a map in two, marginals beyond."""

from typing import Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from .figures import COLOURS, panels

_TIMES, _NODES, _MAP_NODES, _MARGINALS = 48, 240, 100, 3
_MOST_SAMPLES, _MOST_NUMBERS = 20_000, 2**17


class Source(Protocol):
    def sample(self, n: int, t: float | None = None, seed: int | None = None) -> Tensor: ...

    def log_prob(self, x: object, t: float | None = None) -> Tensor: ...


def density_figure(
    source: Source,
    periods: tuple[float | None, ...],
    first: float,
    last: float,
    is_smooth: bool = True,
) -> Figure:
    """Between the times `first` and `last`, which are equal for a steady state.

    A source that is not smooth has only samples.
    """
    if not is_smooth:
        return _marginals(source, periods, last)
    if len(periods) == 1:
        return _over_time(source, periods, first, last)
    if len(periods) == 2:
        return _maps(source, periods, sorted({(first + last) / 2, last}))
    return _marginals(source, periods, last)


def _edges(
    source: Source, periods: tuple[float | None, ...], times: list[float], cells: int
) -> list[np.ndarray]:
    """For each coordinate: its whole period, or the range that holds the density at those times."""
    clouds = [source.sample(2000, t, seed=0).numpy() for t in times]
    ends = np.concatenate([np.quantile(x, [0.002, 0.998], axis=0) for x in clouds])
    margins = 0.1 * np.ptp(ends, axis=0)
    return [
        np.linspace(0 if period else low, period or high, cells + 1)
        for period, low, high in zip(
            periods, ends.min(0) - margins, ends.max(0) + margins, strict=True
        )
    ]


def _middles(edges: np.ndarray) -> np.ndarray:
    middles: np.ndarray = (edges[1:] + edges[:-1]) / 2
    return middles


def _density(source: Source, x: np.ndarray, t: float) -> np.ndarray:
    return source.log_prob(x, t).exp().nan_to_num(0.0).numpy()


def _shade(
    panel: Axes,
    x: np.ndarray,
    y: np.ndarray,
    density: np.ndarray,
    top: float,
    title: str = "tilted density",
) -> None:
    mesh = panel.pcolormesh(x, y, density.T, cmap="Blues", vmin=0, vmax=top, rasterized=True)
    extend = "max" if density.max() > top else "neither"
    panel.figure.colorbar(mesh, ax=panel, extend=extend, pad=0.02)
    panel.set_title(title, fontsize=10)


def _over_time(
    source: Source, periods: tuple[float | None, ...], first: float, last: float
) -> Figure:
    slices = np.linspace(first, last, 5)[1:].tolist()[-4 if first < last else -1 :]
    early = [first + (last - first) / _TIMES] * (first < last)
    (edges,) = _edges(source, periods, early + slices, _NODES)
    figure, axes = panels(1 + (first < last))
    x = _middles(edges)[:, None]
    for t in slices:
        colour = {"color": COLOURS[0], "alpha": 0.25 + 0.75 * (slices.index(t) + 1) / len(slices)}
        width = 2.2 if t == last else 1.1
        axes[-1].plot(x, _density(source, x, t), linewidth=width, label=f"t = {t:.3g}", **colour)
    axes[-1].set(xlabel="$x$", ylabel="tilted density", xlim=edges[[0, -1]], ylim=(0, None))
    if first < last:
        axes[-1].legend(frameon=False, fontsize=8)
        times = np.linspace(first, last, _TIMES + 1)
        density = np.stack([_density(source, x, t) for t in _middles(times).tolist()])
        # A narrow start must not leave the rest blank.
        _shade(axes[0], times, edges, density, min(density.max(), 2 * np.median(density.max(1))))
        axes[0].set(xlabel="$t$", ylabel="$x$")
    return figure


def _maps(source: Source, periods: tuple[float | None, ...], times: list[float]) -> Figure:
    edges = _edges(source, periods, times, _MAP_NODES)
    x = np.stack(np.meshgrid(*map(_middles, edges), indexing="ij"), -1)
    figure, axes = panels(len(times))
    for panel, t in zip(axes, times, strict=True):
        density = _density(source, x, t)
        title = "tilted density" + f" at t = {t:.3g}" * (len(times) > 1)
        _shade(panel, edges[0], edges[1], density, density.max(), title)
        panel.set(xlabel="$x_1$", ylabel="$x_2$")
    return figure


def _marginals(source: Source, periods: tuple[float | None, ...], t: float) -> Figure:
    """Of the first, the middle and the last coordinate; then every coordinate's mean and width."""
    dim = len(periods)
    count = min(_MOST_SAMPLES, max(200, _MOST_NUMBERS // dim))
    x = source.sample(count, t, seed=0).numpy()
    shown = sorted({0, dim // 2, dim - 1})
    figure, axes = panels(len(shown) + (dim > _MARGINALS))
    for panel, axis in zip(axes, shown, strict=False):
        period = periods[axis]
        span = (0, period) if period else tuple(np.quantile(x[:, axis], [0.001, 0.999]))
        bins = int(2 * count ** (1 / 3))
        panel.hist(x[:, axis], bins, range=span, density=True, color=COLOURS[0])
        panel.set(xlabel=f"$x_{{{axis + 1}}}$", ylabel=f"marginal, of {count:,} samples")
    if dim > _MARGINALS:
        low, median, high = np.quantile(x, [0.16, 0.5, 0.84], axis=0)
        sites = np.arange(1, dim + 1)
        axes[-1].fill_between(sites, low, high, color=COLOURS[0], alpha=0.25, linewidth=0)
        axes[-1].plot(sites, median, color=COLOURS[0])
        axes[-1].set(xlabel="$i$", ylabel="$x_i$: median, and middle 68%")
        axes[-1].locator_params(axis="x", integer=True)
    return figure
