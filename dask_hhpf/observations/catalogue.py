"""Readings at any places, indexed by row and kept on disk until their row comes."""

import tempfile
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.observations import column_map, matching
from dask_hhpf.observations.axes import axis_of
from dask_hhpf.observations.format import FileFormat
from dask_hhpf.observations.matching import Request
from dask_hhpf.observations.names import Names, key, unit_in
from dask_hhpf.observations.pieces import Snapshot, pieces
from dask_hhpf.observations.sources import Source
from dask_hhpf.observations.table import Table
from dask_hhpf.observations.times import read_times
from dask_hhpf.observations.units import UnitCheck

_HELD_BYTES = 2**24  # More go to a temporary file.


class Catalogue:
    """`times` are the rows', and `counts` the most readings that each has.

    `outputs` gives the axes of each field that the sensor has, and `axes` are all of the model's.
    `row_time` takes readings' times to those of their rows, and `units` are the fields' own. A
    table is checked as a whole at once. If it `is_plan`, places alone stand for every output there.
    """

    def __init__(
        self,
        source: Source | np.ndarray,
        outputs: Mapping[str, Sequence[str]],
        axes: Sequence[str],
        observe: Sequence[str] | None,
        format: FileFormat | None,
        row_time: Callable[[np.ndarray], np.ndarray],
        units: Mapping[str, Any],
        is_plan: bool,
    ) -> None:
        self._check_units, self._is_plan = UnitCheck(units), is_plan
        self._outputs, self._axes, self.names = outputs, list(axes), list(observe or outputs)
        format = format or FileFormat()
        if format.station_column is not None:
            raise InputError(
                "Readings of fields are told apart by their places. Remove "
                "observations.station_column."
            )
        names = _WithAxes(outputs, axes, format.rename)
        self._request = Request(names, self.names, format, observe is None, True)
        self._spool = tempfile.SpooledTemporaryFile(_HELD_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._spool.close)
        self._readers: list[Callable[[int, int], np.ndarray]] = []
        times, index, self.is_checked = list[Any](), list[Any](), True
        for piece in self._pieces(source):
            if isinstance(piece, Snapshot):
                own, counts = row_time(_as_times(piece.time)), np.array([piece.size])
                self._readers.append(partial(self._from_snapshot, piece))
                self.is_checked = False
            else:
                line_times, records = self._records(piece)
                records = records[np.argsort(records["time"], stable=True)]
                own = np.unique(row_time(line_times))
                counts = np.bincount(
                    own.searchsorted(row_time(records["time"])), minlength=len(own)
                )
                self._readers.append(partial(self._from_spool, self._spool.tell(), records.dtype))
                self._spool.write(records.tobytes())
            times.append(own)
            index.append([np.full(len(own), len(index)), np.cumsum(counts) - counts, counts])
        self.times, rows = np.unique(np.concatenate(times or [[]]), return_inverse=True)
        self._index = np.hstack(index or [np.empty((3, 0), int)]).T[np.argsort(rows, stable=True)]
        self._starts = np.searchsorted(np.sort(rows), np.arange(len(self.times) + 1))
        self.counts = np.bincount(np.sort(rows), self._index[:, 2]).astype(int)

    def _pieces(self, source: Any) -> Iterable[Table | Snapshot]:
        if not isinstance(source, np.ndarray):
            return pieces(source, self._request, self._axes, self._check_units)
        names = ["time", self.names[0], *self._axes]  # Times alone, for rows without readings.
        columns = [source, *[np.full(len(source), np.nan)] * (len(names) - 1)]
        return [Table("The times", names, columns, len(source), 0)] if len(source) else []

    def load(self, row: int) -> np.ndarray:
        """Records of `time`, `output`, `value`, `variance`, `flag` and `place`, which is by axis.

        Their order does not depend on the source's.
        """
        parts = self._index[self._starts[row] : self._starts[row + 1]].tolist()
        records = np.concatenate(
            [self._readers[piece](first, count) for piece, first, count in parts]
        )
        keys = records["value"], *records["place"].T[::-1], records["output"], records["time"]
        return records[np.lexsort(keys)]

    def _from_spool(self, start: int, dtype: np.dtype, first: int, count: int) -> np.ndarray:
        self._spool.seek(start + first * dtype.itemsize)
        return np.frombuffer(self._spool.read(count * dtype.itemsize), dtype)

    def _from_snapshot(self, snapshot: Snapshot, first: int, count: int) -> np.ndarray:
        return self._records(snapshot.table())[1]

    def _records(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """The time of every line, and a record of every reading."""
        request, format = self._request, self._request.format
        if not table.rows and table.time_column is None:
            raise table.header_error("there are names but no data rows. Add a row per reading.")
        time, others = matching.split_columns(table, request)
        places: dict[str, int] = {}
        for column in others:
            if axis := _axis(table.names[column], self._outputs, self._axes):
                matching.claim(places, axis, column, table)
        others = [c for c in others if c not in places.values()]
        for header in (table.names[column] for column in others):
            for field in request.names.matches(request.names.renamed(header)):
                self._check_units(table.source, field, unit_in(header))
        found = column_map.offers(table, others, request)[0]
        is_bare = not found and "variable" not in map(key, table.names)
        if is_bare and not self._is_plan:
            raise table.header_error(
                f"no field of the model is here. Use its names, such as {self.names[0]!r}."
            )
        numbers = column_map.numbers_for(table, found, [*places.values(), *time], format)
        times = read_times(table, time, numbers, format)
        dtype: Any = [("time", times.dtype), ("output", "i2"), ("value", "f8"), ("variance", "f8")]
        dtype += [("flag", "i1"), ("place", "f8", (len(self._axes),))]
        parts = [np.empty(0, dtype)]
        for name in self.names if is_bare else found:
            own, values, variances, flags = np.arange(table.rows), np.ones(table.rows), None, None
            if offer := found.get(name):
                rows = own if offer.rows is None else offer.rows
                own, values, variances, flags = offer.read(table, numbers, rows, may_censor=True)
            parts.append(records := np.zeros(len(own), dtype))
            records["time"], records["output"] = times[own], self.names.index(name)
            records["value"], records["place"] = values, np.nan
            records["variance"] = np.nan if variances is None else variances
            records["flag"] = 0 if flags is None else flags
            for axis in self._outputs[name]:
                if axis not in places:
                    raise table.header_error(
                        f"readings of {name!r} need a column for each of "
                        f"{', '.join(self._outputs[name])}. Add one for {axis!r}."
                    )
                records["place"][:, self._axes.index(axis)] = numbers.read(places[axis], own)[own]
        if doubt := numbers.doubt():
            raise doubt
        return times, np.concatenate(parts)


def _as_times(time: Any) -> np.ndarray:
    times = np.array([time])
    if times.dtype.kind not in "Mfiu" or np.isnan(times[0]):
        raise InputError(f"A grid of readings has the time {time}. Give numbers or dates.")
    if times.dtype.kind == "M":
        return times.astype("datetime64[ns]")
    return np.array([float(str(time))])  # In single precision 0.1 is 0.10000000149.


def _axis(name: str, outputs: Any, axes: Sequence[str]) -> str | None:
    axis = name.strip().lower() if name.strip().lower() in axes else axis_of(name)
    return axis if axis in axes and name.strip() not in outputs else None


class _WithAxes(Names):
    """A coordinate's name also marks a header, and is not the time."""

    def __init__(self, outputs: Any, axes: Sequence[str], rename: dict[str, str]) -> None:
        super().__init__(outputs, rename)
        self.axes = list(axes)

    def knows(self, name: str) -> bool:
        return super().knows(name) or bool(_axis(self.renamed(name), (), self.axes or ()))
