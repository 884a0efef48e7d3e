"""Pictures of what `smooth` gives."""

import xarray as xr
from matplotlib.axes import Axes

from dask_hhpf.diagnostics import drawing
from dask_hhpf.diagnostics.drawing import BLUE, ORANGE

_MOST_PATHS = 30


def paths(result: xr.Dataset, variable: str, *, ax: Axes | None = None) -> Axes:
    """Some of the paths of one variable, and the mean of them all."""
    ax = drawing.axes(ax)
    one = result.sel(slow=variable)
    times = result["time"].values
    ax.plot(times, one["paths"].values[:_MOST_PATHS].T, color=BLUE, lw=0.4, alpha=0.4)
    ax.plot(times, one["mean"].values, color=ORANGE, label="mean")
    ax.set_ylabel(drawing.shortened(variable), parse_math=False, usetex=False)
    return drawing.finish(ax)


def distinct(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """How many different particles the paths pass through in each row."""
    ax = drawing.axes(ax)
    ax.plot(result["time"].values, result["distinct"].values, color=BLUE, label="distinct paths")
    ax.set_ylim(0, 1.05 * result.sizes["draw"])
    return drawing.finish(ax)
