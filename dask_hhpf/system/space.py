"""Where variables and observations lie: on a ring, on a line, at coordinates or on the sphere."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from scipy import sparse

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.kernels.neighbours import within
from dask_hhpf.observations.axes import axis_of
from dask_hhpf.system.covariance import numbers, vector
from dask_hhpf.system.fields import Fields

EARTH_RADIUS = 6371.0  # Kilometres.


def coordinates(value: Any, count: int, name: str) -> np.ndarray:
    """The user's positions, as an array (count, dimensions)."""
    points = numbers(value, name)
    if points.ndim not in (1, 2) or len(points) != count:
        raise InputError(
            f"{name} has shape {points.shape}. Give {count} numbers or {count} rows of coordinates."
        )
    return points.reshape(count, -1)


def on_sphere(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Points in space, in kilometres from the centre, for degrees."""
    lon = np.radians(lon, dtype=float)
    lat = np.radians(lat, dtype=float)
    ring = EARTH_RADIUS * np.cos(lat)
    return np.column_stack([ring * np.cos(lon), ring * np.sin(lon), EARTH_RADIUS * np.sin(lat)])


def wrapped(points: np.ndarray, period: np.ndarray) -> np.ndarray:
    """The points, brought between 0 and the period in each dimension that has one."""
    length = np.where(period > 0, period, 1.0)
    # Twice, because a tiny negative number wraps to the period itself.
    return np.where(period > 0, points % length % length, points)


class Space:
    """`points` (variables, dimensions) and the `period` of each dimension, 0 for none.

    Fields may have `heights` besides, which are NaN for one without a vertical axis.
    """

    is_sphere = False
    is_ordered = True  # Whether consecutive variables mostly lie close.
    heights: np.ndarray | None = None
    unplaced: Sequence[str] = ()  # The fields that lack an axis which others have.
    has_plain_heights = False  # Whether they are taken to have the units of the other axes.

    def __init__(self, positions: Any, period: Any, count: int) -> None:
        self.is_ordered = isinstance(positions, str)
        if isinstance(positions, str):
            if positions not in ("ring", "line"):
                raise InputError(
                    f'model.positions = {positions!r} is not "ring", "line" or coordinates.'
                )
            period = count if positions == "ring" else 0
            positions = np.arange(count)
            self._spacing = 1.0
        self.points = coordinates(positions, count, "model.positions")
        self.period = _periods(period, self.points.shape[1])

    def tree(self, points: np.ndarray) -> "scipy.spatial.KDTree":
        """A search tree of the points, which measures distances round the periods."""
        is_small = len(points) < 10_000
        if not self.period.any():
            return scipy.spatial.KDTree(points, balanced_tree=is_small)
        return scipy.spatial.KDTree(
            wrapped(points, self.period), boxsize=self.period, balanced_tree=is_small
        )

    def distances(self, some: np.ndarray, others: np.ndarray, reach: float) -> sparse.csr_array:
        """CSR, with an entry, perhaps zero, for each pair of points within `reach`."""
        if self.is_sphere:  # The search is by chords, and the result in arcs.
            reach = 2 * EARTH_RADIUS * np.sin(min(reach / EARTH_RADIUS, np.pi) / 2) * (1 + 1e-12)
        if self.is_ordered:
            starts, columns, lengths = within(some, others, self.period, float(reach))
        else:
            found = self.tree(some).sparse_distance_matrix(
                self.tree(others), reach, output_type="ndarray"
            )
            found = found[np.lexsort((found["j"], found["i"]))]
            starts = np.searchsorted(found["i"], np.arange(len(some) + 1)).astype(np.int32)
            columns = found["j"].astype(np.int32)
            lengths = found["v"].copy()
        if self.is_sphere:
            lengths = 2 * EARTH_RADIUS * np.arcsin(np.minimum(lengths / (2 * EARTH_RADIUS), 1))
        return sparse.csr_array((lengths, columns, starts), (len(some), len(others)))

    def displacement(self, to: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """The shortest way from `origin` to `to`."""
        way = to - origin
        return way - self.period * np.round(way / np.where(self.period > 0, self.period, np.inf))

    def spacing(self) -> float:
        """The typical distance between neighbouring sites."""
        return self._spacing

    @cached_property
    def _spacing(self) -> float:
        sites = self._sites()
        distinct = np.unique(sites, axis=0) if sites.shape[1] > 1 else np.unique(sites)[:, None]
        tree = self.tree(distinct)
        if tree.n <= 1:
            return 1.0
        some = tree.data[:: 1 + tree.n // 20_000]
        distances, _ = tree.query(some, k=2)  # The nearest is the site itself.
        return float(np.median(distances[:, 1]))

    def _sites(self) -> np.ndarray:
        return self.points

    def stencils(self, centres: np.ndarray, size: int) -> np.ndarray:
        """The `size` variables nearest each centre, in the same order wherever the grid repeats."""
        _, near = self.tree(self.points).query(self.tree(centres).data, k=[*range(1, size + 1)])
        way = self.displacement(self.points[near], centres[:, None]) / self.spacing()
        # The last key sorts first: by distance, then by direction, then by index.
        keys = near, *np.moveaxis(way.round(6), -1, 0), np.linalg.norm(way, axis=-1).round(6)
        return np.take_along_axis(near, np.lexsort(keys), axis=1)


class GridSpace(Space):
    """The cells of fields. A field that lacks one of the `horizontal` axes has NaN for a point."""

    def __init__(self, fields: Fields, period: Any) -> None:
        self.is_sphere = {"lon", "lat"} <= set(fields.axes)
        self.horizontal = [axis for axis in fields.axes if axis != "z"]
        if not self.horizontal:
            self.horizontal = ["z"]
        if self.is_sphere and len(self.horizontal) > 2:
            raise InputError(
                f"The fields have the axes {fields.axes}. Beside latitude and longitude there can "
                'only be a vertical one: give its coordinate the attribute axis = "Z".'
            )
        self.periods = _by_axis(period, fields)
        self.period = np.array([self.periods.get(axis, 0.0) for axis in self.horizontal])
        if self.is_sphere:
            self.period = np.zeros(3)
        every = {axis: np.full(fields.size, np.nan) for axis in fields.axes}
        for field in fields.each:
            for axis, name in field.axes.items():
                every[axis][field.span] = field.along(field.coords[name])
        if self.is_sphere and np.nanmax(np.abs(every["lat"])) > 90:
            raise InputError("The fields have a latitude beyond 90. Give degrees north.")
        self.points, self.heights = self.placed(every)
        self.unplaced = [f.name for f in fields.each if not set(self.horizontal) <= set(f.axes)]
        names = {field.axes["z"].lower()[0] for field in fields.each if "z" in field.axes}
        self.has_plain_heights = names == {"z"} and not self.is_sphere
        self._widest = max(fields.each, key=lambda field: len(field.axes)).span

    def placed(self, places: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray | None]:
        """Points and heights, for coordinates by axis."""
        heights = places.get("z") if "z" not in self.horizontal else None
        if self.is_sphere:
            return on_sphere(places["lon"], places["lat"]), heights
        return np.column_stack([places[axis] for axis in self.horizontal]), heights

    def _sites(self) -> np.ndarray:
        return self.points[self._widest][:200_000]


def _periods(given: Any, axes: int) -> np.ndarray:
    period = vector(0 if given is None else given, axes, "model.period")
    if (period < 0).any():
        raise InputError("model.period is negative. Give each axis's length, or 0 for none.")
    return period


def _by_axis(given: Any, fields: Fields) -> dict[str, float]:
    """The period of each axis that has one."""
    if isinstance(given, Mapping):
        known = {name: axis for field in fields.each for axis, name in field.axes.items()}
        given = {known.get(name, axis_of(name)): value for name, value in given.items()}
        unknown = given.keys() - set(fields.axes)
        if unknown:
            name = next(iter(unknown))
            raise InputError(f"model.period: there is no axis {name!r}. {nearest(name, known)}")
        given = [given.get(axis, 0) for axis in fields.axes]
    periods = dict(zip(fields.axes, _periods(given, len(fields.axes)).tolist(), strict=True))
    for field in fields.each:
        for axis, name in field.axes.items():
            if periods[axis] == 0:
                continue
            extent = np.ptp(field.coords[name].values)
            if periods[axis] < extent:
                raise InputError(f"model.period: {name!r} spans {extent:g}, more than its period.")
    return {axis: period for axis, period in periods.items() if period}
