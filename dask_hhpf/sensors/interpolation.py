"""The weights that take a field's cells to readings at any places."""

import itertools
from collections.abc import Hashable, Mapping
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from dask_hhpf.errors import InputError
from dask_hhpf.system.fields import Field
from dask_hhpf.system.space import on_sphere

Stencil = tuple[np.ndarray, np.ndarray]  # Cells and weights, (readings, corners). NaN is outside.
_EDGE = 1e-3  # Of a cell: a place that was rounded may lie so far beyond the last one.


class Where(IntEnum):
    INSIDE = 0
    OUTSIDE = 1
    ON_LAND = 2


class Interpolator:
    """Linear along each axis of a rectangular grid, and within a triangle on any other."""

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
                indices, weights = self._triangle(places)
            stencil = _product(stencil, (along(dims)[indices], weights))
        return stencil

    def _grid(self, axis: str) -> np.ndarray:
        return self.field.coords[self.field.axes[axis]].values.astype(float)

    def _bracket(self, axis: str, at: np.ndarray) -> Stencil:
        """The grid points on either side of each place along one axis."""
        grid = self._grid(axis)
        period = self._periods.get(axis, 0.0)
        is_closed = bool(period)
        if axis == "lon" and not period:
            grid = np.unwrap(grid, period=360)
            period = 360.0
            gap = 360 - np.ptp(grid)
            is_closed = len(grid) > 1 and gap < 1.5 * np.abs(np.diff(grid)).max()
        order = np.argsort(grid)
        grid = grid[order]
        slack = _EDGE * (np.diff(grid).min() if len(grid) > 1 else max(abs(grid[0]), 1) * 1e-3)
        if period:
            low = grid[0] - (0 if is_closed else slack)
            at = np.where((at >= low) & (at < low + period), at, low + (at - low) % period)
        if is_closed and grid[-1] < grid[0] + period:
            grid = np.append(grid, grid[0] + period)
            order = np.append(order, order[0])
        position = np.interp(at, grid, np.arange(len(grid)))
        lower = np.nan_to_num(position).astype(np.intp)
        is_inside = (at >= grid[0] - slack) & (at <= grid[-1] + slack)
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

    def _embedded(self, places: Mapping[str, np.ndarray]) -> np.ndarray:
        """Points in space, for the axes of a curvilinear or unstructured grid."""
        axes = next(axes for axes in self._groups.values() if len(axes) > 1)
        if "lon" in axes:
            return on_sphere(places["lon"], places["lat"])
        return np.column_stack([places[axis] for axis in axes])

    @cached_property
    def _tree(self) -> tuple["scipy.spatial.KDTree", np.ndarray]:
        """A search tree of the cells that have coordinates, and which cells those are."""
        dims, axes = next(group for group in self._groups.items() if len(group[1]) > 1)
        coords = {axis: self.field.coords[self.field.axes[axis]].transpose(*dims) for axis in axes}
        points = self._embedded({axis: c.values.ravel() for axis, c in coords.items()})
        known = np.flatnonzero(np.isfinite(points).all(axis=1))
        return scipy.spatial.KDTree(points[known]), known

    def _triangle(self, places: Mapping[str, np.ndarray]) -> Stencil:
        """The triangle of near cells that holds each reading most snugly."""
        tree, known = self._tree
        points = self._embedded(places)
        is_known = np.isfinite(points).all(axis=1)
        near = tree.query(np.nan_to_num(points), k=[*range(1, min(tree.n, 8) + 1)])[1]
        ways = tree.data[near] - points[:, None]
        cells = np.zeros((len(points), 3), np.intp)
        weights = np.full((len(points), 3), np.nan)
        best = np.full(len(points), np.inf)
        for corners in map(list, itertools.combinations(range(near.shape[1]), 3)):
            shares = _barycentric(ways[:, corners])
            cost = np.sum(shares * np.sum(ways[:, corners] ** 2, axis=2), axis=1)
            better = is_known & (shares.min(axis=1) > -_EDGE) & (cost < best)
            best[better] = cost[better]
            weights[better] = shares[better]
            cells[better] = near[better][:, corners]
        return known[cells], weights

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_tree"}


def _barycentric(ways: np.ndarray) -> np.ndarray:
    """Each reading's weights in a triangle; NaN if that is nearly a line.

    `ways` leads from the reading to each corner: (readings, 3, dimensions).
    """
    a, b, c = np.moveaxis(ways, 1, 0)
    u = b - a
    v = c - a
    # The normal equations of a + s u + t v = 0.
    uu = np.sum(u * u, axis=1)
    uv = np.sum(u * v, axis=1)
    vv = np.sum(v * v, axis=1)
    au = np.sum(a * u, axis=1)
    av = np.sum(a * v, axis=1)
    with np.errstate(all="ignore"):
        determinant = uu * vv - uv**2
        determinant = np.where(determinant > 1e-4 * uu * vv, determinant, np.nan)
        s = (av * uv - au * vv) / determinant
        t = (au * uv - av * uu) / determinant
    return np.column_stack([1 - s - t, s, t])


def _product(first: Stencil, second: Stencil) -> Stencil:
    """Every corner of one stencil with every corner of the other."""
    first_cells, first_weights = first
    second_cells, second_weights = second
    cells = first_cells[:, :, None] + second_cells[:, None]
    weights = first_weights[:, :, None] * second_weights[:, None]
    shape = len(cells), cells.shape[1] * cells.shape[2]
    return cells.reshape(shape), weights.reshape(shape)
