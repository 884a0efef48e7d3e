"""The true areas and volumes of a field's cells, by which a mean over space weighs them."""

import re

import numpy as np
import scipy
import xarray as xr

from dask_hhpf.errors import InputError
from dask_hhpf.observations.axes import axis_of
from dask_hhpf.sensors.interpolation import holes, in_one_stretch, top_and_bottom
from dask_hhpf.system.fields import Field
from dask_hhpf.system.space import EARTH_RADIUS, GridSpace, on_sphere

_BAY = 3.0  # A triangle so many times as long as the smallest at its corners spans open ground.


def horizontal_coordinates(field: Field, space: GridSpace, setting: str) -> dict[str, xr.Variable]:
    """By axis. Refuses a grid that is not a stack of like levels."""
    every = {axis: field.coords[name] for axis, name in field.axes.items()}
    coordinates = {axis: every.pop(axis) for axis in space.horizontal if axis in every}
    dims = {dim for coordinate in coordinates.values() for dim in coordinate.dims}
    is_stack = all(level.ndim == 1 and dims.isdisjoint(level.dims) for level in every.values())
    if not is_stack or (len(dims) != len(coordinates) and len(coordinates) != 2):
        raise InputError(
            f"{setting}: the cells of {field.name!r} do not lie in levels, so their sizes are not "
            "known. Give weights of your own, as numbers in sensor.matrix."
        )
    return coordinates


def cell_areas(field: Field, space: GridSpace, setting: str) -> np.ndarray:
    """Of the cells of the state. Only their ratios have a meaning."""
    if (name := _area_coordinate(field)) is not None:
        areas = field.along(field.coords[name]).astype(float)
        if not (np.isfinite(areas) & (areas > 0)).all():
            raise InputError(
                f"{setting}: {name!r} must give every cell of {field.name!r} an area above zero. "
                "Correct it, or drop that coordinate."
            )
        return areas
    coordinates = _curved_plane(field) or horizontal_coordinates(field, space, setting)
    dims = {dim for coordinate in coordinates.values() for dim in coordinate.dims}
    if len(dims) == len(coordinates) and all(at.ndim == 1 for at in coordinates.values()):
        areas = np.ones(field.size)
        for axis, at in coordinates.items():
            widths = _widths(axis, at.values.astype(float), space.periods.get(axis, 0.0))
            areas *= field.along(xr.Variable(at.dims, widths))
    else:
        areas = field.along(_curved_areas(coordinates))
    if not (areas > 0).all():
        raise InputError(
            f"{setting}: the coordinates of {field.name!r} give some of its cells no area. Give "
            'it a coordinate of areas, with the attribute standard_name = "cell_area".'
        )
    return areas


def cell_volumes(field: Field, space: GridSpace, setting: str) -> np.ndarray:
    """The areas, if the field has no vertical axis."""
    areas = cell_areas(field, space, setting)
    if "z" not in field.axes or "z" in space.horizontal:
        return areas
    horizontal_coordinates(field, space, setting)
    levels = field.coords[field.axes["z"]]
    period = space.periods.get("z", 0.0)
    axis = "x" if space.has_plain_heights or period else "layers"
    thickness = _widths(axis, levels.values.astype(float), period)
    return areas * field.along(xr.Variable(levels.dims, thickness))


def _area_coordinate(field: Field) -> str | None:
    """By either of CF's two marks."""
    measure = re.search(r"\barea:\s*(\S+)", str(field.attrs.get("cell_measures", "")))
    if measure and measure[1] in field.coords:
        return measure[1]
    marked = (k for k, c in field.coords.items() if c.attrs.get("standard_name") == "cell_area")
    return next(marked, None)


def _curved_plane(field: Field) -> dict[str, xr.Variable]:
    """An x and a y of two dimensions. They place no reading, but they do tell the areas."""
    found = {axis_of(name, at.attrs): at for name, at in field.coords.items() if at.ndim == 2}
    if "lon" in field.axes or not {"x", "y"} <= found.keys():
        return {}
    return {"x": found["x"], "y": found["y"]} if {*found["x"].dims} == {*found["y"].dims} else {}


def _widths(axis: str, centres: np.ndarray, period: float) -> np.ndarray:
    """Edges lie halfway between centres, and an outer cell is as wide on its open side."""
    if len(centres) == 1:
        return np.ones(1)
    is_regional = False
    if axis == "lon" and not period:
        centres, is_closed = in_one_stretch(centres)
        is_regional = not is_closed
        period = 360.0 if is_closed else 0.0
    order = np.argsort(centres)
    centres = centres[order]
    halves = np.diff(centres) / 2
    below = np.append(halves[0], halves)
    above = np.append(halves, halves[-1])
    if period:
        below[0] = above[-1] = (centres[0] + period - centres[-1]) / 2
    if is_regional:
        last_of_basin = np.flatnonzero(holes(centres))
        above[last_of_basin] = below[last_of_basin]
        below[last_of_basin + 1] = above[last_of_basin + 1]
    lower = centres - below
    upper = centres + above
    if axis == "layers":
        lower[0], upper[-1] = top_and_bottom(centres)
    if axis == "lat" and np.abs(centres).max() <= 90:
        lower, upper = np.sin(np.radians(np.clip([lower, upper], -90, 90)))
    return (upper - lower)[np.argsort(order)]


def _curved_areas(coordinates: dict[str, xr.Variable]) -> xr.Variable:
    """Of a curvilinear grid or a mesh. NaN where a cell has no place."""
    first, second = (at.variable for at in xr.broadcast(*map(xr.DataArray, coordinates.values())))
    by_axis = dict(zip(coordinates, (first.values.ravel(), second.values.ravel()), strict=True))
    is_sphere = by_axis.keys() == {"lon", "lat"}
    if is_sphere:
        points = on_sphere(by_axis["lon"], by_axis["lat"]) / EARTH_RADIUS
    else:
        points = np.column_stack([*by_axis.values(), np.zeros(first.size)])
    if first.ndim == 2:
        return xr.Variable(first.dims, _jacobian_areas(points.reshape(*first.shape, 3)))
    areas = np.full(len(points), np.nan)
    is_known = np.isfinite(points).all(axis=1)
    # Rounded, since a pole is one place at every longitude.
    nodes = points[is_known].round(12) if is_sphere else points[is_known]
    nodes, node, copies = np.unique(nodes, axis=0, return_inverse=True, return_counts=True)
    areas[is_known] = (_mesh_areas(nodes, is_sphere) / copies)[node.ravel()]
    return xr.Variable(first.dims, areas)


def _jacobian_areas(points: np.ndarray) -> np.ndarray:
    """`points` has the shape (rows, columns, 3). Land may have NaN for its coordinates."""
    tangents = []
    for axis in range(2):
        steps = np.diff(points, axis=axis, prepend=np.nan, append=np.nan)
        both = np.stack([np.delete(steps, 0, axis), np.delete(steps, -1, axis)])
        is_known = np.isfinite(both).all(axis=-1, keepdims=True)
        with np.errstate(invalid="ignore"):
            tangents.append(np.where(is_known, both, 0.0).sum(axis=0) / is_known.sum(axis=0))
    areas = np.linalg.norm(np.cross(*tangents), axis=-1)
    # A cell in a strait, with no place on either side, is like its nearest neighbour. One on a pole
    # has no width, and its wedge of the cap is an eighth of that.
    is_placed = np.isfinite(points).all(axis=-1)
    is_measured = areas > 1e-12 * np.nanmax(areas, initial=0.0)
    if is_measured.any() and (is_left := is_placed & ~is_measured).any():
        nearest = scipy.spatial.KDTree(points[is_measured]).query(points[is_left])[1]
        areas[is_left] = areas[is_measured][nearest] / np.where(np.isnan(areas[is_left]), 1, 8)
    return areas


def _mesh_areas(nodes: np.ndarray, is_sphere: bool) -> np.ndarray:
    """Each node has its part of the Delaunay triangles around it."""
    try:
        triangles = _spherical_triangles(nodes) if is_sphere else _triangles(nodes[:, :2])
    except scipy.spatial.QhullError:  # They all lie in a line.
        return np.zeros(len(nodes))
    corners = nodes[triangles]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    smallest = np.full(len(nodes), np.inf)
    np.minimum.at(smallest, triangles, longest[:, None])
    is_kept = longest <= _BAY * smallest[triangles].max(axis=1)
    a, b, c = np.moveaxis(corners[is_kept], 1, 0)
    normal = np.cross(b - a, c - a)
    if is_sphere:  # The solid angle.
        cosines = np.sum(a * b + b * c + c * a, axis=1)
        areas = 2 * np.arctan2(np.abs(np.sum(a * normal, axis=1)), 1 + cosines)
    else:
        areas = np.linalg.norm(normal, axis=1) / 2
    parts = areas[:, None] * _corner_shares(corners[is_kept])
    return np.bincount(triangles[is_kept].ravel(), parts.ravel(), len(nodes))


def _corner_shares(corners: np.ndarray) -> np.ndarray:
    """What lies nearest to each corner, or of an obtuse triangle a half and two quarters.

    Thirds would depend on which way each square of a regular mesh happens to be cut.
    """
    forward = np.roll(corners, -1, axis=1) - corners
    backward = np.roll(corners, 1, axis=1) - corners
    dots = np.sum(forward * backward, axis=2)  # In proportion to the angles' cotangents.
    by_side = dots * np.sum((forward - backward) ** 2, axis=2)
    shares = 1 / 2 - by_side / (2 * np.abs(by_side).sum(axis=1, keepdims=True))
    return np.where((dots < 0).any(axis=1, keepdims=True), np.where(dots < 0, 1 / 2, 1 / 4), shares)


def _triangles(plane: np.ndarray) -> np.ndarray:
    return scipy.spatial.Delaunay(plane - plane.mean(axis=0)).simplices


def _spherical_triangles(nodes: np.ndarray) -> np.ndarray:
    """Of unit vectors. They are the faces of their hull, but a small region is too flat for one."""
    middle = nodes.mean(axis=0)
    if (nodes @ middle > 0.1).all():
        middle /= np.linalg.norm(middle)
        plane = np.linalg.svd(middle[None])[2][1:]
        # A stereographic projection keeps circles, and so Delaunay's triangles.
        return _triangles(nodes @ plane.T / (1 + nodes @ middle)[:, None])
    hull = scipy.spatial.ConvexHull(nodes)
    return hull.simplices[hull.equations[:, -1] < -1e-9]
