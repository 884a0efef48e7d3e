"""Where a run's rows and checkpoints go: to a store, or to the client's memory."""

import json
import time
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from dask_hhpf.engine.segment import Held, Origin, Runner
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.problem import Variables
from dask_hhpf.ensemble.row_result import Result, RowResult
from dask_hhpf.observations.clock import Time
from dask_hhpf.sensors.rows import Row
from dask_hhpf.store import Checkpoint, RunStore
from dask_hhpf.store.sink import Sink

_FLUSH_SECONDS = 3.0
_CHANGING = "cautions", "processors"  # Attributes.
_NONE: Mapping[Hashable, xr.Variable] = {}
# Without a store, a cluster's larger ensemble has no checkpoint, and a loss goes back to the start.
LARGEST_FETCHED_BYTES = 32e6


class Progress(NamedTuple):
    """The particles after so many rows, and their mean."""

    rows: int
    origin: Origin
    centre: np.ndarray


class Journal:
    """Keeps everything in memory.

    `template` has the result's variables with no rows. `expected` are all the rows so far, done or
    not, at `times`. `saved` is the state that survives the workers.

    A filter may run the whole series several times. The rows of its earlier runs are not kept, and
    are counted up from below zero.
    """

    def __init__(self, template: xr.Dataset, start: Progress) -> None:
        self.template = template
        self.saved = start
        self.beginning = 0  # The count of rows at the prior.
        self.first = max(start.rows, 0)
        self.expected: list[Row] = []
        self._sunk: Collection[str] = ()  # What the workers store themselves.
        self._revised: dict[int, Variables] = {}  # New values for rows before `first`.
        self.times: list[Time] = []
        self.pending: list[Result] = []  # The rows from `first` on.
        self.rows = start.rows

    def expect(self, times: Sequence[Time] | np.ndarray, rows: Sequence[Row]) -> None:
        self.times.extend(times)
        self.expected.extend(rows)

    def precede_by(self, runs: int) -> None:
        """Run all the expected rows so many times first."""
        self.beginning = -runs * len(self.expected)
        if runs and self.saved.origin is None:
            self.saved = self.saved._replace(rows=self.beginning)
            self.rows = self.beginning

    def end_of_run(self, start: int) -> int:
        """The count of rows at the end of the earlier run that has row `start`."""
        return start - start % len(self.expected) + len(self.expected)

    def between(self, start: int, stop: int) -> list[Row]:
        """The rows from `start` to `stop`, which are of one run."""
        if start >= 0:
            return self.expected[start:stop]
        runs, first = divmod(start, len(self.expected))
        return [row._replace(later_runs=-runs) for row in self.expected[first:][: stop - start]]

    def name_of(self, row: int) -> str:
        """Of the row with this index, as "row 3" or "row 3 of pass 2"."""
        if row >= 0 or not self.beginning:
            return f"row {row + 1}"
        run, row = divmod(row - self.beginning, len(self.expected))
        return f"row {row + 1} of pass {run + 1}"

    def cancel(self, rows: int) -> None:
        """Expect no more than these."""
        del self.times[rows:], self.expected[rows:]

    def append(self, results: list[Result]) -> None:
        for result in results:
            for row, values in result.revisions.items() if isinstance(result, RowResult) else ():
                if row >= self.first:  # A run that revises has a result for each row.
                    self.pending[row - self.first].by_row()[0].update(values)
                else:
                    self._revised.setdefault(row, {}).update(values)
            if self.rows >= 0:
                self.pending.append(result)
            self.rows += result.rows

    def checkpoint(self, runner: Runner, state: Progress, keep: bool) -> None:
        if not runner.is_remote:
            self.saved = state
        elif (
            isinstance(state.origin, Held)
            and runner.problem.ensemble_bytes <= LARGEST_FETCHED_BYTES
        ):
            self.saved = state._replace(origin=Held.whole(runner.fetch(state.origin)))

    def rewind(self, rows: int) -> None:
        """Forget the later rows, which are about to be computed again."""
        while self.pending and self.rows > rows:
            self.rows -= self.pending.pop().rows
        self.first = min(self.first, max(rows, 0))
        self.rows = min(self.rows, rows)
        self._revised = {row: values for row, values in self._revised.items() if row < self.first}

    def note_processors(self, kinds: Collection[str]) -> None:
        """If they differ, the run's numbers cannot be had again, and it must say so."""
        if len(kinds) > 1:
            self.template.attrs["processors"] = json.dumps(sorted(kinds))

    def finish(self, status: str) -> None:
        self.template.attrs |= {"status": status, "planned_rows": len(self.expected)}

    def columns(self, first: int) -> dict[str, np.ndarray]:
        """Of the pending rows from `first` on."""
        stop = max(self.rows, 0)
        rows = self.expected[first:stop]
        ends = self.first + np.cumsum([result.rows for result in self.pending])
        computed = self.pending[int(ends.searchsorted(first, "right")) :]
        known: dict[str, Sequence[object]] = {"time": self.times[first:stop]}
        if "observed" in self.template.dims:
            known["observation"] = [row.values for row in rows]
            known["observation_variance"] = [row.variance for row in rows]
            exact = np.zeros(self.template.sizes["observed"], np.int8)
            known["censored"] = [exact if row.censored is None else row.censored for row in rows]
            known["observation_span"] = [row.spans for row in rows]
        names = [str(name) for name in self.template.data_vars if name not in self._sunk]
        columns = {}
        for name in ("time", *names):
            values = known[name] if name in known else _joined(computed, name)
            empty = self.template.variables[name]
            if empty.dims == ("reading",):
                parts = [empty.values, *map(np.asarray, values)]
                columns[name] = np.concatenate(parts, dtype=empty.dtype, casting="unsafe")
                continue
            with np.errstate(over="ignore"):
                columns[name] = np.array(values, empty.dtype).reshape(len(rows), *empty.shape[1:])
        return columns

    def dataset(
        self, first: int = 0, besides: Mapping[Hashable, xr.Variable] = _NONE
    ) -> xr.Dataset:
        """The rows from `first` on, and any other variables."""
        template = self.template
        empty = template.variables
        variables: dict[Hashable, xr.Variable] = {
            name: xr.Variable(empty[name].dims, values, empty[name].attrs, fastpath=name != "time")
            for name, values in self.columns(first).items()
        }
        coords = {name: empty[name] for name in template.coords if "time" not in empty[name].dims}
        return xr.Dataset({**variables, **besides}, coords, dict(template.attrs))


def _joined(results: list[Result], name: str) -> Sequence[object] | np.ndarray:
    """One variable's values, row by row."""
    columns = [result.column(name) for result in results]
    if all(isinstance(result, RowResult) for result in results):
        return [value for (value,) in columns]
    return np.concatenate([np.asarray(column) for column in columns])


class PassingJournal(Journal):
    """Keeps the rows alone. Its particles stay on the workers, and are dropped at the end."""

    def checkpoint(self, runner: Runner, state: Progress, keep: bool) -> None:
        pass


class StoreJournal(Journal):
    """Commits rows every few seconds; workers write the particles."""

    def __init__(
        self, template: xr.Dataset, start: Progress, store: RunStore, problem: FilterProblem
    ) -> None:
        layout = problem.system.layout
        if saved := store.checkpoint:
            centre = start.centre
            if saved.rows > 0:
                centre = layout.state_in(store.read(), "mean", saved.rows - 1)
            start = Progress(saved.rows, saved, centre)
        super().__init__(template, start)
        kinds = problem.state_kinds() if layout.is_gridded else []
        sink = store.sink(name for kind in kinds for name in layout.variable_names(kind))
        problem.sink = sink
        self._sink = sink
        self._sunk = sink.arrays if sink else ()
        self.store = store
        self._flushed = time.monotonic()

    def append(self, results: list[Result]) -> None:
        if self._sink is not None:
            results = [
                self._sunk_here(result, index, self._sink) for index, result in enumerate(results)
            ]
        super().append(results)
        if time.monotonic() - self._flushed > _FLUSH_SECONDS:
            self._flush("running")

    def _sunk_here(self, result: Result, index: int, sink: Sink) -> Result:
        """Store the large variables that a worker could not."""
        if not isinstance(result, RowResult):
            return result
        return result._replace(
            variables=sink.write(self.rows + index, result.variables),
            revisions={row: sink.write(row, values) for row, values in result.revisions.items()},
        )

    def checkpoint(self, runner: Runner, state: Progress, keep: bool) -> None:
        stepper = runner.problem.stepper
        held = state.origin
        if not isinstance(held, Held):
            return
        checkpoint = self.store.begin_checkpoint(
            state.rows,
            self.times[state.rows - 1] if state.rows > 0 else None,
            particles=runner.problem.filter.particles,
            chunk_size=held.chunk_size,
            replicas=stepper.fast_shape[0],
            fast_size=stepper.fast_shape[1],
            dtype=stepper.dtype,
            slow_size=stepper.system.slow.size,
            extra_size=runner.problem.state.size,
        )
        runner.save(held, checkpoint)
        self._flush("running", checkpoint=checkpoint, keep=keep)
        self.saved = state._replace(origin=self.store.checkpoint)

    def finish(self, status: str) -> None:
        self._flush(status)

    def _flush(self, status: str, checkpoint: Checkpoint | None = None, keep: bool = False) -> None:
        attrs = {"status": status, "planned_rows": len(self.expected)}
        attrs |= {name: value for name, value in self.template.attrs.items() if name in _CHANGING}
        self.store.revise(self._revised)
        self._revised = {}
        self.store.write(
            self.first, self.columns(self.first), attrs=attrs, checkpoint=checkpoint, keep=keep
        )
        self.first = max(self.rows, 0)
        self.pending = []
        self._flushed = time.monotonic()

    def dataset(
        self, first: int = 0, besides: Mapping[Hashable, xr.Variable] = _NONE
    ) -> xr.Dataset:
        run = self.store.read()
        if besides:
            run = run.assign(besides)
        if first and "reading" in run.dims:
            run = run.isel(reading=slice(int(run["readings"][:first].sum()), None))
        return run.isel(time=slice(first, None)) if first else run
