"""The weights that take a field's cells to readings at any places."""

from collections.abc import Hashable, Mapping
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.sensors.mesh import EDGE, Mesh
from dask_hhpf.system.fields import Field

Stencil = tuple[np.ndarray, np.ndarray]  # Cells and weights, (readings, corners). NaN is outside.
_HOLE = 4.0  # Times the spacing on either side: a stretch of longitudes that a grid leaves out.


class Where(IntEnum):
    INSIDE = 0
    OUTSIDE = 1
    ON_LAND = 2


class Entries(NamedTuple):
    """Those of a sparse matrix from a field's own cells to readings."""

    readings: np.ndarray
    cells: np.ndarray
    weights: np.ndarray


class Interpolator:
    """Linear along each axis of a rectangular grid, and within a triangle on any other."""

    radius = 0.0  # Of what a reading covers.

    def __init__(self, field: Field, periods: Mapping[str, float]) -> None:
        self.field = field
        self._periods = periods
        self._groups: dict[tuple[Hashable, ...], list[str]] = {}  # The axes that share dimensions.
        for axis, name in field.axes.items():
            dims: tuple[Hashable, ...] = tuple(
                dim for dim in field.dims if dim in field.coords[name].dims
            )
            self._groups.setdefault(dims, []).append(axis)
        for dims, (axis, *others) in self._groups.items():
            values = field.coords[field.axes[axis]].values
            if not others and (len(dims) > 1 or len(np.unique(values)) < len(values)):
                raise InputError(
                    f"The coordinate {field.axes[axis]!r} of {field.name!r} must have one "
                    "dimension, and no value twice."
                )

    def entries(self, places: Mapping[str, np.ndarray], count: int) -> tuple[Entries, np.ndarray]:
        """The weights that are not zero, and `Where` each reading is."""
        cells, weights, where = self.weights(places, count)
        is_used = weights != 0
        return Entries(is_used.nonzero()[0], cells[is_used], weights[is_used]), where

    def weights(
        self, places: Mapping[str, np.ndarray], count: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Columns of the field's own cells, their weights, and `Where` each reading is.

        It is on land if its nearest cell is. Otherwise the other cells make up for those that are.
        """
        cells, weights = self._stencil(places, count)
        where = np.where(np.isnan(weights).any(axis=1), Where.OUTSIDE, Where.INSIDE)
        weights = np.nan_to_num(weights)
        sea = self.field.cells
        if sea is not None:
            columns = np.searchsorted(sea, cells).clip(max=len(sea) - 1)
            wet = np.where(sea[columns] == cells, weights, 0.0)
            is_dry = wet.max(axis=1) < weights.max(axis=1) * (1 - 1e-9)
            where[is_dry & (where == Where.INSIDE)] = Where.ON_LAND
            total = np.where(where == Where.INSIDE, wet.sum(axis=1), 1.0)
            cells = columns
            weights = wet / total[:, None]
        return cells, weights, where

    def _stencil(self, places: Mapping[str, np.ndarray], count: int) -> Stencil:
        """On the whole grid, land included: the product of a stencil for each group of axes."""
        field = self.field
        stencil = np.zeros((count, 1), np.intp), np.ones((count, 1))
        offsets = np.arange(np.prod(field.shape, dtype=int)).reshape(field.shape)
        groups = dict(self._groups)
        by_axis = {axes[0]: dims for dims, axes in groups.items() if len(axes) == 1}

        def along(dims: tuple[Hashable, ...]) -> np.ndarray:
            """What each position in these dimensions adds to a cell's flat index."""
            return offsets[tuple(slice(None) if d in dims else 0 for d in field.dims)].ravel()

        if {"lon", "lat"} <= by_axis.keys():
            del groups[by_axis["lon"]], groups[by_axis["lat"]]
            stencil = self._globe(places, along(by_axis["lon"]), along(by_axis["lat"]))
        for dims, axes in groups.items():
            if len(axes) == 1:
                indices, weights = self._bracket(axes[0], places[axes[0]])
            else:
                indices, weights = self._mesh.triangles(places)
            stencil = _product(stencil, (along(dims)[indices], weights))
        return stencil

    def _grid(self, axis: str) -> np.ndarray:
        return self.field.coords[self.field.axes[axis]].values.astype(float)

    def _bracket(self, axis: str, at: np.ndarray) -> Stencil:
        """The grid points on either side of each place along one axis."""
        grid = self._grid(axis)
        period = self._periods.get(axis, 0.0)
        is_closed = bool(period)
        is_longitude = axis == "lon" and not period
        if is_longitude:
            period = 360.0
            grid, is_closed = in_one_stretch(grid)
        order = np.argsort(grid)
        grid = grid[order]
        slack = EDGE * (np.diff(grid).min() if len(grid) > 1 else max(abs(grid[0]), 1) * 1e-3)
        if period:
            low = grid[0] - (0 if is_closed else slack)
            at = np.where((at >= low) & (at < low + period), at, low + (at - low) % period)
        if is_closed and grid[-1] < grid[0] + period:
            grid = np.append(grid, grid[0] + period)
            order = np.append(order, order[0])
        position = np.interp(at, grid, np.arange(len(grid)))
        lower = np.nan_to_num(position).astype(np.intp)
        first, last = top_and_bottom(grid) if axis == "z" and not period else grid[[0, -1]]
        is_inside = (at >= first - slack) & (at <= last + slack)
        if is_longitude:
            upper = np.minimum(lower + 1, len(grid) - 1)
            is_between = (at > grid[lower] + slack) & (at < grid[upper] - slack)
            is_inside &= ~(is_between & holes(grid)[lower])
        share = np.where(is_inside, position - lower, np.nan)
        indices = order[np.column_stack([lower, np.minimum(lower + 1, len(grid) - 1)])]
        return indices, np.column_stack([1 - share, share])

    def _globe(
        self, places: Mapping[str, np.ndarray], lons: np.ndarray, lats: np.ndarray
    ) -> Stencil:
        """Beyond the last latitude, the next cell is across the pole.

        `lons` and `lats` are what each longitude and latitude adds to a cell's flat index.
        """
        lon = places["lon"]
        lat = places["lat"]
        columns, across = self._bracket("lon", lon)
        rows, up = self._bracket("lat", lat)
        cells, weights = _product((lats[rows], up), (lons[columns], across))
        grid = self._grid("lat")
        if len(grid) <= 1:
            return cells, weights
        for side in (1, -1):  # North, then south.
            last = int((side * grid).argmax())
            cap = 90 - side * grid[last]
            polar = np.flatnonzero((side * lat > 90 - cap) & (side * lat <= 90))
            if polar.size and cap <= 1.001 * np.abs(np.diff(grid)).max():
                far, beyond = self._bracket("lon", lon[polar] + 180)
                share = ((side * lat[polar] - 90 + cap) / (2 * cap))[:, None]
                cells[polar] = lats[last] + lons[np.hstack([columns[polar], far])]
                weights[polar] = np.hstack([(1 - share) * across[polar], share * beyond])
        return cells, weights

    @cached_property
    def _mesh(self) -> Mesh:
        dims, axes = next(group for group in self._groups.items() if len(group[1]) > 1)
        coords = {axis: self.field.coords[self.field.axes[axis]].transpose(*dims) for axis in axes}
        return Mesh({axis: coordinate.values for axis, coordinate in coords.items()})

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_mesh"}


def in_one_stretch(longitudes: np.ndarray) -> tuple[np.ndarray, bool]:
    """With whole turns added, so that a regional grid's widest gap lies beyond its two ends.

    Also gives whether it has no such gap, and so goes all the way round.
    """
    grid = np.unwrap(longitudes, period=360)
    if len(grid) < 2:
        return grid, False
    if np.ptp(grid) > 360:  # They are in no order, or some are there twice.
        grid = grid.min() + (grid - grid.min()) % 360
    ascending = np.sort(grid)
    gaps = np.diff(ascending, append=ascending[0] + 360)
    second, widest = np.argsort(gaps, stable=True)[-2:]
    if gaps[widest] < 1.5 * gaps[second] and not holes(ascending).any():
        return grid, True
    if widest == len(grid) - 1:
        return grid, False
    return np.where(grid <= ascending[widest], grid + 360, grid), False


def holes(grid: np.ndarray) -> np.ndarray:
    """For each point of an ascending grid, whether the next lies beyond another basin's edge."""
    widths = np.diff(grid)
    is_hole = np.zeros(len(grid), bool)
    is_hole[1:-2] = widths[1:-1] > _HOLE * np.maximum(widths[:-2], widths[2:])
    return is_hole


def top_and_bottom(levels: np.ndarray) -> tuple[float, float]:
    """Of the layers with these centres: half a layer further, or the surface if that is near."""
    if len(levels) < 2:
        return levels[0], levels[0]
    lower_layer = levels[1] - levels[0]
    upper_layer = levels[-1] - levels[-2]
    first = levels[0] - lower_layer / 2
    last = levels[-1] + upper_layer / 2
    if 0 <= levels[0] <= lower_layer:
        first = 0.0
    if 0 <= -levels[-1] <= upper_layer:
        last = 0.0
    return first, last


def _product(first: Stencil, second: Stencil) -> Stencil:
    """Every corner of one stencil with every corner of the other."""
    first_cells, first_weights = first
    second_cells, second_weights = second
    cells = first_cells[:, :, None] + second_cells[:, None]
    weights = first_weights[:, :, None] * second_weights[:, None]
    shape = len(cells), cells.shape[1] * cells.shape[2]
    return cells.reshape(shape), weights.reshape(shape)
