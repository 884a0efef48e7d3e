"""The weights of readings that are a field's mean within some radius of their places."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import scipy

from dask_hhpf.errors import InputError
from dask_hhpf.sensors.areas import cell_areas, horizontal_coordinates
from dask_hhpf.sensors.interpolation import Entries, Interpolator, Where
from dask_hhpf.system.fields import Field
from dask_hhpf.system.space import EARTH_RADIUS, GridSpace, wrapped

_RIM = 1 + 1e-9  # A cell that lies exactly on it is within, however its place was rounded.
_MOST_WEIGHTS = 3 * 10**7  # In one row.


class Footprint(Interpolator):
    """The mean by area over the sea cells within the `radius`, on each level, interpolated between.

    A reading that has no such cell on its nearest level is interpolated like a point.
    """

    def __init__(self, field: Field, space: GridSpace, radius: float) -> None:
        super().__init__(field, space.periods)
        if lacking := [axis for axis in space.horizontal if axis not in field.axes]:
            raise InputError(
                f"sensor.footprint: {field.name!r} lacks the axis {lacking[0]!r}, so no distance "
                "to its cells is known. Give the footprint as a table of the other fields."
            )
        self.radius = radius
        self.areas = cell_areas(field, space, "sensor.footprint")
        self._space = space
        self._coordinates = horizontal_coordinates(field, space, "sensor.footprint")
        self._period = space.period
        if not space.is_sphere:
            is_open_longitude = (np.array(space.horizontal) == "lon") & (space.period == 0)
            self._period = np.where(is_open_longitude, 360.0, space.period)

    def entries(self, places: Mapping[str, np.ndarray], count: int) -> tuple[Entries, np.ndarray]:
        as_points, where = super().entries(places, count)
        # Beyond the grid's edge, most of what a reading sees is not in the model.
        inside = np.flatnonzero(where != Where.OUTSIDE)
        if not inside.size:
            return as_points, where
        means = self._means({axis: at[inside] for axis, at in places.items()}, len(inside))
        means = means._replace(readings=inside[means.readings])
        is_mean = np.bincount(means.readings, minlength=count) > 0
        where[is_mean] = Where.INSIDE
        is_kept = ~is_mean[as_points.readings]
        parts = zip(as_points, means, strict=True)
        return Entries(*(np.append(point[is_kept], mean) for point, mean in parts)), where

    def _means(self, places: Mapping[str, np.ndarray], count: int) -> Entries:
        readings, offsets = self._within(places)
        levels, shares = self._levels(places, count)
        sides = [self._at_sea(readings, offsets + level[readings]) for level in levels.T]
        areas = np.column_stack([np.bincount(s.readings, s.weights, count) for s in sides])
        wet = np.where(areas > 0, shares, 0.0)
        wet[wet.max(axis=1) < shares.max(axis=1) * (1 - 1e-9)] = 0.0
        scales = np.divide(wet, areas * wet.sum(axis=1)[:, None], where=wet > 0, out=0 * wet)
        scaled = [
            side._replace(weights=side.weights * scale[side.readings])
            for side, scale in zip(sides, scales.T, strict=True)
        ]
        means = Entries(*map(np.concatenate, zip(*scaled, strict=True)))
        return Entries(*(column[means.weights > 0] for column in means))

    def _within(self, places: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Pairs, in order, of a reading and the flat index of a cell of the first level."""
        reach = self.radius
        if self._space.is_sphere:  # The search is by chords.
            reach = 2 * EARTH_RADIUS * np.sin(min(reach / EARTH_RADIUS, np.pi) / 2)
        centres = self._tree(self._space.placed(places)[0])
        cells, offsets = self._first_level
        if (pairs := centres.count_neighbors(cells, reach * _RIM)) > _MOST_WEIGHTS:
            raise InputError(
                f"The footprints of {centres.n:,} readings of {self.field.name!r} in one row hold "
                f"{pairs:,} cells, and the most is {_MOST_WEIGHTS:,}. Take fewer readings, or "
                "check that sensor.footprint is in kilometres, or off the sphere the axes' units."
            )
        found = centres.sparse_distance_matrix(cells, reach * _RIM, output_type="ndarray")
        readings, nearby = np.divmod(np.sort(found["i"] * cells.n + found["j"]), cells.n)
        return readings, offsets[nearby]

    def _levels(
        self, places: Mapping[str, np.ndarray], count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """What the levels around each reading add to a flat index, and their shares."""
        field = self.field
        if "z" not in field.axes or "z" in self._coordinates:
            return np.zeros((count, 1), np.intp), np.ones((count, 1))
        levels, shares = self._bracket("z", places["z"])
        (dim,) = field.coords[field.axes["z"]].dims
        return levels * math.prod(field.shape[field.dims.index(str(dim)) + 1 :]), shares

    def _at_sea(self, readings: np.ndarray, cells: np.ndarray) -> Entries:
        """Without the pairs on land, and weighted by area. `cells` are of the whole grid."""
        if (sea := self.field.cells) is not None:
            columns = np.searchsorted(sea, cells).clip(max=len(sea) - 1)
            is_wet = sea[columns] == cells
            readings = readings[is_wet]
            cells = columns[is_wet]
        return Entries(readings, cells, self.areas[cells])

    def _tree(self, points: np.ndarray) -> "scipy.spatial.KDTree":
        box = self._period if self._period.any() else None
        points = wrapped(points, self._period)
        return scipy.spatial.KDTree(points, boxsize=box, balanced_tree=False)

    @cached_property
    def _first_level(self) -> tuple["scipy.spatial.KDTree", np.ndarray]:
        """Its cells that have a place, land included, and their flat indices."""
        field = self.field
        dims = {dim for at in self._coordinates.values() for dim in at.dims}
        sizes = {dim: n for dim, n in zip(field.dims, field.shape, strict=True) if dim in dims}
        offsets = np.arange(math.prod(field.shape)).reshape(field.shape)
        offsets = offsets[tuple(slice(None) if dim in dims else 0 for dim in field.dims)].ravel()
        places = {
            axis: at.set_dims(sizes).transpose(*sizes).values.ravel().astype(float)
            for axis, at in self._coordinates.items()
        }
        points = self._space.placed(places)[0]
        is_known = np.isfinite(points).all(axis=1)
        return self._tree(points[is_known]), offsets[is_known]

    def __getstate__(self) -> dict[str, object]:
        return {k: value for k, value in super().__getstate__().items() if k != "_first_level"}
