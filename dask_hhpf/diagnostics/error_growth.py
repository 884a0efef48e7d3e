"""Pictures of a Lyapunov spectrum, and of where to observe."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dask_hhpf.diagnostics import access, drawing, flat
from dask_hhpf.diagnostics.drawing import BLUE, GREY, INK, ORANGE
from dask_hhpf.diagnostics.maps import drawing_order


def spectrum(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The result of `lyapunov`, with the middle 80% of each exponent's finite-time values."""
    ax = drawing.axes(ax)
    index = result["index"].values
    low, high = result["finite_time_exponents"].quantile([0.1, 0.9], "time").values
    ax.vlines(index, low, high, BLUE, alpha=0.25, lw=4, label="finite time")
    ax.plot(index, result["exponents"].values, "o", color=BLUE, ms=4, label="exponent")
    ax.axhline(0, color=INK, lw=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="index", ylabel="growth per unit time")
    return drawing.finish(ax)


def gain(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The result of `target`: each output's gain, or a map of it, with those chosen marked."""
    ax = drawing.axes(ax)
    if flat.fields_of(result):
        return _gain_map(result, ax)
    return _gain_bars(result, ax)


def _gain_bars(result: xr.Dataset, ax: Axes) -> Axes:
    names = access.names(result, "observed")
    chosen = set(result["chosen"].values.tolist())
    colours = [ORANGE if name in chosen else GREY for name in names]
    ax.bar(range(len(names)), result["gain"].values, color=colours)
    ticks = range(0, len(names), 1 + len(names) // 20)
    ax.set_xticks(ticks, [drawing.shortened(names[tick]) for tick in ticks], parse_math=False)
    ax.set_ylabel("variance removed")
    return drawing.finish(ax)


def _gain_map(result: xr.Dataset, ax: Axes) -> Axes:
    """Of the field that was chosen first."""
    field = str(result["chosen"].values[0])
    array = result[f"{field}_gain"]
    axes = flat.fields_of(result)[field]
    across = sorted(axes, key=drawing_order)[:2]
    shown = {dim for axis in across for dim in array[axes[axis]].dims}
    array = array.max(set(array.dims) - shown)  # The best level of each column.
    places = [
        array[axes[axis]].broadcast_like(array).transpose(*array.dims).values for axis in across
    ]
    picks = [result[f"chosen_{axis}"].values for axis in across]
    if len(across) == 1:
        ax.plot(places[0], array.values, color=BLUE)
        picks.append(np.zeros(len(picks[0])))
    elif array.ndim == 2:
        mesh = ax.pcolormesh(*places, array.values, shading="nearest")
        ax.figure.colorbar(mesh, ax=ax, label="variance removed")
    else:
        points = ax.scatter(places[0], places[1], c=array.values)
        ax.figure.colorbar(points, ax=ax, label="variance removed")
    ax.plot(*picks, "*", color=ORANGE, ms=13, mec=INK)
    for plot_axis, axis in zip((ax.xaxis, ax.yaxis), across, strict=False):
        plot_axis.set_label_text(drawing.shortened(axes[axis]), parse_math=False)
    return ax
