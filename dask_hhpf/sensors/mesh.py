"""Find the triangle of cells around a place, on a curvilinear or unstructured grid."""

import itertools
from collections.abc import Mapping

import numpy as np
import scipy

from dask_hhpf.system.space import on_sphere

EDGE = 1e-3  # Of a cell: a place that was rounded may lie so far beyond the last one.
_NEAREST = 8
_WIDER = 96  # Neighbours, where cells are so long and thin that the nearest all lie in a line.
_LONGEST_WALK = 30


class Mesh:
    """The cells have these coordinates by axis, in arrays of one dimension or two."""

    def __init__(self, coordinates: Mapping[str, np.ndarray]) -> None:
        self._axes = list(coordinates)
        self._shape = coordinates[self._axes[0]].shape
        self._points = self._embedded({axis: at.ravel() for axis, at in coordinates.items()})
        self._known = np.flatnonzero(np.isfinite(self._points).all(axis=1))
        self._tree = scipy.spatial.KDTree(self._points[self._known])

    def _embedded(self, places: Mapping[str, np.ndarray]) -> np.ndarray:
        if "lon" in self._axes:
            return on_sphere(places["lon"], places["lat"])
        return np.column_stack([places[axis] for axis in self._axes])

    def triangles(self, places: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Three cells for each place, and their weights, which are NaN outside the grid."""
        points = self._embedded(places)
        is_known = np.isfinite(points).all(axis=1)
        near = self._nearest(np.nan_to_num(points), _NEAREST)
        cells, weights = self._snuggest(points, near)
        left = np.flatnonzero(is_known & np.isnan(weights[:, 0]))
        if len(left) and len(self._shape) == 2 and min(self._shape) > 1:
            cells[left], weights[left] = self._snuggest(
                points[left], self._walk(points[left], near[left, 0])
            )
        elif len(left) and len(self._known) > _NEAREST:
            for index in left[self._may_be_inside(points[left], near[left, 0])]:
                if (corners := self._delaunay(points[index])) is not None:
                    cells[index], weights[index] = self._snuggest(points[[index]], corners[None])
        return cells, weights

    def _nearest(self, points: np.ndarray, count: int) -> np.ndarray:
        ranks = [*range(1, min(self._tree.n, count) + 1)]
        return self._known[self._tree.query(points, k=ranks)[1]]

    def _snuggest(self, points: np.ndarray, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The triangle of these cells that holds each point most snugly."""
        ways = self._points[near] - points[:, None]
        cells = np.zeros((len(points), 3), np.intp)
        weights = np.full((len(points), 3), np.nan)
        best = np.full(len(points), np.inf)
        for corners in map(list, itertools.combinations(range(near.shape[1]), 3)):
            shares = _barycentric(ways[:, corners])
            cost = np.sum(shares * np.sum(ways[:, corners] ** 2, axis=2), axis=1)
            better = (shares.min(axis=1) > -EDGE) & (cost < best)
            best[better] = cost[better]
            weights[better] = shares[better]
            cells[better] = near[better][:, corners]
        return cells, weights

    def _walk(self, points: np.ndarray, start: np.ndarray) -> np.ndarray:
        """On a curvilinear grid, the cells of the quadrilaterals around each point.

        From its nearest cell, each move goes as far along the grid's own axes as that cell's shape
        says. A grid that closes on itself is followed across its seam.
        """
        shape = np.array(self._shape)
        is_closed = np.array([self._is_closed(axis) for axis in range(2)])

        def within(indices: np.ndarray, last: np.ndarray) -> np.ndarray:
            return np.where(is_closed, indices % shape, indices.clip(0, last))

        def cells_at(corner: np.ndarray, offsets: list[tuple[int, int]]) -> np.ndarray:
            indices = within(corner[:, None] + offsets, shape - 1)
            return indices[..., 0] * shape[1] + indices[..., 1]

        corner = within(np.column_stack(np.unravel_index(start, self._shape)), shape - 2)
        for _ in range(_LONGEST_WALK):
            ways = self._points[cells_at(corner, [(0, 0), (1, 0), (0, 1)])] - points[:, None]
            moves = np.floor(np.nan_to_num(_barycentric(ways)[:, 1:]).clip(-shape, shape))
            moved = within(corner + moves.astype(int), shape - 2)
            if (moved == corner).all():
                break
            corner = moved
        # On the far side of a sphere, a point's shadow falls within cells that are nowhere near it.
        cells = cells_at(corner, [(0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (2, 1), (0, 2), (1, 2)])
        size = np.linalg.norm(np.ptp(self._points[cells[:, :4]], axis=1), axis=1)
        is_far = np.linalg.norm(self._points[cells[:, 0]] - points, axis=1) > 2 * size
        return np.where(is_far[:, None], cells[:, :1], cells)

    def _is_closed(self, axis: int) -> bool:
        lines = np.moveaxis(self._points.reshape(*self._shape, -1), axis, 0)
        if len(lines) < 4:
            return False
        across = np.linalg.norm(lines[0] - lines[-1], axis=1)
        return bool((across <= 1.5 * np.linalg.norm(lines[1] - lines[0], axis=1) + 1e-9).all())

    def _may_be_inside(self, points: np.ndarray, nearest: np.ndarray) -> np.ndarray:
        """Whether each lies among the wider neighbours of its nearest cell."""
        reach = self._tree.query(self._points[nearest], k=[min(self._tree.n, _WIDER)])[0][:, 0]
        return np.linalg.norm(self._points[nearest] - points, axis=1) < reach / 2

    def _delaunay(self, point: np.ndarray) -> np.ndarray | None:
        """On an unstructured grid, the triangle around a point, unless it bridges a bay."""
        near = self._nearest(point[None], _WIDER)[0]
        ways = self._points[near] - point
        plane = np.linalg.svd(ways - ways.mean(axis=0), full_matrices=False)[2][:2]
        try:
            mesh = scipy.spatial.Delaunay(ways @ plane.T)
        except scipy.spatial.QhullError:  # They all lie in a line.
            return None
        found = int(mesh.find_simplex(np.zeros(2)))
        if found < 0:
            return None
        corners = mesh.points[mesh.simplices]
        longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
        return near[mesh.simplices[found]] if longest[found] < 2 * np.median(longest) else None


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
