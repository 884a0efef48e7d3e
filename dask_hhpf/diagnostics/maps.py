"""Maps of a run's fields."""

from collections.abc import Hashable
from typing import TypedDict

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import Colormap

from dask_hhpf.diagnostics import access, drawing, flat, footprints, outlines
from dask_hhpf.errors import InputError, nearest

QUANTITIES = ("estimate", "spread", "error", "readings")
_LAND = "#cfc9bb"
_MOST_CELLS = 600  # Along one side of a picture.


class _Colours(TypedDict, total=False):
    """Matplotlib's keywords for a colour scale."""

    cmap: Colormap | str
    vmin: float
    vmax: float


# Beneath readings the field is zeroed and drawn in white, so that only land stands out.
_BLANK: _Colours = {"cmap": "gray", "vmin": -1, "vmax": 0}


def field_map(
    run: xr.Dataset,
    truth: flat.Truth | None = None,
    *,
    field: str | None = None,
    quantity: str = "estimate",
    row: int | None = None,
    level: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """A field's "estimate", "spread", "error" or "readings" at one `row` and vertical `level`.

    By default, the first field at the last row that has a truth. A line is drawn over time.
    Readings are shown with their footprints, and the outputs of a `sensor.matrix` are outlined.
    """
    fields = flat.fields_of(run)
    if not fields:
        raise InputError("The run has no fields to map. Use plots.state_map.")
    if not field:
        field = next(iter(fields))
    for word, known in ((field, fields), (quantity, QUANTITIES)):
        if word not in known:
            raise InputError(f"{word!r} cannot be mapped. {nearest(word, known)}")
    if quantity == "readings" and "innovation" not in run:
        raise InputError("Only a run has readings to map. For a forecast, use forecast_readings.")
    truth = None if truth is None else flat.on_grid(run, truth)
    has_truth = truth is not None and field in truth
    if quantity == "error" and not has_truth:
        raise InputError(f"A map of the error needs the true {field!r}. Give it as `truth`.")
    true_rows = None
    if truth is not None:
        true_rows = access.matching_rows(run["time"].values, truth["time"].values)
    if row is None and true_rows is not None:
        row = int(np.flatnonzero(true_rows >= 0)[-1])
    elif row is None:
        row = run.sizes["time"] - 1

    axes = fields[field]
    # The one or two axes that are drawn. The vertical gives way to two horizontal ones.
    across = sorted((axis for axis in axes if axis != "z" or len(axes) < 3), key=drawing_order)[:2]
    is_map = len(across) == 2
    names = [axes[axis] for axis in across]
    rows = np.array([row]) if is_map else np.arange(run.sizes["time"])
    if quantity == "error" and true_rows is not None:
        rows = rows[true_rows[rows] >= 0]
        if not len(rows):
            raise InputError("The truth has no value at that row's time. Choose another row.")
    rows = rows[:: 1 + len(rows) // _MOST_CELLS]
    array = run[f"{field}_std" if quantity == "spread" else f"{field}_mean"]
    part = _drawn_cells(array, names, level)
    array = array.isel({"time": rows, **part}).load()
    if quantity == "error" and truth is not None and true_rows is not None:
        array = array - truth[field].isel({"time": true_rows[rows], **part}).values

    ax = drawing.axes(ax)
    colours = _colours(array.values, quantity)
    if is_map:
        array = array[0]
        ax.set_title(f"time {access.time_text(run['time'].values[row])}", loc="left", fontsize=9)
    else:
        names = ["time", names[0]]
    x, y = (array[name].broadcast_like(array).transpose(*array.dims).values for name in names)
    if is_map and across[0] == "lon" and array.ndim == 2:
        x = np.unwrap(np.unwrap(x, period=360, axis=0), period=360)
    ax.set_facecolor(_LAND)
    is_of_readings = quantity == "readings"
    if is_of_readings:
        picture = _draw_cells(ax, x, y, 0 * array.values, _BLANK)
    else:
        picture = _draw_cells(ax, x, y, array.values, colours)
    x_limits = ax.get_xlim()
    y_limits = ax.get_ylim()
    if is_of_readings and "reading" in run.dims:
        picture = _draw_readings(ax, run, field, rows, across, x_limits, colours)
    elif is_map or is_of_readings:
        read = run["observation"].isel(time=rows).values if is_of_readings else None
        outlines.draw(ax, run, field, part, x, y, read)
    ax.set(xlim=x_limits, ylim=y_limits)
    if is_of_readings and "reading" not in run.dims:  # Sums have no one scale of colours.
        _label(ax, names)
        return ax
    units = array.attrs.get("units")
    if not units:  # A difference has lost them.
        units = run[f"{field}_mean"].attrs.get("units")
    _colour_bar(ax, picture, f"{field} ({units})" if units else field)
    _label(ax, names)
    return ax


def drawing_order(axis: str) -> int:
    return {"lon": 0, "x": 0, "lat": 2, "y": 2, "z": 3}.get(axis, 1)


def _drawn_cells(
    array: xr.DataArray, coordinates: list[str], level: int
) -> dict[Hashable, slice | int]:
    """An even selection along the dimensions of `coordinates`, and `level` along any other."""
    shown = {dim for name in coordinates for dim in array[name].dims}
    is_mesh = len(shown) < len(coordinates)  # A mesh has all its cells in a line.
    most = _MOST_CELLS**2 if is_mesh else _MOST_CELLS
    return {
        dim: slice(None, None, 1 + array.sizes[dim] // most) if dim in shown else level
        for dim in array.dims[1:]
    }


def _colours(values: np.ndarray, quantity: str) -> _Colours:
    known = values[np.isfinite(values)]
    low, high = np.percentile(known, [0.5, 99.5]) if known.size else (0.0, 1.0)
    if quantity == "error":
        low, high = drawing.about_zero(low, high)
        return {"cmap": colormaps["RdBu_r"], "vmin": low, "vmax": high}
    if quantity == "spread":
        return {"cmap": colormaps["magma"], "vmin": 0, "vmax": high}
    return {"cmap": colormaps["viridis"], "vmin": low, "vmax": high}


def _draw_cells(
    ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, colours: _Colours
) -> Collection:
    if values.ndim == 2:
        return ax.pcolormesh(x, y, values, shading="nearest", rasterized=True, **colours)
    return ax.scatter(x, y, c=values, s=2e4 / len(x) + 1, linewidths=0, **colours)


def _colour_bar(ax: Axes, picture: Collection, label: str) -> None:
    bar = ax.figure.colorbar(picture, ax=ax, pad=0.02, fraction=0.05)
    bar.set_label(drawing.shortened(label), parse_math=False)
    bar.ax.tick_params(color=drawing.GREY, labelsize=9)


def _label(ax: Axes, axis_names: list[str]) -> None:
    ax.set_xlabel(drawing.shortened(axis_names[0]), parse_math=False)
    ax.set_ylabel(drawing.shortened(axis_names[1]), parse_math=False)
    ax.tick_params(color=drawing.GREY, labelsize=9)


def _draw_readings(
    ax: Axes,
    run: xr.Dataset,
    field: str,
    rows: np.ndarray,
    across: list[str],
    x_limits: tuple[float, float],
    colours: _Colours,
) -> Collection:
    """Those that were used, in the colours of the estimate if they are of this field itself."""
    ends = np.cumsum(np.r_[0, run["readings"].values])
    rows = np.arange(run.sizes["time"])[rows]
    part = run.drop_dims("time").isel(reading=slice(ends[rows[0]], ends[rows[-1] + 1]))
    outputs = access.names(run, "output")
    output = outputs.index(field) if field in outputs else 0
    is_drawn = part["reading_output"].values == output
    is_used = np.isfinite(part["innovation"].values) | (part["censored"].values != 0)
    if is_used.any():
        is_drawn &= is_used
    chosen = np.flatnonzero(is_drawn)
    chosen = chosen[:: 1 + len(chosen) // 20_000]
    x, y = (part[f"reading_{axis}"].values[chosen] for axis in ["time", *across][-2:])
    if across[0] == "lon" and len(across) == 2:
        x = min(x_limits) + (x - min(x_limits)) % 360
    footprints.draw(ax, run, outputs[output], across, x, y)
    size = float(np.clip(4000 / max(len(x), 1), 2, 30))
    colours = colours if field in outputs else {}
    return ax.scatter(x, y, c=part["observation"].values[chosen], s=size, linewidths=0, **colours)
