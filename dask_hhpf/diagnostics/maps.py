"""Maps of a run's fields."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

from dask_hhpf.diagnostics import access, drawing, flat
from dask_hhpf.errors import InputError, nearest

QUANTITIES = ("estimate", "spread", "error", "readings")
_LAND = "#cfc9bb"
_MOST_CELLS = 600  # Along one side of a picture.


def field_map(
    run: xr.Dataset,
    truth: xr.Dataset | None = None,
    *,
    field: str | None = None,
    quantity: str = "estimate",
    row: int | None = None,
    level: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """A field's "estimate", "spread", "error" or "readings" at one `row` and vertical `level`.

    By default, the first field at the last row that has a truth. A line is drawn over time.
    """
    if not (fields := flat.fields_of(run)):
        raise InputError("The run has no fields to map. Use plots.state_map.")
    field = field or next(iter(fields))
    for word, known in ((field, fields), (quantity, QUANTITIES)):
        if word not in known:
            raise InputError(f"{word!r} cannot be mapped. {nearest(word, known)}")
    truth = None if truth is None else flat.on_grid(run, truth)
    has_truth = truth is not None and field in truth
    if quantity == "error" and not has_truth:
        raise InputError(f"A map of the error needs the true {field!r}. Give it as `truth`.")
    true_rows = (
        access.matching_rows(run["time"].values, truth["time"].values)
        if truth is not None
        else None
    )
    if row is None:
        row = (
            run.sizes["time"] - 1 if true_rows is None else int(np.flatnonzero(true_rows >= 0)[-1])
        )
    array, axes = run[f"{field}_{'std' if quantity == 'spread' else 'mean'}"], dict(fields[field])
    across = sorted((axis for axis in axes if axis != "z" or len(axes) < 3), key=drawing_order)[:2]
    shown = {dim for axis in across for dim in array[axes[axis]].dims}
    rows = np.array([row]) if len(across) == 2 else np.arange(run.sizes["time"])
    if (
        quantity == "error"
        and true_rows is not None
        and not len(rows := rows[true_rows[rows] >= 0])
    ):
        raise InputError("The truth has no value at that row's time. Choose another row.")
    most = _MOST_CELLS ** (1 + (len(shown) < len(across)))  # A mesh has all its cells in a line.
    part = {
        dim: slice(None, None, 1 + array.sizes[dim] // most) if dim in shown else level
        for dim in array.dims[1:]
    }
    rows = rows[:: 1 + len(rows) // _MOST_CELLS]
    array = array.isel({"time": rows, **part}).load()
    if quantity == "error" and truth is not None and true_rows is not None:
        array = array - truth[field].isel({"time": true_rows[rows], **part}).values
    ax, style = drawing.axes(ax), _style(array.values, quantity)
    if len(across) == 2:
        array, names = array[0], [axes[axis] for axis in across]
        ax.set_title(f"time {access.time_text(run['time'].values[row])}", loc="left", fontsize=9)
    else:
        names = ["time", axes[across[0]]]
    x, y = (array[name].broadcast_like(array).transpose(*array.dims).values for name in names)
    if across[0] == "lon" and array.ndim == 2 and len(across) == 2:
        x = np.unwrap(np.unwrap(x, period=360, axis=0), period=360)
    ax.set_facecolor(_LAND)
    backdrop: Any = style | (
        {"cmap": "gray", "vmin": -1, "vmax": 0} if quantity == "readings" else {}
    )
    values = 0 * array.values if quantity == "readings" else array.values
    if array.ndim == 2:
        picture: Any = ax.pcolormesh(x, y, values, shading="nearest", rasterized=True, **backdrop)
    else:
        picture = ax.scatter(x, y, c=values, s=2e4 / len(x) + 1, linewidths=0, **backdrop)
    if quantity == "readings":
        limits = ax.get_xlim(), ax.get_ylim()
        picture = _draw_readings(ax, run, field, rows, across, limits[0], style)
        ax.set(xlim=limits[0], ylim=limits[1])
    units = array.attrs.get("units") or run[f"{field}_mean"].attrs.get("units")
    bar = ax.figure.colorbar(picture, ax=ax, pad=0.02, fraction=0.05)
    bar.set_label(drawing.shortened(f"{field} ({units})" if units else field), parse_math=False)
    ax.set_xlabel(drawing.shortened(names[0]), parse_math=False)
    ax.set_ylabel(drawing.shortened(names[1]), parse_math=False)
    for own in (ax, bar.ax):
        own.tick_params(color=drawing.GREY, labelsize=9)
    return ax


def drawing_order(axis: str) -> int:
    return {"lon": 0, "x": 0, "lat": 2, "y": 2, "z": 3}.get(axis, 1)


def _style(values: np.ndarray, quantity: str) -> dict[str, Any]:
    known = values[np.isfinite(values)]
    low, high = np.percentile(known, [0.5, 99.5]) if known.size else (0.0, 1.0)
    if quantity == "error":
        low, high = -(size := max(-low, high) or 1.0), size
    name = {"error": "RdBu_r", "spread": "magma"}.get(quantity, "viridis")
    return {"cmap": colormaps[name], "vmin": 0 if quantity == "spread" else low, "vmax": high}


def _draw_readings(
    ax: Axes,
    run: xr.Dataset,
    field: str,
    rows: np.ndarray,
    across: list[str],
    span: Any,
    style: Any,
) -> Any:
    """Those that were used, in the colours of the estimate if they are of this field itself."""
    ends = np.cumsum(np.r_[0, run["readings"].values])
    rows = np.arange(run.sizes["time"])[rows]
    part = run.drop_dims("time").isel(reading=slice(ends[rows[0]], ends[rows[-1] + 1]))
    outputs = access.names(run, "output")
    is_own = part["reading_output"].values == (outputs.index(field) if field in outputs else 0)
    is_used = np.isfinite(part["innovation"].values) | (part["censored"].values != 0)
    chosen = np.flatnonzero(is_own & (is_used if is_used.any() else True))
    chosen = chosen[:: 1 + len(chosen) // 20_000]
    x, y = (part[f"reading_{axis}"].values[chosen] for axis in ["time", *across][-2:])
    if across[0] == "lon" and len(across) == 2:
        x = min(span) + (x - min(span)) % 360
    size = float(np.clip(4000 / max(len(x), 1), 2, 30))
    style = style if field in outputs else {}
    return ax.scatter(x, y, c=part["observation"].values[chosen], s=size, linewidths=0, **style)
