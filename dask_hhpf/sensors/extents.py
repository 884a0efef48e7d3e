"""The part of the model's space that each reading covers, and how far other places lie from it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from scipy import sparse

from dask_hhpf.system.space import EARTH_RADIUS, Space, wrapped


class Gaps(NamedTuple):
    """From some variables to the nearest point of each extent that may be within reach."""

    horizontal: sparse.csr_array  # Shape (variables, readings). An entry may be zero.
    vertical: np.ndarray | None  # For each entry, if heights count.


class Extents(ABC):
    """Horizontally, each lies within its one of the `radii` of its one of the `centres`."""

    centres: np.ndarray
    radii: np.ndarray

    @abstractmethod
    def gaps(
        self, variables: slice | np.ndarray, readings: np.ndarray, reach: float, stretch: float
    ) -> Gaps:
        """A unit of height counts as `stretch` units of distance, which may be none.

        What has no height, such as the sea's surface, concerns the whole column.
        """

    @abstractmethod
    def gaps_from(self, reading: int, reach: float) -> np.ndarray:
        """The horizontal distance to every extent. Beyond `reach`, it may be infinite."""


class Discs(Extents):
    """Level ones, at their `heights`. Without `radii` they are points."""

    def __init__(
        self,
        space: Space,
        centres: np.ndarray,
        heights: np.ndarray | None,
        radii: np.ndarray | None = None,
    ) -> None:
        self._space = space
        self.centres = centres
        self._heights = heights
        self.radii = np.zeros(len(centres)) if radii is None else radii

    def gaps(
        self, variables: slice | np.ndarray, readings: np.ndarray, reach: float, stretch: float
    ) -> Gaps:
        space = self._space
        found = self._distances(space.points[variables], readings, reach)
        if not stretch or space.heights is None or self._heights is None:
            return Gaps(found, None)
        of_variables = space.heights[variables].repeat(np.diff(found.indptr))
        of_readings = self._heights[readings][found.indices]
        return Gaps(found, np.nan_to_num(np.abs(of_variables - of_readings)))

    def gaps_from(self, reading: int, reach: float) -> np.ndarray:
        radius = self.radii[reading]
        found = self._distances(self.centres[[reading]], slice(None), reach + radius)
        gaps = np.full(len(self.centres), np.inf)
        gaps[found.indices] = np.maximum(found.data - radius, 0.0)
        return gaps

    def _distances(
        self, points: np.ndarray, readings: slice | np.ndarray, reach: float
    ) -> sparse.csr_array:
        radii = self.radii[readings]
        widest = radii.max(initial=0.0)
        found = self._space.distances(points, self.centres[readings], reach + widest)
        if widest:
            found.data = np.maximum(found.data - radii[found.indices], 0.0)
        return found


class Patch:
    """Some `cells` of the state, in any shape."""

    def __init__(self, space: Space, cells: np.ndarray) -> None:
        self._space = space
        self.cells = cells
        self._trees: dict[tuple[str, float], tuple[scipy.spatial.KDTree, np.ndarray]] = {}

    @cached_property
    def ball(self) -> tuple[np.ndarray, float]:
        """A centre and a radius that hold it. It is measured from a cell, so a seam is safe."""
        space = self._space
        points = space.points[self.cells]
        centre = points[0] + space.displacement(points, points[0]).mean(axis=0)
        return centre, float(np.linalg.norm(space.displacement(points, centre), axis=1).max())

    def gaps(self, variables: np.ndarray, reach: float, stretch: float) -> np.ndarray:
        """Horizontal and vertical, (2, variables). Beyond `reach`, they may be infinite."""
        heights = self._space.heights
        if not stretch or heights is None:
            return self._nearest("all", variables, reach, 0.0)
        gaps = np.empty((2, len(variables)))
        has_height = ~np.isnan(heights[variables])
        gaps[:, ~has_height] = self._nearest("all", variables[~has_height], reach, 0.0)
        to_levels = self._nearest("levels", variables[has_height], reach, stretch)
        to_columns = self._nearest("columns", variables[has_height], reach, 0.0)
        is_nearer = np.hypot(to_levels[0], stretch * to_levels[1]) < to_columns[0]
        gaps[:, has_height] = np.where(is_nearer, to_levels, to_columns)
        return gaps

    def _nearest(
        self, part: str, variables: np.ndarray, reach: float, stretch: float
    ) -> np.ndarray:
        """Among "all" its cells, those on "levels", or those that stand for whole "columns"."""
        space = self._space
        if (part, stretch) not in self._trees:
            cells = self.cells
            if part != "all" and space.heights is not None:
                cells = cells[np.isnan(space.heights[cells]) == (part == "columns")]
            box = np.append(space.period, 0.0) if space.period.any() and len(cells) else None
            points = self._embedded(cells, stretch)
            tree = scipy.spatial.KDTree(points, boxsize=box, balanced_tree=False)
            self._trees[part, stretch] = tree, cells
        tree, cells = self._trees[part, stretch]
        # Either gap may be as large as the reach.
        nearest = tree.query(self._embedded(variables, stretch), distance_upper_bound=1.5 * reach)
        is_found = np.isfinite(nearest[0])
        here = variables[is_found]
        there = cells[nearest[1][is_found]]
        lengths = np.linalg.norm(
            space.displacement(space.points[here], space.points[there]), axis=1
        )
        if space.is_sphere:
            lengths = 2 * EARTH_RADIUS * np.arcsin(np.minimum(lengths / (2 * EARTH_RADIUS), 1))
        gaps = np.zeros((2, len(variables)))
        gaps[0] = np.inf
        gaps[0, is_found] = lengths
        if stretch and space.heights is not None:
            gaps[1, is_found] = np.abs(space.heights[here] - space.heights[there])
        return gaps

    def _embedded(self, cells: np.ndarray, stretch: float) -> np.ndarray:
        space = self._space
        heights = np.zeros(len(cells))
        if stretch and space.heights is not None:
            heights = stretch * space.heights[cells]
        return np.column_stack([wrapped(space.points[cells], space.period), heights])


class Patches(Extents):
    def __init__(self, space: Space, patches: Sequence[Patch]) -> None:
        self._space = space
        self._patches = patches
        centres = [patch.ball[0] for patch in patches]
        self.centres = np.reshape(centres, (len(patches), space.points.shape[1]))
        self.radii = np.array([patch.ball[1] for patch in patches])

    def gaps(
        self, variables: slice | np.ndarray, readings: np.ndarray, reach: float, stretch: float
    ) -> Gaps:
        if isinstance(variables, slice):
            variables = np.arange(*variables.indices(len(self._space.points)))
        entries = [np.empty((4, 0))]
        for column, reading in enumerate(readings):
            gaps = self._patches[reading].gaps(variables, reach, stretch)
            rows = np.flatnonzero(gaps[0] <= reach)
            entries.append(np.vstack([rows, np.full(len(rows), column), gaps[:, rows]]))
        table = np.hstack(entries)
        rows, columns, horizontal, vertical = table[:, np.argsort(table[0], stable=True)].copy()
        starts = np.searchsorted(rows, np.arange(len(variables) + 1)).astype(np.int32)
        shape = len(variables), len(readings)
        found = sparse.csr_array((horizontal, columns.astype(np.int32), starts), shape)
        return Gaps(found, vertical if stretch else None)

    def gaps_from(self, reading: int, reach: float) -> np.ndarray:
        patch = self._patches[reading]
        return np.array([patch.gaps(other.cells, reach, 0.0)[0].min() for other in self._patches])
