"""The numbers of many rows in arrays that are made once, and the run's variables from those."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.problem import Variables
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.sample import MEMBERS
from dask_hhpf.kernels.bootstrap import SCALARS, Layout
from dask_hhpf.sensors.laws.base import Observed
from dask_hhpf.sensors.rows import Row


class StretchResult(NamedTuple):
    """What `RowResult` is for one row."""

    columns: dict[str, np.ndarray]  # With an entry for each row.
    centre: np.ndarray

    @property
    def rows(self) -> int:
        return len(self.columns["ess"])

    def column(self, name: str) -> np.ndarray:
        return self.columns[name]

    def by_row(self) -> list[Variables]:
        lines = zip(*self.columns.values(), strict=True)
        return [dict(zip(self.columns, line, strict=True)) for line in lines]


class RowTable:
    """The kernels fill the `lines`. `values` and `variance` are on the law's working scale."""

    def __init__(self, problem: FilterProblem, rows: Sequence[Row]) -> None:
        self._problem = problem
        self._rows = rows
        self.times = np.array([row.time for row in rows], float)
        self.intervals = np.array([row.interval for row in rows], float)
        self.values = np.array([row.values for row in rows], float)
        self.variance = np.array([row.variance for row in rows], float)
        self._log_jacobians = np.zeros(len(rows))
        self._is_read = ~np.isnan(self.values)
        self._is_limit = np.zeros(self.values.shape, bool)

        #: Whether only the values of a row's readings differ from those of the row before.
        self.is_like_last = [False, *self._is_repeated().tolist()]

        size = problem.system.slow.size
        has_variance = problem.observer.law.implies_variance or not np.isnan(self.variance).all()
        self.layout = Layout(
            size if problem.wants("mean") else 0,
            problem.observer.size if has_variance and problem.wants("innovation") else 0,
            min(MEMBERS, problem.filter.particles) if problem.keeps_sample else 0,
            problem.observer.size if problem.reports_predicted_mean else 0,
        )
        self.lines = np.full((len(rows), self.layout.size(size)), np.nan)

    def _is_repeated(self) -> np.ndarray:
        variance = np.where(self._is_read, np.nan_to_num(self.variance, nan=-1.0), -2.0)
        is_repeated = (variance[1:] == variance[:-1]).all(axis=1)
        is_exact = np.array([row.censored is None or not row.censored.any() for row in self._rows])
        return is_repeated & is_exact[1:] & is_exact[:-1]

    def note(self, index: int, readings: Readings) -> None:
        """What the law has made of one row's readings."""
        self._log_jacobians[index] = readings.log_jacobian
        if self.layout.outputs:
            self.values[index, readings.present] = readings.values
            self.variance[index, readings.present] = readings.variance
            if readings.censored is not None:
                self._is_limit[index, readings.present] = readings.censored != 0

    def note_sensor_mean(self, index: int, mean: np.ndarray) -> None:
        """In place of the kernel."""
        first = len(SCALARS) + 2 * self.layout.variables
        self.lines[index, first : first + len(mean)] = mean

    def note_all(self) -> None:
        """`note`, for exact readings under a law that leaves their values as they are."""
        is_read = self._is_read
        everywhere = np.flatnonzero(is_read)
        as_read = (
            self.values[is_read],
            self.variance[is_read],
            None,
            None,
            everywhere,
            self._rows[0],
        )
        observed, _ = self._problem.observer.law.working_scale(Observed(*as_read))
        self.variance[is_read] = observed.variance

    def result(self, first: int, stop: int) -> StretchResult:
        """Of the rows between those indices."""
        rows = slice(first, stop)
        count = stop - first
        variables, outputs, members, predicted = self.layout
        widths = [len(SCALARS), variables, variables, predicted, 3 * outputs, members]
        scalars, mean, variance, sensor_mean, forecast, weights, sample = np.hsplit(
            self.lines[rows], np.cumsum(widths)
        )
        columns = dict(zip(SCALARS, scalars.T, strict=True))
        log_likelihood = columns["log_likelihood"] + self._log_jacobians[rows]
        innovation, innovation_std = self._innovations(rows, forecast)
        columns |= {
            "log_likelihood": np.where(self._is_read[rows].any(axis=1), log_likelihood, 0.0),
            "least_ess": columns["ess"],
            "out_of_range": np.zeros(count, int),
            "rescued": np.zeros(count, int),
            "mean": mean,
            "std": np.sqrt(variance),
            "innovation": innovation,
            "innovation_std": innovation_std,
            "sample_weight": weights,
            "sample": sample.reshape(count, members, self._problem.system.slow.size),
        }
        if predicted:
            columns["predicted_mean"] = self._predicted_mean(rows, sensor_mean, forecast)
        if (forcing := self._problem.system.forcing).inputs:
            columns["input"] = forcing.series_at(self.times[rows])
        return StretchResult(columns, mean[-1])

    def _predicted_mean(
        self, rows: slice, sensor_mean: np.ndarray, forecast: np.ndarray
    ) -> np.ndarray:
        observer = self._problem.observer
        if observer.law.is_plain_sum and self.layout.outputs:
            values = self.values[rows]
            innovation = values - forecast[:, : self.layout.outputs]
            is_whole = self._is_read[rows].all(axis=1, keepdims=True)
            sensor_mean = np.where(is_whole, values - innovation, sensor_mean)
        variance = np.where(self._is_read[rows], self.variance[rows], observer.variance)
        return observer.law.mean_reading(sensor_mean, variance)

    def _innovations(self, rows: slice, forecast: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        error = self.variance[rows]
        if not self.layout.outputs:
            return np.full(error.shape, np.nan), np.full(error.shape, np.nan)
        mean, spread, unexplained = np.hsplit(forecast, 3)
        is_unknown = np.isnan(error) | self._is_limit[rows]
        miss = np.where(is_unknown, np.nan, self.values[rows] - mean)
        std = np.where(is_unknown, np.nan, np.sqrt(spread + error + unexplained))
        reported = map(self._problem.observer.law.innovation, miss, self._rows[rows])
        return np.array(list(reported)), std
