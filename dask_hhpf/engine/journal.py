"""Where a run's rows and checkpoints go: to a store, or to the client's memory."""

import time
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dask_hhpf.engine.segment import Held, Origin, Runner
from dask_hhpf.ensemble.estimate import Summary
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.readings import Row, flags_of
from dask_hhpf.store import RunStore

_FLUSH_SECONDS = 3.0
# Without a store, a cluster's larger ensemble has no checkpoint, and a loss goes back to the start.
LARGEST_FETCHED_BYTES = 32e6


class State(NamedTuple):
    """The particles after so many rows, and their mean."""

    rows: int
    origin: Origin
    centre: np.ndarray


class Journal:
    """Keeps everything in memory.

    `template` has the result's variables with no rows. `expected` are all the rows so far, done or
    not, at `times`. `saved` is the state that survives the workers.
    """

    def __init__(self, template: xr.Dataset, start: State) -> None:
        self.template, self.saved, self.first = template, start, start.rows
        self.expected: list[Row] = []
        self._sunk: Collection[str] = ()  # What the workers store themselves.
        self._revised: dict[int, Summary] = {}  # Smoothed estimates of rows before `first`.
        self.times: list[Any] = []
        self.pending: list[Summary] = []  # The rows from `first` on.

    @property
    def rows(self) -> int:
        return self.first + len(self.pending)

    def expect(self, times: Sequence[Any] | np.ndarray, rows: Sequence[Row]) -> None:
        self.times.extend(times)
        self.expected.extend(rows)

    def cancel(self, rows: int) -> None:
        """Expect no more than these."""
        del self.times[rows:], self.expected[rows:]

    def append(self, summaries: list[Summary]) -> None:
        for summary in summaries:
            for row, values in summary.pop("revised", {}).items():
                if row >= self.first:
                    self.pending[row - self.first] |= values
                else:
                    self._revised[row] = values
            self.pending.append(summary)

    def checkpoint(self, runner: Runner, state: State, keep: bool) -> None:
        if not runner.is_remote:
            self.saved = state
        elif (
            isinstance(state.origin, Held)
            and runner.problem.ensemble_bytes <= LARGEST_FETCHED_BYTES
        ):
            self.saved = state._replace(origin=Held.whole(runner.fetch(state.origin)))

    def rewind(self, rows: int) -> None:
        """Forget the later rows, which are about to be computed again."""
        del self.pending[max(rows - self.first, 0) :]
        self.first = min(self.first, rows)
        self._revised = {row: own for row, own in self._revised.items() if row < self.first}

    def finish(self, status: str) -> None:
        self.template.attrs |= {"status": status, "planned_rows": len(self.expected)}

    def columns(self, first: int) -> dict[str, np.ndarray]:
        """Of the pending rows from `first` on."""
        rows, summaries = self.expected[first : self.rows], self.pending[first - self.first :]
        known = {"time": self.times[first : self.rows]}
        if "observed" in self.template.dims:
            known["observation"] = [row.values for row in rows]
            known["observation_variance"] = [row.variance for row in rows]
            known["censored"] = [flags_of(row) for row in rows]
        columns = {}
        for name in (
            "time",
            *(str(key) for key in self.template.data_vars if key not in self._sunk),
        ):
            values = known[name] if name in known else [summary[name] for summary in summaries]
            variable = self.template.variables[name]
            if variable.dims == ("reading",):
                columns[name] = np.concatenate(
                    [variable.values, *values], dtype=variable.dtype, casting="unsafe"
                )
                continue
            with np.errstate(over="ignore"):
                columns[name] = np.array(values, variable.dtype).reshape(
                    len(rows), *variable.shape[1:]
                )
        return columns

    def dataset(self, first: int = 0) -> xr.Dataset:
        template = self.template
        columns = self.columns(first).items()
        variables = {
            name: (template[name].dims, own, template[name].attrs) for name, own in columns
        }
        return xr.Dataset(variables, template.drop_dims("time").coords, dict(template.attrs))


class PassingJournal(Journal):
    """Keeps the rows alone. Its particles stay on the workers, and are dropped at the end."""

    def checkpoint(self, runner: Runner, state: State, keep: bool) -> None:
        pass


class StoreJournal(Journal):
    """Commits rows every few seconds; workers write the particles."""

    def __init__(
        self, template: xr.Dataset, start: State, store: RunStore, problem: Problem
    ) -> None:
        fields = problem.stepper.system.fields
        if saved := store.checkpoint:
            last = store.read().isel(time=[saved.rows - 1])
            means = {name: last[f"{name}_mean"].values for name in fields.by_name} if fields else {}
            start = State(
                saved.rows, saved, (fields.pack(means, 1) if fields else last["mean"].values)[0]
            )
        super().__init__(template, start)
        names = [
            f"{name}_{kind}"
            for name in (fields.by_name if fields else ())
            for kind in ("mean", "std", *["smoothed_mean", "smoothed_std"] * bool(problem.lag))
        ]
        problem.sink = sink = store.sink(names)
        self._sunk = sink.arrays if sink else ()
        self.store, self._flushed = store, time.monotonic()

    def append(self, summaries: list[Summary]) -> None:
        super().append(summaries)
        if time.monotonic() - self._flushed > _FLUSH_SECONDS:
            self._flush("running")

    def checkpoint(self, runner: Runner, state: State, keep: bool) -> None:
        stepper, held = runner.problem.stepper, state.origin
        if not isinstance(held, Held):
            return
        checkpoint = self.store.begin_checkpoint(
            state.rows,
            self.times[state.rows - 1],
            particles=runner.problem.filter.particles,
            chunk_size=held.chunk_size,
            replicas=stepper.fast_shape[0],
            fast_size=stepper.fast_shape[1],
            dtype=stepper.dtype,
            slow_size=stepper.system.slow.size,
            extra_size=runner.problem.extra_size,
        )
        runner.save(held, checkpoint)
        self._flush("running", checkpoint=checkpoint, keep=keep)
        self.saved = state._replace(origin=self.store.checkpoint)

    def finish(self, status: str) -> None:
        self._flush(status)

    def _flush(self, status: str, **checkpoint: Any) -> None:
        attrs = {"status": status, "planned_rows": len(self.expected)}
        attrs["cautions"] = self.template.attrs["cautions"]
        self.store.revise(self._revised)
        self._revised = {}
        self.store.write(self.first, self.columns(self.first), attrs=attrs, **checkpoint)
        self.first, self.pending, self._flushed = self.rows, [], time.monotonic()

    def dataset(self, first: int = 0) -> xr.Dataset:
        run = self.store.read()
        if first and "reading" in run.dims:
            run = run.isel(reading=slice(int(run["readings"][:first].sum()), None))
        return run.isel(time=slice(first, None)) if first else run
