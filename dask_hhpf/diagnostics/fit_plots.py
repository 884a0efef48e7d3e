"""Pictures of what `fit` gives."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from dask_hhpf.diagnostics import access, drawing
from dask_hhpf.diagnostics.drawing import BLUE, GREY, ORANGE
from dask_hhpf.errors import InputError, nearest


def _parameter_axes(
    result: xr.Dataset, name: str | None, ax: Axes | None
) -> tuple[xr.Dataset, Axes]:
    """One parameter of a fit (by default the first), and axes that show its 95% interval."""
    if "estimate" not in result:
        raise InputError("That is not a fit. Pass what `fit` returned.")
    names = access.names(result, "parameter")
    if not name:
        name = names[0]
    if name not in names:
        raise InputError(f"The fit has no {name!r}. {nearest(name, names)}")
    ax = drawing.axes(ax)
    parameter = result.sel(parameter=name)
    ax.axvspan(
        parameter["interval_lower"].item(),
        parameter["interval_upper"].item(),
        color=GREY,
        alpha=0.15,
        lw=0,
        label="95%",
    )
    ax.set_xlabel(drawing.shortened(name), parse_math=False, usetex=False)
    return parameter, ax


def _heights(result: xr.Dataset) -> np.ndarray:
    """Of the peaks, with the penalty of any priors. A fit of release 0.2.0 has only one."""
    heights = result.get("peak_log_likelihood", result["log_likelihood"])
    return np.atleast_1d(heights + result.get("peak_log_prior", 0))


def starts(result: xr.Dataset, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Where along one parameter each start was, and the peak that it led to."""
    parameter, ax = _parameter_axes(result, name, ax)
    below = _heights(result) - _heights(result)[0]
    tops = parameter["peak_value"].values
    floor = 1.3 * below.min() - 1
    for start, peak in zip(
        parameter["start_value"].values, result["start_peak"].values, strict=True
    ):
        if peak >= 0:
            ax.plot([start, tops[peak]], [floor, below[peak]], color=GREY, lw=0.8)
    ax.plot(
        parameter["start_value"],
        np.full(result.sizes["start"], floor),
        "^",
        color=ORANGE,
        label="starts",
    )
    ax.plot(tops, below, "o", color=BLUE, label="peaks")
    ax.set_ylabel("peak − highest")
    return drawing.finish(ax)


def profile(result: xr.Dataset, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The log-likelihood along one parameter, with the others at their best."""
    parameter, ax = _parameter_axes(result, name, ax)
    peak = _heights(result)[0]
    grid = parameter["profile_value"].values
    runs = parameter["run_value"].values
    is_shown = (runs >= grid[0]) & (runs <= grid[-1])
    drawing.dots(
        ax, runs[is_shown], parameter["run_profile"].values[is_shown] - peak, ORANGE, "runs"
    )
    ax.plot(grid, parameter["profile"].values - peak, color=BLUE, label="fitted")
    ax.set_ylabel("log-likelihood − highest")
    return drawing.finish(ax)


def marginal(result: xr.Dataset, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """One parameter's posterior, with an outline for each chain."""
    if "draws" not in result:
        raise InputError('That fit has no draws. Give `fit` the method "posterior".')
    parameter, ax = _parameter_axes(result, name, ax)
    density, edges = np.histogram(parameter["draws"].values, 24, density=True)
    ax.stairs(density, edges, fill=True, color=BLUE, alpha=0.5, label="posterior")
    for chain in parameter["draws"].values:
        ax.stairs(*np.histogram(chain, edges, density=True), color=BLUE, lw=0.5)
    ax.set_ylabel("density")
    return drawing.finish(ax)
