"""The readings of fields in one row, each interpolated to its own place."""

import zlib
from typing import Any

import numpy as np
from scipy import sparse

from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.readings import Readings, Row, flags_of
from dask_hhpf.kernels.products import multiply
from dask_hhpf.sensors.interpolation import Where


def readings_of(problem: Problem, row: Row) -> Readings:
    return (Readings if row.places is None else ScatteredReadings)(problem, row)


def digest(row: Row) -> int:
    """A number that changes with any of a row's readings."""
    places: Any = row.places
    arrays = row.values, row.variance, flags_of(row), places.lags, *places.coordinates.values()
    return zlib.crc32(np.nan_to_num(np.array(arrays, float), nan=-0.5).tobytes())


class ScatteredReadings(Readings):
    """Those on land or outside the domain are not present."""

    def __init__(self, problem: Problem, row: Row) -> None:
        assert row.places is not None
        self._places = places = row.places
        where = b"".join(a.tobytes() for a in (places.outputs, *places.coordinates.values()))
        self._every, self._where = problem.remember("places", where, lambda: self._locate(problem))
        super().__init__(problem, row)
        self.key = where + self.key[0], self.key[1]
        self._weights = self._every[self.present]
        self.lags = places.lags[self.present] if places.lags[self.present].any() else None

    def _locate(self, problem: Problem) -> tuple[Any, np.ndarray]:
        observer, places = problem.observer, self._places
        every: Any = observer.interpolators
        where, entries = np.zeros(len(places.outputs), np.int8), [np.empty((3, 0))]
        for output, name in enumerate(observer.names):
            if (own := np.flatnonzero(places.outputs == output)).size:
                at = {axis: values[own] for axis, values in places.coordinates.items()}
                cells, weights, where[own] = every[name].weights(at, len(own))
                rows, used = np.broadcast_to(own[:, None], cells.shape), weights != 0
                entries.append(
                    np.array(
                        [weights[used], rows[used], every[name].field.span.start + cells[used]]
                    )
                )
        weights, *indices = np.hstack(entries)
        shape = len(where), max(own.field.span.stop for own in every.values())
        return sparse.csr_array((weights, tuple(np.array(indices, np.int32))), shape), where

    def _usable(self) -> tuple[np.ndarray, np.ndarray]:
        present = np.flatnonzero(~np.isnan(self.row.values) & (self._where == Where.INSIDE))
        return present, self._places.outputs[present]

    def points(self) -> tuple[np.ndarray, np.ndarray | None]:
        space: Any = self.problem.stepper.system.space
        return space.placed(
            {axis: at[self.present] for axis, at in self._places.coordinates.items()}
        )

    def pick(self, values: np.ndarray) -> np.ndarray:
        return multiply(self._weights, values)

    def matrices(self, scale: float = 1.0) -> tuple[Any, Any]:
        def compute() -> tuple[Any, Any]:
            return self._weights, self._weights.T.tocsr()

        return self.problem.remember("matrices", self.key[0], compute)

    def summary(self) -> dict[str, Any]:
        row, places = self.row, self._places
        return {
            "observation": row.values,
            "observation_variance": row.variance,
            "censored": flags_of(row),
            "reading_time": places.times,
            "reading_output": places.outputs,
            **{f"reading_{axis}": at for axis, at in places.coordinates.items()},
            "readings": len(row.values),
            "outside": np.count_nonzero(self._where == Where.OUTSIDE),
            "on_land": np.count_nonzero(self._where == Where.ON_LAND),
            "readings_digest": digest(row),
        }
