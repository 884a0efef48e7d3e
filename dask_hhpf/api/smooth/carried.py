"""Paths that the members carry along, which every update of the filter revises.

For the Kalman filters that is the ensemble Kalman smoother (Evensen and van Leeuwen 2000).
"""

from dataclasses import dataclass

import numpy as np

from dask_hhpf.api.smooth.forward import Drawn, Job, by_weight, count_distinct
from dask_hhpf.ensemble.extension import Extension, Report
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.ensemble.state import Block
from dask_hhpf.extensions.smoothing import ANCESTORS, PAST, Smoothing
from dask_hhpf.system.system import System

_TABLE = "whole past"


@dataclass(frozen=True)
class WholePast(Extension):
    """After the last of so many `rows`, it reports each particle's weight, ancestors and states."""

    rows: int

    def blocks(self, system: System) -> list[Block]:
        return Smoothing(self.rows).blocks(system)

    def before_forecast(self, problem: Problem, shard: Shard) -> Shard:
        return Smoothing(self.rows).before_forecast(problem, shard)

    def after_analysis(self, ensemble: Ensemble, is_last: bool) -> Report:
        row = ensemble.readings.row
        if row.later_runs or row.number + 1 < self.rows:
            return Report({})
        # The last states join the past, and the prior's drop out of it.
        blocks = self.before_forecast(ensemble.problem, ensemble.shard).blocks
        here = np.column_stack([ensemble.log_weight, blocks[ANCESTORS], blocks[PAST]])
        whole = ensemble.peers.gather(here, np.concatenate)
        return Report({} if whole is None else {_TABLE: whole})


def draw(job: Job, draws: int) -> Drawn:
    rows = len(job.rows)
    table = np.asarray(job.filtered()[-1][_TABLE])
    generator = np.random.default_rng(abs(job.problem.stream("paths", 0).key))
    table = table[by_weight(table[:, 0], draws, generator)]
    ancestors = table[:, rows:0:-1]
    paths = table[:, 1 + rows :].reshape(draws, rows, -1)[:, ::-1]
    return Drawn("carried along", np.ascontiguousarray(paths), count_distinct(ancestors))
