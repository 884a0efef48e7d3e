"""Draw on a map the cells that each output of a `sensor.matrix` weighs."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, to_rgba
from matplotlib.typing import ColorType

from dask_hhpf.diagnostics import access, drawing, flat

_MOST_DRAWN = 200
_MOST_NAMED = 12
_HALO = [patheffects.withStroke(linewidth=2.2, foreground="white")]


def outputs_on(run: xr.Dataset, field: str) -> list[int]:
    """The positions along `observed` of those that have weight on this field's grid."""
    if "extent_output" not in run.coords:
        return []
    is_on_field = run["extent_field"].values == list(flat.fields_of(run)).index(field)
    return np.unique(run["extent_output"].values[is_on_field]).tolist()


def draw(
    ax: Axes,
    run: xr.Dataset,
    field: str,
    part: Mapping[Hashable, slice | int],
    x: np.ndarray,
    y: np.ndarray,
    read: np.ndarray | None,
) -> None:
    """On a map of that `part` of the grid, whose cells lie at `x` and `y`.

    With `read`, the values (drawn rows, observed), each has a colour and its name.
    """
    outputs = outputs_on(run, field)
    for count, output in enumerate(outputs[:_MOST_DRAWN]):
        cells = _cells(run, field, output, part)
        if read is not None and cells.ndim < x.ndim:  # A line is drawn over time.
            cells = np.isfinite(read[:, [output]]) & cells
        if not cells.any():
            continue
        colour = drawing.INK if read is None else colormaps["tab10"](count % 10)
        if cells.ndim == 2:
            edges = _edges(cells, _corners(ax.convert_xunits(x)), _corners(y))
            ax.add_collection(LineCollection(list(edges), colors="white", linewidths=2.0))
            ax.add_collection(LineCollection(list(edges), colors=[colour], linewidths=1.0))
        else:  # The cells of a mesh have no known edges.
            size = 2e4 / len(x) + 1
            ax.scatter(x[cells], y[cells], size, facecolors="none", edgecolors=[colour], lw=0.6)
        if read is not None and len(outputs) <= _MOST_NAMED:
            if cells.ndim == 2:  # An outline along the map's frame does not show which side is in.
                inside = np.where(cells, 1.0, np.nan)
                tint = ListedColormap([to_rgba(colour, 0.12)])
                ax.pcolormesh(x, y, inside, shading="nearest", cmap=tint, rasterized=True)
            label = drawing.shortened(access.names(run, "observed")[output])
            if len(read) == 1 and np.isfinite(read[0, output]):
                label += f": {read[0, output]:.3g}"
            _name(ax, label, np.asarray(ax.convert_xunits(x[cells])), y[cells], colour)


def _cells(
    run: xr.Dataset, field: str, output: int, part: Mapping[Hashable, slice | int]
) -> np.ndarray:
    """Which of the drawn cells it weighs, on any level."""
    grid = run[f"{field}_mean"]
    is_chosen = run["extent_field"].values == list(flat.fields_of(run)).index(field)
    is_chosen &= run["extent_output"].values == output
    steps = np.zeros(np.prod(grid.shape[1:]) + 1, np.int8)
    steps[run["extent_start"].values[is_chosen]] = 1
    steps[run["extent_stop"].values[is_chosen]] = -1
    cells = steps.cumsum(dtype=np.int8)[:-1].reshape(grid.shape[1:]) > 0
    for axis, dim in reversed(list(enumerate(grid.dims[1:]))):
        drawn = part[dim]
        if isinstance(drawn, slice):  # Where only some are drawn, each stands for those after it.
            firsts = np.arange(cells.shape[axis])[drawn]
            cells = np.logical_or.reduceat(cells, firsts, axis=axis)
        else:
            cells = np.asarray(cells.any(axis=axis))
    return cells


def _corners(centres: np.ndarray) -> np.ndarray:
    """One more each way, as the map's own cells have them."""
    padded = np.pad(np.asarray(centres, float), 1, "reflect", reflect_type="odd")
    return (padded[:-1, :-1] + padded[1:, :-1] + padded[:-1, 1:] + padded[1:, 1:]) / 4


def _edges(cells: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Those between a cell that is in and one that is not, (edges, 2 ends, 2), from the corners."""
    corners = np.stack([x, y], axis=-1)
    rows, columns = np.diff(cells, axis=0, prepend=False, append=False).nonzero()
    along_rows = np.stack([corners[rows, columns], corners[rows, columns + 1]], axis=1)
    rows, columns = np.diff(cells, axis=1, prepend=False, append=False).nonzero()
    along_columns = np.stack([corners[rows, columns], corners[rows + 1, columns]], axis=1)
    return np.concatenate([along_rows, along_columns])


def _name(ax: Axes, label: str, x: np.ndarray, y: np.ndarray, colour: ColorType) -> None:
    """At the cell nearest their middle, which may itself lie outside a ring or across a seam."""
    nearest = np.hypot((x - np.median(x)) / (np.ptp(x) or 1), (y - np.median(y)) / (np.ptp(y) or 1))
    cell = nearest.argmin()
    left, right = ax.get_xlim()
    third = int(np.clip(3 * (x[cell] - left) / (right - left), 0, 2))
    ax.text(
        x[cell],
        y[cell],
        label,
        color=colour,
        fontsize=8,
        ha=("left", "center", "right")[third],
        va="center",
        parse_math=False,
        path_effects=_HALO,
    )
