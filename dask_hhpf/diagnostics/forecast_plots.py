"""Pictures of forecast readings, and of a hindcast's skill."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from dask_hhpf.diagnostics import access, drawing
from dask_hhpf.diagnostics.drawing import BLUE, GREEN, GREY, INK, ORANGE
from dask_hhpf.errors import InputError, nearest

_MOST_PATHS = 10


def _one_output(result: xr.Dataset, output: str | None) -> tuple[str, xr.Dataset]:
    names = access.names(result, "observed") if "observed" in result.dims else []
    output = output or next(iter(names), "")
    if output not in names:
        raise InputError(f"There is no forecast of {output!r}. {nearest(output, names)}")
    return output, result.isel(observed=names.index(output))


def forecast_readings(
    forecast: xr.Dataset, *, output: str | None = None, ax: Axes | None = None
) -> Axes:
    """One output's forecast (by default the first's): mean, bands, paths and later readings."""
    output, one = _one_output(forecast, output)
    ax, time = drawing.time_axes(forecast, ax)
    quantiles = one["predicted_quantiles"].sortby("quantile")
    levels = quantiles["quantile"].values
    for index in range(len(levels) // 2):
        low, high = (quantiles.isel(quantile=i).values for i in (index, -1 - index))
        label = f"{100 * levels[index]:g} to {100 * levels[-1 - index]:g}%"
        alpha = 0.15 + 0.1 * index
        if len(time) == 1:
            ax.vlines(time, low, high, lw=8, color=BLUE, alpha=alpha, label=label)
        else:
            ax.fill_between(time, low, high, lw=0, color=BLUE, alpha=alpha, label=label)
    if "predicted_paths" in one:
        paths = one["predicted_paths"].values
        ax.plot(time, paths[:: 1 + len(paths) // _MOST_PATHS].T, color=GREY, lw=0.4)
    drawing.line(ax, time, one["predicted_mean"].values, BLUE, "forecast", width=1.4)
    if "observation" in one:
        drawing.dots(ax, time, one["observation"].values, ORANGE, "observations")
    ax.set_ylabel(drawing.shortened(output), parse_math=False, usetex=False)
    return drawing.finish(ax)


def skill(hindcast: xr.Dataset, *, output: str | None = None, ax: Axes | None = None) -> Axes:
    """One output's errors by lead (by default the first's), beside those of persistence."""
    output, one = _one_output(hindcast, output)
    ax = drawing.axes(ax)
    curves = (
        ("rmse", BLUE, "RMSE"),
        ("persistence_rmse", GREY, "persistence"),
        ("crps", GREEN, "CRPS"),
    )
    for name, colour, label in curves:
        drawing.line(ax, one["lead"].values, one[name].values, colour, label, width=1.4)
    ax.set_xlabel("lead")
    ax.set_ylabel(drawing.shortened(output), parse_math=False, usetex=False)
    ax.set_ylim(bottom=0)
    return drawing.finish(ax)


def band_coverage(
    hindcast: xr.Dataset, *, output: str | None = None, ax: Axes | None = None
) -> Axes:
    """By lead, the share of one output's readings that fell within the 90% band."""
    _, one = _one_output(hindcast, output)
    ax = drawing.axes(ax)
    shares = one["coverage"].values
    drawing.line(ax, one["lead"].values, shares, BLUE, "inside the band", width=1.4)
    ax.axhline(0.9, color=INK, ls="--", lw=1, label="calibrated")
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    ax.set(xlabel="lead", ylim=(max(np.nanmin([*shares, 0.7]) - 0.05, 0), 1.01))
    return drawing.finish(ax)
