"""Which readings reach which variables, and how strongly."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field, PositiveFloat
from scipy import sparse

from dask_hhpf.ensemble.problem import Filter, Problem
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.errors import InputError
from dask_hhpf.models.space import Space


def gaspari_cohn(distance: np.ndarray) -> np.ndarray:
    """The taper for a distance in half-widths: 1 at 0, and 0 from 2 on."""
    r, far = distance, np.clip(distance, 1, 2)
    inner = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    outer = (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far)
    return np.where(r <= 1, inner, outer)


def places(problem: Problem) -> tuple[Space, np.ndarray]:
    """Where the variables and the observed outputs lie. Refuses what cannot be localized."""
    method, space, points = problem.filter, problem.stepper.system.space, problem.observer.points
    if space is None:
        raise InputError(
            f"The {method.method} filter needs to know where the variables lie. Give "
            'model.positions ("ring", "line" or coordinates), or set filter.method to '
            '"optimal" or "enkf".'
        )
    if points is None:
        raise method.refusal("outputs that have no place", "Give sensor.positions.")
    if problem.observer.covariance is not None:
        raise method.refusal("correlated errors", 'Set filter.method to "enkf" or "optimal".')
    return space, points


def share_out(variables: int, ranks: int) -> list[slice]:
    """Consecutive variables for each of the first ranks; those beyond the variables get none."""
    count = min(variables, ranks)
    return [slice(variables * i // count, variables * (i + 1) // count) for i in range(count)]


class Layout(NamedTuple):
    """What each region needs of a particle, and one region's readings and tapers.

    A particle's columns are its log-weight, its variables, and some arrays with one per reading.
    """

    columns: list[np.ndarray]
    halo: np.ndarray  # The readings that reach the region.
    tapers: Any  # CSR, (variables, halo); None on a rank without a region.


def layout(readings: Readings, half_width: float, arrays: int, rank: int, ranks: int) -> Layout:
    problem = readings.problem

    def every_taper() -> Any:
        space, points = places(problem)
        pairs = space.tree(space.points).sparse_distance_matrix(
            space.tree(points), 2 * half_width, output_type="ndarray"
        )
        entries = gaspari_cohn(pairs["v"] / half_width), (pairs["i"], pairs["j"])
        tapers = sparse.csr_array(entries, shape=(len(space.points), len(points)))
        tapers.eliminate_zeros()
        return tapers

    def compute() -> Layout:
        tapers = problem.remember("tapers", half_width, every_taper)[:, readings.present]
        variables = share_out(tapers.shape[0], ranks)
        starts, columns = tapers.indptr, tapers.indices
        halos = [np.unique(columns[starts[own.start] : starts[own.stop]]) for own in variables]
        # A reading out of everyone's reach still has an innovation to report.
        halos[0] = np.union1d(halos[0], np.setdiff1d(np.arange(readings.size), columns))
        firsts = 1 + tapers.shape[0] + readings.size * np.arange(arrays)[:, None]
        needed = [
            np.concatenate([[0], np.arange(own.start, own.stop) + 1, *(firsts + halo)])
            for own, halo in zip(variables, halos, strict=True)
        ]
        if rank >= len(variables):
            return Layout(needed, np.empty(0, int), None)
        return Layout(needed, halos[rank], tapers[variables[rank]][:, halos[rank]].sorted_indices())

    return problem.remember(f"layout {rank}", (half_width, arrays, ranks, readings.key[0]), compute)


def compressed(tapers: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of `tapers` as the kernels take them."""
    return tapers.indptr.astype(np.int64), tapers.indices.astype(np.int64), tapers.data


class LocalizedFilter(Filter):
    """Observations are tapered to nothing at twice `half_width`, in the units of the positions.

    `inflation` multiplies the anomalies after each update, up to the forecast's spread.
    """

    has_likelihood: ClassVar[bool] = False
    unbiased_variance: ClassVar[bool] = True

    particles: int = Field(default=100, ge=2)
    half_width: PositiveFloat | None = None
    inflation: float = Field(default=1.02, ge=1)

    def usual_half_width(self) -> float:
        """In spacings between sites."""
        raise NotImplementedError

    def bound_to(self, problem: Problem) -> Filter:
        space, _ = places(problem)
        half_width = self.half_width or self.usual_half_width() * space.spacing()
        return super().bound_to(problem).model_copy(update={"half_width": half_width})

    def analysis_values(self, problem: Problem) -> int:
        return 6 * (problem.stepper.system.slow.size + problem.observer.size)

    def cautions(self, problem: Problem) -> list[str]:
        space, points = places(problem)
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
