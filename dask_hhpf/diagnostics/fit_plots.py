"""Pictures of what `fit` gives."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from dask_hhpf.diagnostics import access, drawing
from dask_hhpf.diagnostics.drawing import BLUE, GREY, ORANGE
from dask_hhpf.errors import InputError, nearest


def _one(result: xr.Dataset, name: str | None, ax: Axes | None) -> tuple[xr.Dataset, Axes]:
    if "estimate" not in result:
        raise InputError("That is not a fit. Pass what `fit` returned.")
    names = access.names(result, "parameter")
    if (name := name or names[0]) not in names:
        raise InputError(f"The fit has no {name!r}. {nearest(name, names)}")
    ax, one = drawing.axes(ax), result.sel(parameter=name)
    ax.axvspan(
        one["interval_lower"].item(),
        one["interval_upper"].item(),
        color=GREY,
        alpha=0.15,
        lw=0,
        label="95%",
    )
    ax.set_xlabel(drawing.shortened(name), parse_math=False, usetex=False)
    return one, ax


def profile(result: xr.Dataset, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The log-likelihood along one parameter, with the others at their best."""
    one, ax = _one(result, name, ax)
    peak, grid, runs = (
        one["log_likelihood"].item(),
        one["profile_value"].values,
        one["run_value"].values,
    )
    is_shown = (runs >= grid[0]) & (runs <= grid[-1])
    drawing.dots(ax, runs[is_shown], one["run_profile"].values[is_shown] - peak, ORANGE, "runs")
    ax.plot(grid, one["profile"].values - peak, color=BLUE, label="fitted")
    ax.set_ylabel("log-likelihood − highest")
    return drawing.finish(ax)


def marginal(result: xr.Dataset, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """One parameter's posterior, with an outline for each chain."""
    if "draws" not in result:
        raise InputError('That fit has no draws. Give `fit` the method "posterior".')
    one, ax = _one(result, name, ax)
    density, edges = np.histogram(one["draws"].values, 24, density=True)
    ax.stairs(density, edges, fill=True, color=BLUE, alpha=0.5, label="posterior")
    for chain in one["draws"].values:
        ax.stairs(*np.histogram(chain, edges, density=True), color=BLUE, lw=0.5)
    ax.set_ylabel("density")
    return drawing.finish(ax)
