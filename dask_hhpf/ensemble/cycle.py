"""One row from start to end, as each rank runs it. This is where the extensions are called."""

import numpy as np

from dask_hhpf.ensemble.extension import Report
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.peers import Peers
from dask_hhpf.ensemble.predicted_mean import sensor_mean
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.row_result import RowResult, row_result
from dask_hhpf.ensemble.screening import screen
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.sensors.rows import Row


class Cycle:
    """Call `analyse`, then `conclude`. `centre` is the mean after the row before."""

    def __init__(
        self,
        problem: FilterProblem,
        peers: Peers,
        row: Row,
        shard: Shard,
        chunk_size: int,
        centre: np.ndarray,
    ) -> None:
        self._problem = problem
        for extension in problem.extensions:
            shard = extension.before_forecast(problem, shard)
        self._as_given = Readings(problem, row)
        self.ensemble = Ensemble(peers, self._as_given, shard, chunk_size, centre)

    def analyse(self) -> None:
        """The forecast and the filter's update, without the readings that the sensor rejects."""
        ensemble = self.ensemble
        limit = self._problem.observer.reject_beyond
        self._rejections = None
        if limit and not ensemble.readings.row.is_planned:
            self._rejections = screen(ensemble, limit)
        self._problem.filter.assimilate(ensemble, ensemble.readings)

    def conclude(self, is_last: bool) -> RowResult | None:
        """End the row, which may be the last of those run at one go. Rank 0 gets its result."""
        ensemble = self.ensemble
        analysis = ensemble.analysis()
        reports: list[Report] = [
            extension.after_analysis(ensemble, is_last) for extension in self._problem.extensions
        ]
        if ensemble.readings.row.later_runs:  # No store has its mean, for a resumed run to find.
            ensemble.centre = self._problem.prior_mean()
        else:
            ensemble.centre = analysis.centre(ensemble.peers, self._problem, ensemble.centre)
        statistics = analysis.gathered(ensemble.peers, ensemble.readings)
        predicted = None
        if ensemble.sensor_sums is not None:
            predicted = sensor_mean(ensemble.peers, self._as_given, ensemble.sensor_sums)
        if statistics is None:
            return None
        return row_result(
            self._problem,
            ensemble,
            statistics,
            predicted,
            self._as_given,
            self._rejections,
            reports,
        )
