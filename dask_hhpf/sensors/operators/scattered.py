"""The readings of fields in one row, each interpolated to its own place or a mean around it."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dask_hhpf.kernels.products import multiply
from dask_hhpf.memo import Memo
from dask_hhpf.sensors.extents import Discs, Extents
from dask_hhpf.sensors.interpolation import Interpolator, Where
from dask_hhpf.sensors.operators.base import Selection
from dask_hhpf.sensors.rows import Places, Row
from dask_hhpf.system.space import GridSpace, Space


class ScatteredReadings(Selection):
    """Those on land or outside the domain are not present.

    There is an interpolator for each observed output, among fields of so many `cells` in all.
    """

    def __init__(
        self,
        row: Row,
        interpolators: Sequence[Interpolator],
        cells: int,
        space: GridSpace | None,
        memo: Memo,
    ) -> None:
        assert row.places is not None
        self._row = row
        self._places = places = row.places
        self._space = space
        self._radii = np.array([interpolator.radius for interpolator in interpolators])
        where = b"".join(a.tobytes() for a in (places.outputs, *places.coordinates.values()))
        weights, self._where = memo.get(
            "places", where, lambda: _located(places, interpolators, cells)
        )
        self.present = np.flatnonzero(row.wanted() & (self._where == Where.INSIDE))
        self.outputs = places.outputs[self.present]
        self.key = where + self.present.tobytes()
        self._weights = weights[self.present]
        if (ages := places.ages[self.present]).any():
            self.ages = ages

    def matrix(self) -> sparse.csr_array:
        return self._weights

    def pick(self, values: np.ndarray) -> np.ndarray:
        return multiply(self._weights, values)

    def points(self) -> tuple[np.ndarray, np.ndarray | None]:
        assert self._space is not None
        coordinates = self._places.coordinates.items()
        return self._space.placed({axis: at[self.present] for axis, at in coordinates})

    def extents(self, space: Space) -> Extents:
        return Discs(space, *self.points(), self._radii[self.outputs])

    def whole_turns(self, values: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """Each cell should have been taken within half a turn of the reading's nearest one.

        In a footprint no cell is the nearest, so their mean direction stands for it.
        """
        entries = self._weights.tocoo()
        nearest = np.ravel(self._weights.argmax(axis=1))
        is_angle = periods[entries.row] > 0
        readings = entries.row[is_angle]
        gaps = values[:, entries.col[is_angle]] - values[:, nearest[readings]]
        turns = gaps / periods[readings]
        shares = sparse.csr_array(
            (entries.data[is_angle] * periods[readings], (readings, np.arange(len(readings)))),
            shape=(len(periods), len(readings)),
        )
        if (is_mean := self._radii[self.outputs] > 0).any():
            sines = multiply(shares, np.sin(2 * np.pi * turns))
            cosines = multiply(shares, np.cos(2 * np.pi * turns))
            turns -= (is_mean * np.arctan2(sines, cosines) / (2 * np.pi))[:, readings]
        return multiply(shares, np.round(turns))

    def records(self) -> dict[str, np.ndarray | int]:
        row = self._row
        spans = {} if row.spans is None else {"observation_span": row.spans}
        return {
            **spans,
            "observation": row.values,
            "observation_variance": row.variance,
            "censored": row.flags(),
            "reading_time": self._places.times,
            "reading_output": self._places.outputs,
            **{f"reading_{axis}": at for axis, at in self._places.coordinates.items()},
            "readings": len(row.values),
            "outside": int(np.count_nonzero(self._where == Where.OUTSIDE)),
            "on_land": int(np.count_nonzero(self._where == Where.ON_LAND)),
            "readings_digest": row.digest(),
        }


def _located(
    places: Places, interpolators: Sequence[Interpolator], cells: int
) -> tuple[sparse.csr_array, np.ndarray]:
    """The weights of every reading, (readings, cells), and `Where` each is."""
    where = np.zeros(len(places.outputs), np.int8)
    entries = [np.empty((3, 0))]
    for output, interpolator in enumerate(interpolators):
        readings = np.flatnonzero(places.outputs == output)
        if not readings.size:
            continue
        at = {axis: values[readings] for axis, values in places.coordinates.items()}
        found, where[readings] = interpolator.entries(at, len(readings))
        columns = interpolator.field.span.start + found.cells
        entries.append(np.array([found.weights, readings[found.readings], columns]))
    weights, *indices = np.hstack(entries)
    shape = len(where), cells
    return sparse.csr_array((weights, tuple(np.array(indices, np.int32))), shape), where
