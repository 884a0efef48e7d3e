"""Which readings reach which variables, and how strongly."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.regroup import share_out
from dask_hhpf.errors import InputError
from dask_hhpf.kernels.neighbours import gaspari_cohn
from dask_hhpf.memo import Memo
from dask_hhpf.sensors.extents import Extents
from dask_hhpf.system.space import Space

REGION_SIZE = 2**13  # The most variables in one region,
_REGION_VALUES = 2**21  # and the most variables times particles.
_MOST_KEPT_TAPERS = 2.5e7


class Reach(NamedTuple):
    half_width: float
    vertical: float | None


def space_of(problem: Problem) -> Space:
    """Refuses what cannot be localized, and says what it lacks."""
    method = problem.filter
    space = problem.system.space
    if space is None:
        raise InputError(
            f"The {method.method} filter needs to know where the variables lie. Give "
            'model.positions ("ring", "line" or coordinates), or set filter.method to '
            '"optimal" or "enkf".'
        )
    if space.unplaced:
        raise method.refusal(
            f"the field {space.unplaced[0]!r}, which lacks an axis that others have",
            'Give it those dimensions, or set filter.method = "enkf".',
        )
    if not problem.observer.is_placed:
        raise method.refusal("outputs that have no place", "Give sensor.positions.")
    if problem.observer.covariance is not None:
        raise method.refusal("correlated errors", 'Set filter.method to "enkf" or "optimal".')
    return space


class Tiling:
    """Regions of consecutive variables, small enough that a rank can take one at a time.

    A region's halo has the readings that may reach it: those near the box around its variables.
    """

    def __init__(self, readings: Readings, reach: Reach, ranks: int) -> None:
        problem = readings.problem
        self._space = space_of(problem)
        self._reach = reach
        self.ranks = ranks
        self.memo = Memo()
        self._extents = readings.selection.extents(self._space)
        size = len(self._space.points)
        largest = max(min(_REGION_VALUES // problem.filter.particles, REGION_SIZE), 1)
        rounds = -(-size // (ranks * largest))
        self.variables = share_out(size, ranks * rounds)
        boxes = problem.memo.get("boxes", len(self.variables), self._boxes)
        self.halos = [self._near(*box) for box in boxes]
        # A reading out of everyone's reach still has an innovation to report.
        is_astray = np.bincount(np.concatenate(self.halos), minlength=readings.size) == 0
        self.halos[0] = np.union1d(self.halos[0], np.flatnonzero(is_astray))
        self._tapers: dict[int, sparse.csr_array] = {}

    @classmethod
    def of(cls, readings: Readings, reach: Reach, rank: int, ranks: int) -> "Tiling":
        key = reach, ranks, readings.selection.key
        return readings.problem.memo.get(f"tiling {rank}", key, lambda: cls(readings, reach, ranks))

    def _boxes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        regions = (self._space.points[columns] for columns in self.variables)
        corners = ((points.min(axis=0), points.max(axis=0)) for points in regions)
        return [((high + low) / 2, (high - low) / 2) for low, high in corners]

    def _near(self, centre: np.ndarray, half_size: np.ndarray) -> np.ndarray:
        way = np.abs(self._space.displacement(self._extents.centres, centre))
        reach = half_size + 2 * self._reach.half_width + self._extents.radii[:, None]
        return np.flatnonzero((way <= reach * 1.000001).all(axis=1))

    def tapers(self, region: int) -> sparse.csr_array:
        """Shape (variables, halo). They are kept for the next row, if all of them would fit."""
        if region in self._tapers:
            return self._tapers[region]
        variables = self.variables[region]
        halo = self.halos[region]
        tapers = tapers_by_distance(self._space, self._extents, variables, halo, self._reach)
        if tapers.nnz * len(self.variables) < _MOST_KEPT_TAPERS:
            self._tapers[region] = tapers
        return tapers


def tapers_by_distance(
    space: Space,
    extents: Extents,
    variables: slice | np.ndarray,
    readings: np.ndarray,
    reach: Reach,
) -> sparse.csr_array:
    """Shape (variables, readings), by the distance to the nearest point that a reading covers."""
    half_width, vertical = reach
    stretch = half_width / vertical if vertical else float(space.has_plain_heights)
    tapers, rise = extents.gaps(variables, readings, 2 * half_width, stretch)
    distance = tapers.data
    share: np.ndarray | float = 1.0
    if rise is not None and vertical:
        share = gaspari_cohn(rise / vertical)
    elif rise is not None:
        distance = np.hypot(distance, rise)
    tapers.data = share * gaspari_cohn(distance / half_width)
    tapers.eliminate_zeros()
    return tapers


def compressed(tapers: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of `tapers` as the kernels take them."""
    return (
        tapers.indptr.astype(np.int32, copy=False),
        tapers.indices.astype(np.int32, copy=False),
        tapers.data,
    )
