"""A problem on its scheduler: run what its journal expects, show progress, and record the end."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import numpy as np
import xarray as xr

from dask_hhpf.engine import datasets
from dask_hhpf.engine.blas import one_blas_thread
from dask_hhpf.engine.compute import Compute
from dask_hhpf.engine.journal import Journal
from dask_hhpf.engine.loop import Loop
from dask_hhpf.engine.progress import Monitor
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.errors import RunError
from dask_hhpf.sections import Output

_LARGEST_FETCHED_BYTES = 256e6  # A result's particles beyond this stay on the user's cluster.

Value = TypeVar("Value")


class Session:
    def __init__(
        self,
        compute: Compute,
        problem: FilterProblem,
        journal: Journal,
        output: Output,
        progress: bool,
        may_redo_last_row: bool = False,
    ) -> None:
        self._compute = compute
        self._problem = problem
        self._journal = journal
        self._output = output
        self._progress = progress
        self._may_redo_last_row = may_redo_last_row
        self.has_started = False
        self.status = ""

    def start(self, row_seconds: float, rows: float) -> None:
        """Choose the scheduler, for so many rows that take so long on one core."""
        journal = self._journal
        journal.precede_by(self._problem.filter.earlier_runs())
        if journal.beginning:
            rows = len(journal.expected) - journal.rows
        runner = self._compute.runner(self._problem, row_seconds, row_seconds * rows)
        self._loop = Loop(runner, journal, self._output, self._may_redo_last_row)
        self._monitor = Monitor(runner, journal.rows, self._progress, journal.beginning)
        self.has_started = True

    def run(self, then: Callable[[], Value], status: str) -> Value:
        """Do the rows that are left, and `then` something with the particles."""
        journal = self._journal
        self.status = "failed"
        try:
            with (
                one_blas_thread(),
                self._compute.working(),
                self._monitor.showing(self._loop.state.rows, len(journal.expected)) as watch,
            ):
                result = self._loop.run(watch, then)
            self.status = status
        except KeyboardInterrupt:
            self.status = "interrupted"
            raise
        finally:
            with suppress(*(() if self.status == status else (RunError,))):
                journal.finish(self.status)
        return result

    @property
    def is_remote(self) -> bool:
        return self._loop.runner.is_remote

    @property
    def mean(self) -> np.ndarray:
        """After the last row. Empty if it is large and no row needs it."""
        return self._loop.state.centre

    def undo_last_row(self) -> None:
        """And expect it no longer."""
        if self.has_started:
            self._loop.undo_last_row()
        self._journal.cancel(len(self._journal.expected) - 1)

    def checkpoint(self) -> None:
        self._loop.checkpoint()

    def particles(self, lazy: bool = False, status: str = "") -> xr.Dataset:
        """As Dask arrays if `lazy`, or too large for the client of the user's own cluster."""
        runner = self._loop.runner
        compute = self._compute
        stay = not compute.is_here and self._problem.ensemble_bytes > _LARGEST_FETCHED_BYTES

        def get() -> xr.Dataset:
            held = self._loop.in_memory()
            if not (lazy or stay):
                return datasets.in_memory(runner.fetch(held))
            if runner.is_remote:
                compute.serve_arrays(beyond_closing=not lazy)
            return datasets.lazy(held, self._problem)

        return self.run(get, status or self.status or "running")

    def close(self) -> None:
        """Let go of the particles, so that the workers can."""
        if self.has_started:
            self._loop.close()
