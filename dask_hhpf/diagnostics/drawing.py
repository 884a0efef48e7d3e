"""The look that all plots share: colours, time axes, legends and space-time pictures."""

import numpy as np
import xarray as xr
from matplotlib import colormaps, dates
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dask_hhpf.diagnostics import access

BLUE = "#1f6fb2"
ORANGE = "#e0782a"
INK = "#1d2733"
GREY = "#8792a0"
GREEN = "#1d8a5a"

# No screen shows more cells than this, and each costs time to draw.
_MAP_ROWS = 1200
_MAP_VARIABLES = 400


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new pyplot figure, which a notebook then shows."""
    if ax is not None:
        return ax
    from matplotlib import pyplot  # picks a backend, so only when the caller wants a figure

    return pyplot.subplots(figsize=(8, 3), layout="constrained")[1]


def time_axes(run: xr.Dataset, ax: Axes | None) -> tuple[Axes, np.ndarray]:
    """Axes with time along x, and the run's times as positions on it."""
    ax = axes(ax)
    time = run["time"].values
    if time.dtype.kind == "M":
        ax.xaxis_date()
        locator = dates.AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        time = dates.date2num(time)
    else:
        ax.set_xlabel("time")
    if len(time):
        ax.set_xlim(*_edges(np.unique(time))[[0, -1]])
    return ax, time


def line(
    ax: Axes, time: np.ndarray, series: np.ndarray, colour: str, label: str, *, width: float
) -> None:
    """A line through the known values; only markers if it would mostly bridge gaps."""
    known = np.isfinite(series)
    if known.any():
        if known.mean() < 0.25:
            style = "o"
        elif known.sum() < 20:
            style = "o-"
        else:
            style = "-"
        if known.sum() > 2000:
            width *= 0.5
        ax.plot(time[known], series[known], style, color=colour, lw=width, ms=3, label=label)


def dots(ax: Axes, time: np.ndarray, series: np.ndarray, colour: str, label: str) -> None:
    """The known values as dots beneath any lines, smaller the more there are."""
    known = np.isfinite(series)
    if known.any():
        size = float(np.clip(55 / np.sqrt(known.sum()), 1.2, 4.5))
        ax.plot(
            time[known], series[known], "o", color=colour, ms=size, mew=0, zorder=1.5, label=label
        )


def finish(ax: Axes) -> Axes:
    """A light frame, and the legend above the data so that it hides none."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(color=GREY, labelsize=9)
    ax.grid(axis="y", color="#e6e9ee", lw=0.7)
    ax.set_axisbelow(True)
    if labels := ax.get_legend_handles_labels()[1]:
        ax.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=len(labels),
            frameon=False,
            fontsize=9,
            borderaxespad=0,
            handlelength=1.5,
            columnspacing=1.2,
        )
    return ax


def space_time(
    run: xr.Dataset, field: np.ndarray, label: str, ax: Axes | None, *, centred: bool
) -> Axes:
    """A (time, slow) field in colour, thinned evenly if it has more cells than can be seen."""
    ax, time = time_axes(run, ax)
    slow = access.names(run, "slow")
    if len(slow) > _MAP_VARIABLES:
        # Thinning could otherwise step over the few variables, or rows, that have a truth.
        kept = np.flatnonzero(np.isfinite(field).any(axis=0))
        slow = [slow[column] for column in kept]
        field = field[:, kept]
    if len(time) > _MAP_ROWS:
        kept = np.flatnonzero(np.isfinite(field).any(axis=1))
        time = time[kept]
        field = field[kept]
    rows = _spaced(len(time), _MAP_ROWS)
    columns = _spaced(len(slow), _MAP_VARIABLES)
    field = field[np.ix_(rows, columns)]
    if np.isfinite(field).any():
        # A few wild cells must not wash out the rest.
        low, high = np.percentile(field[np.isfinite(field)], [0.5, 99.5])
        if centred:
            low, high = about_zero(low, high)
        colours = colormaps["RdBu_r" if centred else "viridis"].with_extremes(bad="#d5d9df")
        edges = _edges(time[rows]), _edges(columns)
        mesh = ax.pcolormesh(*edges, field.T, cmap=colours, vmin=low, vmax=high, rasterized=True)
        bar = ax.figure.colorbar(mesh, ax=ax, label=label, pad=0.015, fraction=0.04)
        bar.ax.tick_params(labelsize=9)
    ticks = _spaced(len(slow), 8)
    labels = [shortened(slow[tick]) for tick in ticks]
    ax.set_yticks(ticks, labels, parse_math=False, usetex=False)
    ax.tick_params(color=GREY, labelsize=9)
    ax.spines[:].set_color(GREY)
    return ax


def about_zero(low: float, high: float) -> tuple[float, float]:
    """Colour limits that hold both values, have zero in the middle, and are not equal."""
    reach = max(-low, high)
    if reach == 0:
        reach = 1.0
    return -reach, reach


def ranks(counts: np.ndarray, ax: Axes | None) -> Axes:
    """A rank histogram beside the flat one of a calibrated filter."""
    ax = axes(ax)
    ax.bar(np.arange(len(counts)), counts, width=0.85, color=BLUE, alpha=0.8)
    ax.axhline(counts.mean(), color=INK, ls="--", lw=1, label="calibrated")
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.set(xlabel="rank of the truth", ylabel="count")
    return finish(ax)


def shortened(name: str) -> str:
    """A name on one line, short enough to leave room for the plot."""
    name = " ".join(name.split())
    return name if len(name) <= 24 else f"{name[:14]}…{name[-9:]}"


def _spaced(size: int, most: int) -> np.ndarray:
    """At most `most` evenly spaced indices, with both ends."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)


def _edges(centres: np.ndarray) -> np.ndarray:
    """The borders of cells around increasing centres."""
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5])
    between = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - between[0]], between, [2 * centres[-1] - between[-1]]])
