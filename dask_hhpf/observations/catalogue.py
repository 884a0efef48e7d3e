"""Readings at any places, indexed by row and kept on disk until their row comes."""

import tempfile
import weakref
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from functools import partial
from itertools import chain

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.observations import column_map, matching
from dask_hhpf.observations.axes import axis_of
from dask_hhpf.observations.chunks import Snapshot, chunks
from dask_hhpf.observations.column_map import VariableColumns
from dask_hhpf.observations.format import FileFormat
from dask_hhpf.observations.many_files import MIXED_TIMES, Sources, each_of
from dask_hhpf.observations.matching import Request
from dask_hhpf.observations.names import Names, key, unit_in
from dask_hhpf.observations.numbers import Numbers
from dask_hhpf.observations.repeats import Series
from dask_hhpf.observations.table import Table
from dask_hhpf.observations.time_bounds import TimeBounds
from dask_hhpf.observations.times import read_times
from dask_hhpf.observations.units import UnitCheck
from dask_hhpf.observations.vertical import Vertical, converted

_HELD_BYTES = 2**24  # More go to a temporary file.


class Catalogue:
    """`times` are the rows', and `counts` the most readings that each has.

    `outputs` gives the axes of each field that the sensor has, and `axes` are all of the model's.
    `row_time` takes readings' times to those of their rows, and `units` are the fields' own. A
    table is checked as a whole at once. If it `is_plan`, places alone stand for every output there.
    Heights and depths are converted to those of the outputs' `verticals`.
    """

    def __init__(
        self,
        source: Sources | np.ndarray,
        outputs: Mapping[str, Sequence[str]],
        axes: Sequence[str],
        observe: Sequence[str] | None,
        format: FileFormat | None,
        row_time: Callable[[np.ndarray], np.ndarray],
        units: Mapping[str, object],
        is_plan: bool,
        bounds: TimeBounds | None = None,
        verticals: Mapping[str, Vertical] | None = None,
    ) -> None:
        self._verticals = verticals or {}
        self._check_units = UnitCheck(units)
        self._is_plan = is_plan
        self._outputs = outputs
        self._axes = list(axes)
        self.names = list(observe) if observe else list(outputs)
        if format is None:
            format = FileFormat()
        if format.station_column is not None:
            raise InputError(
                "Readings of fields are told apart by their places. Remove "
                "observations.station_column."
            )
        names = _WithAxes(outputs, axes, format.rename)
        self._request = Request(
            names, self.names, format, strict=observe is None, variances=True, bounds=bounds
        )
        #: By output, the shortest and the longest span that its readings give themselves.
        self.own_spans: dict[str, tuple[float, float]] = {}
        self._spool = tempfile.SpooledTemporaryFile(_HELD_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._spool.close)
        # One for each chunk. It takes the position of a record in the chunk, and how many to read.
        self._readers: list[Callable[[int, int], np.ndarray]] = []
        self.is_checked = True
        chunk_times = []
        chunk_entries = []
        for number, chunk in enumerate(self._chunks(source)):
            if isinstance(chunk, Snapshot):
                times = row_time(_as_times(chunk.time))
                counts = np.array([chunk.size])
                self._readers.append(partial(self._from_snapshot, chunk))
                self.is_checked = False
                if chunk.spans is not None:
                    self._note_spans(chunk.output, chunk.spans())
            else:
                times, counts = self._add_table(chunk, row_time)
            firsts = np.cumsum(counts) - counts
            chunk_times.append(times)
            chunk_entries.append(np.array([np.full(len(times), number), firsts, counts]))
        if not chunk_times:
            chunk_times = [np.empty(0)]
            chunk_entries = [np.empty((3, 0), int)]
        if len({times.dtype.kind == "M" for times in chunk_times if len(times)}) > 1:
            raise InputError(MIXED_TIMES)
        self.times, rows = np.unique(np.concatenate(chunk_times), return_inverse=True)
        # An entry (chunk, first record, count) for each row's part of each chunk, ordered by row.
        self._index = np.hstack(chunk_entries).T[np.argsort(rows, stable=True)]
        rows = np.sort(rows)
        self._starts = np.searchsorted(rows, np.arange(len(self.times) + 1))
        self.counts = np.bincount(rows, self._index[:, 2]).astype(int)

    def _chunks(self, source: Sources | np.ndarray) -> Iterable[Table | Snapshot]:
        if not isinstance(source, np.ndarray):
            return chain.from_iterable(
                chunks(each, self._request, self._axes, self._check_units)
                for each in each_of(source)
            )
        # Times alone, for rows without readings.
        if not len(source):
            return []
        names = ["time", self.names[0], *self._axes]
        empty = np.full(len(source), np.nan)
        columns = [source] + [empty] * (len(names) - 1)
        return [Table("The times", names, columns, len(source), time_column=0)]

    def _note_spans(self, output: str, spans: np.ndarray) -> None:
        if (spans := spans[spans > 0]).size:
            shortest, longest = self.own_spans.get(output, (np.inf, 0.0))
            self.own_spans[output] = min(shortest, spans.min()), max(longest, spans.max())

    def _add_table(
        self, table: Table, row_time: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Store a table's readings. Returns the times of its rows, and how many each has."""
        line_times, records = self._records(table)
        records = records[np.argsort(records["time"], stable=True)]
        for output, name in enumerate(self.names):
            self._note_spans(name, records["span"][records["output"] == output])
        times = np.unique(row_time(line_times))
        rows = times.searchsorted(row_time(records["time"]))
        self._readers.append(partial(self._from_spool, self._spool.tell(), records.dtype))
        self._spool.write(records.tobytes())
        return times, np.bincount(rows, minlength=len(times))

    def load(self, row: int) -> np.ndarray:
        """Records of `time`, `output`, `value`, `variance`, `span`, `flag`, and `place` by axis.

        Their order does not depend on the source's.
        """
        entries = self._index[self._starts[row] : self._starts[row + 1]].tolist()
        records = np.concatenate(
            [self._readers[chunk](first, count) for chunk, first, count in entries]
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
        request = self._request
        if not table.rows and table.time_column is None:
            raise table.header_error("there are names but no data rows. Add a row per reading.")
        time, others = matching.split_columns(table, request)
        places = self._coordinate_columns(table, others)
        others = [column for column in others if column not in places.values()]
        for column in others:
            header = table.names[column]
            for field in request.names.matches(request.names.renamed(header)):
                self._check_units(table.source, field, unit_in(header))
        found, _ = column_map.locate_variables(table, others, request)
        has_only_places = not found and "variable" not in map(key, table.names)
        if has_only_places and not self._is_plan:
            raise table.header_error(
                f"no field of the model is here. Use its names, such as {self.names[0]!r}."
            )
        numbers = column_map.numbers_for(table, found, [*places.values(), *time], request.format)
        times = read_times(table, time, numbers, request.format)
        parts = [np.empty(0, self._record_type(times))]
        outputs = self.names if has_only_places else list(found)
        for name in outputs:
            parts.append(self._output_records(name, found.get(name), table, numbers, times, places))
        if error := numbers.missing_code_error():
            raise error
        return times, np.concatenate(parts)

    def _coordinate_columns(self, table: Table, columns: list[int]) -> dict[str, int]:
        """Those of `columns` that give the place, by axis."""
        places: dict[str, int] = {}
        for column in columns:
            if axis := _axis(table.names[column], self._outputs, self._axes):
                matching.claim(places, axis, column, table)
        return places

    def _record_type(self, times: np.ndarray) -> np.dtype:
        return np.dtype(
            [
                ("time", times.dtype),
                ("output", "i2"),
                ("value", "f8"),
                ("variance", "f8"),
                ("span", "f8"),
                ("flag", "i1"),
                ("place", "f8", (len(self._axes),)),
            ]
        )

    def _output_records(
        self,
        name: str,
        columns: VariableColumns | None,
        table: Table,
        numbers: Numbers,
        times: np.ndarray,
        places: dict[str, int],
    ) -> np.ndarray:
        """The readings of one output. Without `columns`, a placeholder of 1 on every line."""
        lines = np.arange(table.rows)
        if columns is None:
            series = Series(lines, np.ones(table.rows), variances=None)
        else:
            if columns.rows is not None:
                lines = columns.rows
            series = columns.read(table, numbers, lines, may_censor=True)
        records = np.zeros(len(series.lines), self._record_type(times))
        records["time"] = times[series.lines]
        records["output"] = self.names.index(name)
        records["value"] = series.values
        records["variance"] = np.nan if series.variances is None else series.variances
        records["span"] = np.nan if series.spans is None else series.spans
        records["flag"] = 0 if series.limits is None else series.limits
        records["place"] = np.nan
        for axis in self._outputs[name]:
            if axis not in places:
                raise table.header_error(
                    f"readings of {name!r} need a column for each of "
                    f"{', '.join(self._outputs[name])}. Add one for {axis!r}."
                )
            coordinates = numbers.read(places[axis], series.lines)[series.lines]
            if axis == "z" and name in self._verticals:
                coordinates = self._as_in_model(
                    coordinates, name, table, places[axis], series.lines
                )
            records["place"][:, self._axes.index(axis)] = coordinates
        return records

    def _as_in_model(
        self, values: np.ndarray, name: str, table: Table, column: int, lines: np.ndarray
    ) -> np.ndarray:
        """The vertical coordinate, from these lines of a table."""
        if table.verticals:
            kinds, kind_of_each = table.verticals
        else:
            kinds = [Vertical.of(table.names[column], {}, values)]
            kind_of_each = np.zeros(table.rows, np.int8)
        if units := self._request.format.vertical_units:
            kinds = [kind._replace(units=units) for kind in kinds]
        what = f"{table.source}: the readings of {name!r}"
        return converted(values, kinds, kind_of_each[lines], self._verticals[name], what)


def _as_times(time: object) -> np.ndarray:
    times = np.array([time])
    if times.dtype.kind not in "Mfiu" or np.isnan(times[0]):
        raise InputError(f"A grid of readings has the time {time}. Give numbers or dates.")
    if times.dtype.kind == "M":
        return times.astype("datetime64[ns]")
    return np.array([float(str(time))])  # In single precision 0.1 is 0.10000000149.


def _axis(name: str, outputs: Container[str], axes: Sequence[str]) -> str | None:
    """Which of `axes` a column lies along, unless it has the name of an output."""
    axis = name.strip().lower()
    if axis not in axes:
        axis = axis_of(name)
    return axis if axis in axes and name.strip() not in outputs else None


class _WithAxes(Names):
    """A coordinate's name also marks a header, and is not the time."""

    def __init__(self, outputs: Iterable[str], axes: Sequence[str], rename: dict[str, str]) -> None:
        super().__init__(outputs, rename)
        self.axes: list[str] = list(axes)

    def knows(self, name: str) -> bool:
        return super().knows(name) or bool(_axis(self.renamed(name), (), self.axes))
