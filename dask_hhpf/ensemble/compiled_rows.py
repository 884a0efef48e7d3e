"""All that the kernel for many rows must know of them, worked out before the first."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.row_table import RowTable
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.kernels.bootstrap import Rules
from dask_hhpf.kernels.keys import split_keys
from dask_hhpf.kernels.lanes import in_double
from dask_hhpf.kernels.many_rows import Motion, Sensing, code_for, run_rows
from dask_hhpf.sensors.rows import Row

_VALUES_AT_ONCE = 4e6  # Times their steps. Machine code cannot be interrupted.
_MOST_STEPS = 10**6  # Of all the rows, since their clock is made beforehand.


class CompiledRows:
    def __init__(
        self,
        problem: FilterProblem,
        rows: Sequence[Row],
        table: RowTable,
        rules: Rules,
        motion: Motion,
    ) -> None:
        self._problem = problem
        self._table = table
        self._has_first_row = problem.is_first_row(rows[0].number)
        self._lanes = problem.stepper.solver.lanes
        keys = problem.keys("move", rows)
        self._motion = motion._replace(keys=split_keys(keys, "run", np.zeros_like(keys)))
        self._sensing = self._sensing_of(keys)
        self._rules = rules
        self._code = problem.memo.get(
            "code for many rows",
            None,
            lambda: code_for(self._lanes, problem.stepper.dtype, motion, self._sensing),
        )
        values = problem.filter.particles * (problem.system.slow.size + problem.system.fast_size)
        self._work = np.cumsum(values * (motion.steps + 1.0))

    @classmethod
    def of(
        cls, problem: FilterProblem, rows: Sequence[Row], table: RowTable, rules: Rules
    ) -> Self | None:
        """None unless the model, the sensor and its law are all compiled."""
        observer = problem.observer
        function = observer.function
        is_gaussian = observer.law.is_gaussian and not observer.law.is_curved
        if (
            not (is_gaussian or observer.compiled_law)
            or (function is not None and not function.is_compiled)
            or observer.increments
            or observer.covariance is not None
            or any(row.censored is not None and row.censored.any() for row in rows)
            or table.intervals.sum() > _MOST_STEPS * problem.stepper.step
        ):
            return None
        motion = problem.stepper.motion(table.times - table.intervals, table.intervals)
        if motion is None:
            return None
        table.note_all()
        return cls(problem, rows, table, rules, motion)

    def _sensing_of(self, move_keys: np.ndarray) -> Sensing:
        observer = self._problem.observer
        table = self._table
        function = observer.function
        law = observer.compiled_law
        starts = indices = np.empty(0, np.int32)
        entries = np.empty(0)
        if observer.operator.matrix is not None and not observer.is_whole_state:
            matrix = observer.operator.matrix[observer.columns]
            starts = matrix.indptr.astype(np.int32)
            indices = matrix.indices.astype(np.int32)
            entries = matrix.data
        keys = np.zeros_like(move_keys)
        if function and function.keywords.draws:
            keys = split_keys(move_keys, "sense", self._motion.steps)
        return Sensing(
            table.values,
            table.variance,
            observer.columns.astype(np.int64),
            starts,
            indices,
            entries,
            function.address(self._lanes) if function else 0,
            function.size if function else 0,
            law.address(in_double(self._lanes)) if law else 0,
            law.terms if law else 0,
            self._problem.system.forcing.clock_of_readings(table.times, table.intervals),
            keys,
        )

    def run(
        self,
        shard: Shard,
        first: int,
        sample_keys: np.ndarray,
        resample_keys: np.ndarray,
    ) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
        """From the row at that index on: where it stopped, and the states and log-weights."""
        stop = int(self._work.searchsorted(self._work[first] + _VALUES_AT_ONCE, "right"))
        return run_rows(
            self._lanes,
            self._code,
            shard.slow,
            shard.fast.reshape(len(shard.fast), -1),
            shard.log_weight,
            self._motion,
            self._sensing,
            first,
            self._has_first_row,
            sample_keys,
            resample_keys,
            self._rules,
            self._table.layout,
            self._table.lines[:stop],
        )
