"""Many rows of a bootstrap filter at one go, where one rank holds the ensemble.

A row is then one call of a kernel after the model's and the sensor's functions; and if those are
compiled too, one call does all the rows. A row that needs more, such as a rescue, is left to the
`Cycle`. Either way the numbers are the same.
"""

import time
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from dask_hhpf.ensemble.compiled_rows import CompiledRows
from dask_hhpf.ensemble.estimate import sensor_columns
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.peers import Peers
from dask_hhpf.ensemble.predicted_mean import needs_sums
from dask_hhpf.ensemble.propagation import propagate
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.row_table import RowTable, StretchResult
from dask_hhpf.ensemble.shards import LARGEST, Shard
from dask_hhpf.ensemble.trajectories import Trajectories
from dask_hhpf.kernels import bootstrap
from dask_hhpf.kernels.moments import address_of_fold, merge_moments
from dask_hhpf.sensors.rows import Predicted, Row

_NO_VALUES = np.empty((0, 0))
_SECONDS = 0.05  # After which a stretch ends, so that it can be shown or stopped.
_LEAST_COMPILED_ROWS = 16  # Fewer are not worth loading, or compiling, the kernel for many.


class Stretches:
    """For these `rows`, of a problem that `can_run`."""

    def __init__(self, problem: FilterProblem, rows: Sequence[Row], chunk_size: int) -> None:
        plain = problem.filter.as_bootstrap()
        assert plain is not None
        particles = problem.filter.particles
        self._problem = problem
        self._rows = rows
        self._chunk_size = chunk_size
        fold = problem.memo.get("fold", None, address_of_fold)
        law = problem.observer.law
        self._rules = bootstrap.Rules(
            LARGEST, float(-np.log(particles)), *plain, fold, law.least_mean, law.is_plain_sum
        )
        self._table = RowTable(problem, rows)
        self._sample_keys = np.zeros(len(rows), np.int64)
        if self._table.layout.members:
            self._sample_keys = problem.keys("sample", rows)
        self._resample_keys = problem.keys("resample", rows)
        self._progress: tuple[Shard, int] | None = None  # The particles before that row.
        self._taken = 0
        self._compiled = None
        if chunk_size >= particles and len(rows) >= _LEAST_COMPILED_ROWS:
            self._compiled = CompiledRows.of(problem, rows, self._table, self._rules)

    @staticmethod
    def can_run(problem: FilterProblem, rows: Sequence[Row]) -> bool:
        """Whether a row is nothing but a forecast, a weighing and a resampling."""
        system = problem.system
        observer = problem.observer
        return not (
            problem.filter.as_bootstrap() is None
            or problem.extensions
            or problem.state.blocks
            or problem.reports_fast
            or problem.stepper.has_noiseless_fast
            or not problem.stepper.is_plain
            or system.layout.is_gridded
            or observer.periods is not None
            or observer.reject_beyond
            or not observer.law.acts_on_each_reading
            or any(row.is_planned for row in rows)
        )

    def advance(self, peers: Peers, shard: Shard, first: int) -> None:
        """Do some rows from the one at that index on, or none if that one needs a `Cycle`."""
        self._taken = first
        with peers.phase("forecast"):
            if self._compiled is None:
                self._row_by_row(peers, shard, first)
                return
            keys = self._sample_keys, self._resample_keys
            stop, *arrays = self._compiled.run(shard, first, *keys)
        self._progress = _with_arrays(shard, *arrays), stop

    def take(self, is_over: bool) -> tuple[Shard, StretchResult] | None:
        """The rows that are done and not yet taken, and the particles after them.

        Another thread may ask while the stretch goes on, since its next row may be a long one.
        """
        progress = self._progress
        if is_over:
            self._progress = None
        if progress is None or progress[1] <= self._taken:
            return None
        first = self._taken
        shard, self._taken = progress
        return shard, self._table.result(first, self._taken)

    def _row_by_row(self, peers: Peers, shard: Shard, first: int) -> None:
        problem = self._problem
        table = self._table
        deadline = time.monotonic() + _SECONDS
        sample_keys = self._sample_keys.tolist()
        resample_keys = self._resample_keys.tolist()
        index = first
        readings = None
        shard = shard._replace(log_weight=np.ascontiguousarray(shard.log_weight, float))
        for row in self._rows[first:]:
            if readings is not None and table.is_like_last[index]:
                readings = readings.with_values_of(row)
            else:
                readings = Readings(problem, row)
            slow, fast, predicted, every = self._forecast(peers, readings, shard, index)
            is_done, slow, fast, log_weight = self._analyse(
                np.ascontiguousarray(slow, shard.slow.dtype),
                np.ascontiguousarray(fast, shard.slow.dtype).reshape(len(slow), -1),
                shard.log_weight,
                np.ascontiguousarray(readings.log_likelihood(predicted, 0), float),
                np.ascontiguousarray(sensor_columns(predicted), float),
                np.ascontiguousarray(every, float),
                readings.present,
                readings.variance,
                problem.is_first_row(row.number),
                sample_keys[index],
                resample_keys[index],
                self._rules,
                table.layout,
                table.lines[index],
            )
            if not is_done:
                break
            table.note(index, readings)
            shard = _with_arrays(shard, slow, fast, log_weight)
            index += 1
            self._progress = shard, index
            if time.monotonic() > deadline or peers.is_stopping():
                break

    def _forecast(
        self, peers: Peers, readings: Readings, shard: Shard, index: int
    ) -> tuple[np.ndarray, np.ndarray, Predicted, np.ndarray]:
        """The states, the predicted readings, and any values that the kernel is to average."""
        sums_sensor = needs_sums(readings)
        if self._chunk_size < len(shard.slow):
            forecast, _ = propagate(
                shard, readings, self._chunk_size, peers=peers, sums_sensor=sums_sensor
            )
            if forecast.sensor_sums is not None:
                self._table.note_sensor_mean(index, merge_moments([forecast.sensor_sums]).mean)
            return forecast.shard.slow, forecast.shard.fast, forecast.predicted, _NO_VALUES
        paths = Trajectories(readings, shard, senses_blanks=sums_sensor)
        paths.coast()
        predicted = paths.observe()
        return paths.slow, paths.fast, predicted, paths.unsteered if sums_sensor else _NO_VALUES

    @cached_property
    def _analyse(self) -> Callable[..., tuple[bool, np.ndarray, np.ndarray, np.ndarray]]:
        types = bootstrap.examples(self._problem.stepper.dtype)
        return self._problem.memo.get("analysis", None, lambda: bootstrap.analyse.like(*types))


def _with_arrays(shard: Shard, slow: np.ndarray, fast: np.ndarray, log_weight: np.ndarray) -> Shard:
    return Shard(shard.first, slow, fast.reshape(shard.fast.shape), log_weight, shard.blocks)
