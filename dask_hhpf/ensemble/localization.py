"""Which readings reach which variables, and how strongly."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field, PositiveFloat

from dask_hhpf.analysis.inflation import Inflation
from dask_hhpf.ensemble.problem import Filter, Problem
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.errors import InputError
from dask_hhpf.kernels.neighbours import gaspari_cohn
from dask_hhpf.system.space import Space

_REGION_SIZE, _REGION_VALUES = 2**13, 2**21  # The most variables, and variables times particles.
_MOST_KEPT_TAPERS = 2.5e7


class Reach(NamedTuple):
    half_width: float
    vertical: float | None


def space_of(problem: Problem) -> Space:
    """Refuses what cannot be localized."""
    method, space, observer = problem.filter, problem.stepper.system.space, problem.observer
    if space is None:
        raise InputError(
            f"The {method.method} filter needs to know where the variables lie. Give "
            'model.positions ("ring", "line" or coordinates), or set filter.method to '
            '"optimal" or "enkf".'
        )
    for name in getattr(space, "unplaced", ()):
        raise method.refusal(
            f"the field {name!r}, which lacks an axis that others have",
            'Give it those dimensions, or set filter.method = "enkf".',
        )
    if observer.points is None and not observer.interpolators:
        raise method.refusal("outputs that have no place", "Give sensor.positions.")
    if observer.covariance is not None:
        raise method.refusal("correlated errors", 'Set filter.method to "enkf" or "optimal".')
    return space


def share_out(variables: int, ranks: int) -> list[slice]:
    """Consecutive variables for each of the first ranks; those beyond the variables get none."""
    count = min(variables, ranks)
    return [slice(variables * i // count, variables * (i + 1) // count) for i in range(count)]


class Tiling:
    """Regions of consecutive variables, small enough that a rank can take one at a time.

    A region's halo has the readings that may reach it: those near the box around its variables.
    """

    def __init__(self, readings: Readings, reach: Reach, ranks: int) -> None:
        problem = readings.problem
        self._space, self._reach = space_of(problem), reach
        self._points, self._heights = readings.points()
        size, particles = len(self._space.points), problem.filter.particles
        rounds = -(-size // (ranks * max(min(_REGION_VALUES // particles, _REGION_SIZE), 1)))
        self.variables = share_out(size, ranks * rounds)
        boxes = problem.remember("boxes", len(self.variables), self._boxes)
        self.halos = [self._near(*box) for box in boxes]
        # A reading out of everyone's reach still has an innovation to report.
        is_astray = np.bincount(np.concatenate(self.halos), minlength=readings.size) == 0
        self.halos[0] = np.union1d(self.halos[0], np.flatnonzero(is_astray))
        self._tapers: dict[int, Any] = {}

    @classmethod
    def of(cls, readings: Readings, reach: Reach, rank: int, ranks: int) -> "Tiling":
        key = reach, ranks, readings.key[0]
        return readings.problem.remember(f"tiling {rank}", key, lambda: cls(readings, reach, ranks))

    def _boxes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        regions = (self._space.points[own] for own in self.variables)
        corners = ((points.min(axis=0), points.max(axis=0)) for points in regions)
        return [((high + low) / 2, (high - low) / 2) for low, high in corners]

    def _near(self, centre: np.ndarray, half_size: np.ndarray) -> np.ndarray:
        way = np.abs(self._space.displacement(self._points, centre))
        return np.flatnonzero(
            (way <= (half_size + 2 * self._reach.half_width) * 1.000001).all(axis=1)
        )

    def tapers(self, region: int) -> Any:
        """CSR, (variables, halo). They are kept for the next row, if all of them would fit."""
        if region in self._tapers:
            return self._tapers[region]
        space, (half_width, vertical) = self._space, self._reach
        own, halo = self.variables[region], self.halos[region]
        tapers = space.distances(space.points[own], self._points[halo], 2 * half_width)
        columns, distance = tapers.indices, tapers.data
        share: Any = 1.0
        if space.heights is not None and self._heights is not None:
            # What has no height, such as the sea's surface, concerns the whole column.
            rise = np.nan_to_num(
                np.abs(
                    space.heights[own].repeat(np.diff(tapers.indptr)) - self._heights[halo][columns]
                )
            )
            if vertical:
                share = gaspari_cohn(rise / vertical)
            elif space.has_plain_heights:
                distance = np.hypot(distance, rise)
        tapers.data = share * gaspari_cohn(distance / half_width)
        tapers.eliminate_zeros()
        if tapers.nnz * len(self.variables) < _MOST_KEPT_TAPERS:
            self._tapers[region] = tapers
        return tapers


def compressed(tapers: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of `tapers` as the kernels take them."""
    return (
        tapers.indptr.astype(np.int32, copy=False),
        tapers.indices.astype(np.int32, copy=False),
        tapers.data,
    )


class LocalizedFilter(Filter):
    """Observations are tapered to nothing at twice `half_width`, in the units of the positions.

    On the sphere those are kilometres. `vertical_half_width` tapers by height as well.
    `inflation` multiplies the anomalies after each update, up to the forecast's spread.
    """

    unbiased_variance: ClassVar[bool] = True

    particles: int = Field(default=100, ge=2)
    half_width: PositiveFloat | None = None
    vertical_half_width: PositiveFloat | None = None
    inflation: Inflation = 1.02

    def inflation_in(self, region: Any, readings: Readings) -> np.ndarray:
        """Of each variable."""
        factor = self.inflation if region.inflation is None else region.inflation
        return readings.inflation(factor) * np.ones(region.slow.shape[1])

    def usual_half_width(self) -> float:
        """In spacings between sites."""
        raise NotImplementedError

    def bound_to(self, problem: Problem) -> Filter:
        space = space_of(problem)
        if self.vertical_half_width and space.heights is None:
            raise self.refusal(
                "filter.vertical_half_width without a vertical axis",
                'Remove it, or give that coordinate the attribute axis = "Z".',
            )
        half_width = self.half_width or self.usual_half_width() * space.spacing()
        return super().bound_to(problem).model_copy(update={"half_width": half_width})

    def analysis_values(self, problem: Problem) -> int:
        return (
            6 * min(problem.stepper.system.slow.size, 4 * _REGION_SIZE) + 3 * problem.observer.width
        )

    def cautions(self, problem: Problem) -> list[str]:
        space, points = space_of(problem), problem.observer.points
        if points is None or problem.observer.all_points is space.points:
            return []
        distance = space.tree(space.points).query(space.tree(points).data)[0]
        # Further out, the taper leaves under a fifth of a reading's weight.
        far = np.flatnonzero(distance > self.half_width)
        if not far.size:
            return []
        return [
            f"{far.size:,} of the outputs, such as {problem.observer.names[far[0]]!r}, lie more "
            "than a half-width from every variable, so the filter all but ignores them: correct "
            f"sensor.positions, or raise filter.half_width above {distance.max():.3g}."
        ]
