"""Filters that update each variable from the observations near it, a region at a time."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field, PositiveFloat
from scipy import sparse

from dask_hhpf.ensemble.estimate import (
    MEMBERS,
    Summary,
    draw_sample,
    enter,
    innovations,
    sensor_columns,
)
from dask_hhpf.ensemble.problem import Filter, Moved, Problem, Row, Shard
from dask_hhpf.ensemble.trajectories import Journey
from dask_hhpf.errors import InputError
from dask_hhpf.kernels.rowwise import centred


def gaspari_cohn(distance: np.ndarray) -> np.ndarray:
    """The taper for a distance in half-widths: 1 at 0, and 0 from 2 on."""
    r, far = distance, np.clip(distance, 1, 2)
    inner = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    outer = (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far)
    return np.where(r <= 1, inner, outer)


class Region(NamedTuple):
    """Consecutive variables, the observed columns that reach them, and the tapers between."""

    variables: slice
    halo: np.ndarray
    tapers: Any  # CSR, (variables, halo)


class Piece(NamedTuple):
    """Some particles' values in one region."""

    slow: np.ndarray
    log_weight: np.ndarray
    predicted: np.ndarray
    unexplained: np.ndarray | None
    log_densities: np.ndarray | None
    counts: np.ndarray  # Dead, out of range.


class Update(NamedTuple):
    """A region's new slow states, (variables, particles), and what the weights were worth."""

    slow: np.ndarray
    ess: np.ndarray  # Of each variable.
    least_ess: float  # After any rescue; 0 if a reading was left out.
    rescued: int = 0


class SpatialFilter(Filter):
    """A filter whose second pass sees all particles, but only one region of the variables."""

    has_likelihood: ClassVar[bool] = False

    def _regions(self, problem: Problem, count: int) -> list[Region]:
        raise NotImplementedError

    def _analyse(
        self, problem: Problem, region: Region, whole: Piece, row: Row
    ) -> tuple[np.ndarray, Summary]:
        """The region's new slow states, and its part of the summary."""
        raise NotImplementedError

    def _conclude(self, problem: Problem, regions: list[Region], parts: list[Summary]) -> Summary:
        raise NotImplementedError

    def _propagate(self, problem: Problem, shard: Shard, row: Row) -> Moved:
        return Journey(problem, shard, row).unweighed()


def slices(size: int, count: int) -> list[slice]:
    return [slice(size * i // count, size * (i + 1) // count) for i in range(count)]


def piece_of(moved: Moved, region: Region) -> Piece:
    observed = (
        None if columns is None else columns.take(region.halo, axis=1)
        for columns in (moved.predicted, moved.unexplained, moved.notes)
    )
    slow = np.ascontiguousarray(moved.shard.slow[:, region.variables])
    counts = np.array([[moved.dead, moved.out_of_range]])
    return Piece(slow, moved.shard.log_weight, *observed, counts)  # type: ignore[call-arg,arg-type]


def join(pieces: list[Piece]) -> Piece:
    if len(pieces) == 1:
        return pieces[0]
    fields: Any = zip(*pieces, strict=True)
    return Piece._make(None if parts[0] is None else np.concatenate(parts) for parts in fields)


class LocalizedFilter(SpatialFilter):
    """Observations are tapered to nothing at twice `half_width`, in the units of the positions.

    `inflation` multiplies the anomalies after each update, up to the forecast's spread.
    """

    particles: int = Field(default=100, ge=2)
    half_width: PositiveFloat | None = None
    inflation: float = Field(default=1.02, ge=1)

    def _check(self, problem: Problem) -> None:
        if problem.stepper.system.space is None:
            raise InputError(
                f"The {self.method} filter needs to know where the variables lie. Give "
                'model.positions ("ring", "line" or coordinates), or set filter.method to '
                '"optimal" or "enkf".'
            )
        if problem.observer.points is None:
            raise self._refuse("outputs that have no place", "Give sensor.positions.")
        if problem.observer.covariance is not None:
            raise self._refuse("correlated errors", 'Set filter.method to "enkf" or "optimal".')

    def _cautions(self, problem: Problem) -> list[str]:
        space: Any = problem.stepper.system.space
        points: Any = problem.observer.points
        distance = space.tree(space.points).query(space.tree(points).data)[0]
        # Further out, the taper leaves under a fifth of a reading's weight.
        far = np.flatnonzero(distance > self._half_width(space))
        if not far.size:
            return []
        return [
            f"{far.size:,} of the outputs, such as {problem.observer.names[far[0]]!r}, lie more "
            "than a half-width from every variable, so the filter all but ignores them: correct "
            f"sensor.positions, or raise filter.half_width above {distance.max():.3g}."
        ]

    def _usual_half_width(self) -> float:
        """In spacings between sites."""
        raise NotImplementedError

    def _half_width(self, space: Any) -> float:
        return self.half_width or self._usual_half_width() * space.spacing()

    def _regions(self, problem: Problem, count: int) -> list[Region]:
        space: Any = problem.stepper.system.space
        width, observed = self._half_width(space), problem.observer.size
        pairs = space.tree(space.points).sparse_distance_matrix(
            space.tree(problem.observer.points), 2 * width, output_type="ndarray"
        )
        entries = gaspari_cohn(pairs["v"] / width), (pairs["i"], pairs["j"])
        tapers = sparse.csr_array(entries, shape=(len(space.points), observed))
        tapers.eliminate_zeros()
        # An observation out of everyone's reach still has an innovation to report.
        unreached = np.setdiff1d(np.arange(observed), tapers.indices)
        regions: list[Region] = []
        for variables in slices(len(space.points), count):
            halo = np.union1d(tapers[variables].indices, unreached[: 0 if regions else None])
            regions.append(Region(variables, halo, tapers[variables][:, halo].sorted_indices()))
        return regions

    def _update(self, problem: Problem, live: Piece, row: Row, tapers: Any) -> Update:
        """`row` holds the readings of the region's halo."""
        raise NotImplementedError

    def _analyse(
        self, problem: Problem, region: Region, whole: Piece, row: Row
    ) -> tuple[np.ndarray, Summary]:
        alive = whole.log_weight > -np.inf
        count, (dead, out_of_range) = int(alive.sum()), whole.counts.sum(axis=0)
        summary: Summary = {"dead": dead, "out_of_range": out_of_range, "log_likelihood": -np.inf}
        if count < 2:
            return whole.slow, summary
        live = whole
        if count < len(alive):
            live = Piece._make([*(v if v is None else v[alive] for v in whole[:-1]), whole.counts])
        row = row._replace(values=row.values[region.halo], variance=row.variance[region.halo])
        update = self._update(problem, live, row, region.tapers)
        slow = whole.slow.copy()
        slow[alive] = update.slow.T

        mean, variance, _ = centred(slow if live is whole else slow[alive])
        members = min(MEMBERS, len(slow))
        entries = enter(slow, whole.log_weight, members, problem.stream("sample", row.number))
        summary |= {"mean": mean, "std": np.sqrt(variance), "ess": update.ess}
        summary |= {"least_ess": update.least_ess, "rescued": update.rescued}
        summary |= innovations(row, *centred(sensor_columns(live))[:2])
        summary |= draw_sample([entries], alive.astype(float))
        return slow, summary | {"log_likelihood": np.nan, "resampled": False}

    def _conclude(self, problem: Problem, regions: list[Region], parts: list[Summary]) -> Summary:
        summary = dict(parts[0])
        if "mean" not in summary:
            return summary
        if len(parts) == 1:
            return summary | {"ess": summary["ess"].mean()}
        summary["least_ess"] = min(part["least_ess"] for part in parts)
        summary["rescued"] = max(part["rescued"] for part in parts)
        for name in ("mean", "std", "ess", "sample"):
            summary[name] = np.concatenate([part[name] for part in parts], axis=-1)
        for name in ("innovation", "innovation_std"):
            summary[name] = np.empty(problem.observer.size)
            for region, part in zip(regions, parts, strict=True):
                summary[name][region.halo] = part[name]
        return summary | {"ess": summary["ess"].mean()}


def without(tapers: Any, missing: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The compressed rows of `tapers`, less the missing observations."""
    if not missing.any():
        return tapers.indptr.astype(np.int64), tapers.indices.astype(np.int64), tapers.data
    keep = ~missing[tapers.indices]
    starts = np.concatenate([[0], np.cumsum(keep)])[tapers.indptr]
    return starts, tapers.indices[keep].astype(np.int64), tapers.data[keep]
